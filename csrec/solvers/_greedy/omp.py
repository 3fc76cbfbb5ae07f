"""Orthogonal matching pursuit."""

import functools

from numpy.typing import ArrayLike

from csrec._result import Recovery
from csrec._types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy import omp_forms
from csrec.solvers._greedy.fitting import grown
from csrec.solvers._greedy.pursuit import Pursuit
from csrec.solvers._greedy.rules import EVERY_ATOM_COUNTS, Rules
from csrec.solvers._greedy.selection import (
    most_correlated,
)


def add(s: Pursuit, atoms: Array) -> None:
    """Add an atom, or the atoms of a group, and fit y again."""
    s.move_to(grown(s, atoms))
    s.halt((s.x.counts if s.grouping is None else s.grouping.size(s.x)) >= s.rules.k)


def _add_strongest(s: Pursuit) -> None:
    add(s, most_correlated(s, 1, s.noise))


@docstrings.solver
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
    problem = Problem.checked(A, y, nonneg=nonneg, joint=joint, groups=groups, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    if k is None and rtol is None and atol == 0:
        raise TypeError("omp needs k, or atol or rtol to say when to stop; got none of them")
    known = k is not None
    most = problem.n if problem.grouping is None else problem.grouping.count
    k = problem.sparsity(k if known else min(problem.m, most))
    # A nonnegative fit can drop atoms, and then needs more than k steps.
    rules = Rules(k, 4 * k + 1, EVERY_ATOM_COUNTS, rough=False, factored=True)
    choice = omp_forms.choose(problem, k if known else -(-k // 8), callback is not None)
    start = functools.partial(choice.form, problem, options, rules, _add_strongest)
    return drive(problem, options, start, passes=choice.passes, state=choice.state)
