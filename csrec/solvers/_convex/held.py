"""A working set: the groups whose columns are held, in double precision, and their Gram matrix.

There are three ways to hold columns. Those of a dense matrix are copied, those of a sparse one are
read where they are, and all of a tall dense matrix is held by its Gram matrix alone.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from csrec._core.convex.working_set_fit import Fitter
from csrec._core.linalg import blas, dense_columns, select, sparse_vectors
from csrec._runtime import costs, memory
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import FLOAT64, Array, with_precision
from csrec.operators._matrix.dense import GRAM_BYTES, MatrixEngine
from csrec.operators._matrix.panels import spans
from csrec.operators._matrix.sparse import SparseEngine
from csrec.operators._matrix.survey import is_tall
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.subset import Subset
from csrec.solvers._convex.penalty import Penalty

# Atoms that cost nothing, such as an intercept, are projected out by QR, which does not mind if
# they are nearly equal. If that takes more multiply-adds than this, they are fitted like any other.
_MAX_PROJECTION_WORK = 1e8
# `Subset` allows 30 roundings for columns that were computed. Stored ones need this share of that.
_STORED_ROUNDING = 0.05
# The Gram matrix of dense columns grows by this many rows at a time, so that little of its upper
# half is computed.
_GRAM_ROWS = 64
# That of a tall matrix is summed from pieces of about this many entries, so that Ctrl-C is prompt
# and a conversion to another precision stays in cache.
_PIECE_ENTRIES = 1 << 19
# The room for copies of columns is this many times what is needed, so that it seldom moves. Pages
# that stay untouched cost nothing.
_GROWTH = 2
# It has at least this many entries, since each move of a small room would touch fresh pages.
_LEAST_ROOM_ENTRIES = 1 << 20
# SciPy's products of sparse matrices take about this long to set up, as a price.
_SPARSE_GRAM_OVERHEAD = 20 * costs.GREEDY_STEP
# The active-set method factorises the Gram matrix of k atoms for about this times k³.
_FACTOR_PRICE = 0.1


class Columns(NamedTuple):
    """As the kernel reads them: see `_core/convex/subproblem.pxd`."""

    data: Array
    rows: Array | None
    first: Array
    last: Array
    scale: Array
    basis: Array
    overlaps: Array


def _exceeds(gram: Array, rounding: float) -> bool:
    """Whether every eigenvalue is above that share of the diagonal, empty columns aside."""
    diagonal = gram.diagonal().real
    try:
        np.linalg.cholesky(gram + np.diag(np.where(diagonal > 0, -rounding * diagonal, 1)))
    except np.linalg.LinAlgError:
        return False
    return True


class WorkingSet:
    """Values for it have a column for each of its `atoms`, of which new ones come last."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem, self.system, self.penalty = problem, problem.system, penalty
        (m, n), engine, free = self.system.shape, self.system.engine, len(penalty.free)
        self.dtype = with_precision(problem.dtype, FLOAT64)
        self._column_price = min(engine.cost / n, m) * (4 if self.dtype.kind == "c" else 1)
        # A sparse matrix with many entries is faster to work on as dense columns.
        self._sparse = engine if isinstance(engine, SparseEngine) and engine.cost < m * n else None
        self.is_tall = self._sparse is None and is_tall(engine.shape)
        # Marks the groups that may still join.
        self.outside = np.ones(len(penalty.weights), bool)
        # The atoms that are projected out, and orthonormal rows that span them.
        self.projected: Subset | None = None
        self._basis = np.empty((0, m), self.dtype)
        if 0 < m * free * min(m, free) <= _MAX_PROJECTION_WORK and not penalty.positive:
            self.projected = self._fit_of_free_atoms()
            self._basis, self.outside = self.projected.Q.T.copy(), penalty.inverse > 0
        self.fits_free_atoms = bool(free) and self.projected is None
        if self._sparse is not None and self._sparse.removed is not None:
            self._basis = np.vstack([self._basis, self._sparse.removed])
        # A tall matrix, once it is held by its Gram matrix alone.
        self.whole_matrix: Array | None = None
        # Whether that was summed in single precision, in half the time. Each round starts from the
        # true correlations, so this only slows the convergence, if A is conditioned well enough.
        self.has_rough_gram = False
        self._clear()

    def _fit_of_free_atoms(self) -> Subset:
        """Stored numbers are exact, so only columns that their own rounding could have made
        independent are left out."""
        free, eps = self.penalty.free, float(np.finfo(self.problem.dtype).eps)
        columns = self.system.columns(free[None], self.dtype)[0].T
        uncertainty = max(_STORED_ROUNDING * eps, float(np.finfo(float).eps))
        return Subset(free, columns, columns[:, :0], uncertainty)

    def _clear(self) -> None:
        self.groups, self.atoms = np.empty((2, 0), np.intp)
        self.edges = np.zeros(1, np.intp)
        # The copies, one a row and less their parts along the basis, and the room that they are in.
        self._table = self._room = np.empty((0, self.system.shape[0]), self.dtype)
        # Each atom's coordinates along the basis.
        self._overlaps = np.empty((0, len(self._basis)), self.dtype)
        # Row j is A^H a_j, for the projected columns. It may have room to grow.
        self.gram: Array | None = None
        # The number of atoms for which it was first formed.
        self._formed_at = 0
        self._fitter: Fitter | None = None

    def for_one_worker(self) -> "WorkingSet":
        """A twin that shares the columns and the Gram matrix. Neither may grow any more."""
        twin = copy.copy(self)
        twin._fitter = None
        return twin

    def _list(self, groups: Array) -> Array:
        """Enter these groups in the lists, and return their atoms."""
        grouping = self.problem.grouping
        new = groups if grouping is None else grouping.members(groups)
        sizes = np.ones_like(groups) if grouping is None else grouping.sizes[groups]
        self.edges = np.concatenate([self.edges, len(self.atoms) + sizes.cumsum()])
        self.groups = np.concatenate([self.groups, groups])
        self.atoms = np.concatenate([self.atoms, new])
        self.outside[groups] = False
        return new

    def add(self, groups: Array) -> None:
        old, system, basis = len(self.atoms), self.system, self._basis
        new, size = self._list(groups), len(self.atoms)
        if self._sparse is None:
            if size > len(self._room):
                rows = max(_GROWTH * size, _LEAST_ROOM_ENTRIES // system.shape[0])
                shape = min(rows, self.problem.n), system.shape[0]
                memory.require(math.prod(shape) * self.dtype.itemsize, f"{size:,} columns of A")
                self._room = np.empty(shape, self.dtype)
                self._room[:old] = self._table
            self._table, added = self._room[:size], self._room[old:size]
            system.engine.columns_once(new[None], system.scale[new][None], added[None], system.work)
        if len(basis):
            if self._sparse is None:
                added -= (overlaps := added @ basis.conj().T) @ basis
            else:
                products = self._sparse.stored_restrict(basis, np.tile(new, (len(basis), 1)))
                overlaps = products.conj().T * system.scale[new, None]
            self._overlaps = np.ascontiguousarray(np.vstack([self._overlaps, overlaps]))
        # The columns of a tall matrix cost far more to sweep than their Gram matrix does. Sparse
        # columns cost so little that a Gram matrix must earn its place again once it has doubled.
        outgrown = self._sparse is not None and size > _GROWTH * self._formed_at
        keeps = self.gram is not None and not outgrown
        if (keeps or self.is_tall) and self.gram_price() < np.inf:
            self._extend_gram(0 if self.gram is None else old)
        else:
            self.gram = None

    def add_all(self, rough: bool = False) -> None:
        """With their Gram matrix, which may be `rough` if it is that of a tall matrix."""
        engine, self.gram = self.system.engine, None
        if isinstance(engine, MatrixEngine) and self.is_tall:
            self._list(np.flatnonzero(self.outside))
            self._table = self._room = self._room[:0].copy()
            self.whole_matrix, self.has_rough_gram = engine.matrix, rough
        else:
            self.add(np.flatnonzero(self.outside))
        if self.gram is None:
            self.form_gram()

    def used(self, values: Array) -> Array:
        """Marks the groups in which some of these values is not zero."""
        nonzero = np.asarray(values.any(axis=0))
        edges = self.edges[self.edges < len(nonzero)]
        return np.logical_or.reduceat(nonzero, edges) if edges.size else nonzero

    def keep_only(self, values: Array) -> Array:
        """Start afresh from the groups that these values use. Returns the values for those."""
        groups, used = self.groups, self.used(values)
        kept, self.outside[groups] = used.repeat(np.diff(self.edges)), True
        self._clear()
        self.add(groups[used])
        return np.ascontiguousarray(values[:, kept])

    def gram_price(self, whole: bool = False) -> float:
        """Of the Gram matrix of the held atoms, or of the `whole` of A; infinite if it is no use.

        Rows far longer than the columns serve only the active-set method for real numbers.
        """
        m, size = self.system.shape[0], self.problem.n if whole else len(self.atoms)
        nbytes = size * size * self.dtype.itemsize
        useful = whole or size <= 2 * m or (self.problem.grouping is None and self.dtype == FLOAT64)
        if not (useful and nbytes <= GRAM_BYTES and memory.can_spare(2 * nbytes)):
            return np.inf
        if self._sparse is None:
            return size * size * (costs.LEVEL3 * self._column_price / 2 + costs.GRAM_GATHER)
        product = self._column_price**2 / m  # only entries in one row meet
        # Rows longer than two sparse columns are of use only once they are factorised.
        factorising = (size > 2 * self._column_price) * _FACTOR_PRICE * size
        return size * size * (product + costs.GRAM_GATHER + factorising) + _SPARSE_GRAM_OVERHEAD

    def form_gram(self) -> None:
        if (matrix := self.whole_matrix) is None:
            self._formed_at = len(self.atoms)
            self._extend_gram(0)
            return
        (m, n), basis = matrix.shape, self._basis
        precision = self.system.low_dtype if self.has_rough_gram else FLOAT64
        gram = np.zeros((n, n), self.dtype)
        overlaps = self.system.engine.times_on_the_left(basis.conj(), self.system.work)
        for rows in spans(m, max(_PIECE_ENTRIES // n, n // 4)):
            self.system.work.checkpoint()
            piece = matrix[rows] - basis[:, rows].T @ overlaps if len(basis) else matrix[rows]
            piece = piece.astype(with_precision(piece.dtype, precision), copy=False)
            gram += piece.T @ piece.conj()
        scale = self.system.scale[self.atoms].astype(self.dtype)
        self.gram = gram.take(self.atoms, 0).take(self.atoms, 1) * np.outer(scale, scale)
        self._fitter = None  # whose factors are those of another matrix
        if self.has_rough_gram and not _exceeds(self.gram, n * float(np.finfo(precision).eps)):
            self.has_rough_gram = False
            self.form_gram()

    def _extend_gram(self, old: int) -> None:
        size, gram = len(self.atoms), self.gram
        if gram is None or size > len(gram):
            self.gram = np.empty((min(size + old // 2, self.problem.n),) * 2, self.dtype)
            self.gram[:old, :old] = 0 if gram is None else gram[:old, :old]
            gram = self.gram
        if self._sparse is not None:
            scale = scipy.sparse.diags_array(self.system.scale[self.atoms])
            columns = self._sparse.matrix[:, self.atoms].astype(self.dtype) @ scale
            block = (columns[:, old:].T @ columns.conj()).toarray()
            if len(self._basis):
                block -= self._overlaps[old:] @ self._overlaps.conj().T
            gram[:size, old:size], gram[old:size, :size] = block.conj().T, block
            return
        for rows in spans(size - old, _GRAM_ROWS):
            self.system.work.checkpoint()
            first, last = old + rows.start, old + rows.stop
            block = np.empty((last - first, last), self.dtype)
            blas.matmul(self._table[first:last], self._table[:last], block, "C")
            gram[:last, first:last], gram[first:last, :last] = block.conj().T, block

    def fitter(self, signals: int) -> Fitter:
        """The kernel's state for so many joint signals, up to date with what is held."""
        m, size, system = self.system.shape[0], len(self.atoms), self.system
        if self._fitter is None:
            self._fitter = Fitter(
                m, signals, self.penalty.positive, self.dtype, lambda: system.work.checkpoint()
            )
        if self._sparse is None:
            first, none = np.arange(size) * m, self._basis[:0]
            columns = Columns(self._table, None, first, first + m, np.ones(size), none, none)
        else:
            starts, rows, data = self._sparse.columns_in(self.dtype)
            first, last = (starts[self.atoms + end].astype(np.intp) for end in (0, 1))
            scale = system.scale[self.atoms]
            columns = Columns(data, rows, first, last, scale, self._basis, self._overlaps)
        weights, price = self.penalty.weights[self.groups], self._column_price + len(columns.basis)
        self._fitter.hold(self.edges, weights, columns, self.gram, price)
        return self._fitter

    def encode(self, values: Array) -> tuple[Sparse, Array]:
        """Rows of values as a sparse x, and A @ x."""
        (count, size), system = values.shape, self.system
        places = select.top_k(values, size)
        places = np.ascontiguousarray(places[:, : sparse_vectors.counts(places)[1]])
        x = Sparse(np.append(self.atoms, -1)[places], sparse_vectors.gather(values, places))
        out = np.empty((count, system.shape[0]), self.dtype)
        by_gemm = min(count, costs.FEW_SIGNALS) * x.width > size
        if by_gemm and self.whole_matrix is not None:
            return x, system.forward(x.to_dense(np.empty((count, self.problem.n), self.dtype)), out)
        if not len(self._table):
            return x, system.encode(x)
        if by_gemm:
            blas.matmul(values, self._table, out)
        else:
            dense_columns.encode(self._table, places, x.value, out)
        return x, out + values @ self._overlaps @ self._basis if len(self._basis) else out

    def correlations(self, residuals: Array, first: int = 0) -> Array:
        """With the held atoms from that place on, of residuals orthogonal to the basis."""
        atoms = self.atoms[first:]
        if not len(self._table):
            return self.system.restrict(residuals, atoms[None].repeat(len(residuals), axis=0))
        out = np.empty((len(residuals), len(atoms)), self.dtype)
        blas.matmul(residuals, self._table[first:], out, "C")
        return out
