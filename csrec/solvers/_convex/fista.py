"""The lasso on any operator: FISTA with gradient restarts, and a step that follows the curvature.

A transform starts in single precision. Only the caller's precision gives a verdict.
"""

import numpy as np

from csrec._results.recovery import RUNNING
from csrec._runtime.types import Array, DType
from csrec.solvers._base.block import mix
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._convex.lasso_state import Goal, LassoState
from csrec.solvers._convex.penalty import Penalty

# A cold start shrinks by this fraction of the largest correlation, until that comes down to lam.
# The level falls by at least the second factor a step, even where the steps lag behind it.
_CONTINUATION, _SLOWEST_FALL = 0.3, 0.9
# A gradient step grows by this factor while the curvature allows.
_LENGTHEN = 1.15
_REVIEW_EVERY = 5
# The reviews without progress that mean rounding has taken over: usually, in single precision
# that will hand over, and once x has stopped moving.
_PATIENCE, _ROUGH_PATIENCE, _STILL_PATIENCE = 40, 3, 2
# Single precision hands over at this relative gap, or when it stops making progress.
_HANDOVER = 1e-3


class Fista(LassoState):
    # The iterate before x, its residual, and y, in the precision of x.
    before: PerSignal[Array]
    residual_before: PerSignal[Array]
    target: PerSignal[Array]
    # What is used for lam during the continuation.
    level: PerSignal[Array]
    # The size of a gradient step, and Nesterov's t.
    pace: PerSignal[Array]
    momentum: PerSignal[Array]

    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, goal: Goal, signals: Signals
    ) -> None:
        super().__init__(problem, options, penalty, goal, signals)
        self.level = _CONTINUATION * penalty.dual_norm(self.correlation)
        self.pace, self.momentum = np.ones(len(self)), np.ones(len(self))
        self.next_review = _REVIEW_EVERY
        del self.correlation
        self._work_in(self.system.rough_dtype)

    def _work_in(self, dtype: DType) -> None:
        self.target = self.y.astype(dtype, copy=False)
        self.x = self.before = self.x.astype(dtype, copy=False)
        if dtype == self.y.dtype and self.residual.dtype != dtype:
            self.residual = self.residual_of(self.x)
        self.residual = self.residual_before = self.residual.astype(dtype, copy=False)
        if dtype != self.y.dtype:
            self.watch_in(dtype)

    def _scratch(self, key: str) -> Array:
        return self.system.scratch(key, len(self), 1, self.x.dtype)

    def advance(self) -> None:
        momentum = (1 + np.sqrt(1 + 4 * self.momentum**2)) / 2
        ahead = (self.momentum - 1) / momentum
        r = mix((1 + ahead, self.residual), (-ahead, self.residual_before))
        gradient = self.system.backward(r, self._scratch("gradient"))
        if (self.level > self.lam).any():
            peak = self.penalty.dual_norm(gradient)
            self.level = np.minimum(_SLOWEST_FALL * self.level, _CONTINUATION * peak)
        move = self._descend(ahead, r, gradient)
        # Momentum that carried x uphill starts again.
        change = mix((1, self.x), (-1, self.before), out=self._scratch("change"))
        self.momentum = np.where(self.inner(move, change) < 0, 1, momentum)
        if self.n_iter[0] >= min(self.next_review, self.max_iter):
            self._review(r, gradient, self.length(move) <= self._rounding)

    @property
    def _rounding(self) -> Array:
        return np.asarray(np.finfo(self.x.dtype).eps * self.y_norm)

    def _descend(self, ahead: Array, r: Array, gradient: Array) -> Array:
        """A proximal step from the point `ahead` of x, whose residual is r. It is shortened until
        the curvature along it allows it. Returns the move from that point."""
        x, before, level = self.x, self.before, np.maximum(self.level, self.lam)
        while True:
            self.system.work.checkpoint()
            new = mix((1 + ahead, x), (-ahead, before), (self.pace, gradient))
            self.penalty.shrink(new, self.pace * level)
            residual = self.target - self.apply(new)
            move = mix((1, new), (-1 - ahead, x), (ahead, before), out=self._scratch("move"))
            image = r - residual
            bend = np.maximum(self.inner(image, image) - (4 * self._rounding) ** 2, 0)
            safe = np.where(bend > 0, self.inner(move, move) / bend, self.pace)
            if not (rash := self.pace > 1.001 * safe).any():
                break
            self.pace = np.where(rash, np.maximum(0.8 * safe, self.pace / 10), self.pace)
        self.pace = np.where(safe > 1.3 * _LENGTHEN * self.pace, _LENGTHEN * self.pace, self.pace)
        self.x, self.before, self.residual, self.residual_before = new, x, residual, self.residual
        return move

    def _review(self, r: Array, gradient: Array, still: Array) -> None:
        done, rough = int(self.n_iter[0]), self.x.dtype != self.y.dtype
        costly = self.goal.unpenalised or self.penalty.free.size  # it then solves least squares
        self.next_review = done + max(_REVIEW_EVERY, done // 4 if costly else 0)
        patience = np.where(still, _STILL_PATIENCE, _ROUGH_PATIENCE if rough else _PATIENCE)
        # Until the continuation ends the steps have another objective, and this one may well rise.
        self.objective_stalls.restart(self.level > self.lam)
        self.review(r, gradient, patience)
        spent = (self.gap_stalls.record <= _HANDOVER) | (self.idle_reviews >= _STILL_PATIENCE)
        if rough and (spent | (self.code != RUNNING)).any():
            # The merit so far has the error of single precision, and must not stand in the way.
            self.code[:], self.best.merit = RUNNING, self.best.merit * (1 + 1e-4)
            self.watch_in(self.y.dtype)
            self._work_in(self.y.dtype)
