"""Basis pursuit, with and without noise."""

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks
from csrec._result import OPTIMAL, RUNNING, STATIONARY, Recovery
from csrec._types import Matrix
from csrec.solvers import _docs
from csrec.solvers._convex import Convex, Program
from csrec.solvers._descent import Descent, Duality, descent_for
from csrec.solvers._driver import Callback, drive
from csrec.solvers._interpolation import Interpolation, Rowspace
from csrec.solvers._problem import Problem, Signals

# lam moves once the lasso is solved to this fraction of the residual's distance from sigma.
_SETTLED = 0.1
# It changes by at most this factor at a time, and the residual is never taken to be flatter in
# it than this slope, in logarithms.
_STRIDE, _FLATTEST = 10.0, 0.01
# Changes of lam, each after the lasso came to a standstill, that may pass without progress.
_FUTILE = 6
# A sigma under this fraction of rtol * ‖y‖ is met best by fitting y exactly.
_SLIGHT = 0.03


class _Root:
    """Finds the lam at which the lasso's residual is sigma, by secants on a log-log scale."""

    def __init__(self, program: Program, sigma: float) -> None:
        self.program, self.sigma, self.form = program, sigma, descent_for(program.problem)

    def start(self, signals: Signals) -> Descent:
        s = self.form(self.program, self.goal, signals)
        sigma = s.in_units(self.sigma)
        inside = s.y_norm <= sigma
        s.best = s.x = np.where(inside[:, None], 0, s.x)
        # A warm start tells lam; from zero, the residual falls about in proportion to it.
        ratio = sigma / np.maximum(np.sqrt(s.inner(s.residual, s.residual)), 1e-300)
        s.lam = s.penalty.dual_norm(s.correlation) * np.clip(ratio, 1 / _STRIDE, 1)
        s.lam = np.maximum(s.lam, np.finfo(s.y.dtype).eps * s.y_norm)
        # The logarithms of the last lam and its residual, and the count of futile changes.
        s.memory = np.tile([np.nan, np.nan, 0], (len(s), 1))
        s.begin()
        s.best[inside], s.code[inside] = 0, OPTIMAL
        return s

    def goal(self, s: Descent, dual: Duality) -> None:
        sigma, eps = s.in_units(self.sigma), np.finfo(s.y.dtype).eps
        misfit, size = np.sqrt(s.inner(s.residual, s.residual)), s.penalty.norm(s.x)
        bound = s.inner(s.y, dual.theta.astype(s.y.dtype)) - sigma * np.sqrt(
            s.inner(dual.theta, dual.theta)
        )
        bound = np.maximum(bound, 0) / np.maximum(dual.peak, 1e-300)
        gap = np.where(size > 0, np.abs(size - bound) / np.maximum(size, 1e-300), 0)
        # Aim inside the constraint, by as much as a third of the gap's tolerance can pay for.
        margin = np.minimum(self.program.rtol / 3 * size * s.lam / sigma, sigma / 2)
        *last, futile = s.memory.T
        margin = np.minimum(np.maximum(margin, 2 * eps * s.y_norm * 2**futile), sigma / 2)
        # Any x that meets sigma is better than one that does not.
        outside = (
            np.maximum(misfit - (sigma - np.minimum(2 * eps * s.y_norm, margin / 2)), 0) / sigma
        )
        merit = np.where(outside > 0, 2 + outside, np.minimum(gap, 1))
        miss = np.log((sigma - margin) / np.maximum(misfit, 1e-300))
        unsolved = np.maximum(dual.gap, np.abs(dual.peak / s.lam - 1) * (size > 0))
        settled = (unsolved <= _SETTLED * np.minimum(np.abs(miss), 1)) | dual.idle
        s.judge(np.where(outside > 0, np.inf, gap), merit, futile >= _FUTILE)
        if s.n_iter[0]:
            point = np.log([s.lam, misfit])
            run, rise = point - last
            slope = np.clip(np.nan_to_num(rise / run, nan=1), _FLATTEST, 1)
            factor = np.exp(np.clip(miss / slope, -np.log(_STRIDE), np.log(_STRIDE)))
            futile = np.where(s.stalls == 0, 0, futile + dual.idle)
            s.memory = np.column_stack([np.where(settled, point, last).T, futile])
            s.lam = np.where(settled, s.lam * factor, s.lam)
        # No lam reaches a sigma below the least-squares residual.
        s.code[(s.lam < eps / 100 * s.y_norm) & (s.code == RUNNING)] = STATIONARY


@_docs.convex_solver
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
    sigma = _checks.number("sigma", sigma)
    problem = Problem(
        A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers, convex=True
    )
    program = Program(problem, weights, rtol, max_iter)
    root, rowspace = _Root(program, sigma), Rowspace(problem.system)

    def start(signals: Signals) -> Convex:
        slight = np.ldexp(sigma, -signals.exponent) <= _SLIGHT * program.rtol * signals.norm
        return (
            Interpolation(program, rowspace, sigma, signals)
            if slight.all()
            else root.start(signals)
        )

    return drive(
        problem, start, program.max_iter, callback, progress, passes=100, state=12 * problem.n
    )
