"""Stagewise orthogonal matching pursuit."""

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy import unknown_sparsity
from csrec.solvers._greedy.fitting import grown
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import Rules, group_room
from csrec.solvers._greedy.selection import above_bar, form_proxy
from csrec.solvers._greedy.stagewise import Stagewise


@docstrings.solver
def stomp(
    A: Matrix,
    y: ArrayLike,
    k: int | None = None,
    *,
    threshold: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a sparse signal by stagewise orthogonal matching pursuit.

    Each stage adds every atom whose normalised correlation with the residual r is above
    ``threshold * ‖r‖₂ / √m``, and fits y by least squares. The search may hold more than k atoms;
    the answer is the fit on its k largest.

    Parameters
    ----------
    k : int, optional
        The most nonzero entries, from 1 to min(m, n). Without it, each stage also drops the atoms
        whose values are within 2.5 standard errors of zero, and the search gives up at a stage that
        cuts the residual by less than 15%, or at 0.6 m atoms.
    threshold : float, optional
        By default 2.5, or 2.1 for complex data, and a stage at which no atom passes takes the
        strongest one. With a given threshold, such a stage is the last.

    References
    ----------
    Donoho, Tsaig, Drori and Starck, "Sparse solution of underdetermined systems of linear
    equations by stagewise orthogonal matching pursuit", 2012.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.stomp(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, nonneg=nonneg, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    threshold = None if threshold is None else checks.number("threshold", threshold)
    if k is None:
        return unknown_sparsity.search(problem, options, threshold)
    k, (m, n), insist = problem.sparsity(k), problem.system.shape, threshold is None
    level = (
        unknown_sparsity.DEFAULT_THRESHOLD[problem.dtype.kind] if threshold is None else threshold
    )
    most = k + group_room(problem, k, n)

    def advance(s: Pursuit) -> None:
        # By default a stage takes at least one atom, but only for the first 2k stages: on noise
        # the search would otherwise go on adding one atom at a time.
        eager = insist and s.n_iter.max() <= 2 * k
        new = above_bar(s, form_proxy(s, most).copy(), level * s.norm / m**0.5, most, eager)
        s.move_to(grown(s, new))

    return pursue(problem, options, Rules(k, most + 1, rough=False), advance, Stagewise)
