"""The lasso."""

import functools

from numpy.typing import ArrayLike

from csrec._result import Recovery
from csrec._runtime import checks
from csrec._types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex.coordinate_descent import CoordinateDescent
from csrec.solvers._convex.fista import Fista
from csrec.solvers._convex.lasso_state import Goal, LassoState, Review
from csrec.solvers._convex.penalty import Penalty, norm_units, penalty_for


class _FixedLam(Goal):
    def __init__(self, lam: float) -> None:
        self._lam, self.unpenalised = lam, lam == 0

    def first_lam(self, s: LassoState) -> Array:
        return norm_units(s.system).level(self._lam, s.exponent)

    def judge(self, s: LassoState, review: Review) -> None:
        s.judge(review.gap, review.objective, review.idle)


def method_for(problem: Problem) -> type[LassoState]:
    explicit = problem.system.engine.explicit and problem.grouping is None
    return CoordinateDescent if explicit else Fista


def solve_lasso(problem: Problem, options: Options, penalty: Penalty, lam: float) -> Recovery:
    start = functools.partial(method_for(problem), problem, options, penalty, _FixedLam(lam))
    return drive(problem, options, start, passes=100, state=8 * problem.n)


@docstrings.convex_solver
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

    An explicit matrix gets coordinate descent on working sets. Operators, sparse matrices and
    groups get accelerated proximal gradient with restarts. Neither has a step size to choose.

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
    return solve_lasso(problem, options, penalty_for(problem, weights), lam)
