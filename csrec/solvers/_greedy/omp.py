"""Orthogonal matching pursuit."""

import functools

from numpy.typing import ArrayLike

from csrec._core.whole.whole_solve import Recipe
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy import omp_forms
from csrec.solvers._greedy.pursuit import Pursuit
from csrec.solvers._greedy.rules import EVERY_ATOM_COUNTS, Rules, recipe
from csrec.solvers._greedy.selection import most_correlated


def _add_strongest(s: Pursuit) -> None:
    omp_forms.add(s, most_correlated(s, 1, s.noise))


def _rules(k: int) -> Rules:
    # A nonnegative fit can drop atoms, and then needs more than k steps.
    return Rules(k, 4 * k + 1, EVERY_ATOM_COUNTS, rough=False, factored=True)


def _recipe(
    shape: tuple[int, int],
    k: int | None = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    nonneg: bool = False,
    order_recursive: bool = False,
) -> Recipe | None:
    k = checks.integer("k", min(shape) if k is None and (rtol or atol) else k, 1, min(shape))
    options, method = (
        Options(rtol, atol, max_iter),
        "nonnegative omp" if checks.flag("nonneg", nonneg) else "omp",
    )
    if options.max_iter_or(k) < k or (checks.flag("order_recursive", order_recursive) and nonneg):
        return None
    settings = {"positive": nonneg, "order_recursive": order_recursive}
    return recipe(method, shape, _rules(k), options, **settings)


@docstrings.solver
@whole.shortcut(_recipe)
def omp(
    A: Matrix,
    y: ArrayLike,
    k: int | None = None,
    *,
    order_recursive: bool = False,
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
    fits y by least squares. A batch on an explicit matrix runs on its Gram matrix.

    Parameters
    ----------
    k : int, optional
        The most nonzero entries, from 1 to min(m, n). It may be left out if `atol` or `rtol`
        says when to stop.
    order_recursive : bool
        Add the atom that leaves the least residual once y is fitted again, as SPAMS does. It fits
        coherent dictionaries better. It cannot go with `nonneg`, `joint` or `groups`.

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
    if checks.flag("order_recursive", order_recursive) and (nonneg or problem.grouping is not None):
        raise ValueError("order_recursive cannot go with nonneg, joint or groups")
    most = problem.n if problem.grouping is None else problem.grouping.count
    rules = _rules(problem.sparsity(min(problem.m, most) if k is None else k))

    def step_by_step(problem: Problem, options: Options) -> Recovery:
        usual = rules.k if k else -(-rules.k // 8)
        choice = omp_forms.choose(problem, usual, callback is not None, order_recursive)
        start = functools.partial(choice.form, problem, options, rules, _add_strongest)
        return drive(problem, options, start, passes=choice.passes, state=choice.state)

    kernel = _recipe(
        problem.engine.shape,
        rules.k,
        rtol=rtol,
        atol=atol,
        max_iter=max_iter,
        nonneg=nonneg,
        order_recursive=order_recursive,
    )
    return whole.solve(problem, options, kernel, step_by_step)
