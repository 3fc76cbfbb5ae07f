"""Two-stage thresholding: enlarge the support, fit, and prune it back."""

from numpy.typing import ArrayLike

from csrec import _checks
from csrec._result import Recovery
from csrec._sparse import Sparse
from csrec._types import Array, Matrix
from csrec.solvers import _docs
from csrec.solvers._driver import Callback
from csrec.solvers._factored import form_for
from csrec.solvers._problem import Problem
from csrec.solvers._pursuit import Pursuit, Rules, pursue

# The share of the m - k spare measurements that new atoms may use. Measured on Gaussian matrices
# near the phase transition: 0.35 to 0.7 recover alike.
_SHARE = 0.6
# DThresh's default threshold, in standard deviations of a wrong atom's correlation, and the most
# that delta may be.
_DEVIATIONS, _MOST_DELTA = 1.5, 0.5


def room(rules: Rules, wanted: int) -> int:
    """How many atoms, or groups, may join k others, so that the fit stays well overdetermined."""
    spare = rules.problem.system.shape[0] / rules.problem.group_size - rules.k
    return max(1, min(wanted, int(_SHARE * spare)))


def merge_and_prune(s: Pursuit, new: int, above: Array | None = None) -> Sparse:
    """Identify, merge, estimate, prune."""
    proxy = s.proxy(new)
    return s.prune(s.estimate(s.x.merge(s.identify(proxy, new, above)), proxy), s.rules.k)


@_docs.solver
def two_stage(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    replace: int = 1,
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
    problem = Problem(A, y, x0=x0, workers=workers)
    rules = Rules(problem, problem.sparsity(k), rtol, atol)
    return _two_stage(rules, _checks.integer("replace", replace, 1), max_iter, callback, progress)


@_docs.solver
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
    problem = Problem(A, y, x0=x0, nonneg=nonneg, workers=workers)
    rules = Rules(problem, problem.sparsity(k), rtol, atol)
    return _two_stage(rules, rules.k, max_iter, callback, progress)


def _two_stage(
    rules: Rules, replace: int, max_iter: int | None, callback: Callback | None, progress: bool
) -> Recovery:
    new = room(rules, replace)
    rules.leap, rules.gain, rules.settled = min(replace, rules.k), 1e-4, 0.05

    def advance(s: Pursuit) -> None:
        if s.x.width == 0:
            s.move_to(s.refit(s.x.merge(s.largest(rules.k))))
        else:
            s.move_to(s.refit(merge_and_prune(s, new)))

    limit = 200 + 20 * rules.k // new if max_iter is None else max_iter
    return pursue(rules, advance, limit, callback, progress, form_for(rules, new))


@_docs.solver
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
    problem = Problem(A, y, x0=x0, workers=workers)
    k, (m, n) = problem.sparsity(k), problem.system.shape
    rules = Rules(problem, k, rtol, atol, rough=False)
    if delta is None:
        delta = min(_DEVIATIONS * (k / m) ** 0.5, _MOST_DELTA)
        new = room(rules, 4 * k + 16)
    else:
        delta, new = _checks.number("delta", delta, positive=True), room(rules, n)
    level = delta / k**0.5

    def advance(s: Pursuit) -> None:
        s.move_to(merge_and_prune(s, new, level * s.norm))

    return pursue(rules, advance, 200 if max_iter is None else max_iter, callback, progress)
