"""The lasso."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks, costs
from csrec._runtime.types import Array, Matrix
from csrec.operators._matrix.survey import is_tall
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.driver import CERTIFICATE, Part, completed, drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.system import Residual
from csrec.solvers._convex import continuation, recipes, widening, working_sets
from csrec.solvers._convex.coordinate_descent import CoordinateDescent
from csrec.solvers._convex.duality import direction_near, lasso_gap
from csrec.solvers._convex.fista import Fista
from csrec.solvers._convex.lasso_state import Goal, LassoState, Review
from csrec.solvers._convex.penalty import Penalty, checked_weights, norm_units, penalty_for
from csrec.solvers._convex.state import Measure, Program, default_gap
from csrec.solvers._greedy.unknown_sparsity import exact_fits

# Under a lam this small beside a typical measurement, gradient steps fit y with a dense x, and then
# take very long to thin it out. So they start from a sparse fit, if a greedy search finds one.
_SLIGHT = 1e-3
# With more entries in A, a trial does without Gram submatrices, which can take more memory than A.
_LARGE = 1 << 21


class _FixedLam(Goal):
    def __init__(self, lam: float) -> None:
        self._lam, self.unpenalised = lam, lam == 0

    def first_lam(self, s: LassoState) -> Array:
        return norm_units(s.system).level(self._lam, s.exponent)

    def judge(self, s: LassoState, review: Review) -> None:
        s.judge(review.gap, review.objective, review.idle, review.direction.theta)

    def measure(self, s: LassoState, x: Array, residual: Residual, theta: Array) -> Measure:
        direction = direction_near(s, theta, s.correlate(theta, x, not self.unpenalised), x, s.free)
        gap, objective = lasso_gap(s, x, residual.rows, 0 if self.unpenalised else s.lam, direction)
        return Measure(np.ldexp(objective, 2 * s.exponent), gap)

    def program(self, s: LassoState) -> Program:
        return Program("lasso", s.lam, self.unpenalised)


def method_for(problem: Problem) -> type[LassoState]:
    explicit = problem.system.engine.explicit and problem.grouping is None
    large_trial = problem.trial and problem.m * problem.n > _LARGE
    return CoordinateDescent if explicit and not large_trial else Fista


def _least_level(problem: Problem, penalty: Penalty, lam: float) -> float:
    """lam for a unit atom of the least weight, in the units of the caller's y."""
    return float(norm_units(problem.system).level(lam, np.zeros(1, int))[0]) * float(
        penalty.weights.min()
    )


def solve_lasso(problem: Problem, options: Options, penalty: Penalty, lam: float) -> Recovery:
    method, goal = method_for(problem), _FixedLam(lam)

    def start(signals: Signals) -> LassoState:
        if method is Fista and signals.start is None:
            level = norm_units(problem.system).level(lam, signals.exponent) * penalty.weights.max()
            if ((level > 0) & (level < _SLIGHT * signals.norm / problem.m**0.5)).all():
                fits = exact_fits(problem, signals.y, signals.exponent).x
                x = fits.to_dense(np.empty((len(signals.y), problem.n), problem.dtype))
                signals = replace(signals, start=np.maximum(x, 0) if problem.nonneg else x)
        return method(problem, options, penalty, goal, signals)

    return drive(problem, options, start, passes=100, state=8 * problem.n, reports=CERTIFICATE)


@docstrings.convex_solver
@whole.shortcut(recipes.for_lasso)
def lasso(
    A: Matrix,
    y: ArrayLike,
    lam: float,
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
    """Minimise ``½‖Ax − y‖₂² + lam * ‖x‖₁``.

    A small real matrix gets an exact active-set method, and a large or sparse one coordinate
    descent on working sets. Operators and groups get accelerated proximal gradient. None has
    a step size to choose.

    Parameters
    ----------
    lam : float
        The weight of the penalty. From ``‖Aᴴy‖∞`` up, x is zero. It is m times scikit-learn's
        `alpha`.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.lasso(np.eye(3), [3, -2, 0.5], 1).x
    array([ 2., -1.,  0.])
    """
    lam = checks.number("lam", lam)
    problem = Problem.checked(
        A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers, convex=True
    )
    options = Options(rtol, max_iter=max_iter, callback=callback, progress=progress)

    def step_by_step(problem: Problem, options: Options) -> Recovery:
        penalty, parts = penalty_for(problem, weights), []
        engine, general = problem.system.engine, partial(solve_lasso, penalty=penalty, lam=lam)
        sparse_or_tall = not engine.explicit or (
            is_tall(engine.shape) and problem.count <= costs.FEW_SIGNALS
        )
        if sparse_or_tall and working_sets.applies(problem, options, penalty):
            descent = partial(working_sets.Descent, problem, options, penalty)
            parts = working_sets.solve_each(
                problem, options, lambda signal: descent(signal).advance(np.array([lam]))
            )
        elif continuation.applies(problem, options, penalty, _least_level(problem, penalty, lam)):
            begin = partial(continuation.ToLam, problem, options, penalty, lam=lam)
            return continuation.solve(problem, options, begin, general)
        return completed(problem, options, parts, general)

    if problem.grouping is not None:
        return step_by_step(problem, options)
    given = {"weights": weights, "rtol": rtol, "max_iter": max_iter, "nonneg": nonneg}
    recipe = recipes.for_lasso(problem.engine.shape, lam, **given)

    def rounding(wide: Part) -> Part | None:
        each = np.ones(problem.n) if weights is None else checked_weights(weights, problem.n)
        return widening.rounded(problem, wide, lam * each, options.rtol_or(default_gap(problem)))

    return whole.solve(problem, options, recipe, step_by_step, rounding)
