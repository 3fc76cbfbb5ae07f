"""The weighted ℓ1 or group norm that convex solvers minimise, in the solver's units."""

from typing import Any

import numpy as np

from csrec import _checks
from csrec._core import proximal
from csrec._types import Array
from csrec.solvers._problem import Problem

# Stands for an infinite weight, and survives a square.
_HUGE = 1e150


class Penalty:
    """The caller's norm of x is `unit · 2 ** exponent` times this one, and y's own power of two.

    Columns were scaled, so even an unweighted norm has a weight for each atom or group. Results
    have one entry for each signal; joint signals share theirs.
    """

    def __init__(self, problem: Problem, weights: Any) -> None:
        system, self.grouping, self.positive = problem.system, problem.grouping, problem.nonneg
        shift = system.exponent.min() - system.exponent
        with np.errstate(under="ignore"):
            scale = np.ldexp(system.scale.astype(float), shift)
        # Each atom's scale, which is what a unit weight becomes.
        self.unit, self.exponent = float(scale.max()), -int(system.exponent.min())
        self.scale = scale = scale / self.unit
        if self.grouping is not None:  # the atoms of a group share one scale
            scale = np.bincount(self.grouping.labels, scale) / self.grouping.sizes
        self.weights = scale if weights is None else scale * _weights(weights, len(scale))
        self._single = np.minimum(self.weights, 1e30).astype(np.float32)
        free = self.weights < 1 / _HUGE
        self.inverse = np.where(free, 0, 1 / np.where(free, 1, self.weights))
        # The atoms that cost nothing.
        self.free = np.flatnonzero(self.per_atom(free))

    def per_atom(self, values: Array) -> Array:
        return values if self.grouping is None else values[..., self.grouping.labels]

    def level(self, lam: float, exponent: Array) -> Array:
        """A multiple of the caller's norm, for signals that were divided by 2 ** exponent."""
        fraction, power = np.frexp(lam)
        with np.errstate(over="ignore", under="ignore"):
            level: Array = np.ldexp(fraction * self.unit, power + self.exponent - exponent)
        return level.clip(max=_HUGE)

    def sizes(self, x: Array) -> Array:
        """The magnitude of each atom's group."""
        if self.grouping is None:
            return np.maximum(x, 0) if self.positive else np.abs(x)
        return np.broadcast_to(self.per_atom(self.grouping.norms(x)), x.shape)

    def _survey(self, x: Array) -> tuple[Array, Array]:
        sizes = x if self.grouping is None else self.grouping.norms(x)
        total, peak = proximal.survey(sizes, self.weights, self.inverse, self.positive)
        return (
            (total, peak) if len(total) == len(x) else (total.repeat(len(x)), peak.repeat(len(x)))
        )

    def norm(self, x: Array) -> Array:
        return self._survey(x)[0]

    def dual_norm(self, correlation: Array) -> Array:
        """The largest correlation relative to its weight, over the atoms that have one."""
        return self._survey(correlation)[1]

    def shrink(self, x: Array, level: Array) -> Array:
        """The proximal map of `level` times the norm, in place."""
        if self.grouping is None:
            proximal.soft_threshold(x, level, self._single, self.weights, self.positive)
            return x
        sizes = self.grouping.norms(x)
        kept = np.maximum(sizes - level[: len(sizes), None] * self.weights, 0)
        np.divide(kept, sizes, out=kept, where=sizes > 0)
        proximal.scale_groups(x, self.grouping.labels, self.positive, kept)
        return x


def _weights(value: Any, count: int) -> Array:
    weights = _checks.finite_array("weights", value)
    if weights.shape != (count,) or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be {count} real numbers, one for each atom or group, "
            f"got {weights.dtype} of shape {weights.shape}"
        )
    for at in np.flatnonzero(weights < 0)[:1]:
        raise ValueError(f"weights must be nonnegative, but weights[{at}] is {weights[at]}")
    return weights.astype(float).clip(max=_HUGE)
