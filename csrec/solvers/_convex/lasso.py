"""The lasso."""

from typing import Any

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex.solve import recipe_if_tiny, solve


def _recipe(shape: tuple[int, int], lam: float, **options: Any) -> Any:
    return recipe_if_tiny("lasso", shape, lam, **options)


@docstrings.convex_solver
@whole.shortcut(_recipe)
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

    A tiny real matrix is solved by pivoting, any other stored matrix by working sets, and an
    operator by FISTA. The result's `algorithm` says which. None has a step size to choose.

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
    return solve(problem, options, "lasso", lam, weights)
