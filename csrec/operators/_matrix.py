"""The engine of an explicit matrix."""

from functools import cached_property
from typing import Any

import numpy as np

from csrec import _checks, _memory
from csrec._core import blas, dense, gram, rows
from csrec._memory import Workspace
from csrec._sparse import Sparse
from csrec._types import Array, DType, as_real, as_single, real_view, with_precision
from csrec.operators import _scaling
from csrec.operators._engine import Engine, Gram

# The most memory spent on a Gram matrix, and on a copy of A with contiguous columns.
_GRAM_BYTES = 1 << 28
_COPY_BYTES = 1 << 24
# The number of products from which that copy has paid for itself.
_COPY_FROM = 64


class StoredGram:
    """The whole Gram matrix."""

    coherence = 1.0

    def __init__(self, table: Array) -> None:
        self.table = table

    @cached_property
    def single(self) -> Array:
        return self.table.astype(as_single(self.table.dtype), copy=False)

    def block(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        gram.stored(self.table, rows, cols, out, lower)


class MatrixEngine(Engine):
    """BLAS on the caller's own array, in either memory order."""

    has_columns = explicit = True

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
        self._norms, self._marks = self._measure_columns()
        self._by_dtype: dict[DType, Array] = {dtype: self.matrix}
        self._by_columns: dict[DType, Array] = {}
        self._grams: dict[DType, StoredGram] = {}
        # A NaN or an infinity shows in its column's norm, so clean input is read only once.
        suspects = np.flatnonzero(_scaling.extreme(self._norms, dtype))
        self._extreme = suspects.size > 0 and any(self.matrix[:, j].any() for j in suspects)
        if self._extreme:
            _checks.check_finite("A", self.matrix)

    def __reduce__(self) -> tuple[type["MatrixEngine"], tuple[Array]]:
        return MatrixEngine, (self.matrix,)

    def _measure_columns(self) -> tuple[Array, Array]:
        """In one pass: each column's norm, and its product with a fixed irregular vector."""
        probe = np.cos(np.arange(1, self.shape[0] + 1) ** 1.5)
        if self.matrix.flags.f_contiguous:
            energy, marks = rows.measure_rows(self.matrix.T, probe.astype(self.matrix.dtype))
            return np.sqrt(energy), marks
        energy, marks = rows.measure_columns(real_view(self.matrix), probe)
        if self.is_complex:
            with np.errstate(over="ignore"):
                energy, marks = energy[::2] + energy[1::2], marks.view(complex)
        return np.sqrt(energy), marks

    @cached_property
    def _copies_of_columns(self) -> dict[int, tuple[int, complex]]:
        if self.shape[0] == 1:  # every column would be one
            return {}
        unit = np.divide(self._marks, self._norms, out=self._marks * 0, where=self._norms > 0)
        size, slack = np.abs(unit), 4 * np.finfo(self.matrix.dtype).eps
        order = np.argsort(size)
        ranked = size[order]
        tied = np.flatnonzero((np.diff(ranked) <= slack) & (ranked[:-1] > 0))
        # Chance ties are common in single precision, and two entries expose most of them.
        ends = np.abs(self.matrix[[[0], [-1]], order[np.r_[tied, tied + 1]]])
        ends = ends / self._norms[order[np.r_[tied, tied + 1]]]
        tied = tied[(np.abs(ends[:, : len(tied)] - ends[:, len(tied) :]) <= slack).all(axis=0)]
        copies = {}
        for run in np.split(tied, np.flatnonzero(np.diff(tied) > 1) + 1) if tied.size else []:
            first, *rest = np.sort(order[run[0] : run[-1] + 2])
            original = self.matrix[:, first] / self._norms[first]
            for j in rest:
                phase = unit[j] / unit[first]
                if np.abs(self.matrix[:, j] / self._norms[j] - phase * original).max() <= 4 * slack:
                    copies[int(j)] = int(first), phase
        return copies

    def copies(self) -> dict[int, tuple[int, complex]]:
        return self._copies_of_columns

    def _stored(self, like: DType) -> Array:
        dtype = with_precision(self.matrix.dtype, like)
        if dtype not in self._by_dtype:
            _memory.require(self.matrix.size * dtype.itemsize, f"A in {dtype}")
            self._by_dtype[dtype] = self.matrix.astype(dtype)
        return self._by_dtype[dtype]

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

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        if not self._extreme:
            return self, 0
        exponent = np.frexp(_scaling.peak(self.matrix).max(axis=None if alike else 0))[1]
        return MatrixEngine(_scaling.times_power_of_two(self.matrix, -exponent)), exponent

    def gram(self, dtype: DType) -> Gram | None:
        return self._grams.get(dtype)

    def prepare(self, dtype: DType, products: float) -> None:
        A, n = self._stored(dtype), self.shape[1]
        if products >= _COPY_FROM and A.nbytes <= _COPY_BYTES and A.dtype not in self._by_columns:
            self._by_columns[A.dtype] = np.asfortranarray(A)
        # The Gram matrix costs n / 2 products.
        if dtype not in self._grams and products >= n and n * n * dtype.itemsize <= _GRAM_BYTES:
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
