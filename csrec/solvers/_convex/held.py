"""A working set: the groups whose columns are held, in double precision, and their Gram matrix."""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse

from csrec._core.convex.working_set_fit import Fitter
from csrec._core.linalg import blas
from csrec._runtime import costs, memory
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import FLOAT64, Array, with_precision
from csrec.operators._matrix.dense import GRAM_BYTES
from csrec.operators._matrix.panels import spans
from csrec.operators._matrix.sparse import SparseEngine
from csrec.operators._matrix.survey import is_tall
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.subset import Subset
from csrec.solvers._convex.penalty import Penalty

# Up to this many atoms that cost nothing, such as an intercept, are projected out by QR, which does
# not mind if they are nearly equal. Each adds an entry to every column, so more are fitted instead.
_MAX_PROJECTED = 64
# The Gram matrix grows by this many rows at a time, so that little of its upper half is computed.
_GRAM_ROWS = 64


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
        self.may_screen = bool(plain and not is_tall(engine.shape) and self.system.screen(1))
        self._clear()

    def _clear(self) -> None:
        self.groups, self.atoms = np.empty((2, 0), np.intp)
        self.edges = np.zeros(1, np.intp)
        self._table = np.empty((0, self.system.shape[0]), self.dtype)
        self._overlaps = np.empty((0, len(self._basis)), self.dtype)
        self.gram: Array | None = None
        self._fitter: Fitter | None = None

    def for_one_worker(self) -> "WorkingSet":
        """A twin that shares the columns and the Gram matrix. Neither may grow any more."""
        twin = copy.copy(self)
        twin._fitter = None
        return twin

    def add(self, groups: Array) -> None:
        grouping, old = self.problem.grouping, len(self.atoms)
        new = groups if grouping is None else grouping.members(groups)
        sizes = np.ones_like(groups) if grouping is None else grouping.sizes[groups]
        self.groups = np.concatenate([self.groups, groups])
        self.atoms = np.concatenate([self.atoms, new])
        self.edges = np.concatenate([self.edges, old + sizes.cumsum()])
        self.outside[groups] = False
        system, overlaps = self.system, np.empty((len(new), len(self._basis)), self.dtype)
        if self._sparse is None:
            shape = len(self.atoms), system.shape[0]
            memory.require(shape[0] * shape[1] * self.dtype.itemsize, f"{shape[0]:,} columns of A")
            # In place, which seldom copies. The fitter is told before it reads the table again.
            self._table.resize(shape, refcheck=False)
            added = self._table[old:]
            system.engine.columns_once(new[None], system.scale[new][None], added[None], system.work)
            blas.matmul(added, self._basis, overlaps, "C")
        elif overlaps.size:
            index = np.tile(new, (len(self._basis), 1))
            products = self._sparse.stored_restrict(self._basis, index)
            overlaps[...] = products.conj().T * system.scale[new, None]
        self._overlaps = np.concatenate([self._overlaps, overlaps])
        if self.gram is not None and self.gram_price() < np.inf:
            self._extend_gram(old)
        else:
            self.gram = None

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
        if had_gram:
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
        product = costs.LEVEL3 * self.column_price
        if self._sparse is not None:  # only entries in one row meet
            product = self.column_price**2 / self.system.shape[0]
        return size * size * (product / 2 + costs.GRAM_GATHER)

    def form_gram(self) -> None:
        self.gram = np.empty((0, 0), self.dtype)
        self._extend_gram(0)

    def _extend_gram(self, old: int) -> None:
        """Row j is A^H a_j. There is room to grow, so that few extensions copy it."""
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

    def sparse(self, values: Array) -> Sparse:
        return Sparse(self.atoms[None].repeat(len(values), axis=0), values)

    def apply(self, values: Array) -> Array:
        """A @ x, for rows of values."""
        if self._sparse is not None:
            return self.system.encode(self.sparse(values))
        out = np.empty((len(values), self.system.shape[0]), self.dtype)
        blas.matmul(values, self._table, out)
        return out

    def correlations(self, residuals: Array) -> Array:
        """With the held atoms."""
        out = np.empty((len(residuals), len(self.atoms)), self.dtype)
        if self._sparse is not None:
            return self.system.restrict(residuals, self.sparse(out).index)
        blas.matmul(residuals, self._table, out, "C")
        return out
