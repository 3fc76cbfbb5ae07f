"""Compressive sampling matching pursuit."""

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import sparse_vectors
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.least_squares import METHODS
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy import fitting
from csrec.solvers._greedy.fitting import correction
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import Halting, Rules, group_room, most_atoms, recipe_for, room
from csrec.solvers._greedy.selection import form_proxy, identify, prune
from csrec.solvers._greedy.two_stage import merge_and_prune

# With a fit at every step the search settles fast. So a step stalls unless it cuts the residual
# norm by 1%, and a stall that moves the residual by at most a quarter of its norm ends the search.
_HALTING_WITH_FITS = Halting(gain=1e-2, settled=0.25)
# The default iteration limit. It is a safeguard: the halting rules usually end a search far sooner.
_MAX_ITER = 200
# The settings with which one kernel call solves a small problem whole.
_RECIPE = recipe_for(
    "cosamp", lambda m, k: (Rules(k, _MAX_ITER, _HALTING_WITH_FITS), room(m, k, 2 * k))
)


@docstrings.solver
@whole.shortcut(_RECIPE)
def cosamp(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    variant: str = "standard",
    refit: str = "always",
    lstsq: str = "auto",
    lstsq_iter: int | None = None,
    proxy_tol: float | None = None,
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
    """Recover a k-sparse signal by CoSaMP.

    Each iteration merges the 2k atoms most correlated with the residual into the support, fits
    y there by least squares, and keeps the k largest entries. Where 3k comes near m it takes
    fewer than 2k, so that the fit stays overdetermined.

    It halts as "fit" once the residual is within `rtol` or `atol`. Otherwise an iteration stalls if
    it does not cut the least residual so far by 1%. It halts as "stationary", with the best
    iterate, after eight stalls in a row, or one that moves the residual by under a quarter of its
    norm. Unless `refit` is "always", those shares are 0.1% and 1e-6.

    Parameters
    ----------
    variant : {"standard", "residual", "prune_first"}
        "residual" fits only the residual, on the new atoms, and adds that to x. "prune_first"
        prunes before it fits, taking the proxy for the new atoms' values.
    refit : {"always", "final", "never"}
        When to fit y again on the pruned support. "never" is Algorithm 2.1 of the paper.
    lstsq : {"auto", "cg", "richardson", "direct"}
        How to solve least squares. "auto" chooses by cost, and with ``refit="always"`` solves
        only roughly where the result just steers the search.
    lstsq_iter : int, optional
        The most steps in each warm-started iterative solve; by default, until it converges.
    proxy_tol : float, optional
        Also stop, as "stationary", at an x with ``‖Aᴴ(y − Ax)‖∞ ≤ proxy_tol``.

    References
    ----------
    Needell and Tropp, "CoSaMP: Iterative signal recovery from incomplete and inaccurate
    samples", 2008.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = csrec.PartialFourier(1024, np.random.default_rng(0).choice(1024, 64, replace=False))
    >>> x = np.zeros(1024)
    >>> x[[3, 500, 901]] = 1, -2, 0.5
    >>> csrec.cosamp(A, A @ x, 3).support
    array([  3, 500, 901])
    """
    problem = Problem.checked(
        A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers
    )
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    checks.choice("variant", variant, ("standard", "residual", "prune_first"))
    checks.choice("refit", refit, ("always", "final", "never"))
    checks.choice("lstsq", lstsq, METHODS)
    if lstsq_iter is not None:
        lstsq_iter = checks.integer("lstsq_iter", lstsq_iter, 1)
        if lstsq == "direct":
            raise ValueError("lstsq_iter must be None with lstsq='direct', which does not iterate")
    if proxy_tol is not None:
        proxy_tol = checks.number("proxy_tol", proxy_tol)
    rules = Rules(
        k,
        _MAX_ITER,
        _HALTING_WITH_FITS if refit == "always" else Halting(),
        rough=refit == "always" and lstsq == "auto" and lstsq_iter is None and proxy_tol is None,
        # A last fit would move x away from where the proxy was seen to be small.
        refit=refit != "never" and proxy_tol is None,
        lstsq=lstsq,
        lstsq_iter=lstsq_iter,
    )
    to_the_letter = refit == "never" and 3 * most_atoms(problem, k) <= problem.system.shape[0]
    new = 2 * k if to_the_letter else group_room(problem, k, 2 * k)

    def advance(s: Pursuit) -> None:
        if variant == "standard":
            pruned = merge_and_prune(s, new)
        else:
            proxy = form_proxy(s, new)
            found = identify(s, proxy, new)
            guess = (
                correction(s, found, proxy)
                if variant == "residual"
                else sparse_vectors.gather(proxy, found)
            )
            pruned = prune(s, s.x + Sparse(found, guess.astype(problem.dtype)))
        s.move_to(
            fitting.refit(s, pruned) if refit == "always" or variant == "prune_first" else pruned
        )
        if proxy_tol is not None:
            quiet = _proxy_peak(s) <= s.in_units(proxy_tol)
            s.best.keep(quiet, s.x, s.norm)
            s.halt(quiet)

    plain = variant == "standard" and rules.rough and not nonneg
    kernel = (
        _RECIPE(problem.engine.shape, k, rtol=rtol, atol=atol, max_iter=max_iter) if plain else None
    )
    return whole.solve(
        problem, options, kernel, lambda some, how: pursue(some, how, rules, advance)
    )


def _proxy_peak(s: Pursuit) -> Array:
    """‖A^H r‖∞ for the caller's A, whose columns need not have unit length."""
    with np.errstate(over="ignore"):
        peaks = np.ldexp(np.abs(form_proxy(s)) / s.system.scale, s.system.exponent)
    return np.full(len(s), peaks.max()) if s.joint else np.asarray(peaks.max(axis=1))
