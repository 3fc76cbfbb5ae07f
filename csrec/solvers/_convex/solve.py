"""From a caller's lasso or basis pursuit to the algorithm that `choose` names."""

import functools
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.whole.whole_solve import Recipe
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.threads import limit_blas
from csrec.operators._matrix.dense import MatrixEngine
from csrec.operators._matrix.sparse import SparseEngine
from csrec.solvers._base import whole
from csrec.solvers._base.block import Block
from csrec.solvers._base.driver import CERTIFICATE, completed, drive
from csrec.solvers._base.grouping import Grouping
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import FIT_RTOL, Problem, Signals
from csrec.solvers._convex.certificate import GAP_RTOL, Goal, default_gap
from csrec.solvers._convex.choice import FISTA, PIVOTING, WORKING_SETS, Kind, Traits, choose
from csrec.solvers._convex.fista import Fista
from csrec.solvers._convex.held import WorkingSet
from csrec.solvers._convex.noiseless import Noiseless
from csrec.solvers._convex.penalty import checked_weights, penalty_for
from csrec.solvers._convex.working_sets import USUAL_ROUNDS, WorkingSets, whole_set

# Pivoting gives up after this many steps for each atom that a support can have.
_MAX_PIVOTS_PER_ATOM = 20
# A view of some rows of a matrix exists to save memory. Beyond this many entries it is treated as
# an operator, since a working set and its Gram matrix can take as much as A does.
_MAX_VIEW_ENTRIES = 1 << 21
# A sigma under this share of rtol * ‖y‖ is met best by fitting y exactly.
_NEGLIGIBLE_SIGMA = 0.03


def recipe_of(
    traits: Traits, level: float, options: Options, weights: Any, nonneg: bool, path: Any = None
) -> Recipe:
    """The settings for pivoting. It may spend half of `max_iter`, and leaves the rest."""
    most = min(traits.shape)
    return Recipe(
        "lasso" if traits.kind == "lasso" else "basis_pursuit",
        most,
        min(_MAX_PIVOTS_PER_ATOM * most, options.max_iter_or(sys.maxsize) // 2),
        options.rtols_or(GAP_RTOL),
        FIT_RTOL,
        level=level,
        path=path,
        positive=nonneg,
        weights=None if weights is None else checked_weights(weights, traits.shape[1]),
    )


def recipe_if_tiny(
    kind: Kind,
    shape: tuple[int, int],
    level: float,
    *,
    weights: ArrayLike | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    nonneg: bool = False,
) -> Recipe | None:
    """For a real matrix, from arguments that are not checked yet."""
    options, traits = Options(rtol, max_iter=max_iter), Traits(kind, shape, max_iter=max_iter)
    level, nonneg = checks.number("level", level), checks.flag("nonneg", nonneg)
    return (
        recipe_of(traits, level, options, weights, nonneg) if choose(traits) == PIVOTING else None
    )


def traits_of(problem: Problem, options: Options, kind: Kind, level: float) -> Traits:
    engine, noiseless = problem.system.engine, kind == "ball" and level == 0
    if kind == "ball" and level > 0:
        norms = problem.norms()
        negligible = _NEGLIGIBLE_SIGMA * options.rtol_or(default_gap(problem))
        noiseless = bool(norms.any() and level <= negligible * norms[norms > 0].min())
    small_view = engine.explicit and problem.m * problem.n <= _MAX_VIEW_ENTRIES
    return Traits(
        kind,
        problem.engine.shape,
        noiseless,
        stored=isinstance(engine, MatrixEngine | SparseEngine) or small_view,
        dense=whole.is_plain_matrix(problem),
        real=problem.dtype.kind == "f",
        group_size=None if problem.grouping is None else problem.group_size,
        batch=problem.count > 1,
        max_iter=options.max_iter,
        has_callback=options.callback is not None,
    )


def without_idle_groups(problem: Problem, lam: float | None, weights: Any) -> tuple[Problem, Any]:
    """The same problem and weights, with each group that costs nothing taken apart into its atoms,
    which then get their own scales. If only lone atoms of one signal are left, it has no groups."""
    grouping, n = problem.grouping, problem.n
    if grouping is None:
        return problem, weights
    given = np.ones(grouping.count) if weights is None else weights
    each = checked_weights(given, grouping.count)[grouping.labels]
    loose = (each == 0) | (lam == 0) | (grouping.sizes == 1)[grouping.labels]
    if loose.all() and not (problem.joint and problem.count != 1):
        return replace(problem, grouping=None, joint=False), None if weights is None else each
    if not grouping.given or each.all():
        return problem, weights
    labels = np.where(each == 0, grouping.count + np.arange(n), grouping.labels)
    grouping = Grouping(labels, n, grouping.joint, grouping.positive)
    return replace(problem, grouping=grouping), np.bincount(grouping.labels, each) / grouping.sizes


def solve(problem: Problem, options: Options, kind: Kind, level: float, weights: Any) -> Recovery:
    """`level` is lam or sigma. The signals that pivoting does not settle get the next choice."""
    problem, weights = without_idle_groups(problem, level if kind == "lasso" else None, weights)
    traits = traits_of(problem, options, kind, level)

    def by_steps(problem: Problem, options: Options) -> Recovery:
        goal = Goal(kind, level, penalty_for(problem, weights, kind == "lasso" and level == 0))
        return iterate(problem, options, goal, choose(traits._replace(dense=False)))

    if choose(traits) != PIVOTING:
        return by_steps(problem, options)
    recipe = recipe_of(traits, level, options, weights, problem.nonneg)
    settled = whole.settle(problem, options, recipe)
    return completed(problem, options, settled.parts, by_steps, settled.spent)


def iterate(problem: Problem, options: Options, goal: Goal, algorithm: str) -> Recovery:
    run = functools.partial(drive, problem, options, reports=CERTIFICATE)
    if algorithm != WORKING_SETS:
        method = Fista if algorithm == FISTA else Noiseless
        start = functools.partial(method, problem, options, goal)
        return run(start, passes=100, state=12 * problem.n)
    shared = None
    if problem.count > 1 and not problem.joint:
        with limit_blas(1):
            shared = whole_set(problem, goal.penalty, USUAL_ROUNDS * problem.count)

    def begin(signals: Signals) -> Block:
        held = shared.for_one_worker() if shared else WorkingSet(problem, goal.penalty)
        return WorkingSets(problem, options, goal, signals, held)

    return run(begin, passes=0, alone=shared is None)
