"""Basis pursuit, with and without noise."""

from typing import Any

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex.solve import recipe_if_tiny, solve


def _recipe(shape: tuple[int, int], sigma: float = 0.0, **options: Any) -> Any:
    return recipe_if_tiny("ball", shape, sigma, **options)


@docstrings.convex_solver
@whole.shortcut(_recipe)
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
    return solve(problem, options, "ball", sigma, weights)
