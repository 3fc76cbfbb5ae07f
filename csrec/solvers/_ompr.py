"""One-stage thresholding with a least-squares fit: OMP with replacement, and HTP."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks
from csrec._result import Recovery
from csrec._sparse import Sparse
from csrec._types import Matrix
from csrec.operators._operator import Operator
from csrec.solvers import _docs
from csrec.solvers._driver import Callback
from csrec.solvers._factored import form_for
from csrec.solvers._lsh import LSHIndex
from csrec.solvers._problem import Problem
from csrec.solvers._pursuit import Pursuit, Rules, pursue

# A hashed search that finds no swap looks at this many times more candidates.
_SECOND_LOOK = 4
# A default step that raises the residual by this much is shortened by this factor.
_OVERSHOOT, _SHRINK = 1.001, 0.7


@_docs.solver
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
    _checks.flag("exact_finish", exact_finish)
    problem = Problem(
        A if index is None else Operator(index._engine_for(A)), y, x0=x0, workers=workers
    )
    rules = Rules(problem, problem.sparsity(k), rtol, atol)
    replace = _checks.integer("replace", replace, 1, k, " (k)")
    if index is not None:
        rules.search = functools.partial(_hashed, index, exact_finish)
    return _replacing(rules, replace, step, max_iter, callback, progress)


@_docs.solver
def htp(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    step: float | None = None,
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
    """Recover a k-sparse signal by hard thresholding pursuit.

    Each iteration takes a gradient step, keeps its k largest entries, and fits y there by least
    squares. This is `ompr` with ``replace=k``.

    Parameters
    ----------
    step : float, optional
        A fixed step size, for A with its columns scaled to unit length. By default it
        is 1, shortened if that raises the residual, and longer ones are tried at a fixed point.

    References
    ----------
    Foucart, "Hard thresholding pursuit: an algorithm for compressive sensing", 2011.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.htp(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem(A, y, x0=x0, nonneg=nonneg, joint=joint, groups=groups, workers=workers)
    rules = Rules(problem, problem.sparsity(k), rtol, atol)
    return _replacing(rules, rules.k, step, max_iter, callback, progress)


def _replacing(
    rules: Rules,
    replace: int,
    step: float | None,
    max_iter: int | None,
    callback: Callback | None,
    progress: bool,
) -> Recovery:
    k = rules.k
    rules.gain = 1e-4
    if step is None:
        rules.leap, rules.settled = replace, 0.05
    else:
        step, rules.rough = _checks.number("step", step, positive=True), False

    def advance(s: Pursuit) -> None:
        before = s.norm
        if s.x.width == 0:
            s.move_to(s.refit(s.x.merge(s.largest(k))))
        else:
            s.move_to(s.refit(s.threshold(*s.gradient(replace), s.pace * (step or 1))))
        if step is None:
            s.pace = np.where(s.norm > _OVERSHOOT * before, _SHRINK * s.pace, s.pace)

    limit = 100 + 20 * k // replace if max_iter is None else max_iter
    return pursue(rules, advance, limit, callback, progress, form_for(rules, replace))


def _hashed(index: LSHIndex, exact_finish: bool, s: Pursuit, replace: int) -> Sparse:
    """The strongest correlations among the atoms that the index suggests."""
    n = s.system.shape[1]
    usual = max(index._candidates, 2 * replace)
    # Signals that have just stalled look further.
    counts = np.where(s.stalls == 0, usual, n if exact_finish else _SECOND_LOOK * usual)
    new = Sparse.zeros(len(s), s.y.dtype, replace)
    for count in np.unique(counts):
        some = np.flatnonzero(counts == count)
        residual = s.residual[some]
        if count < n:
            atoms = index._query(residual, count)
            values = s.system.restrict(residual, atoms)
        else:
            atoms = np.tile(np.arange(n), (len(some), 1))
            values = s.system.backward(residual, np.empty(atoms.shape, s.y.dtype))
        new = new.replaced(some, Sparse(atoms, values).pick(s.identify(values, replace)))
    return new
