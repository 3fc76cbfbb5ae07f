"""Basis pursuit, with and without noise."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import RUNNING, STATIONARY, Recovery
from csrec._runtime import checks
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.block import Block
from csrec.solvers._base.driver import CERTIFICATE, drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import Residual
from csrec.solvers._convex import continuation, recipes
from csrec.solvers._convex.duality import TINY, ball_gap, measure_in_ball
from csrec.solvers._convex.lasso import method_for
from csrec.solvers._convex.lasso_state import Goal, LassoState, Review
from csrec.solvers._convex.noiseless import Noiseless
from csrec.solvers._convex.penalty import Penalty, penalty_for
from csrec.solvers._convex.state import Measure, Program, default_gap

# lam changes by at most this factor at a time, and the residual is never taken to be flatter in
# it than this slope, in logarithms.
_STRIDE, _FLATTEST = 10.0, 0.01
# Changes of lam, each after the lasso came to a standstill, that may pass without progress.
_FUTILE = 6
# Any other change counts as this share of one. Rounding can move lam to and fro for ever, and then
# the lasso never has the time to come to a standstill.
_RESTLESS = 1 / 8
# A sigma under this fraction of rtol * ‖y‖ is met best by fitting y exactly.
_SLIGHT = 0.03


class _MeetSigma(Goal):
    """Finds the lam at which the lasso's residual is sigma, by secants on a log-log scale."""

    sigma: PerSignal[Array]
    # The logarithms of the last lam that was settled, and of its residual norm.
    log_lam: PerSignal[Array]
    log_misfit: PerSignal[Array]
    futile: PerSignal[Array]

    def __init__(self, sigma: Array) -> None:
        self.sigma, self.futile = sigma, np.zeros(len(sigma))
        self.log_lam = self.log_misfit = np.full(len(sigma), np.nan)

    def first_lam(self, s: LassoState) -> Array:
        if (inside := s.y_norm <= self.sigma).any():
            s.x = np.where(inside[:, None], 0, s.x)
            s.residual = np.where(inside[:, None], s.y, s.residual)
        # A warm start tells lam; from zero, the residual falls about in proportion to it.
        ratio = self.sigma / np.maximum(s.length(s.residual), TINY)
        lam = s.penalty.dual_norm(s.correlation) * np.clip(ratio, 1 / _STRIDE, 1)
        return np.asarray(np.maximum(lam, s.eps * s.y_norm))

    def judge(self, s: LassoState, review: Review) -> None:
        sigma, misfit, size = self.sigma, s.length(s.residual), s.penalty.norm(s.x)
        gap = np.where(size == 0, 0, ball_gap(s, size, review.direction, sigma))
        # Aim inside the constraint, by as much as a third of the gap's tolerance can pay for.
        rounding = 2 * s.eps * s.y_norm
        margin = np.maximum(s.rtol / 3 * size * s.lam / sigma, rounding * 2**self.futile)
        margin = np.minimum(margin, sigma / 2)
        outside = np.maximum(misfit - (sigma - np.minimum(rounding, margin / 2)), 0) / sigma
        outside[s.y_norm <= sigma] = 0  # x is zero, and its residual is y without any rounding
        # Any x that meets sigma is better than one that does not.
        merit = np.where(outside > 0, 2 + outside, np.minimum(gap, 1))
        s.judge(
            np.where(outside > 0, np.inf, gap),
            merit,
            self.futile >= _FUTILE,
            review.direction.theta,
        )
        if s.n_iter[0]:
            unsolved = np.abs(review.direction.peak / s.lam - 1) * (size > 0)
            miss = np.log((sigma - margin) / np.maximum(misfit, TINY))
            # lam moves once the lasso is nearer to solved than the residual is to sigma.
            settled = np.maximum(review.gap, unsolved) <= np.minimum(np.abs(miss), 1)
            wasted = np.maximum(review.idle, _RESTLESS * settled)
            self.futile = np.where(s.stalls.count == 0, 0, self.futile + wasted)
            s.lam = self._secant_step(s.lam, misfit, miss, settled | review.idle)
        # No lam reaches a sigma below the least-squares residual.
        s.code[(s.lam < s.eps / 100 * s.y_norm) & (s.code == RUNNING)] = STATIONARY

    def measure(self, s: LassoState, x: Array, residual: Residual, theta: Array) -> Measure:
        # The residual of x = 0 is y itself, whose norm is known to rounding.
        limit = np.where((s.y_norm <= self.sigma) & ~x.any(axis=1), np.inf, self.sigma)
        return measure_in_ball(s, x, residual, theta, self.sigma, limit)

    def program(self, s: LassoState) -> Program:
        return Program("ball", self.sigma)

    def _secant_step(self, lam: Array, misfit: Array, miss: Array, due: Array) -> Array:
        """The next lam, if the logarithm of the residual norm is to change by `miss`."""
        log_lam, log_misfit = np.log(lam), np.log(misfit)
        slope = (log_misfit - self.log_misfit) / (log_lam - self.log_lam)
        slope = np.clip(np.nan_to_num(slope, nan=1), _FLATTEST, 1)
        factor = np.exp(np.clip(miss / slope, -np.log(_STRIDE), np.log(_STRIDE)))
        self.log_lam = np.where(due, log_lam, self.log_lam)
        self.log_misfit = np.where(due, log_misfit, self.log_misfit)
        return np.where(due, lam * factor, lam)


def _is_noisy(problem: Problem, options: Options, sigma: float) -> bool:
    slight = _SLIGHT * options.rtol_or(default_gap(problem))
    return bool(sigma > slight * problem.norms().max())


def solve_basis_pursuit(
    problem: Problem, options: Options, penalty: Penalty, sigma: float
) -> Recovery:
    rtol = options.rtol_or(default_gap(problem))

    def start(signals: Signals) -> Block:
        radius = np.ldexp(sigma, -signals.exponent)
        if (radius <= _SLIGHT * rtol * signals.norm).all():
            return Noiseless(problem, options, penalty, sigma, signals)
        return method_for(problem)(problem, options, penalty, _MeetSigma(radius), signals)

    return drive(problem, options, start, passes=100, state=12 * problem.n, reports=CERTIFICATE)


@docstrings.convex_solver
@whole.shortcut(recipes.for_basis_pursuit)
def basis_pursuit(
    A: Matrix,
    y: ArrayLike,
    sigma: float = 0.0,
    *,
    weights: ArrayLike | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    nonneg: bool = False,
    joint: bool = False,
    groups: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Minimise ``‖x‖₁`` subject to ``‖Ax − y‖₂ ≤ sigma``.

    With noise, it follows the lasso to where the residual is `sigma`; at "optimal" the residual
    is truly within it. With ``sigma=0`` it first tries to prove a greedy fit optimal, and
    otherwise runs a restarted primal-dual method; at "optimal" the residual is within
    ``rtol * ‖y‖₂``, and usually at rounding. If no x meets `sigma`, it ends "stationary".

    Parameters
    ----------
    sigma : float
        The norm of the noise.

    References
    ----------
    Chen, Donoho and Saunders, "Atomic decomposition by basis pursuit", 1998.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((40, 100))
    >>> result = csrec.basis_pursuit(A, A[:, [5, 50]] @ [2, -1])
    >>> result.support, result.values
    (array([ 5, 50]), array([ 2., -1.]))
    """
    sigma = checks.number("sigma", sigma)
    problem = Problem.checked(
        A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers, convex=True
    )
    options = Options(rtol, max_iter=max_iter, callback=callback, progress=progress)

    def step_by_step(problem: Problem, options: Options) -> Recovery:
        penalty = penalty_for(problem, weights)
        general = partial(solve_basis_pursuit, penalty=penalty, sigma=sigma)
        applies = sigma > 0 and continuation.applies(
            problem, options, penalty, sigma / problem.m**0.5
        )
        if applies and _is_noisy(problem, options, sigma):
            begin = partial(continuation.ToSigma, problem, options, penalty, sigma=sigma)
            return continuation.solve(problem, options, begin, general)
        return general(problem, options)

    if problem.grouping is not None:
        return step_by_step(problem, options)
    given = {"weights": weights, "rtol": rtol, "max_iter": max_iter, "nonneg": nonneg}
    return whole.solve(
        problem,
        options,
        recipes.for_basis_pursuit(problem.engine.shape, sigma, **given),
        step_by_step,
    )
