"""Turning the best iterate into the answer: exact values, on no needless atoms.

Atoms that are only rounding error ("dust") are dropped, and of equal columns the first is chosen.
"""

import numpy as np

from csrec._results.recovery import FIT, MAX_ITER, STATIONARY
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._base import subset
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._greedy.fitting import LARGE_SUPPORT
from csrec.solvers._greedy.rules import most_atoms
from csrec.solvers._greedy.state import GreedyState

# On more than `LARGE_SUPPORT` atoms, the last fit to noisy data stops once ‖A_S^H r‖ is below this
# fraction of ‖r‖. That leaves ‖r‖ within about its square, 1e-7, of the least possible.
_LARGE_SUPPORT_RTOL = 3e-4
# A Cholesky pivot is the squared sine between an atom and the span of those before it. If one is
# below this in single precision, the fit is repeated by QR, because the normal equations leave
# errors that may pass for atoms.
_MIN_PIVOT_SINGLE = 1e-2
# The same in double precision.
_MIN_PIVOT_DOUBLE = 1e-5


def finish(s: GreedyState, doubtful: Array | bool, least_pivot: Array | float) -> None:
    """Improve `s.best`. Only the `doubtful` signals can have values that are not exact.

    `least_pivot` tells how nearly dependent the atoms of the search were.
    """
    if s.rules.refit:
        exact = np.minimum(100 * gradient_floor(s.y) * s.y_norm, s.tolerance)
        if np.count_nonzero(inexact := s.best.merit > exact):
            ended = (s.code == FIT) | (s.code == STATIONARY) | s.rules.refit_unfinished
            _polish(s, inexact & ended & doubtful, s.best.x)
            s.note_fits()
        _refit_by_qr(s, least_pivot)
    _drop_dust(s)
    _prefer_originals(s)


def _polish(s: GreedyState, rows: Array, x: Sparse, bar: Array | None = None) -> None:
    """Refine x against its true residual, and keep it if that ends within `bar`."""
    if not np.count_nonzero(rows) or x.width == 0:
        return
    part, y, y_norm = x[rows], s.y[rows], s.y_norm[rows]
    residual, norm = s.system.residual(y, part)
    gradient, zero = s.system.restrict(residual, part.index), gradient_floor(y)
    floor = min(zero * float((y_norm / np.maximum(norm, zero * y_norm)).min()), 0.1)
    if s.rough and part.width > LARGE_SUPPORT:
        gradient = gradient.astype(s.system.rough_dtype)
        equations = Equations(
            gradient, norm**2, max(floor, gradient_floor(gradient)), _LARGE_SUPPORT_RTOL
        )
    else:
        equations = Equations(gradient, norm**2, floor)
    part = Sparse(
        part.index, part.value + (solver := LeastSquares(s.system)).solve(part.index, equations)
    )
    s.lstsq.least_pivot = min(s.lstsq.least_pivot, solver.least_pivot)
    norm = s.best.merit.copy()
    norm[rows] = s.pooled(s.system.residual(y, part).norm)
    good = rows & (norm <= (s.best.merit * (1 + 4 * s.eps) if bar is None else bar))
    good &= (norm <= s.tolerance) | (s.code != FIT)
    if s.problem.nonneg:
        good[rows] &= s.total((part.value < 0).sum(axis=1)) == 0
    s.best.keep(good, x.replaced(rows, part), norm)


def _refit_by_qr(s: GreedyState, least_pivot: Array | float) -> None:
    """Fit again where the normal equations cannot be trusted, and drop what an exact fit can spare.

    If k allows every atom, a search that fell short of plain least squares ends there instead.
    """
    (m, n), x = s.system.shape, s.best.x
    bar = s.problem.by_precision(_MIN_PIVOT_SINGLE, _MIN_PIVOT_DOUBLE)
    everything = most_atoms(s.problem, s.rules.k) >= n and subset.affordable(m, n)
    suspect = np.minimum(least_pivot, s.lstsq.least_pivot) < bar
    if not (everything or np.count_nonzero(suspect)) or not subset.affordable(m, x.width):
        return
    if everything and s.options.max_iter is None:
        s.code[s.code == MAX_ITER] = STATIONARY
    ended = (s.code == FIT) | (s.code == STATIONARY)
    short = everything & (s.code == STATIONARY) & ((x.counts < n) | (s.n_iter >= s.max_iter))
    if (shaky := ended & suspect & ~short).any() and x.width:
        shaky[shaky] = s.lstsq.pivots(x.index[shaky]) < bar
    due = np.flatnonzero(shaky | short)
    for rows in [np.arange(len(s))] * min(len(due), 1) if s.joint else due[:, None]:
        s.system.work.checkpoint()
        held = x.index[rows]
        _refit_rows(s, rows, np.arange(n) if short[rows].any() else np.unique(held[held >= 0]))
    s.note_fits()


def _refit_rows(s: GreedyState, rows: Array, atoms: Array) -> None:
    """For one signal, or for all joint ones."""
    fit, first = subset.Subset.of(s.system, atoms, s.y[rows]), rows[0]
    if s.problem.nonneg and (fit.values < 0).any():
        if len(rows) > 1 or (positive := fit.nonnegative()) is None:
            return
        fit = positive
    fits = fit.misfit <= s.tolerance[first]
    slack = 0.1 * s.problem.fit_rtol * s.y_norm[first]
    fit = fit.without_spare_atoms(slack, s.tolerance[first] if fits else np.inf)
    found = Sparse(np.tile(fit.atoms, (len(rows), 1)), fit.values.T.astype(s.y.dtype, order="C"))
    norm = s.best.merit.copy()
    norm[rows] = s.pooled(s.system.residual(s.y[rows], found).norm)
    fewer = len(fit.atoms) <= s.best.x[rows].counts.max()
    bar = s.best.merit[first] + (slack if fewer else -slack)
    bar = s.tolerance[first] if s.code[first] == FIT else bar
    if norm[first] <= bar and not (s.problem.nonneg and (found.value < 0).any()):
        chosen = np.isin(np.arange(len(s)), rows)
        s.best.keep(chosen, s.best.x.replaced(chosen, found), norm)


def _drop_dust(s: GreedyState) -> None:
    """With k too large, an exact fit carries atoms that are only rounding error."""
    if not np.count_nonzero(fitted := s.code == FIT):
        return
    x, level = s.best.x, 10 * s.problem.fit_rtol * s.y_norm
    solid = np.abs(x.value) > level[:, None]
    if np.count_nonzero(solid) < np.count_nonzero(x.value):
        dusty = s.total((~solid & (x.value != 0)).any(axis=1)) > 0
        _polish(s, fitted & dusty, x.where(solid), s.tolerance)


def _prefer_originals(s: GreedyState) -> None:
    """Ties go to the lower index, but BLAS rounds equal columns differently."""
    copies = s.system.engine.copies()
    if copies and s.grouping is None:
        index, value = s.best.x.index.copy(), s.best.x.value.copy()
        for at in zip(*np.nonzero(np.isin(index, list(copies))), strict=True):
            original, phase = copies[index[at]]
            if not s.problem.nonneg or phase.real > 0:
                index[at], value[at] = original, phase * value[at]
        s.best.x = Sparse(index, value).merge(index[:, :0])
