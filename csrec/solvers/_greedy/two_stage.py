"""Two-stage thresholding: enlarge the support, fit, and prune it back."""

import functools

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.factor import updating_pays
from csrec.solvers._greedy.fitting import estimate, refit
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import SWAP_FIXED_POINT_RTOL, SWAP_MIN_GAIN, Halting, Rules, room
from csrec.solvers._greedy.selection import form_proxy, identify, most_correlated, prune


def merge_and_prune(s: Pursuit, new: int, above: Array | None = None) -> Sparse:
    """Identify, merge, estimate, prune."""
    proxy = form_proxy(s, new)
    merged = s.x.merge(identify(s, proxy, new, above))
    return prune(s, estimate(s, merged, proxy))


@docstrings.solver
def two_stage(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    replace: int = 1,
    as_published: bool = False,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by two-stage hard thresholding.

    It starts from the k atoms most correlated with y. Each iteration adds `replace` more, fits y
    by least squares, prunes back to k, and fits again. At a fixed point that does not fit, it
    tries a few long gradient steps.

    Parameters
    ----------
    replace : int
        The atoms added in an iteration; fewer where the fit would not be well overdetermined.
        With k this is `subspace_pursuit`, and 2k gives the steps of `cosamp`.
    as_published : bool
        Take only the paper's steps: always add `replace` atoms, which with k must be at most m,
        solve every fit closely, and stop at a fixed point.

    References
    ----------
    Jain, Tewari and Dhillon, "Orthogonal matching pursuit with replacement", 2011.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.two_stage(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3, replace=2).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, x0=x0, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    replace, m = checks.integer("replace", replace, 1), problem.system.shape[0]
    if not checks.flag("as_published", as_published):
        return in_two_stages(problem, options, k, replace)
    if k + replace > m:
        raise ValueError(f"as_published needs k + replace ≤ m = {m}, got {k} + {replace}")
    rules = Rules(k, _max_iter(k, replace), Halting(gain=SWAP_MIN_GAIN), rough=False)
    return pursue(problem, options, rules, functools.partial(_advance, new=replace))


def _max_iter(k: int, new: int) -> int:
    return 200 + 20 * k // new


def _advance(s: Pursuit, new: int) -> None:
    chosen = merge_and_prune(s, new) if s.x.width else s.x.merge(most_correlated(s, s.rules.k))
    s.move_to(refit(s, chosen))


def rules_for(m: float, k: int, replace: int) -> tuple[Rules, int]:
    """The rules, and the number of atoms that a step adds."""
    new = room(m, k, replace)
    halting = Halting(gain=SWAP_MIN_GAIN, settled=SWAP_FIXED_POINT_RTOL, leap=min(replace, k))
    return Rules(k, _max_iter(k, new), halting, factored=updating_pays(k, new)), new


def in_two_stages(problem: Problem, options: Options, k: int, replace: int) -> Recovery:
    rules, new = rules_for(problem.system.shape[0], k, replace)
    return pursue(problem, options, rules, functools.partial(_advance, new=new))
