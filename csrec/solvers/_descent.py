"""Two ways down the lasso's objective, for a `lam` that the caller may keep changing."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._core import active_set, blas, coordinate, gram, select, support
from csrec._result import RUNNING
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.solvers._convex import Convex, Program, mix
from csrec.solvers._lstsq import LeastSquares
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._system import System

# A working set has this many atoms at first, and then this many times the support.
_FIRST_SET, _GROWTH = 200, 1.5
# Its problem is solved to this fraction of the worst violation. Measured: with the active-set
# method to finish, a nearly exact solve costs less than the passes over A that it saves.
_INNER = {"f": 1e-8, "c": 1e-3}
# One kernel call does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 29
_GROUP_BYTES = 1 << 22
# A real problem that this many sweeps leave unsolved is finished by an active-set method.
_SWEEPS_BEFORE_PIVOTS = 30
# A cold start shrinks by this fraction of the largest correlation, until that comes down to lam.
_CONTINUATION = 0.3
# A gradient step grows by this factor while the curvature allows.
_LENGTHEN = 1.15
_JUDGE_EVERY = 5
# Single precision hands over at this relative gap, or when it stops making progress.
_HANDOVER = 1e-3


class Duality(NamedTuple):
    """A direction θ of the dual and the dual norm of A^H θ; the lasso's gap and objective."""

    theta: Array
    peak: Array
    gap: Array
    objective: Array
    # Whether rounding has ended the lasso's progress.
    idle: Array


class Descent(Convex):
    """Calls its `goal` with a fresh `Duality` every so often. The goal judges, and may set lam."""

    # The reviews without progress that mean rounding has taken over.
    patience: int | Array

    def __init__(
        self,
        program: Program,
        goal: Callable[["Descent", Duality], None],
        signals: Signals,
        unpenalised: bool = False,
    ) -> None:
        """`unpenalised` says that lam is zero, which leaves every atom free."""
        super().__init__(program, signals)
        self.unpenalised = unpenalised
        self.goal, self.lam = goal, np.zeros(len(self))
        self.residual = self.y if signals.start is None else self.residual_of(self.x)
        self.correlation = self.correlate()
        # What the goal wants to remember about each signal.
        self.memory = np.empty((len(self), 0))
        # At this lam: the least gap, the least objective, and the reviews since either fell.
        self.progress = np.tile([np.inf, np.inf, 0], (len(self), 1))

    def correlate(self) -> Array:
        """A^H r, exact at least where the duality gap depends on it."""
        penalty, found = self.penalty, None
        every_atom_counts = self.unpenalised or penalty.free.size or penalty.grouping is not None
        if not every_atom_counts and self.system.screen(len(self)) is not None:
            held = Sparse.from_dense(self.x).index
            found = self.peaks.proxy(self.residual, 1, held, penalty.positive, penalty.inverse)
        return self.adjoint(self.residual) if found is None else found

    def review(self, r: Array, correlation: Array) -> None:
        free = np.arange(self.x.shape[1]) if self.unpenalised else self.penalty.free
        theta, image = self.dual_direction(r, correlation, self.x, free)
        peak = self.penalty.dual_norm(image)
        gap, objective = self._gap(theta, image, peak)
        lam = self.lam
        self.goal(self, Duality(theta, peak, gap, objective, self._idle(gap, objective)))
        self.progress[lam != self.lam] = np.inf, np.inf, 0

    def look_again(self) -> None:
        self.review(self.residual, self.adjoint(self.residual))

    def _idle(self, gap: Array, objective: Array) -> Array:
        least_gap, least_objective, stalls = self.progress.T
        rounding = 10 * np.finfo(self.x.dtype).eps * objective
        moving = (gap < 0.99 * least_gap) | (objective < least_objective - rounding)
        least = np.fmin(self.progress[:, :2], np.stack([gap, objective], axis=1))
        least = np.where(moving[:, None], least, self.progress[:, :2])
        self.progress = np.column_stack([least, np.where(moving, 0, stalls + 1)])
        return np.asarray(self.progress[:, 2] >= self.patience)

    def _gap(self, theta: Array, correlation: Array, peak: Array) -> tuple[Array, Array]:
        """(The relative duality gap at lam, the objective), in a form that does not cancel."""
        scale = np.where(peak > self.lam, self.lam / np.maximum(peak, 1e-300), 1)
        if self.unpenalised:
            scale[:] = 1
        cost = self.lam * self.penalty.norm(self.x)
        apart = mix((1, self.residual), (-scale, theta))
        gap = self.inner(apart, apart) / 2 + cost - scale * self.inner(self.x, correlation)
        objective = self.inner(self.residual, self.residual) / 2 + cost
        # An objective that is only rounding error has no relative accuracy to give.
        dust = (1000 * np.finfo(self.y.dtype).eps * self.y_norm) ** 2
        return np.where(
            objective <= dust, 0, np.abs(gap) / np.maximum(objective, 1e-300)
        ), objective

    @abc.abstractmethod
    def begin(self) -> None:
        """Judge the starting point, once lam is set."""


class _LastBlock:
    """The Gram block of one signal's last working set, most of which the next one shares."""

    def __init__(self, system: System) -> None:
        self._system, self._G = system, np.empty((1, 0, 0), system.dtype)
        self._place = np.full(system.shape[1], -1, np.intp)

    def in_order(self, index: Array) -> Array:
        """The same atoms, with the known ones first."""
        return np.asarray(index[:, np.argsort(self._place[index[0]] < 0, kind="stable")])

    def block(self, index: Array) -> Array:
        """The lower triangle for atoms that are in that order. The caller fills the upper."""
        places, size = self._place[index], index.shape[1]
        known, G = np.count_nonzero(places >= 0), np.empty((1, size, size), self._G.dtype)
        gram.stored(self._G[0], places, places, G, True)
        atoms = self._system.columns(index, G.dtype)[0]
        beside = np.empty((size - known, known), G.dtype)
        corner = np.empty((1, size - known, size - known), G.dtype)
        blas.matmul(atoms[known:], atoms[:known], beside, "C")
        blas.gram(atoms[None, known:], corner)
        G[0, known:, :known], G[:, known:, known:] = beside.conj(), corner
        self._G, self._place[:], self._place[index[0]] = G, -1, np.arange(size)
        return G


class WorkingSets(Descent):
    """Coordinate descent on the support and the atoms that most want to join it."""

    patience = 4

    def begin(self) -> None:
        system = self.system
        alone = len(self) == 1 and system.screen(1) is not None and not system.gram(system.dtype)
        self.last = _LastBlock(system) if alone else None
        self.review(self.residual, self.correlation)

    def step(self) -> None:
        level, active = self.lam[:, None] * self.penalty.weights, self.x != 0
        excess = self.penalty.sizes(self.correlation) - level
        worst = np.where(active, np.abs(excess), excess).max(axis=1)
        # Atoms just short of their level are worth a place too: they often join next.
        priority = np.where(active, np.inf, np.maximum(excess + level.max(axis=1)[:, None], 1e-300))
        width = max(
            min(_FIRST_SET, self.system.shape[0] // 2), int(_GROWTH * active.sum(axis=1).max()), 4
        )
        index = select.top_k(priority, min(width, self.x.shape[1]))
        if self.system.screen(len(self)) is None:
            gradient = support.gather(self.correlation, index)
        else:
            index = index if self.last is None else self.last.in_order(index)
            gradient = self.system.restrict(self.residual, index)
        value = support.gather(self.x, index)
        level = support.gather(level, index)
        tolerance = np.maximum(
            _INNER[self.y.dtype.kind] * worst, 0.5 * np.finfo(self.y.dtype).eps * self.y_norm
        )
        cells = index.shape[1] ** 2
        size = max(
            1, _GROUP_BYTES // (self.y.itemsize * (cells + index.shape[1] * self.y.shape[1]))
        )
        most, real = max(20, _SLICE // (cells * size)), self.y.dtype.kind == "f"
        sweeps, positive = min(most, _SWEEPS_BEFORE_PIVOTS if real else 2000), self.penalty.positive
        for first in range(0, len(self), size):
            self.system.work.checkpoint()
            some = slice(first, first + size)
            if self.last is None:
                G = LeastSquares(self.system).gram(index[some], self.y.dtype)
            else:
                G = self.last.block(index)
            given = value[some], gradient[some], level[some], tolerance[some]
            unfinished = coordinate.descend(G, *given, positive, sweeps)
            for b in np.flatnonzero(unfinished) if real else ():
                self.system.work.checkpoint()
                pivots = min(10 * index.shape[1], max(100, _SLICE // cells))
                x, g, bar, enough = (each[b] for each in given)
                active_set.finish(G[b], x, g, bar, enough, positive, pivots)
        found = Sparse(index, value)
        self.x = found.to_dense(np.empty_like(self.x))
        self.residual = self.system.residual(self.y, found.where(value != 0).trimmed())[0]
        self.correlation = self.correlate()
        self.review(self.residual, self.correlation)


class Accelerated(Descent):
    """FISTA with gradient restarts, and a step that follows the curvature actually met.

    A transform starts in single precision. Only the caller's precision gives a verdict.
    """

    patience: int | Array = 40
    next_review = _JUDGE_EVERY

    def begin(self) -> None:
        self.review(self.residual, self.correlation)
        self.level = _CONTINUATION * self.penalty.dual_norm(self.correlation)
        self.pace, self.momentum = np.ones(len(self)), np.ones(len(self))
        self.correlation = self.correlation[:, :0]
        self._work_in(self.system.rough_dtype)

    def _work_in(self, dtype: np.dtype[np.generic]) -> None:
        self.target = self.y.astype(dtype, copy=False)
        self.x = self.before = self.x.astype(dtype, copy=False)
        exact = dtype == self.y.dtype and self.residual.dtype != dtype
        self.residual = (
            self.residual_of(self.x) if exact else self.residual.astype(dtype, copy=False)
        )
        self.residual_before = self.residual

    def step(self) -> None:
        momentum = (1 + np.sqrt(1 + 4 * self.momentum**2)) / 2
        ahead = (self.momentum - 1) / momentum
        x, before, scratch = self.x, self.before, self.system.scratch
        r = mix((1 + ahead, self.residual), (-ahead, self.residual_before))
        gradient = self.system.backward(r, scratch("gradient", len(self), 1, x.dtype))
        if (self.level > self.lam).any():
            self.level = np.minimum(self.level, _CONTINUATION * self.penalty.dual_norm(gradient))
        level, rounding = np.maximum(self.level, self.lam), np.finfo(x.dtype).eps * self.y_norm
        while True:
            self.system.work.checkpoint()
            new = mix((1 + ahead, x), (-ahead, before), (self.pace, gradient))
            self.penalty.shrink(new, self.pace * level)
            residual = self.target - self.apply(new)
            move = mix(
                (1, new),
                (-1 - ahead, x),
                (ahead, before),
                out=scratch("move", len(self), 1, x.dtype),
            )
            length = self.inner(move, move)
            bend = np.maximum(self.inner(r - residual, r - residual) - (4 * rounding) ** 2, 0)
            safe = np.where(bend > 0, length / bend, self.pace)
            if not (self.pace > 1.001 * safe).any():
                break
            self.pace = np.where(
                self.pace > 1.001 * safe, np.maximum(0.8 * safe, self.pace / 10), self.pace
            )
        self.pace = np.where(safe > 1.3 * _LENGTHEN * self.pace, _LENGTHEN * self.pace, self.pace)
        # Momentum that carried x uphill starts again.
        uphill = (
            self.inner(move, mix((1, new), (-1, x), out=scratch("step", len(self), 1, x.dtype))) < 0
        )
        self.momentum = np.where(uphill, 1, momentum)
        self.x, self.before, self.residual, self.residual_before = new, x, residual, self.residual
        done = int(self.n_iter[0])
        if done < min(self.next_review, self.program.max_iter):
            return
        costly = self.unpenalised or self.penalty.free.size  # a review then solves least squares
        self.next_review = done + max(_JUDGE_EVERY, done // 4 if costly else 0)
        rough = x.dtype != self.y.dtype
        self.patience = np.where(length <= rounding**2, 2, 3 if rough else Accelerated.patience)
        self.review(r, gradient)
        if (
            rough
            and (
                (self.progress[:, 0] <= _HANDOVER)
                | (self.progress[:, 2] >= 2)
                | (self.code != RUNNING)
            ).any()
        ):
            self.code[:], self.progress[:] = RUNNING, (np.inf, np.inf, 0)
            self.merit = self.merit * (1 + 1e-4)
            self._work_in(self.y.dtype)


def descent_for(problem: Problem) -> type[Descent]:
    explicit = problem.system.engine.explicit and problem.grouping is None
    return WorkingSets if explicit else Accelerated
