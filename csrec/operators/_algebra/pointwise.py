"""Engines that weight or pick entries."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from csrec._core.linalg import sparse_vectors
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, DType, as_real, as_single, with_precision
from csrec.operators._base import scaling
from csrec.operators._base.engine import Engine
from csrec.operators._base.multiplier import Multiplier


def are_distinct(indices: Array) -> bool:
    return bool(np.diff(np.sort(indices)).all())


def lines(grid: tuple[int, ...], samples: Array) -> Array | None:
    """If the samples fill whole lines or planes of the grid, a label for each sample's."""
    mask, at = np.zeros(grid, bool), list(np.unravel_index(samples, grid))
    mask.flat[samples] = True
    whole = [a for a, size in enumerate(grid) if size > 1 and (mask.all(a) == mask.any(a)).all()]
    if not whole or mask.all():
        return None
    for axis in whole:
        at[axis] = np.zeros_like(samples)
    return np.asarray(np.ravel_multi_index(at, grid))


class StoredEngine(Engine):
    """An engine with a private copy of some numbers. Integers adapt to any precision."""

    def store(self, name: str, values: Any) -> Array:
        """The numbers in floating point. `given` keeps their own dtype, for a pickle."""
        self.given = array = np.array(checks.finite_array(name, values), order="C")
        if array.size == 0:
            raise ValueError(f"{name} must not be empty, got shape {array.shape}")
        dtype = checks.working_dtype(name, array.dtype)
        self.is_complex = dtype.kind == "c"
        self.precision = as_real(dtype) if array.dtype.kind in "fc" and array.ndim else None
        array = array.astype(dtype, copy=False)
        peak = scaling.peak(array).max()
        self.has_single = not scaling.extreme(peak, as_single(dtype))
        return array


class DiagonalEngine(StoredEngine):
    """weights * x; one number stands for n equal weights."""

    takes_complex = True

    def __init__(self, weights: Any, n: int | None = None, name: str = "weights") -> None:
        self.weights = self.store(name, weights).ravel()
        n = n or len(self.weights)
        self.input_shape = self.output_shape = self.given.shape or None
        self.shape, self.cost = (n, n), costs.ENTRYWISE * n
        self._casts: dict[tuple[DType, int], tuple[Array, Array]] = {}

    @cached_property
    def _needed(self) -> Array:
        """The weights, or the first if they are all equal, as an identity's are."""
        first = self.weights[:1]
        return (
            first if self.weights[-1] == first and (self.weights == first).all() else self.weights
        )

    def factors(self, like: DType, whole: bool = True) -> tuple[Array, Array]:
        """The weights and their conjugates in that precision: all, or else those needed."""
        weights = self.weights if whole else self._needed
        key = with_precision(weights.dtype, like), len(weights)
        if key not in self._casts:
            weights = weights.astype(key[0], copy=False)
            self._casts[key] = weights, weights.conj()
        return self._casts[key]

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        np.multiply(x, self.factors(x.dtype, whole=False)[0], out=out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        np.multiply(r, self.factors(r.dtype, whole=False)[1], out=out)

    def column_norms(self) -> Array | float:
        if common := self.isometry():
            return common
        sizes = np.abs(self.weights.astype(np.promote_types(self.weights.dtype, float)))
        return np.broadcast_to(sizes, self.shape[1]).copy()

    def row_energy(self) -> Array | float:
        return self.column_norms() ** 2

    def _multiplier(self) -> Multiplier:
        return Multiplier(self.row_energy())

    def isometry(self) -> float | None:
        return self._common_size

    @cached_property
    def _common_size(self) -> float | None:
        size = np.abs(self._needed)
        uniform = np.ptp(size) <= 4 * np.finfo(size.dtype).eps * size[0]
        return float(size[0]) if uniform and size[0] else None


class SampleEngine(Engine):
    """x[samples]"""

    takes_complex = has_single = True

    def __init__(self, grid: tuple[int, ...], samples: Array) -> None:
        self.grid, self.input_shape, n = grid, grid, math.prod(grid)
        self.shape, self.picks, self.cost = (len(samples), n), samples, costs.ENTRYWISE * n

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        np.take(x, self.picks, axis=1, out=out, mode="clip")  # "raise" would buffer the output

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        out.fill(0)
        sparse_vectors.scatter_add(self.picks[None], r, out)

    def column_norms(self) -> Array | float:
        return np.sqrt(np.bincount(self.picks, minlength=self.shape[1]))

    def row_energy(self) -> float | None:
        return 1.0 if self._distinct else None

    def _multiplier(self) -> Multiplier | None:
        return Multiplier(np.bincount(self.picks, minlength=self.shape[1]))

    def acquisitions(self) -> Array | None:
        return lines(self.grid, self.picks)

    def of_rows(self, some: Array) -> Engine | None:
        # A subclass transforms x before it samples.
        return SampleEngine(self.grid, self.picks[some]) if type(self) is SampleEngine else None

    @cached_property
    def _distinct(self) -> bool:
        return are_distinct(self.picks)
