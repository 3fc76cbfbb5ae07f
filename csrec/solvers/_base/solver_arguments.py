"""What can be told about a solver that a user hands over, perhaps as a `functools.partial`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any


def unwrapped(solver: Callable[..., Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function itself, and the keywords that are bound to it."""
    options: dict[str, Any] = {}
    while isinstance(solver, functools.partial):
        options = solver.keywords | options
        solver = solver.func
    return solver, options


def is_joint(solver: Callable[..., Any], options: Mapping[str, Any]) -> bool:
    """Whether the call gives all its signals one support."""
    function, bound = unwrapped(solver)
    joint = {**bound, **options}.get("joint")
    return bool(joint) or getattr(function, "__name__", "") == "rank_aware_omp"
