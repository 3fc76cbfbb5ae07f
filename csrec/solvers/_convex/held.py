"""A working set: the groups whose columns are held, in double precision, and their Gram matrix."""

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

# Up to this many atoms that cost nothing, such as an intercept, are projected out by QR, which does
# not mind if they are nearly equal. Each adds an entry to every column, so more are fitted instead.
_MAX_PROJECTED = 64
# A round adds as many groups as are nonzero, and at least this many atoms. Fitting so few costs
# less than one more round.
_MIN_NEWCOMERS = 96
# It also adds at least this share of all the atoms, which costs less than a product with A.
_MIN_NEWCOMER_SHARE = 0.02
# A round of a path checks many lams, and so is dearer to repeat. It adds this many times as many.
_PATH_FACTOR = 2
# Every atom of a tall matrix joins once this share of them wants to. The whole Gram matrix then
# costs less than copies of their columns and sweeps over those.
_WHOLE_SHARE = 0.6
# The Gram matrix grows by this many rows at a time, so that little of its upper half is computed.
_GRAM_ROWS = 64
# A whole Gram matrix is summed from pieces of A with about this many entries, so that Ctrl-C is
# prompt and a conversion to double precision stays small.
_PIECE_ENTRIES = 1 << 19
# The room for copies of columns is this many times what is needed, so that it seldom moves. Pages
# that stay untouched cost nothing.
_GROWTH = 3
# SciPy's products of sparse matrices take about this long to set up, as a price.
_SPARSE_GRAM_OVERHEAD = 20 * costs.GREEDY_STEP


class Columns(NamedTuple):
    """As the kernel reads them: see `_core/convex/subproblem.pxd`."""

    data: Array
    rows: Array | None
    first: Array
    last: Array
    scale: Array
    basis: Array
    overlaps: Array


class WorkingSet:
    """It only grows. Values for it have a column for each of its `atoms`."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem, self.system, self.penalty = problem, problem.system, penalty
        (m, _), engine = self.system.shape, self.system.engine
        self.dtype = with_precision(problem.dtype, FLOAT64)
        self._sparse = engine if isinstance(engine, SparseEngine) else None
        self._is_tall = self._sparse is None and is_tall(engine.shape)
        self.column_price = engine.cost / problem.n * (4 if self.dtype.kind == "c" else 1)
        # Marks the groups that may still join.
        self.outside = np.ones(len(penalty.weights), bool)
        self.projected: Subset | None = None
        self._basis = np.empty((0, m), self.dtype)
        if 0 < len(penalty.free) <= _MAX_PROJECTED and not penalty.positive:
            self.projected = Subset.of(self.system, penalty.free, np.empty((0, m), problem.dtype))
            self._basis, self.outside = self.projected.Q.T.copy(), penalty.inverse > 0
        if self._sparse is not None and self._sparse.removed is not None:
            self._basis = np.vstack([self._basis, self._sparse.removed])
        # Whether products with an 8-bit copy of A can stand for exact ones outside the set. A tall
        # matrix needs too few products to repay that copy.
        plain = problem.grouping is None and (self.projected or not penalty.free.size)
        self.may_screen = bool(plain and not self._is_tall and self.system.screen(1))
        # A tall matrix, once all of it is held without a copy.
        self.tall: Array | None = None
        # Whether its Gram matrix was summed in single precision, in half the time. Each round
        # starts from the true correlations, so that only slows the convergence.
        self.has_rough_gram = False
        self._clear()

    def _clear(self) -> None:
        self.groups, self.atoms = np.empty((2, 0), np.intp)
        self.edges = np.zeros(1, np.intp)
        # Copies of dense columns, one a row, which are the first rows of the room for them.
        self._room = self._table = np.empty((0, self.system.shape[0]), self.dtype)
        self._overlaps = np.empty((0, len(self._basis)), self.dtype)
        self.gram: Array | None = None
        self._fitter: Fitter | None = None

    def for_one_worker(self) -> "WorkingSet":
        """A twin that shares the columns and the Gram matrix. Neither may grow any more."""
        twin = copy.copy(self)
        twin._fitter = None
        return twin

    def add(self, groups: Array) -> None:
        old, system = len(self.atoms), self.system
        new, size = self._list(groups), len(self.atoms)
        if self._sparse is None:
            if size > len(self._room):
                shape = min(_GROWTH * size, self.problem.n), system.shape[0]
                memory.require(math.prod(shape) * self.dtype.itemsize, f"{size:,} columns of A")
                self._room = np.empty(shape, self.dtype)
                self._room[:old] = self._table
            self._table, scale = self._room[:size], system.scale[new][None]
            system.engine.columns_once(new[None], scale, self._room[None, old:size], system.work)
        self._add_overlaps(old)
        if self.gram is not None and self.gram_price() < np.inf:
            self._extend_gram(old)
        elif self._is_tall and self.gram_price() < np.inf:  # whose columns cost far more to sweep
            self.form_gram()
        else:
            self.gram = None

    def _list(self, groups: Array) -> Array:
        """Returns their atoms."""
        grouping = self.problem.grouping
        new = groups if grouping is None else grouping.members(groups)
        sizes = np.ones_like(groups) if grouping is None else grouping.sizes[groups]
        self.edges = np.concatenate([self.edges, len(self.atoms) + sizes.cumsum()])
        self.groups = np.concatenate([self.groups, groups])
        self.atoms = np.concatenate([self.atoms, new])
        self.outside[groups] = False
        return new

    def _add_overlaps(self, old: int) -> None:
        if not len(self._basis):
            return
        if self._sparse is None:
            products = self.correlations(self._basis, old)
        else:
            new = self.atoms[None, old:].repeat(len(self._basis), axis=0)
            products = self._sparse.stored_restrict(self._basis, new) * self.system.scale[new]
        self._overlaps = np.ascontiguousarray(np.vstack([self._overlaps[:old], products.conj().T]))

    def add_all(self, rough: bool = False) -> None:
        """With their Gram matrix. That of a tall matrix is summed from A, and replaces the copy."""
        engine, self.gram = self.system.engine, None
        if isinstance(engine, MatrixEngine) and self._is_tall:
            self._list(np.flatnonzero(self.outside))
            self._room = self._table = self._room[:0].copy()
            self._add_overlaps(0)
            self.tall, self.has_rough_gram = engine.matrix, rough
        else:
            self.add(np.flatnonzero(self.outside))
        if self.gram is None:
            self.form_gram()

    def most_newcomers(self, values: Array, for_path: bool) -> int:
        """How many groups a round may add, given the present values."""
        (m, n), terms, used = self.system.shape, len(self.outside), values.any(axis=0)
        fewest = max(_MIN_NEWCOMERS, _MIN_NEWCOMER_SHARE * n)
        fewest = (_PATH_FACTOR * fewest if for_path else min(fewest, m / 2)) * terms / n
        edges = self.edges[self.edges < len(used)]
        nonzero = np.logical_or.reduceat(used, edges).sum() if used.size else 0
        return min(max(int(fewest), int(nonzero) * (_PATH_FACTOR if for_path else 1), 4), terms)

    def is_better_whole(self, waiting: int) -> bool:
        """Whether every atom should join at once, if so many groups exceed their levels."""
        most = len(self.groups) + waiting > _WHOLE_SHARE * len(self.outside)
        return most and self._is_tall and self.gram_price(self.problem.n) < np.inf

    def keep_only(self, values: Array) -> Array:
        """Start afresh from the groups in which these values are not all zero. Returns theirs."""
        used = np.logical_or.reduceat(values.any(axis=0), self.edges[:-1])
        groups, kept, had_gram = (
            self.groups,
            used.repeat(np.diff(self.edges)),
            self.gram is not None,
        )
        self.outside[groups] = True
        self._clear()
        self.add(groups[used])
        if had_gram and self.gram is None:
            self.form_gram()
        return np.ascontiguousarray(values[:, kept])

    def gram_price(self, atoms: int | None = None) -> float:
        """Of the Gram matrix of so many atoms, by default the held ones. It is infinite if that is
        too large, or if groups are likely to make its rows longer than the columns."""
        size = len(self.atoms) if atoms is None else atoms
        nbytes = size * size * self.dtype.itemsize
        too_wide = atoms is None and self.problem.group_size > 1 and size > 2 * self.system.shape[0]
        if too_wide or nbytes > GRAM_BYTES or not memory.can_spare(2 * nbytes):
            return np.inf
        if self._sparse is None:
            return size * size * (costs.LEVEL3 * self.column_price / 2 + costs.GRAM_GATHER)
        product = self.column_price**2 / self.system.shape[0]  # only entries in one row meet
        return size * size * (product + costs.GRAM_GATHER) + _SPARSE_GRAM_OVERHEAD

    def form_gram(self) -> None:
        """Row j is A^H a_j."""
        self._fitter = None if self.gram is not None else self._fitter
        if self.tall is None:
            self.gram = np.empty((0, 0), self.dtype)
            self._extend_gram(0)
            return
        (m, n), precision = (
            self.tall.shape,
            self.system.low_dtype if self.has_rough_gram else FLOAT64,
        )
        gram = np.zeros((n, n), with_precision(self.tall.dtype, FLOAT64))
        for rows in spans(m, max(_PIECE_ENTRIES // n, n // 4)):
            self.system.work.checkpoint()
            piece = self.tall[rows].astype(with_precision(gram.dtype, precision), copy=False)
            gram += piece.T @ piece.conj()
        # Above its rounding errors, the matrix only overstates the curvature, which is safe.
        gram.flat[:: n + 1] *= 1 + self.has_rough_gram * n**0.5 * np.finfo(precision).eps
        scale = self.system.scale[self.atoms].astype(self.dtype)
        self.gram = gram.take(self.atoms, 0).take(self.atoms, 1) * np.outer(scale, scale)
        if len(self._basis):
            self.gram -= self._overlaps @ self._overlaps.conj().T

    def _extend_gram(self, old: int) -> None:
        """There is room to grow, so that few extensions copy it."""
        size, gram = len(self.atoms), self.gram
        assert gram is not None
        if size > len(gram):
            self.gram = np.empty((min(size + old // 2, self.problem.n),) * 2, self.dtype)
            self.gram[:old, :old], gram = gram[:old, :old], self.gram
        if self._sparse is not None:
            scale = scipy.sparse.diags_array(self.system.scale[self.atoms])
            columns = self._sparse.matrix[:, self.atoms].astype(self.dtype) @ scale
            conjugates = columns.conj().tocsr()
        for rows in spans(size - old, _GRAM_ROWS * (1 if self._sparse is None else 16)):
            self.system.work.checkpoint()
            first, last = old + rows.start, old + rows.stop
            if self._sparse is None:
                block = np.empty((last - first, last), self.dtype)
                blas.matmul(self._table[first:last], self._table[:last], block, "C")
            else:
                block = (columns[:, first:last].T @ conjugates).toarray()[:, :last]
            if len(self._basis):
                block -= self._overlaps[first:last] @ self._overlaps[:last].conj().T
            gram[:last, first:last], gram[first:last, :last] = block.conj().T, block

    def fitter(self, signals: int) -> Fitter:
        """The kernel's state for so many joint signals, up to date with what is held."""
        m, size, system = self.system.shape[0], len(self.atoms), self.system
        if self._fitter is None:
            self._fitter = Fitter(
                m, signals, self.penalty.positive, self.dtype, lambda: system.work.checkpoint()
            )
        if self._sparse is None:
            data, rows, scale = self._table, None, np.ones(size)
            first, last = np.arange(size) * m, np.arange(1, size + 1) * m
        else:
            starts, rows, data = self._sparse.columns_in(self.dtype)
            first, last = (starts[self.atoms + end].astype(np.intp) for end in (0, 1))
            scale = system.scale[self.atoms]
        columns = Columns(data, rows, first, last, scale, self._basis, self._overlaps)
        weights = self.penalty.weights[self.groups]
        self._fitter.hold(self.edges, weights, columns, self.gram, self.column_price)
        return self._fitter

    def encode(self, values: Array) -> tuple[Sparse, Array]:
        """Rows of values as a sparse x, and A @ x."""
        (count, size), system = values.shape, self.system
        places = select.top_k(values, size)
        places = np.ascontiguousarray(places[:, : sparse_vectors.counts(places)[1]])
        x = Sparse(np.append(self.atoms, -1)[places], sparse_vectors.gather(values, places))
        out = np.empty((count, system.shape[0]), self.dtype)
        if self._sparse is not None or min(count, costs.FEW_SIGNALS) * x.width <= size:
            if not len(self._table):
                return x, system.encode(x)
            dense_columns.encode(self._table, places, x.value, out)
        elif self.tall is None:
            blas.matmul(values, self._table, out)
        else:
            system.forward(x.to_dense(np.empty((count, self.problem.n), self.dtype)), out)
        return x, out

    def correlations(self, residuals: Array, first: int = 0) -> Array:
        """With the held atoms from that place on, in double precision."""
        atoms = self.atoms[first:]
        if not len(self._table):
            return self.system.restrict(residuals, atoms[None].repeat(len(residuals), axis=0))
        out = np.empty((len(residuals), len(atoms)), self.dtype)
        blas.matmul(residuals, self._table[first:], out, "C")
        return out
