"""A program written against a release keeps working: its names and arguments are all still here."""

import json
from pathlib import Path

import pytest
from promises import look_up, parameters

RELEASED = [
    pytest.param(name, recorded, id=f"{path.parent.name} {name}")
    for path in sorted(Path(__file__).parent.glob("*/api.json"))
    for name, recorded in json.loads(path.read_text()).items()
]


def positional(listed):
    return [name for name, kind, _ in listed if kind in ("POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")]


def test_the_first_release_is_recorded():
    assert sum(case.id.startswith("0.1.0") for case in RELEASED) > 100


@pytest.mark.parametrize(("name", "recorded"), RELEASED)
def test_a_released_call_still_binds(name, recorded):
    member = look_up(name)
    if recorded is None:
        return
    current = parameters(member)
    assert positional(current)[: len(positional(recorded))] == positional(recorded)
    defaults = {parameter: default for parameter, _, default in current}
    for parameter, _, default in recorded:
        assert parameter in defaults
        assert default in (None, defaults.pop(parameter))
    assert None not in defaults.values(), "a new parameter needs a default"
