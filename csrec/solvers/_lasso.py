"""The lasso."""

from numpy.typing import ArrayLike

from csrec import _checks
from csrec._result import Recovery
from csrec._types import Matrix
from csrec.solvers import _docs
from csrec.solvers._convex import Program
from csrec.solvers._descent import Descent, Duality, descent_for
from csrec.solvers._driver import Callback, drive
from csrec.solvers._problem import Problem, Signals


def close_gap(s: Descent, dual: Duality) -> None:
    s.judge(dual.gap, dual.objective, dual.idle)


@_docs.convex_solver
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
    lam = _checks.number("lam", lam)
    problem = Problem(
        A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers, convex=True
    )
    program, form = Program(problem, weights, rtol, max_iter), descent_for(problem)

    def start(signals: Signals) -> Descent:
        s = form(program, close_gap, signals, unpenalised=lam == 0)
        s.lam = program.penalty.level(lam, s.exponent)
        s.begin()
        return s

    return drive(
        problem, start, program.max_iter, callback, progress, passes=100, state=8 * problem.n
    )
