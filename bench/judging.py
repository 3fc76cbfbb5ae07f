"""One case of the table of truth: what an answer said of itself, beside what is so."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from harness import Array


class Judged(NamedTuple):
    family: str
    name: str
    error: float
    estimate: float
    warnings: tuple[str, ...]

    @property
    def distrusted(self) -> bool:
        return any("do not trust it" in message for message in self.warnings)


def judge(
    family: str, name: str, call: Callable[[], Any], truth: Array, attribute: str = "x"
) -> Judged:
    """The result's `attribute` is held against the truth."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    missed = np.ravel(getattr(result, attribute)) - truth.ravel()
    error = float(np.linalg.norm(missed) / np.linalg.norm(truth))
    messages = tuple(str(each.message) for each in caught)
    return Judged(family, name, error, float(result.error_estimate), messages)
