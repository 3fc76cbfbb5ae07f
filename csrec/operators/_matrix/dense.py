"""The engine of an explicit matrix."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from csrec._core.linalg import blas, dense_columns
from csrec._runtime import checks, costs, memory
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, DType, as_real, real_view, with_precision
from csrec.operators._base import scaling
from csrec.operators._base.engine import Engine, Gram, Screen, T
from csrec.operators._matrix import panels
from csrec.operators._matrix.column_store import ColumnStore
from csrec.operators._matrix.stored_gram import StoredGram
from csrec.operators._matrix.survey import Survey

# The most memory spent on a Gram matrix, which allows n up to about 5,800 in float64.
GRAM_BYTES = 1 << 28
# The most memory spent on a copy of A with contiguous columns. It also sets the size of the pieces
# of A from which a Gram matrix is summed.
_MAX_COPY_BYTES = 1 << 24
# Up to this many entries (1 MiB in float64), a copy of A is kept in a second precision. A larger
# matrix is converted in panels at every product, which saves the memory.
_MAX_CONVERTED_ENTRIES = 1 << 17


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
        self.matrix = _contiguous(matrix, dtype)
        self.shape, self.cost = matrix.shape, matrix.size
        # A composite may write out as many entries as its parts store, so these count only if
        # there is room for a second matrix.
        self.stored_entries = matrix.size if memory.can_spare(self.matrix.nbytes) else 0
        self.is_complex, self.precision = dtype.kind == "c", as_real(dtype)
        self._survey = Survey(self.matrix)
        self._norms = self._survey.norms
        self._by_dtype: dict[DType, Array] = {dtype: self.matrix}
        self._by_columns, self._uses_panels = memory.Kept(), False
        self._grams: dict[DType, StoredGram] = {}
        self._kept = memory.Kept()
        # Clean input is read only once.
        suspects = scaling.extreme(self._norms, dtype).nonzero()[0]
        self._extreme = suspects.size > 0 and (
            self._norms[suspects].any() or _has_nonzeros(self.matrix, suspects)
        )
        if self._extreme:
            checks.check_finite("A", self.matrix)

    def distinct_columns(self) -> bool:
        return self._survey.distinct

    def copies(self) -> dict[int, tuple[int, complex]]:
        return self._survey.copies

    def _stored(self, like: DType) -> Array | None:
        """A in the precision of `like`, or None if that has to be formed in panels."""
        dtype = with_precision(self.matrix.dtype, like)
        if dtype not in self._by_dtype:
            if self.matrix.size > _MAX_CONVERTED_ENTRIES:
                self._uses_panels = True
                return None
            self._by_dtype[dtype] = self.matrix.astype(dtype)
        return self._by_dtype[dtype]

    def _atoms(self, like: DType) -> Array:
        """A.T, in the precision of `like` if that is kept, with contiguous rows if those are."""
        A = self._stored(like)
        A = self.matrix if A is None else A
        atoms: Array = self._by_columns.get(A.dtype, A).T
        return atoms

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        if (A := self._stored(x.dtype)) is None:
            panels.product(self.matrix, x, out, work, adjoint=False)
        else:
            panels.forward(A, x, out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        if (A := self._stored(r.dtype)) is None:
            panels.product(self.matrix, r, out, work, adjoint=True)
        else:
            panels.backward(A, r, out)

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
        if atoms.flags.c_contiguous or not self._survey.large or len(index) > costs.FEW_SIGNALS:
            return atoms, index

        def build() -> ColumnStore:
            """Where a second matrix is being avoided, the store must not become one."""
            frugal = self._uses_panels or not memory.can_spare(atoms.nbytes)
            return ColumnStore(atoms, work, frugal)

        return work.kept.get_or_build((self, atoms.dtype), build).gathered(index)

    def screen(self, signals: int) -> Screen | None:
        return self._survey.screen if signals <= costs.FEW_SIGNALS else None

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        atoms, index = self._gathered(out.dtype, x.index, work)
        if atoms.dtype == out.dtype:
            dense_columns.encode(atoms, index, x.value, out)
        else:
            panels.encode(atoms, Sparse(index, x.value), out, work)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        atoms, index = self._gathered(r.dtype, index, work)
        if atoms.dtype == r.dtype:
            return dense_columns.restrict(atoms, r, index)
        return panels.restrict(atoms, r, index, work)

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        atoms, index = self._gathered(np.promote_types(out.dtype, self.matrix.dtype), index, work)
        _copy_columns(atoms, index, scale, out, work)

    def columns_once(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        _copy_columns(self._atoms(self.matrix.dtype), index, scale, out, work)

    def column_norms(self) -> Array:
        return self._norms

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        if not self._extreme:
            return self, 0
        memory.require(self.matrix.nbytes, "a copy of A whose squares stay in range")
        peaks, scaled = np.zeros(self.shape[1]), np.empty_like(self.matrix)
        for rows, columns in panels.places(self.matrix):
            largest = scaling.peak(self.matrix[rows, columns]).max(axis=0)
            peaks[columns] = np.maximum(peaks[columns], largest)
        exponent = scaling.exponents(peaks, alike)
        for rows, columns in panels.places(self.matrix):
            panel = self.matrix[rows, columns]
            scaled[rows, columns] = scaling.times_power_of_two(panel, -exponent[columns])
        return MatrixEngine(scaled), exponent

    def gram(self, dtype: DType) -> Gram | None:
        return self._grams.get(dtype)

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        return self._kept.get_or_build(key, build)

    def prepare(self, dtype: DType, products: float, workers: int = 1) -> None:
        A, n = self._stored(dtype), self.shape[1]
        repaid = products >= costs.COLUMN_COPY_FROM
        if A is not None and repaid and A.nbytes <= _MAX_COPY_BYTES and memory.can_spare(A.nbytes):
            self._by_columns.get_or_build(A.dtype, lambda: _in_fortran_order(A))
        # The Gram matrix costs n / 2 products.
        if dtype not in self._grams and products >= n and n * n * dtype.itemsize <= GRAM_BYTES:
            self._grams[dtype] = StoredGram(self._unit_atoms(dtype), n, dtype, workers)

    def _unit_atoms(self, like: DType) -> Iterator[Array]:
        """The unit columns as rows, in pieces of some rows of A that share one buffer."""
        atoms, dtype = self._atoms(like), with_precision(self.matrix.dtype, like)
        (m, n), work = self.shape, Workspace()
        index, scale = np.arange(n)[None], 1 / (self._norms + (self._norms == 0))[None]
        room = _MAX_COPY_BYTES if atoms.dtype == dtype else min(_MAX_COPY_BYTES, atoms.nbytes // 4)
        # Each piece takes a pass over the Gram matrix, so it may grow to an eighth of that.
        for rows in panels.spans(m, max(room // (n * dtype.itemsize), n // 8)):
            piece = work.array("piece", (1, n, rows.stop - rows.start), dtype)
            if atoms.dtype == dtype:
                dense_columns.columns(atoms[:, rows], index, scale, piece)
            else:
                np.multiply(atoms[:, rows], scale.T, out=piece[0])
            yield piece[0]


def _copy_columns(atoms: Array, index: Array, scale: Array, out: Array, work: Workspace) -> None:
    if atoms.dtype == out.dtype:
        dense_columns.columns(atoms, index, scale, out)
    elif atoms.dtype.kind == out.dtype.kind and atoms.flags.c_contiguous:
        dense_columns.converted(real_view(atoms), index, scale, real_view(out))
    else:
        panels.columns(atoms, index, scale, out, work)


def _contiguous(matrix: Array, dtype: DType) -> Array:
    """The matrix as BLAS takes it. Only a copy has to fit in memory: a memory map need not."""
    flags = matrix.flags
    if matrix.dtype == dtype and flags.aligned and (flags.c_contiguous or flags.f_contiguous):
        return matrix
    memory.require(matrix.size * dtype.itemsize, f"a contiguous copy of A in {dtype}")
    fortran = flags.f_contiguous or abs(matrix.strides[0]) < abs(matrix.strides[1])
    return np.array(matrix, dtype, order="F" if fortran else "C")


def _in_fortran_order(matrix: Array) -> Array:
    """By tiles, which takes less than half of NumPy's time."""
    if matrix.flags.f_contiguous:
        return matrix
    n, atoms = matrix.shape[1], np.empty(matrix.shape[::-1], matrix.dtype)
    dense_columns.columns(matrix.T, np.arange(n)[None], np.ones((1, n)), atoms[None])
    return atoms.T


def _has_nonzeros(matrix: Array, columns: Array) -> bool:
    """Whether any of these columns is not zero, read once in the order of memory."""
    if matrix.flags.f_contiguous:
        groups = panels.spans(len(columns), panels.ENTRIES // len(matrix))
        return any(matrix.T[columns[some]].any() for some in groups)
    groups = panels.spans(len(matrix), panels.ENTRIES // len(columns))
    return any(matrix[rows].take(columns, axis=1).any() for rows in groups)
