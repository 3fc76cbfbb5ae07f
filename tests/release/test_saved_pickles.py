"""What a release pickled loads whole, and gives the answers that it gave then."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from promises import answers, look_up

# scikit-learn warns about an estimator from any other version of itself.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

RELEASES = {
    path.parent.name: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in sorted(Path(__file__).parent.glob("*/pickles.xz"))
}


def cases(part):
    return [
        pytest.param(name, saved, id=f"{release} {name}")
        for release, content in RELEASES.items()
        for name, saved in content[part].items()
    ]


def assert_same_answers(thing, expected):
    for now, then in zip(map(np.asarray, answers(thing)), expected, strict=True):
        assert (now.shape, now.dtype) == (then.shape, then.dtype)
        if then.dtype.kind in "fc":
            slack = 1000 * np.finfo(then.dtype).eps * np.abs(then).max(initial=0)
            np.testing.assert_allclose(now, then, rtol=0, atol=slack)
        else:
            np.testing.assert_array_equal(now, then)


@pytest.mark.parametrize("when", ["fresh", "used"])
@pytest.mark.parametrize(("name", "saved"), cases("objects"))
def test_an_object_gives_the_same_answers(name, saved, when):
    thing = pickle.loads(saved[when])
    assert_same_answers(thing, saved["answers"])
    assert_same_answers(pickle.loads(pickle.dumps(thing)), saved["answers"])


@pytest.mark.parametrize(
    ("name", "saved"), [case for case in cases("objects") if "attributes" in case.values[1]]
)
def test_an_object_keeps_its_attributes(name, saved):
    thing = pickle.loads(saved["fresh"])
    np.testing.assert_equal(
        {name: getattr(thing, name) for name in saved["attributes"]}, saved["attributes"]
    )


@pytest.mark.parametrize(("name", "saved"), cases("names"))
def test_a_function_or_class_is_found(name, saved):
    assert pickle.loads(saved) is look_up(name)
