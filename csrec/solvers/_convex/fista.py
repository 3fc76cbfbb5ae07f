"""The lasso on any operator: FISTA with gradient restarts, and a step that follows the curvature.

For basis pursuit with noise, lam moves between reviews until the residual is sigma. A transform
starts in single precision. Only the caller's precision gives a verdict.
"""

from dataclasses import replace

import numpy as np

from csrec._core.convex.working_set_fit import secant_step
from csrec._results.recovery import RUNNING, STATIONARY
from csrec._runtime.types import Array, DType
from csrec.solvers._base.block import mix
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.tracking import Stalls
from csrec.solvers._convex.certificate import TINY, Direction, Goal
from csrec.solvers._convex.choice import FISTA
from csrec.solvers._convex.penalty import norm_units
from csrec.solvers._convex.state import STALL_GAIN, DenseState
from csrec.solvers._greedy.unknown_sparsity import exact_fits

# Under a lam below this share of a typical measurement, gradient steps fit y with a dense x, and
# take very long to thin it out. So they start from a sparse fit, if a greedy search finds one.
_SLIGHT_LAM = 1e-3
# A cold start shrinks by this share of the largest correlation, until that comes down to lam.
_CONTINUATION = 0.3
# That threshold falls by at least this factor a step, even where the steps lag behind it.
_SLOWEST_FALL = 0.9
# A gradient step grows by this factor while the curvature allows.
_STEP_GROWTH = 1.15
# A review costs a few passes over x, so there is one for this many steps.
_REVIEW_EVERY = 5
# This many reviews without progress mean that rounding has taken over. FISTA is not monotone, so
# it takes many, unless x has stopped moving or double precision is still to come.
_MAX_STALLED_REVIEWS = 40
_MAX_STALLED_REVIEWS_IF_STILL = 2
# Single precision hands over at this relative gap, or when it stops making progress.
_HANDOVER_GAP = 1e-3
# The search for sigma takes the slope of log(residual) against log(lam) to be at least this, since
# its points are far from exact.
_MIN_SLOPE = 0.01
# That search ends after this many changes of lam without progress, each of which came
# when the lasso had stalled.
_MAX_STALLED_UPDATES = 6
# Any other change counts as this share of one, since rounding can move lam to and fro for ever.
_UNSTALLED_UPDATE = 1 / 8


class Fista(DenseState):
    lam: PerSignal[Array]
    # The residual of x, the iterate before x and its residual, and y, in the precision of x.
    residual: PerSignal[Array]
    before: PerSignal[Array]
    residual_before: PerSignal[Array]
    target: PerSignal[Array]
    # What is used for lam during the continuation.
    threshold: PerSignal[Array]
    # The size of a gradient step, and Nesterov's t.
    pace: PerSignal[Array]
    momentum: PerSignal[Array]
    # The reviews at this lam since the gap fell, and since the objective did.
    gap_stalls: PerSignal[Stalls]
    objective_stalls: PerSignal[Stalls]
    # In the search for sigma: the last lam that was settled, its residual norm, and the count
    # towards _MAX_STALLED_UPDATES.
    last_lam: PerSignal[Array]
    last_misfit: PerSignal[Array]
    stalled_updates: PerSignal[Array]

    def __init__(self, problem: Problem, options: Options, goal: Goal, signals: Signals) -> None:
        signals = _with_sparse_start(problem, goal, signals)
        super().__init__(problem, options, goal, signals, FISTA)
        self.x[(self.kind == "ball") & (self.y_norm <= self.level)] = 0
        self.residual = self.y if signals.start is None else self.residual_of(self.x)
        correlation = self.adjoint(self.residual)
        peak, self.lam = self.penalty.dual_norm(correlation), self.level
        if self.kind == "ball":  # from zero, the residual falls about in proportion to lam
            ratio = self.level / np.maximum(self.length(self.residual), TINY)
            self.lam = np.maximum(peak * np.clip(ratio, 0.1, 1), self.eps * self.y_norm)
            self.last_lam = self.last_misfit = np.full(len(self), np.nan)
            self.stalled_updates = np.zeros(len(self))
        self.threshold, self.next_review = _CONTINUATION * peak, _REVIEW_EVERY
        self.pace, self.momentum = np.ones(len(self)), np.ones(len(self))
        self._work_in(self.y.dtype)
        self._judge_by(self.residual, correlation)
        if self.system.rough_dtype != self.y.dtype:
            self._work_in(self.system.rough_dtype)

    def _work_in(self, dtype: DType) -> None:
        self.target = self.y.astype(dtype, copy=False)
        self.x = self.before = self.x.astype(dtype, copy=False)
        if dtype == self.y.dtype and self.residual.dtype != dtype:
            self.residual = self.residual_of(self.x)
        self.residual = self.residual_before = self.residual.astype(dtype, copy=False)
        unknown, rounding = np.full(len(self), np.inf), 10 * float(np.finfo(dtype).eps)
        self.gap_stalls = Stalls(unknown, STALL_GAIN, cumulative=True)
        self.objective_stalls = Stalls(unknown, rounding, cumulative=True)

    def _scratch(self, key: str) -> Array:
        return self.system.scratch(key, len(self), 1, self.x.dtype)

    def advance(self) -> None:
        momentum = (1 + np.sqrt(1 + 4 * self.momentum**2)) / 2
        ahead = (self.momentum - 1) / momentum
        r = mix((1 + ahead, self.residual), (-ahead, self.residual_before))
        gradient = self.system.backward(r, self._scratch("gradient"))
        if (self.threshold > self.lam).any():
            peak = self.penalty.dual_norm(gradient)
            self.threshold = np.minimum(_SLOWEST_FALL * self.threshold, _CONTINUATION * peak)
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
        x, before, threshold = self.x, self.before, np.maximum(self.threshold, self.lam)
        while True:
            self.system.work.checkpoint()
            new = mix((1 + ahead, x), (-ahead, before), (self.pace, gradient))
            self.penalty.shrink(new, self.pace * threshold)
            residual = self.target - self.apply(new)
            move = mix((1, new), (-1 - ahead, x), (ahead, before), out=self._scratch("move"))
            image = r - residual
            bend = np.maximum(self.inner(image, image) - (4 * self._rounding) ** 2, 0)
            safe = np.where(bend > 0, self.inner(move, move) / bend, self.pace)
            if not (rash := self.pace > 1.001 * safe).any():
                break
            self.pace = np.where(rash, np.maximum(0.8 * safe, self.pace / 10), self.pace)
        longer = _STEP_GROWTH * self.pace
        self.pace = np.where(safe > 1.3 * longer, longer, self.pace)
        self.x, self.before, self.residual, self.residual_before = new, x, residual, self.residual
        return move

    @property
    def _stalled(self) -> Array:
        return np.minimum(self.gap_stalls.count, self.objective_stalls.count)

    def _review(self, r: Array, gradient: Array, still: Array) -> None:
        done, rough = int(self.n_iter[0]), self.x.dtype != self.y.dtype
        # With free atoms a review solves least squares, so reviews grow further apart.
        self.next_review = done + max(_REVIEW_EVERY, done // 4 if self.penalty.free.size else 0)
        # Until the continuation ends the steps have another objective, and this one may well rise.
        self.objective_stalls.restart(self.threshold > self.lam)
        few = _MAX_STALLED_REVIEWS_IF_STILL
        self._judge_by(r, gradient, np.where(still, few, _MAX_STALLED_REVIEWS))
        spent = (self.gap_stalls.record <= _HANDOVER_GAP) | (self._stalled >= few)
        if rough and (spent | (self.code != RUNNING)).any():
            # The merit so far has the error of single precision, and must not stand in the way.
            self.code[:], self.best.merit = RUNNING, self.best.merit * (1 + 1e-4)
            self._work_in(self.y.dtype)

    def look_again(self) -> None:
        self._judge_by(self.residual, self.adjoint(self.residual))

    def _judge_by(self, r: Array, correlation: Array, patience: Array | float = np.inf) -> None:
        """Judge x by a dual direction near r."""
        direction = self.direction_near(r, correlation, self.x)
        objective, gap = self.lasso_gap(self.x, self.residual, self.lam, direction)
        self.gap_stalls.note(gap)
        self.objective_stalls.note(objective)
        if self.kind == "lasso":
            self.judge(gap, objective, self._stalled >= patience, direction.theta, self.x)
        else:
            self._seek_sigma(direction, gap, self._stalled >= patience)

    def _seek_sigma(self, direction: Direction, lasso_gap: Array, idle: Array) -> None:
        sigma, misfit, lam = self.level, self.length(self.residual), self.lam
        size, gap = self.ball_gap(self.x, direction)
        # Aim inside the constraint, by as much as a third of the gap's tolerance can pay for.
        rounding = 2 * self.eps * self.y_norm
        margin = np.maximum(self.rtol / 3 * size * lam / sigma, rounding * 2**self.stalled_updates)
        margin = np.minimum(margin, sigma / 2)
        outside = np.maximum(misfit - (sigma - np.minimum(rounding, margin / 2)), 0) / sigma
        outside[self.y_norm <= sigma] = 0  # x is zero, and its residual is y without any rounding
        # Any x that meets sigma is better than one that does not.
        merit = np.where(outside > 0, 2 + outside, np.minimum(gap, 1))
        hopeless = self.stalled_updates >= _MAX_STALLED_UPDATES
        self.judge(np.where(outside > 0, np.inf, gap), merit, hopeless, direction.theta, self.x)
        if not self.n_iter[0]:
            return
        unsolved = np.abs(direction.peak / lam - 1) * (size > 0)
        miss = np.log((sigma - margin) / np.maximum(misfit, TINY))
        # lam moves once the lasso is nearer to solved than the residual is to sigma.
        settled = np.maximum(lasso_gap, unsolved) <= np.minimum(np.abs(miss), 1)
        wasted = np.maximum(idle, _UNSTALLED_UPDATE * settled)
        self.stalled_updates = np.where(self.stalls.count == 0, 0, self.stalled_updates + wasted)
        due, slope = settled | idle, np.log(misfit / self.last_misfit) / np.log(lam / self.last_lam)
        slope = np.clip(np.nan_to_num(slope, nan=1), _MIN_SLOPE, 1)
        self.lam = np.where(due, lam * list(map(secant_step, miss, slope)), lam)
        self.last_lam = np.where(due, lam, self.last_lam)
        self.last_misfit = np.where(due, misfit, self.last_misfit)
        self.gap_stalls.restart(due)
        self.objective_stalls.restart(due)
        # No lam reaches a sigma below the least-squares residual.
        self.code[(self.lam < self.eps / 100 * self.y_norm) & (self.code == RUNNING)] = STATIONARY


def _with_sparse_start(problem: Problem, goal: Goal, signals: Signals) -> Signals:
    if goal.kind != "lasso" or signals.start is not None:
        return signals
    level = norm_units(problem.system).level(goal.level, signals.exponent)
    level = level * goal.penalty.weights.max()
    if not ((level > 0) & (level < _SLIGHT_LAM * signals.norm / problem.m**0.5)).all():
        return signals
    fits = exact_fits(problem, signals.y, signals.exponent).x
    x = fits.to_dense(np.empty((len(signals.y), problem.n), problem.dtype))
    return replace(signals, start=np.maximum(x, 0) if problem.nonneg else x)
