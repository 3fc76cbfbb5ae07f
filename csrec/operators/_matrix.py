"""The engine of an explicit matrix."""

from typing import Any

import numpy as np

from csrec import _checks, _memory
from csrec._core import blas, dense, gram, rows
from csrec._memory import Workspace
from csrec._sparse import Sparse
from csrec._types import Array, DType, as_real, real_view, with_precision
from csrec.operators import _scaling
from csrec.operators._engine import Engine, Gram

# The most memory spent on a Gram matrix, and on a copy of A with contiguous columns.
GRAM_BYTES = 1 << 28
_COPY_BYTES = 1 << 24
# The number of products from which that copy has paid for itself.
_COPY_FROM = 64


class StoredGram:
    """The whole Gram matrix."""

    coherence = 1.0

    def __init__(self, table: Array) -> None:
        self.table = table

    def block(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        gram.stored(self.table, rows, cols, out, lower)


class MatrixEngine(Engine):
    """BLAS on the caller's own array, in either memory order."""

    has_columns = True

    def __init__(self, A: Any) -> None:
        matrix = _checks.as_array("A", A)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(
                f"A must be a linear operator or a nonempty (m, n) matrix, got shape {matrix.shape}"
            )
        dtype = _checks.working_dtype("A", matrix.dtype)
        _memory.require(matrix.size * dtype.itemsize, "A")
        fortran = matrix.flags.f_contiguous or abs(matrix.strides[0]) < abs(matrix.strides[1])
        self.matrix = np.require(matrix, dtype, ["F" if fortran else "C", "ALIGNED"])
        self.shape, self.cost = matrix.shape, matrix.size
        self.is_complex, self.precision = dtype.kind == "c", as_real(dtype)
        self._norms = self._measure_columns()
        self._copies: dict[DType, Array] = {dtype: self.matrix}
        self._by_columns: dict[DType, Array] = {}
        self._grams: dict[DType, StoredGram] = {}
        # A NaN or an infinity shows in its column's norm, so clean input is read only once.
        suspects = np.flatnonzero(_scaling.extreme(self._norms, dtype))
        self._extreme = suspects.size > 0 and any(self.matrix[:, j].any() for j in suspects)
        if self._extreme:
            _checks.check_finite("A", self.matrix)

    def __reduce__(self) -> tuple[type["MatrixEngine"], tuple[Array]]:
        return MatrixEngine, (self.matrix,)

    def _measure_columns(self) -> Array:
        if self.matrix.flags.f_contiguous:
            return np.sqrt(rows.inner(self.matrix.T, self.matrix.T))
        energy = rows.column_energy(real_view(self.matrix))
        with np.errstate(over="ignore"):
            return np.asarray(np.sqrt(energy[::2] + energy[1::2] if self.is_complex else energy))

    def _stored(self, like: DType) -> Array:
        dtype = with_precision(self.matrix.dtype, like)
        if dtype not in self._copies:
            _memory.require(self.matrix.size * dtype.itemsize, f"A in {dtype}")
            self._copies[dtype] = self.matrix.astype(dtype)
        return self._copies[dtype]

    def _atoms(self, like: DType) -> Array:
        """A.T, with contiguous rows if `prepare` made them."""
        A = self._stored(like)
        return self._by_columns.get(A.dtype, A).T

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        A = self._stored(x.dtype)
        if A.flags.c_contiguous:
            blas.matmul(x, A, out, "T")
        else:
            blas.matmul(x, A.T, out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        A = self._stored(r.dtype)
        if not A.flags.c_contiguous:
            blas.matmul(r, A.T, out, "C")
        elif self.is_complex:  # BLAS cannot conjugate without transposing
            blas.matmul(r.conj(), A, out)
            np.conjugate(out, out=out)
        else:
            blas.matmul(r, A, out)

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        dense.encode(self._atoms(out.dtype), x.index, x.value, out)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        return dense.restrict(self._atoms(r.dtype), r, index)

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        atoms = self._atoms(out.dtype)
        if atoms.dtype == out.dtype:
            dense.columns(atoms, index, scale, out)
        else:
            real = work.array((self, "columns"), out.shape, atoms.dtype)
            dense.columns(atoms, index, scale, real)
            out[...] = real

    def column_norms(self) -> Array:
        return self._norms

    def balanced(self, dtype: DType) -> tuple[Engine, Array | int]:
        if not self._extreme:
            return self, 0
        exponent = np.frexp(_scaling.peak(self.matrix).max(axis=0))[1]
        return MatrixEngine(_scaling.times_power_of_two(self.matrix, -exponent)), exponent

    def gram(self, dtype: DType) -> Gram | None:
        return self._grams.get(dtype)

    def prepare(self, dtype: DType, products: float) -> None:
        A, n = self._stored(dtype), self.shape[1]
        if products >= _COPY_FROM and A.nbytes <= _COPY_BYTES and A.dtype not in self._by_columns:
            self._by_columns[A.dtype] = np.asfortranarray(A)
        # The Gram matrix costs n / 2 products.
        if dtype not in self._grams and products >= n and n * n * dtype.itemsize <= GRAM_BYTES:
            self._grams[dtype] = StoredGram(self._unit_gram(dtype))

    def _unit_gram(self, dtype: DType) -> Array:
        m, n = self.shape
        stored = self._atoms(dtype)
        atoms, table = np.empty((1, n, m), stored.dtype), np.empty((1, n, n), stored.dtype)
        scale = 1 / np.where(self._norms > 0, self._norms, 1)
        dense.columns(stored, np.arange(n)[None], scale[None], atoms)
        blas.gram(atoms, table)
        gram.mirror(table[0])
        return np.ascontiguousarray(table[0] if dtype.kind == "c" else table[0].real, dtype)
