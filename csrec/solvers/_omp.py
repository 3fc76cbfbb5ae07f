"""Orthogonal matching pursuit."""

import functools

from numpy.typing import ArrayLike

from csrec import _checks
from csrec._result import Recovery
from csrec._types import Matrix
from csrec.solvers import _docs, _omp_forms
from csrec.solvers._driver import Callback, drive
from csrec.solvers._problem import Problem
from csrec.solvers._pursuit import Pursuit, Rules


def add_one(s: Pursuit) -> None:
    """Add the atom most correlated with the residual, and fit y again."""
    s.move_to(s.grown(s.strongest()))
    s.halt(s.size(s.x) >= s.rules.k)


@_docs.solver
def omp(
    A: Matrix,
    y: ArrayLike,
    k: int | None = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    nonneg: bool = False,
    joint: bool = False,
    groups: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a sparse signal by orthogonal matching pursuit, one atom at a time.

    Each iteration adds the atom with the largest normalised correlation with the residual, and
    fits y by least squares. A large batch on an explicit matrix runs on its Gram matrix.

    Parameters
    ----------
    k : int, optional
        The most nonzero entries, from 1 to min(m, n). It may be left out if `atol` or `rtol`
        says when to stop.

    References
    ----------
    Tropp and Gilbert, "Signal recovery from random measurements via orthogonal matching
    pursuit", 2007.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.omp(np.eye(3), [1, 0.3, 0.05], atol=0.1).x
    array([1. , 0.3, 0. ])
    """
    problem = Problem(A, y, nonneg=nonneg, joint=joint, groups=groups, workers=workers)
    if k is None and rtol is None and _checks.number("atol", atol) == 0:
        raise TypeError("omp needs k, or atol or rtol to say when to stop; got none of them")
    known = k is not None
    most = problem.n if problem.grouping is None else problem.grouping.count
    k = problem.sparsity(k if known else min(problem.m, most))
    # Every step that adds an atom counts as progress, however little it explains.
    rules = Rules(problem, k, rtol, atol, patience=1, gain=0, rough=False)
    likely = k if known else -(-k // 8)
    # A nonnegative fit can drop atoms, and then needs more than k steps.
    max_iter = 4 * k + 1 if max_iter is None else _checks.integer("max_iter", max_iter, 1)
    rules.max_iter = max_iter
    form, passes, state = _omp_forms.choose(problem, likely, callback is not None)
    start = functools.partial(form, rules, add_one)
    return drive(problem, start, max_iter, callback, progress, passes=passes, state=state)
