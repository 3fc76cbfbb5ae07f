"""The lasso on an explicit matrix: coordinate descent on working sets."""

from typing import NamedTuple

import numpy as np

from csrec._core.convex import active_set, coordinate
from csrec._core.linalg import blas, gram_gather, select, sparse_vectors
from csrec._runtime import costs
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.least_squares import CACHED_BYTES, LeastSquares
from csrec.solvers._base.system import System
from csrec.solvers._convex.lasso_state import LassoState

# A working set has this many atoms at first, and then this many times the support.
_FIRST_SET, _GROWTH = 200, 1.5
# Its problem is solved to this fraction of the worst violation. With the active-set method to
# finish, a nearly exact real solve costs less than the passes over A that it saves.
_INNER = {"f": 1e-8, "c": 1e-3}
# For a real one the first fraction is enough while that violation is over the second share of the
# level, since the set will change.
_ROUGH, _FAR = 1e-2, 0.2
# One kernel call does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 29
# A real problem that this many sweeps leave unsolved is finished by an active-set method. A
# complex one, which has no such method, gets the second number.
_SWEEPS_BEFORE_PIVOTS, _COMPLEX_SWEEPS = 30, 2000
# Each step is a nearly exact solve, so few without progress mean that rounding has taken over.
_PATIENCE = 4
# A step that multiplies the objective by more than this has run away.
_RISE = 2.0
# From this many entries in A, forming the Gram submatrix is most of a step.
_LAST_FROM = 1 << 16


class _WorkingSet(NamedTuple):
    """The lasso on a few atoms of each signal. Solving it updates `value` and `gradient`."""

    atoms: Array
    value: Array
    gradient: Array
    level: Array
    tolerance: Array

    def of(self, signals: slice | int) -> "_WorkingSet":
        return _WorkingSet._make(each[signals] for each in self)


class _LastGram:
    """The Gram submatrix of one signal's last working set, most of which the next one shares."""

    def __init__(self, system: System) -> None:
        self._system, self._G = system, np.empty((1, 0, 0), system.dtype)
        self._place = np.full(system.shape[1], -1, np.intp)

    def in_order(self, index: Array) -> Array:
        """The same atoms, with the known ones first."""
        return np.asarray(index[:, np.argsort(self._place[index[0]] < 0, kind="stable")])

    def submatrix(self, index: Array) -> Array:
        """The lower triangle for atoms that are in that order. The caller fills the upper."""
        places, size = self._place[index], index.shape[1]
        known, G = np.count_nonzero(places >= 0), np.empty((1, size, size), self._G.dtype)
        gram_gather.stored(self._G[0], places, places, G, True)
        atoms = self._system.columns(index, G.dtype)[0]
        beside = np.empty((size - known, known), G.dtype)
        corner = np.empty((1, size - known, size - known), G.dtype)
        blas.matmul(atoms[known:], atoms[:known], beside, "C")
        blas.gram(atoms[None, known:], corner)
        G[0, known:, :known], G[:, known:, known:] = beside.conj(), corner
        self._G, self._place[:], self._place[index[0]] = G, -1, np.arange(size)
        return G


class CoordinateDescent(LassoState):
    """Each step solves the lasso on the support and the atoms that most want to join it."""

    # Kept for a lone signal on a large matrix.
    last: _LastGram | None = None

    # The multiply-adds in the sweeps of the last step, for each signal that used them all.
    swept = 0.0

    def step_price(self) -> float:
        """A product, the Gram submatrix of a working set, and the sweeps."""
        m, n = self.system.shape
        return m * n + costs.LEVEL3 * m * min(m, n, _FIRST_SET) ** 2 + self.swept

    def advance(self) -> None:
        system = self.system
        first_alone = len(self) == 1 and self.n_iter[0] == 1
        if first_alone and system.engine.cost >= _LAST_FROM and not system.gram(system.dtype):
            self.last = _LastGram(system)
        working = self._working_set()
        self._solve(working)
        found = Sparse(working.atoms, working.value)
        residual = system.residual(self.y, found.where(found.value != 0).trimmed()).rows
        self._accept(found.to_dense(np.empty_like(self.x)), residual)
        self.correlation = self.correlate_residual()
        self.review(self.residual, self.correlation, _PATIENCE)

    def _objective(self, x: Array, residual: Array) -> Array:
        return np.asarray(self.length(residual) ** 2 / 2 + self.lam * self.penalty.norm(x))

    def _accept(self, x: Array, residual: Array) -> None:
        """Rounding can leave a Gram submatrix indefinite, and a descent on it then runs away. Such
        a signal keeps its last x, so that it stalls and goes to the interior-point method."""
        with np.errstate(over="ignore", invalid="ignore"):
            sound = self._objective(x, residual) <= _RISE * self._objective(self.x, self.residual)
        if not sound.all():
            x[~sound], residual[~sound] = self.x[~sound], self.residual[~sound]
        self.x, self.residual = x, residual

    def _working_set(self) -> _WorkingSet:
        (m, n), active = self.system.shape, self.x != 0
        level = self.lam[:, None] * self.penalty.weights
        highest = level.max(axis=1)
        excess = self.penalty.sizes(self.correlation) - level
        worst = np.where(active, np.abs(excess), excess).max(axis=1)
        # Atoms just short of their level are worth a place too: they often join next.
        priority = np.where(active, np.inf, np.maximum(excess + highest[:, None], 1e-300))
        width = max(min(_FIRST_SET, m // 2), int(_GROWTH * active.sum(axis=1).max()), 4)
        index = select.top_k(priority, min(width, n))
        index = index if self.last is None else self.last.in_order(index)
        if self.system.screen(len(self)) is None:
            gradient = sparse_vectors.gather(self.correlation, index)
        else:
            gradient = self.system.restrict(self.residual, index)
        kind = self.y.dtype.kind
        share = np.where((worst > _FAR * highest) & (kind == "f"), _ROUGH, _INNER[kind])
        tolerance = np.maximum(share * worst, 0.5 * self.eps * self.y_norm)
        value, level = sparse_vectors.gather(self.x, index), sparse_vectors.gather(level, index)
        return _WorkingSet(index, value, gradient, level, tolerance)

    def _solve(self, working: _WorkingSet) -> None:
        width, real = working.atoms.shape[1], self.y.dtype.kind == "f"
        size = max(1, CACHED_BYTES // (self.y.itemsize * width * (width + self.y.shape[1])))
        sweeps = _SWEEPS_BEFORE_PIVOTS if real else _COMPLEX_SWEEPS
        sweeps = min(sweeps, max(20, _SLICE // (width**2 * size)))
        pivots, positive = min(10 * width, max(100, _SLICE // width**2)), self.penalty.positive
        self.swept = 0.0
        for first in range(0, len(self), size):
            self.system.work.checkpoint()
            few = working.of(slice(first, first + size))
            if self.last is None:
                G = LeastSquares(self.system).gram(few.atoms, self.y.dtype)
            else:
                G = self.last.submatrix(few.atoms)
            unfinished = coordinate.descend(
                G, few.value, few.gradient, few.level, few.tolerance, positive, sweeps
            )
            self.swept += (1 if real else 4) * sweeps * width**2 * np.sum(unfinished) / len(self)
            for b in np.flatnonzero(unfinished).tolist() if real else ():
                self.system.work.checkpoint()
                one = few.of(b)
                active_set.finish(
                    G[b], one.value, one.gradient, one.level, float(one.tolerance), positive, pivots
                )
