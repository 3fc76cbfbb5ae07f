"""The engine of a SciPy sparse array."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from csrec._core.linalg import sparse_columns
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, DType, as_real
from csrec.operators._base import scaling
from csrec.operators._base.engine import Engine


class Columns(NamedTuple):
    starts: Array
    rows: Array
    data: Array


def _surveyed(A: Any, dtype: DType) -> tuple[Columns, Array] | None:
    """Its own arrays and its columns' energies, if it is in sound and sorted compressed columns."""
    if A.format != "csc" or A.indptr.shape != (A.shape[1] + 1,) or A.indices.ndim != 1:
        return None
    index = np.promote_types(np.promote_types(A.indptr.dtype, A.indices.dtype), np.int32)
    # The kernels take the address of a first entry, so there must be one.
    rows, data = (np.r_[each, 0] if not each.size else each for each in (A.indices, A.data))
    parts = (
        np.require(each, kind, ["C", "A"])
        for each, kind in ((A.indptr, index), (rows, index), (data, dtype))
    )
    columns = Columns._make(parts)
    energy = sparse_columns.survey(*columns, A.shape[0])
    return None if energy is None else (columns, energy)


class SparseEngine(Engine):
    """Compressed sparse columns. Those are the caller's own arrays where they can be."""

    has_columns = True
    # A unit vector whose part has been taken out of every column.
    removed: Array | None = None

    def __init__(self, A: Any) -> None:
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"A must be a nonempty (m, n) matrix, got shape {A.shape}")
        dtype = checks.working_dtype("A", A.dtype)
        if (found := _surveyed(A, dtype)) is None:
            A = A.copy()
            if hasattr(A, "check_format"):  # SciPy does not look at the indices unless asked
                A.check_format(full_check=True)
            A = scipy.sparse.csc_array(A.astype(dtype, copy=False))
            A.sum_duplicates()
            found = _surveyed(A, dtype)
        assert found is not None
        self._own, self._norms = found[0], np.sqrt(found[1])
        self.shape, self.cost = (
            A.shape,
            costs.SPARSE_ENTRY * int(self._own.starts[-1]) + sum(A.shape),
        )
        self.is_complex, self.precision = dtype.kind == "c", as_real(dtype)
        self._by_dtype = {dtype: self._own}
        suspects = np.flatnonzero(scaling.extreme(self._norms, dtype))
        suspects = suspects[self._own.starts[suspects + 1] > self._own.starts[suspects]]
        self._extreme = bool(suspects.size and self.matrix[:, suspects].data.any())
        if self._extreme:
            data = self.matrix.data
            for at in np.flatnonzero(~np.isfinite(data))[:1]:
                raise checks.bad_entry(
                    "A", [self._own.rows[at], self._column_of_entries()[at]], data[at]
                )

    @property
    def matrix(self) -> Any:
        starts, rows, data = self._own
        return scipy.sparse.csc_array((data[: starts[-1]], rows[: starts[-1]], starts), self.shape)

    def _column_of_entries(self) -> Array:
        return np.repeat(np.arange(self.shape[1]), np.diff(self._own.starts))

    def columns_in(self, dtype: DType) -> Columns:
        if dtype not in self._by_dtype:
            self._by_dtype[dtype] = self._own._replace(data=self._own.data.astype(dtype))
        return self._by_dtype[dtype]

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        sparse_columns.encode(*self.columns_in(x.dtype), None, x, out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        sparse_columns.restrict(*self.columns_in(r.dtype), r, None, out)

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        sparse_columns.encode(*self.columns_in(out.dtype), x.index, x.value, out)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        return self.stored_restrict(r, index)

    def stored_restrict(self, r: Array, index: Array) -> Array:
        """`restrict`, for the columns as they are stored."""
        out = np.empty(index.shape, r.dtype)
        sparse_columns.restrict(*self.columns_in(r.dtype), r, index, out)
        return out

    def column_norms(self) -> Array:
        return self._norms

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        if not self._extreme:
            return self, 0
        column, peaks = self._column_of_entries(), np.zeros(self.shape[1])
        np.maximum.at(peaks, column, scaling.peak(self.matrix.data))
        exponent, scaled = scaling.exponents(peaks, alike), self.matrix.copy()
        scaled.data = scaling.times_power_of_two(scaled.data, -exponent[column])
        return SparseEngine(scaled), exponent


class CentredSparseEngine(SparseEngine):
    """(I − q qᵀ) A for a real A and a unit vector q. With a constant q the columns lose their
    means, and yet stay sparse."""

    removed: Array

    def __init__(self, A: Any, q: Array) -> None:
        super().__init__(A)
        self.removed = q
        self._norms = np.sqrt(sparse_columns.energies_without(*self._own, q))

    def _centred(self, rows: Array) -> Array:
        rows -= np.outer(rows @ self.removed, self.removed)
        return rows

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        super()._forward(x, out, work)
        self._centred(out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        super()._backward(self._centred(r.copy()), out, work)

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        super()._encode(x, out, work)
        self._centred(out)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        return self.stored_restrict(self._centred(r.copy()), index)

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        scaled, exponent = super().balanced(dtype, alike)
        assert isinstance(scaled, SparseEngine)
        return self if scaled is self else CentredSparseEngine(
            scaled.matrix, self.removed
        ), exponent
