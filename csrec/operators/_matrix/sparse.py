"""The engine of a SciPy sparse array."""

from typing import Any

import numpy as np
import scipy.sparse

from csrec._core import sparse
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._sparse import Sparse
from csrec._types import Array, DType, as_real, with_precision
from csrec.operators._base import scaling
from csrec.operators._base.engine import Engine


class SparseEngine(Engine):
    """A checked private copy in compressed sparse columns."""

    has_columns = True

    def __init__(self, A: Any) -> None:
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"A must be a nonempty (m, n) matrix, got shape {A.shape}")
        dtype = checks.working_dtype("A", A.dtype)
        A = A.copy()
        if hasattr(A, "check_format"):  # SciPy does not look at the indices unless asked
            A.check_format(full_check=True)
        self.matrix = matrix = scipy.sparse.csc_array(A.astype(dtype))
        matrix.sum_duplicates()
        self.shape, self.cost = matrix.shape, costs.SPARSE_ENTRY * matrix.nnz + sum(matrix.shape)
        self.is_complex, self.precision = dtype.kind == "c", as_real(dtype)
        self._starts, self._rows = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        self._data = {dtype: matrix.data}
        column = self._column_of_entries()
        for at in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
            raise checks.bad_entry("A", [self._rows[at], column[at]], matrix.data[at])
        with np.errstate(over="ignore", under="ignore"):
            energy = np.abs(matrix.data).astype(np.float64) ** 2
            self._norms = np.sqrt(np.bincount(column, energy, self.shape[1]))
        self._extreme = matrix.data[scaling.extreme(self._norms, dtype)[column]].any()

    def _column_of_entries(self) -> Array:
        return np.repeat(np.arange(self.shape[1]), np.diff(self._starts))

    def _parts(self, like: DType) -> tuple[Array, Array, Array]:
        dtype = with_precision(self.matrix.dtype, like)
        if dtype not in self._data:
            self._data[dtype] = self.matrix.data.astype(dtype)
        return self._starts, self._rows, self._data[dtype]

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        sparse.encode(*self._parts(x.dtype), None, x, out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        sparse.restrict(*self._parts(r.dtype), r, None, out)

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        sparse.encode(*self._parts(out.dtype), x.index, x.value, out)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        out = np.empty(index.shape, r.dtype)
        sparse.restrict(*self._parts(r.dtype), r, index, out)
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
