"""Regularised orthogonal matching pursuit."""

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.fitting import refit
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import EVERY_ATOM_COUNTS, Rules, group_room
from csrec.solvers._greedy.selection import Ranked, by_magnitude, form_proxy, identify
from csrec.solvers._greedy.stagewise import Stagewise


@docstrings.solver
def romp(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    as_published: bool = False,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by regularised orthogonal matching pursuit.

    Each stage takes the k atoms most correlated with the residual, adds the most energetic
    subset whose correlations are within a factor of two, and fits y by least squares. The answer
    is the fit on the k largest entries. The paper stops at 2k atoms; this goes on while the fit is
    well overdetermined, up to 8k, which recovers far more signals.

    Parameters
    ----------
    as_published : bool
        Stop after k stages, or once there are 2k atoms, and return the fit on all of them. That
        may be more than k.

    References
    ----------
    Needell and Vershynin, "Uniform uncertainty principle and signal recovery via regularized
    orthogonal matching pursuit", 2009.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.romp(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    published = checks.flag("as_published", as_published)
    most = min(3 * k, *problem.system.shape) if published else k + group_room(problem, k, 7 * k)

    def advance(s: Pursuit) -> None:
        proxy = form_proxy(s, k)
        new = _regularise(by_magnitude(proxy, identify(s, proxy, k, s.noise)))
        merged = s.x.merge(new).trimmed()
        s.move_to(refit(s, Sparse(merged.index[:, :most].copy(), merged.value[:, :most].copy())))
        if published:
            s.halt((s.x.counts >= 2 * k) | (s.n_iter >= k))

    if published:
        return pursue(problem, options, Rules(most, k + 1, EVERY_ATOM_COUNTS, rough=False), advance)
    return pursue(problem, options, Rules(k, most + 1, rough=False), advance, Stagewise)


def _regularise(ranked: Ranked) -> Array:
    """Of atoms in descending order, the run within a factor of two that has the most energy."""
    size, (count, k) = ranked.sizes, ranked.sizes.shape
    # Where each run ends: merging the halves into the sizes counts those that are large enough.
    order = np.argsort(-np.hstack([size, size / 2]), axis=1, kind="stable")
    ends = np.nonzero(order >= k)[1].reshape(count, k) - np.arange(k)
    energy = np.zeros((count, k + 1))
    np.cumsum(size**2, axis=1, out=energy[:, 1:])
    first = (np.take_along_axis(energy, ends, 1) - energy[:, :k]).argmax(axis=1)[:, None]
    chosen = (np.arange(k) >= first) & (np.arange(k) < np.take_along_axis(ends, first, 1))
    return np.where(chosen, ranked.atoms, -1)
