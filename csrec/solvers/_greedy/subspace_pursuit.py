"""Subspace pursuit."""

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.rules import recipe_for
from csrec.solvers._greedy.two_stage import in_two_stages, rules_for

# The settings with which one kernel call solves a small problem whole.
_RECIPE = recipe_for("subspace_pursuit", lambda m, k: rules_for(m, k, k))


@docstrings.solver
@whole.shortcut(_RECIPE)
def subspace_pursuit(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by subspace pursuit.

    Each iteration adds the k atoms most correlated with the residual, fits y by least squares,
    prunes back to k, and fits again. At a fixed point that does not fit, it tries a few long
    gradient steps.

    Parameters
    ----------

    References
    ----------
    Dai and Milenkovic, "Subspace pursuit for compressive sensing signal reconstruction", 2009.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.subspace_pursuit(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, x0=x0, nonneg=nonneg, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    kernel = (
        None
        if nonneg
        else _RECIPE(problem.engine.shape, k, rtol=rtol, atol=atol, max_iter=max_iter)
    )
    return whole.solve(problem, options, kernel, lambda some, how: in_two_stages(some, how, k, k))
