"""Compressive sampling matching pursuit."""

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks
from csrec._core.support import gather
from csrec._result import Recovery
from csrec._sparse import Sparse
from csrec._types import Array, Matrix
from csrec.solvers import _docs
from csrec.solvers._driver import Callback
from csrec.solvers._lstsq import METHODS, LeastSquares
from csrec.solvers._problem import Problem
from csrec.solvers._pursuit import Pursuit, Rules, pursue
from csrec.solvers._two_stage import merge_and_prune, room


@_docs.solver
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
    problem = Problem(A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers)
    k = problem.sparsity(k)
    _checks.choice("variant", variant, ("standard", "residual", "prune_first"))
    _checks.choice("refit", refit, ("always", "final", "never"))
    _checks.choice("lstsq", lstsq, METHODS)
    if lstsq_iter is not None:
        lstsq_iter = _checks.integer("lstsq_iter", lstsq_iter, 1)
        if lstsq == "direct":
            raise ValueError("lstsq_iter must be None with lstsq='direct', which does not iterate")
    if proxy_tol is not None:
        proxy_tol = _checks.number("proxy_tol", proxy_tol)
    rough = refit == "always" and lstsq == "auto" and lstsq_iter is None and proxy_tol is None
    # A last fit would move x away from where the proxy was seen to be small.
    polish = refit != "never" and proxy_tol is None
    rules = Rules(problem, k, rtol, atol, refit=polish, rough=rough)
    rules.lstsq = LeastSquares(problem.system, lstsq, lstsq_iter)
    if refit == "always":
        rules.gain, rules.settled = 1e-2, 0.25
    to_the_letter = refit == "never" and 3 * rules.atoms <= problem.system.shape[0]
    new = 2 * k if to_the_letter else room(rules, 2 * k)

    def advance(s: Pursuit) -> None:
        if variant == "standard":
            pruned = merge_and_prune(s, new)
        else:
            proxy = s.proxy(new)
            found = s.identify(proxy, new)
            guess = s.correction(found, proxy) if variant == "residual" else gather(proxy, found)
            pruned = s.prune(s.x + Sparse(found, guess.astype(problem.dtype)), k)
        s.move_to(s.refit(pruned) if refit == "always" or variant == "prune_first" else pruned)
        if proxy_tol is not None:
            quiet = _proxy_peak(s) <= s.in_units(proxy_tol)
            s.keep(quiet)
            s.halt(quiet)

    return pursue(rules, advance, 200 if max_iter is None else max_iter, callback, progress)


def _proxy_peak(s: Pursuit) -> Array:
    """‖A^H r‖∞ for the caller's A, whose columns need not have unit length."""
    with np.errstate(over="ignore"):
        peaks = np.ldexp(np.abs(s.proxy()) / s.system.scale, s.system.exponent)
    return np.full(len(s), peaks.max()) if s.joint else np.asarray(peaks.max(axis=1))
