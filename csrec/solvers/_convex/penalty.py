"""The norms that convex solvers minimise.

A penalty knows nothing of A: it acts on rows of any length, whether those are x or some transform
of it. First-order methods need only its norm, its dual norm and its proximal map. The others also
read its weights, its free entries and whether it is positive.
"""

import abc
from typing import Any, NamedTuple

import numpy as np

from csrec._core.convex import proximal
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.grouping import Grouping
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.system import System

# Stands for an infinite weight, and survives a square.
_HUGE = 1e150


class Penalty(abc.ABC):
    """A weighted sum of the sizes of terms, each of which is an entry or a group of entries.

    Results have one value for each signal; joint signals share theirs. If it is `positive`, a
    negative entry is not allowed, and counts as zero.
    """

    def __init__(self, weights: Array, positive: bool) -> None:
        self.weights, self.positive = weights, positive
        free = weights < 1 / _HUGE
        # The reciprocal weights, and zero for a term that costs nothing.
        self.inverse = np.where(free, 0, 1 / np.where(free, 1, weights))
        # The entries that cost nothing.
        self.free = np.flatnonzero(self.per_entry(free))

    @abc.abstractmethod
    def per_entry(self, values: Array) -> Array:
        """A value for each term, as one for each of its entries."""

    @abc.abstractmethod
    def sizes(self, x: Array) -> Array:
        """For each entry, the size of its term."""

    @abc.abstractmethod
    def shrink(self, x: Array, level: Array) -> Array:
        """The proximal map of `level` times the norm, in place."""

    @abc.abstractmethod
    def _terms(self, x: Array) -> Array:
        """A number for each term, whose magnitude is the term's size."""

    def _survey(self, x: Array) -> list[Array]:
        both = proximal.survey(self._terms(x), self.weights, self.inverse, self.positive)
        return [each if len(each) == len(x) else each.repeat(len(x)) for each in both]

    @abc.abstractmethod
    def _sparse_norm(self, x: Sparse) -> Array: ...

    def norm(self, x: Sparse | Array) -> Array:
        return self._sparse_norm(x) if isinstance(x, Sparse) else self._survey(x)[0]

    def term_sizes(self, x: Array) -> Array:
        """A row for each signal, or one for all joint ones."""
        terms = self._terms(x)
        return np.maximum(terms, 0) if self.positive else np.abs(terms)

    def dual_norm(self, correlation: Array) -> Array:
        """The largest correlation relative to its weight, over the terms that have one."""
        return self._survey(correlation)[1]


class EntryNorm(Penalty):
    """The weighted ℓ1 norm."""

    def __init__(self, weights: Array, positive: bool = False) -> None:
        super().__init__(weights, positive)
        self._single = np.minimum(weights, 1e30).astype(np.float32)

    def per_entry(self, values: Array) -> Array:
        return values

    def sizes(self, x: Array) -> Array:
        return np.maximum(x, 0) if self.positive else np.abs(x)

    def shrink(self, x: Array, level: Array) -> Array:
        proximal.soft_threshold(x, level, self._single, self.weights, self.positive)
        return x

    def _terms(self, x: Array) -> Array:
        return x

    def _sparse_norm(self, x: Sparse) -> Array:
        return np.asarray((self.sizes(x.value) * self.weights[x.index]).sum(axis=1))


class GroupNorm(Penalty):
    """The weighted sum of the ℓ2 norms of groups."""

    def __init__(self, weights: Array, grouping: Grouping) -> None:
        self._grouping = grouping
        super().__init__(weights, grouping.positive)

    def per_entry(self, values: Array) -> Array:
        return values[..., self._grouping.labels]

    def sizes(self, x: Array) -> Array:
        return np.broadcast_to(self.per_entry(self._terms(x)), x.shape)

    def shrink(self, x: Array, level: Array) -> Array:
        sizes = self._terms(x)
        kept = np.maximum(sizes - level[: len(sizes), None] * self.weights, 0)
        np.divide(kept, sizes, out=kept, where=sizes > 0)
        proximal.scale_groups(x, self._grouping.labels, self.positive, kept)
        return x

    def _terms(self, x: Array) -> Array:
        return self._grouping.norms(x)

    def _sparse_norm(self, x: Sparse) -> Array:
        return np.broadcast_to(self._grouping.norms_of(x) @ self.weights, len(x.index))


class NormUnits(NamedTuple):
    """A solver's columns are scaled, so the caller's ‖x‖₁ has a weight for each of its atoms.

    It is `unit · 2 ** exponent · (weights @ |x|)`, times the power of two that y was divided by.
    """

    weights: Array
    unit: float
    exponent: int

    def level(self, lam: float | Array, exponent: Array) -> Array:
        """A multiple of the caller's norm, for signals that were divided by 2 ** exponent."""
        fraction, power = np.frexp(lam)
        with np.errstate(over="ignore", under="ignore"):
            level: Array = np.ldexp(fraction * self.unit, power + self.exponent - exponent)
        return level.clip(max=_HUGE)

    def for_caller(self, size: Array, exponent: Array) -> Array:
        """The caller's norm of x, given the solver's."""
        with np.errstate(over="ignore", under="ignore"):
            return np.asarray(np.ldexp(size * self.unit, self.exponent + exponent))


def norm_units(system: System) -> NormUnits:
    def work_out() -> NormUnits:
        # A number that stands for all columns need not be read n times.
        scale, exponent = (a if a.strides[0] else a[:1] for a in (system.scale, system.exponent))
        least = int(exponent.min())
        if exponent.any():
            with np.errstate(under="ignore"):
                scale = np.ldexp(scale, least - exponent)
        unit = float(scale.max())
        return NormUnits(np.broadcast_to(scale / unit, system.shape[1]), unit, -least)

    return system.kept.get_or_build("norm units", work_out)


def penalty_for(problem: Problem, weights: Any = None, free: bool = False) -> Penalty:
    """The norm of x that the caller asked for, in the solver's units; or zero, if x is `free`."""
    scale, grouping = norm_units(problem.system).weights.copy(), problem.grouping
    if grouping is not None:  # the atoms of a group share one scale
        scale = np.bincount(grouping.labels, scale) / grouping.sizes
    if weights is not None:
        scale = scale * checked_weights(weights, len(scale))
    scale *= not free
    return EntryNorm(scale, problem.nonneg) if grouping is None else GroupNorm(scale, grouping)


def checked_weights(value: Any, count: int) -> Array:
    weights = checks.finite_array("weights", value)
    if weights.shape != (count,) or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be {count} real numbers, one for each atom or group, "
            f"got {weights.dtype} of shape {weights.shape}"
        )
    for at in np.flatnonzero(weights < 0)[:1]:
        raise ValueError(f"weights must be nonnegative, but weights[{at}] is {weights[at]}")
    return weights.astype(float).clip(max=_HUGE)
