"""The lasso at many lams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.pickling import Record
from csrec._runtime.progress import bar, trying
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings, whole
from csrec.solvers._base.driver import concatenate, warn_if_late
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex import recipes, working_sets
from csrec.solvers._convex.lasso import solve_lasso
from csrec.solvers._convex.penalty import Penalty, norm_units, penalty_for

# By default there are this many lams, down to this share of the first.
_COUNT, _LAST_SHARE = 100, 0.01
# The first is raised by so many units of rounding, so that it surely gives zero.
_MARGIN = 32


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
        x = solve_lasso(problem, options, penalty, float(np.finfo(float).max)).x
        start = replace(problem, x0=x.reshape(1, -1)).load(slice(0, 1)).start
        assert start is not None
        residual = system.residual(signals.y, start).rows
    peak = penalty.dual_norm(system.backward(residual, np.empty((1, problem.n), problem.dtype)))
    units = norm_units(system)
    first = np.ldexp(peak / units.unit, signals.exponent - units.exponent)[0]
    first *= 1 + _MARGIN * float(np.finfo(problem.dtype).eps)
    return np.asarray((first or 1) * np.geomspace(1, _LAST_SHARE, _COUNT))


def _stretches(
    problem: Problem, options: Options, penalty: Penalty, lams: Array
) -> Iterator[Recovery]:
    """The answers, a few at a time."""
    quick, done = working_sets.applies(problem, options, penalty), 0
    descent = working_sets.Descent(problem, options, penalty, 0) if quick else None
    found = None
    while done < len(lams):
        before, found = found, None if descent is None else descent.advance(lams[done:])
        if found is None:
            warm = problem if before is None else replace(problem, x0=before._entries.dense()[-1:])
            found = solve_lasso(warm, options, penalty, float(lams[done]))
        done += len(found._summary.norm)
        yield found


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
    options, penalty = Options(rtol, max_iter=max_iter), penalty_for(problem, weights)
    with limit_blas(problem.system.threads), trying():
        lams = _default_lams(problem, options, penalty) if lams is None else _checked_lams(lams)
        given = {"weights": weights, "rtol": rtol, "max_iter": max_iter, "nonneg": nonneg}
        recipe = None if problem.grouping else recipes.for_path(problem.engine.shape, lams, **given)
        at_once, parts = whole.along_path(problem, options, recipe, len(lams)), []
        with bar(progress, len(lams), "lam") as advance:
            for part in [at_once] if at_once else _stretches(problem, options, penalty, lams):
                parts.append(part)
                advance(len(part._summary.norm))
    problem.system.release()
    results = concatenate(parts, True)
    warn_if_late(results)
    return LassoPath(lams, results)
