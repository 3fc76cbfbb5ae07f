"""The lasso at many lams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._results.storage import Full
from csrec._runtime import checks
from csrec._runtime.pickling import Record
from csrec._runtime.progress import bar, trying
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import FLOAT64, Array, Matrix
from csrec.operators._matrix.dense import MatrixEngine
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.driver import Run, concatenate, export, in_order, warn_if_unfinished
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.subset import Subset
from csrec.solvers._convex.certificate import TINY, Goal, default_gap
from csrec.solvers._convex.choice import PIVOTING, WORKING_SETS, choose
from csrec.solvers._convex.held import WorkingSet
from csrec.solvers._convex.penalty import Penalty, checked_weights, norm_units, penalty_for
from csrec.solvers._convex.solve import recipe_of, solve, traits_of, without_idle_groups
from csrec.solvers._convex.working_sets import Point, WorkingSets, most_newcomers, whole_set

# The default number of lams, as in glmnet and scikit-learn.
_DEFAULT_COUNT = 100
# The last of them is this share of the first.
_DEFAULT_LAST_SHARE = 0.01
# The first is raised by this many units of rounding, so that it surely gives zero.
_FIRST_LAM_MARGIN = 32
# The lams down to this share of the first of them share a working set, and the products that check
# it. Over a wider range, too many atoms would join that the screen did not foresee.
_STRETCH_SHARE = 0.3
# The residuals and correlations of such a stretch have at most this many entries.
_MAX_STRETCH_ENTRIES = 1 << 21
# A path takes about this many rounds, unless every atom is held from the start.
_USUAL_ROUNDS = 6


@dataclass(frozen=True, eq=False, repr=False)
class LassoPath(Record):
    """What `lasso_path` found. ``path[i]`` is the `Recovery` at ``lams[i]``.

    Attributes
    ----------
    lams : ndarray, shape (L,)
        Falling.
    x : ndarray, shape (n, L)
        The answer at each lam, built on first use.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> path = csrec.lasso_path(np.eye(2), [3, 1], [0.5, 2])
    >>> path.lams, path[0].support
    (array([2. , 0.5]), array([0]))
    """

    lams: Array
    _results: Recovery

    @property
    def x(self) -> Array:
        """A column for each lam."""
        return self._results.x

    def __len__(self) -> int:
        return len(self.lams)

    def __getitem__(self, i: int) -> Recovery:
        return self._results[i]

    def __iter__(self) -> Iterator[Recovery]:
        return iter(self._results)

    def __repr__(self) -> str:
        return f"LassoPath({len(self)} lams from {self.lams[0]:.3g} to {self.lams[-1]:.3g})"


def _checked_lams(lams: ArrayLike) -> Array:
    given = np.atleast_1d(checks.finite_array("lams", lams))
    if given.ndim != 1 or not given.size or given.dtype.kind in "cb" or given.min() < 0:
        raise ValueError(
            f"lams must be a list of one or more numbers of at least zero, got {lams!r}"
        )
    return np.asarray(np.sort(given.astype(float))[::-1])


def _default_lams(problem: Problem, options: Options, penalty: Penalty) -> Array:
    """From the least at which every penalised atom is zero."""
    system, signals = problem.system, problem.load(slice(0, 1))
    residual = signals.y
    if penalty.free.size:
        only_free = np.where(penalty.inverse > 0, np.finfo(float).max, 0)
        x = solve(problem, options, "lasso", 1.0, only_free).x
        start = replace(problem, x0=x.reshape(1, -1)).load(slice(0, 1)).start
        assert start is not None
        residual = system.residual(signals.y, start).rows
    peak = penalty.dual_norm(system.backward(residual, np.empty((1, problem.n), problem.dtype)))
    units = norm_units(system)
    first = np.ldexp(peak / units.unit, signals.exponent - units.exponent)[0]
    first *= 1 + _FIRST_LAM_MARGIN * float(np.finfo(problem.dtype).eps)
    return np.asarray((first or 1) * np.geomspace(1, _DEFAULT_LAST_SHARE, _DEFAULT_COUNT))


def _first_left_out(held: WorkingSet, point: Point) -> float:
    """The lam at which a group might be needed that the next round has no room for."""
    ratios = held.penalty.term_sizes(point.correlation)[0] * held.penalty.inverse * held.outside
    place = len(ratios) - most_newcomers(held, point.values, for_path=True)
    return float(np.partition(ratios, place)[place])


def _by_working_sets(
    problem: Problem, options: Options, penalty: Penalty, lams: Array
) -> Iterator[Recovery]:
    """A stretch of positive lams at a time, as the rows of one block."""
    held = whole_set(problem, penalty, _USUAL_ROUNDS) or WorkingSet(problem, penalty)
    one, most = problem.load(slice(0, 1)), max(_MAX_STRETCH_ENTRIES // (problem.m + problem.n), 1)
    levels, point = norm_units(problem.system).level(lams, one.exponent), None
    while len(lams):
        count, left = 1, levels[-len(lams) :]
        if point is not None:
            lowest = min(_STRETCH_SHARE * left[0], _first_left_out(held, point))
            count = min(int(np.count_nonzero(left >= lowest)), most)
        first = np.zeros(count, np.intp)
        rows = Signals(one.y[first], one.exponent[first], one.norm[first])
        with np.errstate(all="ignore"):
            goal = Goal("lasso", lams[:count], penalty)
            block = WorkingSets(problem, options, goal, rows, held, point)
        finished = Run(block, lambda done: done).complete()
        yield in_order([export(done, done.answer()) for done in finished], True)
        # The working set may have changed since the other lams left it.
        point, lams = finished[-1].point[np.array([-1])], lams[count:]


def _answers(
    problem: Problem, options: Options, penalty: Penalty, weights: Any, lams: Array
) -> Iterator[Recovery]:
    """A few at a time."""
    traits, before = traits_of(problem, options, "lasso", 1.0), None
    if choose(traits) == PIVOTING:
        recipe = recipe_of(traits, 1.0, options, weights, problem.nonneg, lams.copy())
        if at_once := whole.along_path(problem, recipe, len(lams)):
            yield at_once
            return
    if choose(traits._replace(dense=False)) == WORKING_SETS:
        for before in _by_working_sets(problem, options, penalty, lams[lams > 0]):
            yield before
        lams = lams[lams == 0]
    for lam in lams.tolist():
        warm = problem if before is None else replace(problem, x0=before._entries.dense()[-1:])
        yield (before := solve(warm, options, "lasso", lam, weights))


def _with_free_atoms_projected(
    problem: Problem, options: Options, lams: Any, weights: Any
) -> LassoPath | None:
    """A path by pivoting, which cannot itself cope with free atoms that are nearly equal. None if
    their values cancel so much that rounding spoils the answers."""
    assert isinstance(problem.engine, MatrixEngine)
    A, y, weights = problem.engine.matrix, problem.y[0], checked_weights(weights, problem.n)
    free, eps = np.flatnonzero(weights == 0), float(np.finfo(float).eps)
    fit = Subset(free, A[:, free], y[:, None], eps)
    rest = A - fit.Q @ (overlaps := fit.Q.T @ A)
    rest[:, free] = 0
    limits: dict[str, Any] = {"rtol": options.rtol, "max_iter": options.max_iter, "workers": 1}
    path = lasso_path(rest, fit.residual[:, 0], lams, weights=weights + (weights == 0), **limits)
    X, summary = path._results._entries.dense(), path._results._summary
    X[:, fit.atoms] = fit.values.T - X @ (fit.inverse @ overlaps).T
    norm = np.linalg.norm(y - X @ A.T, axis=1)
    assert summary.objective is not None
    objective = summary.objective + (norm**2 - summary.norm**2) / 2
    gap = summary.gap + np.abs(objective - summary.objective) / np.maximum(objective, TINY)
    summary = summary._replace(norm=norm, objective=objective, gap=gap)
    proved = (gap <= options.rtol_or(default_gap(problem))).all()
    return LassoPath(path.lams, Recovery(Full(X), summary, True)) if proved else None


@docstrings.returning("LassoPath\n    The answer at each lam.")
def lasso_path(
    A: Matrix,
    y: ArrayLike,
    lams: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    nonneg: bool = False,
    groups: ArrayLike | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> LassoPath:
    """Solve the `lasso` at many values of lam, each from the answer at the one before.

    On a dense or a sparse matrix it works only on the atoms that are near to being needed, and
    proves each answer against all of them.

    Parameters
    ----------
    y : array_like, shape (m,)
        The measurements of one signal.
    lams : array_like, optional
        In any order. By default 100 values fall in equal ratios, from the least that gives x = 0 to
        1% of that.
    rtol : float, optional
        The relative duality gap at each lam: 1e-6 by default, or 1e-4 in single precision.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.lasso_path(np.eye(2), [3, 1], [3, 2, 0.5]).x
    array([[0. , 1. , 2.5],
           [0. , 0. , 0.5]])
    """
    problem = Problem.checked(A, y, nonneg=nonneg, groups=groups, workers=workers, convex=True)
    if problem.batch:
        raise ValueError(f"y must be one signal, of shape ({problem.m},), got {problem.y.T.shape}")
    problem, weights = without_idle_groups(problem, None, weights)
    options, penalty = Options(rtol, max_iter=max_iter), penalty_for(problem, weights)
    with limit_blas(problem.system.threads), trying():
        tiny = choose(traits_of(problem, options, "lasso", 1.0)) == PIVOTING
        signed = tiny and not problem.nonneg and problem.engine.precision == FLOAT64
        several_free = signed and np.count_nonzero(penalty.weights == 0) > 1
        if several_free and (path := _with_free_atoms_projected(problem, options, lams, weights)):
            return path
        lams = _default_lams(problem, options, penalty) if lams is None else _checked_lams(lams)
        parts = []
        with bar(progress, len(lams), "lam") as advance:
            for part in _answers(problem, options, penalty, weights, lams):
                parts.append(part)
                advance(len(part._summary.norm))
    problem.system.release()
    results = concatenate(parts, True)
    warn_if_unfinished(results)
    return LassoPath(lams, results)
