"""DThresh: two-stage thresholding that adds every atom above a bar."""

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import Rules, group_room
from csrec.solvers._greedy.two_stage import merge_and_prune

# The default threshold, in standard deviations of a wrong atom's correlation, which is ‖r‖ / √m. It
# can be low, because pruning removes the wrong atoms that pass.
_THRESHOLD_DEVIATIONS = 1.5
# The default delta is at most this. If r is made of k equal atoms, each has a correlation of about
# ‖r‖ / √k, so they pass only if delta is well below one.
_MAX_DEFAULT_DELTA = 0.5


@docstrings.solver
def dthresh(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    delta: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by DThresh, which on a fresh random matrix is SThresh.

    Each iteration adds every atom whose normalised correlation with the residual r is above
    ``delta * ‖r‖₂ / √k``, fits y by least squares, and prunes to k. Only the strongest are added
    where the fit would not be well overdetermined. The answer is finished by least squares.

    Parameters
    ----------
    delta : float, optional
        By default ``min(1.5 * √(k / m), 0.5)``. The paper's guarantee needs at most 1/63, which at
        practical sizes admits nearly every atom.

    References
    ----------
    Cohen, Dahmen and DeVore, "Instance optimal decoding by thresholding in compressed
    sensing", 2008.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.dthresh(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, x0=x0, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k, (m, n) = problem.sparsity(k), problem.system.shape
    if delta is None:
        delta, new = (
            min(_THRESHOLD_DEVIATIONS * (k / m) ** 0.5, _MAX_DEFAULT_DELTA),
            group_room(problem, k, 4 * k + 16),
        )
    else:
        delta, new = checks.number("delta", delta, positive=True), group_room(problem, k, n)
    level = delta / k**0.5

    def advance(s: Pursuit) -> None:
        s.move_to(merge_and_prune(s, new, level * s.norm))

    return pursue(problem, options, Rules(k, max_iter=200, rough=False), advance)
