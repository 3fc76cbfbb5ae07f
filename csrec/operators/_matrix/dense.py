"""The engine of an explicit matrix."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from csrec._core import blas, dense
from csrec._runtime import checks, costs, memory
from csrec._runtime.memory import Workspace
from csrec._sparse import Sparse
from csrec._types import Array, DType, as_real, as_single, real_view, with_precision
from csrec.operators._base import row_spectrum, scaling
from csrec.operators._base.engine import Engine, Gram, Screen, T
from csrec.operators._matrix.column_store import ColumnStore
from csrec.operators._matrix.stored_gram import StoredGram
from csrec.operators._matrix.survey import Survey

# The most memory spent on a Gram matrix, and on a copy of A with contiguous columns.
_GRAM_BYTES = 1 << 28
_COPY_BYTES = 1 << 24


class MatrixEngine(Engine):
    """BLAS on the caller's own array, in either memory order."""

    has_columns = explicit = True

    def __init__(self, A: Any) -> None:
        matrix = checks.as_array("A", A)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(
                f"A must be a linear operator or a nonempty (m, n) matrix, got shape {matrix.shape}"
            )
        dtype = checks.working_dtype("A", matrix.dtype)
        memory.require(matrix.size * dtype.itemsize, "A")
        fortran = matrix.flags.f_contiguous or abs(matrix.strides[0]) < abs(matrix.strides[1])
        copy = None if matrix.flags.aligned else True
        self.matrix = np.array(matrix, dtype, copy=copy, order="F" if fortran else "C")
        self.shape, self.cost, self.stored_entries = matrix.shape, matrix.size, matrix.size
        self.is_complex, self.precision = dtype.kind == "c", as_real(dtype)
        self._survey = Survey(self.matrix)
        self._norms = self._survey.norms
        self._by_dtype: dict[DType, Array] = {dtype: self.matrix}
        self._by_columns: dict[DType, Array] = {}
        self._grams: dict[DType, StoredGram] = {}
        self._kept = memory.Kept()
        # Clean input is read only once.
        suspects = scaling.extreme(self._norms, dtype).nonzero()[0]
        self._extreme = suspects.size > 0 and any(self.matrix[:, j].any() for j in suspects)
        if self._extreme:
            checks.check_finite("A", self.matrix)

    def distinct_columns(self) -> bool:
        return self._survey.distinct

    def copies(self) -> dict[int, tuple[int, complex]]:
        return self._survey.copies

    def _stored(self, like: DType) -> Array:
        dtype = with_precision(self.matrix.dtype, like)
        if dtype not in self._by_dtype:
            memory.require(self.matrix.size * dtype.itemsize, f"A in {dtype}")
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

    def _solve(self, b: Array, shift: float, work: Workspace) -> Array | None:
        m, n = self.shape
        if m <= n or n > row_spectrum.MOST_ROWS:
            return super()._solve(b, shift, work)

        def factorise() -> row_spectrum.RowSpectrum:
            """A^H A is the smaller, and is what A A^H is to the adjoint."""
            return row_spectrum.RowSpectrum.of_columns(
                lambda index: self.matrix[index].conj(), (n, m), b.dtype, work
            )

        return self.kept(("column spectrum", b.dtype), factorise).solve(b, shift)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        gram, (m, n) = self._grams.get(x.dtype), self.shape
        if gram is None or n > 2 * m:
            return super()._normal(x, out, work)
        lengths = self._norms.astype(as_real(x.dtype))  # the table is that of unit columns
        blas.matmul(x * lengths, gram.table, out, "T")
        out *= lengths
        return None

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        return self.matrix[some].astype(dtype, copy=False)

    def _gathered(self, like: DType, index: Array, work: Workspace) -> tuple[Array, Array]:
        """(atoms, places), where atoms[places] are the columns at `index`."""
        atoms = self._atoms(like)
        if atoms.flags.c_contiguous or self.screen(len(index)) is None:
            return atoms, index
        store = work.kept.get_or_build((self, atoms.dtype), lambda: ColumnStore(atoms, work))
        return store.gathered(index)

    def screen(self, signals: int) -> Screen | None:
        return self._survey.screen if signals <= costs.FEW_SIGNALS else None

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        dense.encode(*self._gathered(out.dtype, x.index, work), x.value, out)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        atoms, index = self._gathered(r.dtype, index, work)
        return dense.restrict(atoms, r, index)

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        atoms, index = self._gathered(np.promote_types(out.dtype, self.matrix.dtype), index, work)
        if atoms.dtype == out.dtype:
            dense.columns(atoms, index, scale, out)
        elif as_single(atoms.dtype) == out.dtype and atoms.flags.c_contiguous:
            dense.narrowed(real_view(atoms), index, scale, real_view(out))
        else:
            stored = work.array((self, "columns"), out.shape, atoms.dtype)
            dense.columns(atoms, index, scale, stored)
            out[...] = stored

    def column_norms(self) -> Array:
        return self._norms

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        if not self._extreme:
            return self, 0
        exponent = scaling.exponents(scaling.peak(self.matrix).max(axis=0), alike)
        return MatrixEngine(scaling.times_power_of_two(self.matrix, -exponent)), exponent

    def gram(self, dtype: DType) -> Gram | None:
        return self._grams.get(dtype)

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        return self._kept.get_or_build(key, build)

    def prepare(self, dtype: DType, products: float, workers: int = 1) -> None:
        A, n = self._stored(dtype), self.shape[1]
        worth_copying = products >= costs.COLUMN_COPY_FROM and A.nbytes <= _COPY_BYTES
        if worth_copying and A.dtype not in self._by_columns:
            self._by_columns[A.dtype] = np.asfortranarray(A)
        # The Gram matrix costs n / 2 products.
        if dtype not in self._grams and products >= n and n * n * dtype.itemsize <= _GRAM_BYTES:
            atoms = np.empty((1, *A.T.shape), A.dtype)
            scale = 1 / (self._norms + (self._norms == 0))
            dense.columns(self._atoms(dtype), np.arange(n)[None], scale[None], atoms)
            self._grams[dtype] = StoredGram(atoms[0], dtype, workers)
