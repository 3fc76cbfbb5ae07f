"""Orthogonal matching pursuit with replacement: one-stage thresholding, with a fit."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import select
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.system import System
from csrec.solvers._greedy.factor import updating_pays
from csrec.solvers._greedy.fitting import refit
from csrec.solvers._greedy.lsh import LSHIndex
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import SWAP_FIXED_POINT_RTOL, SWAP_MIN_GAIN, Halting, Rules, Search
from csrec.solvers._greedy.selection import gradient, most_correlated, threshold

# After a stall, a hashed search looks at this many times the usual number of candidates, in case
# the index missed the atom that it needs.
_STALLED_CANDIDATES_FACTOR = 4
# A step of the default size has overshot if it multiplies the residual norm by more than this. The
# margin above one keeps the error of a rough fit from counting.
_OVERSHOOT_RATIO = 1.001
# After an overshoot the step size is multiplied by this. It never grows again, so the cut is mild.
_STEP_SHRINK_FACTOR = 0.7


@docstrings.solver
def ompr(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    replace: int = 1,
    step: float | None = None,
    index: LSHIndex | None = None,
    exact_finish: bool = False,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by orthogonal matching pursuit with replacement.

    It starts from the k atoms most correlated with y. Each iteration takes a gradient step,
    keeps its k largest entries with at most `replace` new ones, and fits y by least squares.

    Parameters
    ----------
    replace : int
        The most atoms swapped in an iteration, from 1 to k. With k this is `htp`.
    step : float, optional
        A fixed step size, for A with its columns scaled to unit length. By default it
        is 1, shortened if that raises the residual, and longer ones are tried at a fixed point.
    index : LSHIndex, optional
        Find new atoms through this index of A. Only the start then takes a product with A.
    exact_finish : bool
        With an index: when it finds no swap, look at every atom before giving up.

    References
    ----------
    Jain, Tewari and Dhillon, "Orthogonal matching pursuit with replacement", 2011.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.ompr(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    if index is not None and not isinstance(index, LSHIndex):
        raise TypeError(f"index must be an LSHIndex or None, got {type(index).__name__}")
    checks.flag("exact_finish", exact_finish)
    problem = Problem.checked(
        A if index is None else index._engine_for(A), y, x0=x0, workers=workers
    )
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    replace = checks.integer("replace", replace, 1, k, " (k)")
    search = None if index is None else functools.partial(_hashed, index, exact_finish)
    return threshold_and_fit(problem, options, k, replace, step, search)


def rules_for(
    k: int, replace: int, fixed_step: bool = False, search: Search | None = None
) -> Rules:
    adaptive = Halting(gain=SWAP_MIN_GAIN, settled=SWAP_FIXED_POINT_RTOL, leap=replace)
    return Rules(
        k,
        100 + 20 * k // replace,
        Halting(gain=SWAP_MIN_GAIN) if fixed_step else adaptive,
        rough=not fixed_step,
        factored=updating_pays(k, replace),
        search=search,
    )


def threshold_and_fit(
    problem: Problem,
    options: Options,
    k: int,
    replace: int,
    step: float | None,
    search: Search | None = None,
) -> Recovery:
    step = None if step is None else checks.number("step", step, positive=True)
    rules = rules_for(k, replace, step is not None, search)

    def advance(s: Pursuit) -> None:
        before = s.norm
        if s.x.width == 0:
            s.move_to(refit(s, s.x.merge(most_correlated(s, k))))
        else:
            s.move_to(refit(s, threshold(s, gradient(s, replace), s.pace * (step or 1))))
        if step is None:
            s.pace = np.where(
                s.norm > _OVERSHOOT_RATIO * before, _STEP_SHRINK_FACTOR * s.pace, s.pace
            )

    return pursue(problem, options, rules, advance)


def _hashed(
    index: LSHIndex,
    exact_finish: bool,
    system: System,
    residuals: Array,
    stalled: Array,
    replace: int,
) -> Sparse:
    """The strongest correlations among the atoms that the index suggests."""
    n, usual = system.shape[1], max(index._candidates, 2 * replace)
    counts = np.where(stalled, n if exact_finish else _STALLED_CANDIDATES_FACTOR * usual, usual)
    new = Sparse.zeros(len(residuals), residuals.dtype, replace)
    for count in np.unique(counts):
        some = np.flatnonzero(counts == count)
        residual = residuals[some]
        if count < n:
            atoms = index._query(residual, count)
            values = system.restrict(residual, atoms)
        else:
            atoms = np.tile(np.arange(n), (len(some), 1))
            values = system.backward(residual, np.empty(atoms.shape, residual.dtype))
        new = new.replaced(some, Sparse(atoms, values).pick(select.top_k(values, replace)))
    return new
