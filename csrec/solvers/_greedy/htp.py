"""Hard thresholding pursuit."""

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.ompr import rules_for, threshold_and_fit
from csrec.solvers._greedy.rules import recipe_for

# The settings with which one kernel call solves a small problem whole.
_RECIPE = recipe_for("htp", lambda m, k: (rules_for(k, k), k))


@docstrings.solver
@whole.shortcut(_RECIPE)
def htp(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    step: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    nonneg: bool = False,
    joint: bool = False,
    groups: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by hard thresholding pursuit.

    Each iteration takes a gradient step, keeps its k largest entries, and fits y there by least
    squares. This is `ompr` with ``replace=k``.

    Parameters
    ----------
    step : float, optional
        A fixed step size, for A with its columns scaled to unit length. By default it
        is 1, shortened if that raises the residual, and longer ones are tried at a fixed point.

    References
    ----------
    Foucart, "Hard thresholding pursuit: an algorithm for compressive sensing", 2011.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.htp(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(
        A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers
    )
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    kernel = (
        None
        if nonneg or step is not None
        else _RECIPE(problem.engine.shape, k, rtol=rtol, atol=atol, max_iter=max_iter)
    )
    return whole.solve(
        problem, options, kernel, lambda some, how: threshold_and_fit(some, how, k, k, step)
    )
