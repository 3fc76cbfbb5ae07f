"""What greedy solvers share: their state, the steps they are made of, and when they halt."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from csrec import _checks
from csrec._core import select, support
from csrec._core.rows import inner, norms
from csrec._result import FIT, RUNNING, STATIONARY, Recovery
from csrec._sparse import Sparse
from csrec._types import Array, as_real
from csrec.solvers import _nonnegative
from csrec.solvers._block import Block
from csrec.solvers._driver import Callback, drive
from csrec.solvers._grouping import Grouping
from csrec.solvers._lstsq import Equations, LeastSquares, gradient_floor
from csrec.solvers._problem import Problem, Signals

# The default rtol, in (single, double) precision.
RTOL = (1e-5, 1e-10)
# A solve that only ranks atoms stops at this gradient, relative to the residual that it leaves
# and to the one that it starts from. Measured: tighter ones recover no more signals.
_ROUGH_RTOL, _ROUGH_FLOOR = 0.03, 0.01
# An estimate that leaves less than this share of the energy has usually found the whole support.
_COLLAPSE = 1e-3
# Single precision can refit while the residual is above this fraction of y.
_ROUGH_ABOVE = 0.05
# On larger supports the last fit to noisy data stops at this gradient, relative to the residual,
# whose norm is then within about 1e-7 of the least possible.
_EXACT_UP_TO, _LARGE_RTOL = 1000, 3e-4
# Each leap is this much longer than the last. Measured: 2 and 3 recover fewer signals.
_LEAP_GROWTH = 1.5


@dataclass
class Rules:
    """The settings of one greedy call."""

    problem: Problem
    # The most atoms, or groups, in an iterate.
    k: int
    rtol: Any
    atol: Any
    # An iteration stalls if it fails to cut the best residual by the fraction `gain`. A signal is
    # stationary after `patience` stalls in a row, or after one that moves the residual by no
    # more than the fraction `settled`: a search that still jumps about may yet find the signal.
    patience: int = 8
    gain: float = 1e-3
    settled: float = 1e-6
    # The new atoms allowed in a leap out of such a settled point, instead of halting there.
    leap: int = 0
    # Whether the answer is the least-squares fit on its support, even if the solver was cut short.
    refit: bool = True
    refit_unfinished: bool = True
    # Whether solves that only steer the search may be approximate.
    rough: bool = True
    # Stands in for the search of `Pursuit.gradient`, at a least-squares fit.
    search: Callable[["Pursuit", int], Sparse] | None = None
    # For a form that takes many iterations in one step.
    max_iter: int = 0
    lstsq: LeastSquares = field(init=False)
    grouping: Grouping | None = field(init=False)

    def __post_init__(self) -> None:
        default = self.problem.by_precision(*RTOL)
        self.rtol = default if self.rtol is None else _checks.number("rtol", self.rtol)
        self.atol = _checks.number("atol", self.atol)
        self.rough &= not self.problem.nonneg
        self.lstsq, self.grouping = LeastSquares(self.problem.system), self.problem.grouping

    def tolerance(self, block: Block) -> Array:
        """The residual norm that counts as a fit, for each signal."""
        relative: Array = self.rtol * block.y_norm
        return np.maximum(relative, block.in_units(self.atol)) if self.atol else relative

    @property
    def atoms(self) -> int:
        return min(self.k * self.problem.group_size, self.problem.n)


class Pursuit(Block):
    """A sparse iterate `x` with its `residual`, and the best one so far."""

    factored = False

    def __init__(self, rules: Rules, advance: Callable[["Pursuit"], None], signals: Signals):
        super().__init__(rules.problem, signals)
        self.rules, self._advance, self.grouping = rules, advance, rules.grouping
        self.y_energy = self.energy = norms(self.y) ** 2 if self.joint else self.y_norm**2
        self.tolerance = rules.tolerance(self)
        self.x = self.best = Sparse.zeros(len(self), self.y.dtype)
        self.residual, self.norm, self.best_norm = self.y, self.y_norm, self.y_norm
        self.stalls = np.zeros(len(self), np.intp)
        self.rounding = float(np.finfo(self.y.dtype).eps)
        # A correlation this small is rounding error.
        self.noise = 4 * self.rounding * self.y_norm
        # The sizes of a gradient step and of a leap.
        self.pace = self.reach = np.ones(len(self))
        self.stuck = np.zeros(len(self), bool)
        self._correlation: Array | None = None
        # The residual energy that the last estimate left.
        self.expected = np.zeros(len(self))
        if signals.start is not None:
            self.move_to(self.prune(signals.start, rules.k))
            self._remember()
        self.note_fits()

    # The steps that algorithms are written in.

    @property
    def correlation(self) -> Array:
        """A^H y"""
        if self._correlation is None:
            out = np.empty((len(self), self.system.shape[1]), self.y.dtype)
            self._correlation = self.system.backward(self.y, out)
        return self._correlation

    def correlation_at(self, index: Array) -> Array:
        """A_S^H y. A screened matrix is spared the whole product."""
        if self._correlation is None and self.system.screen(len(self)) is not None:
            return self.system.restrict(self.y, index)
        return support.gather(self.correlation, index)

    def proxy(self, count: int | None = None) -> Array:
        """A^H (y − Ax), not to be written to, and valid for this step only.

        With a `count`, it need be exact only on the support of x and at that many of the largest
        entries elsewhere.
        """
        system, known = self.system, self.x.width == 0 and self._correlation is not None
        if count is not None and self.grouping is None and not known:
            found = self.peaks.proxy(self.residual, count, self.x.index, self.rules.problem.nonneg)
            if found is not None:
                return found
        if self.x.width == 0:
            return self.correlation
        dtype = system.rough_dtype if self.rules.rough else self.y.dtype
        return system.backward(self.residual, system.scratch("proxy", len(self), 1, dtype))

    def largest(self, count: int, above: Array | None = None) -> Array:
        """The atoms, or groups, most correlated with the residual."""
        return self.identify(self.proxy(count), count, above)

    def identify(self, proxy: Array, count: int, above: Array | None = None) -> Array:
        """The positions of the largest entries, or of the groups with the most energy."""
        if self.grouping is not None:
            return self.grouping.identify(proxy, count, above)
        return select.top_k(proxy, count, above, self.rules.problem.nonneg)

    def strongest(self) -> Array:
        """The atom most correlated with the residual."""
        return self.largest(1, self.noise)

    def size(self, x: Sparse) -> Array:
        """What k counts."""
        return x.counts if self.grouping is None else self.grouping.size(x)

    def split_off(self, proxy: Array) -> Array:
        """Clear the proxy on the support of x, and return what was there."""
        inside = support.gather(proxy, self.x.index)
        support.scatter_add(self.x.index, -inside, proxy)
        return inside

    def gradient(self, count: int) -> tuple[Array, Sparse]:
        """The proxy on the support of x, and its largest entries elsewhere."""
        if self.rules.search is not None:
            return np.zeros_like(self.x.value), self.rules.search(self, count)
        proxy, dtype = self.proxy(count), self.y.dtype
        inside = self.split_off(proxy).astype(dtype, copy=False)
        index = self.identify(proxy, count)
        return inside, Sparse(index, support.gather(proxy, index).astype(dtype, copy=False))

    def threshold(self, inside: Array, new: Sparse, pace: Array) -> Sparse:
        """The k largest entries after a step along that gradient."""
        pace = pace.astype(as_real(self.y.dtype))[:, None]
        moved = Sparse(self.x.index, self.x.value + pace * inside)
        return self.prune(moved + Sparse(new.index, pace * new.value), self.rules.k)

    def prune(self, x: Sparse, k: int) -> Sparse:
        """The k largest entries of x, in ascending positions."""
        x = x.ascending()
        if self.grouping is not None:
            return self.grouping.prune(x, k)
        return x.pick(self.identify(x.value, k))

    def correction(self, index: Array, proxy: Array) -> Array:
        """The least-squares fit of the residual on `index`, well enough to rank its entries."""
        rhs = support.gather(proxy, index)
        if self.rules.rough:
            rhs = rhs.astype(self.system.rough_dtype, copy=False)
            equations = Equations(index, rhs, self.energy, _rough_rtol(index), _ROUGH_FLOOR)
        else:
            equations = Equations(index, rhs, self.energy, 0, gradient_floor(rhs))
        step = self.rules.lstsq.solve(equations)
        self.expected = self.energy - inner(step, rhs)
        return step.astype(self.y.dtype, copy=False)

    def estimate(self, merged: Sparse, proxy: Array) -> Sparse:
        """The least-squares fit of y on a support that holds x, warm-started from x."""
        merged = merged.trimmed()
        if self.rules.problem.nonneg:
            return self.refit(merged)
        return Sparse(merged.index, merged.value + self.correction(merged.index, proxy))

    def refit(self, x: Sparse) -> Sparse:
        """`fit`, or its nonnegative form."""
        return _nonnegative.fit(self, x) if self.rules.problem.nonneg else self.fit(x)

    def fit(self, x: Sparse) -> Sparse:
        """The least-squares fit of y on the support of x, warm-started from x."""
        rhs = self.correlation_at(x.index)
        if self.rules.rough and (self.expected > _ROUGH_ABOVE**2 * self.y_energy).all():
            rhs = rhs.astype(self.system.rough_dtype, copy=False)
        rtol = _rough_rtol(x.index) if self.rules.rough else 0
        equations = Equations(x.index, rhs, self.y_energy, rtol, gradient_floor(rhs), x.value)
        equations.likely_exact = bool(
            ((self.expected > 0) & (self.expected < _COLLAPSE * self.energy)).all()
        )
        return Sparse(x.index, self.rules.lstsq.solve(equations).astype(self.y.dtype, copy=False))

    def grown(self, atoms: Array) -> Sparse:
        """The fit on the support of x and these atoms."""
        return self.refit(self.x.merge(atoms).trimmed())

    def move_to(self, x: Sparse, residual: Array | None = None) -> None:
        """Make x the iterate, and update the residual unless that is given."""
        self.x = x
        self.residual, norm = (
            self.system.residual(self.y, x) if residual is None else (residual, norms(residual))
        )
        self.norm, self.energy = self.pooled(norm), norm**2

    def halt(self, rows: Array) -> None:
        """These signals have nowhere further to go."""
        self.code[rows & (self.code == RUNNING)] = STATIONARY

    # Halting and the answer.

    def step(self) -> None:
        rules, before, record = self.rules, self.residual, self.best_norm
        stuck = np.count_nonzero(self.stuck)
        leap = self.subset(self.stuck)._leap() if stuck else None
        if stuck < len(self):
            self._advance(self)
        if leap is not None:
            self.move_to(self.x.replaced(self.stuck, leap))
        self._remember()
        self.stuck = ~(self.norm < (1 - rules.gain) * record)
        self.stalls = (self.stalls + 1) * self.stuck
        if np.count_nonzero(self.stuck):
            self.stuck &= self.pooled(norms(self.residual - before)) <= rules.settled * self.norm
            self.halt((self.stalls >= rules.patience) | (self.stuck & (rules.leap == 0)))
            self.reach = np.where(self.stuck, _LEAP_GROWTH * self.reach, self.reach)
        self.note_fits()

    def _leap(self) -> Sparse:
        """Out of a fixed point that does not fit: a long gradient step, and a fit."""
        return self.refit(self.threshold(*self.gradient(self.rules.leap), self.reach))

    def note_fits(self) -> None:
        self.code[self.best_norm <= self.tolerance] = FIT

    def _remember(self) -> None:
        self.keep(self.norm < self.best_norm)

    def keep(self, rows: Array) -> None:
        """Make the iterate of these signals the one to return."""
        if (count := np.count_nonzero(rows)) == len(rows):
            self.best, self.best_norm = self.x, self.norm
        elif count:
            self.best = self.best.replaced(rows, self.x[rows])
            self.best_norm = np.where(rows, self.norm, self.best_norm)

    def iterate(self) -> tuple[Sparse, Array]:
        return self.x, self.norm

    def inexact(self) -> Array:
        """The signals whose best values a last fit could improve."""
        exact = np.minimum(100 * gradient_floor(self.y) * self.y_norm, self.tolerance)
        finished = (self.code == FIT) | (self.code == STATIONARY) | self.rules.refit_unfinished
        return np.asarray((self.best_norm > exact) & finished)

    def answer(self) -> tuple[Sparse, Array]:
        if self.rules.refit:
            self._polish(self.inexact(), self.best)
        self.note_fits()
        self._drop_dust()
        self._prefer_originals()
        return self.best, self.best_norm

    def _prefer_originals(self) -> None:
        """Ties go to the lower index, but BLAS rounds equal columns differently."""
        copies = self.system.engine.copies()
        if copies and self.grouping is None:
            index, value = self.best.index.copy(), self.best.value.copy()
            for at in zip(*np.nonzero(np.isin(index, list(copies))), strict=True):
                original, phase = copies[index[at]]
                if not self.rules.problem.nonneg or phase.real > 0:
                    index[at], value[at] = original, phase * value[at]
            self.best = Sparse(index, value).merge(index[:, :0])

    def _drop_dust(self) -> None:
        """With k too large, an exact fit carries atoms that are only rounding error."""
        if not np.count_nonzero(fitted := self.code == FIT):
            return
        level = 10 * self.rules.problem.by_precision(*RTOL) * self.y_norm
        solid = np.abs(self.best.value) > level[:, None]
        if np.count_nonzero(solid) < np.count_nonzero(self.best.value):
            dusty = self.total((~solid & (self.best.value != 0)).any(axis=1)) > 0
            self._polish(fitted & dusty, self.best.where(solid), self.tolerance)

    def _polish(self, rows: Array, x: Sparse, bar: Array | None = None) -> None:
        """Refine x against its true residual, and keep it if that ends within `bar`."""
        if not np.count_nonzero(rows) or x.width == 0:
            return
        x, y, y_norm = x[rows], self.y[rows], self.y_norm[rows]
        residual, norm = self.system.residual(y, x)
        gradient = self.system.restrict(residual, x.index)
        floor = gradient_floor(y) * float(
            (y_norm / np.maximum(norm, gradient_floor(y) * y_norm)).min()
        )
        equations = Equations(x.index, gradient, norm**2, 0, min(floor, 0.1))
        if self.rules.rough and x.width > _EXACT_UP_TO:
            equations.rhs, equations.rtol = gradient.astype(self.system.rough_dtype), _LARGE_RTOL
            equations.floor = max(equations.floor, gradient_floor(equations.rhs))
        x = Sparse(x.index, x.value + LeastSquares(self.system).solve(equations))
        norm = self.pooled(self.system.residual(y, x)[1])
        good = norm <= (self.best_norm * (1 + 4 * self.rounding) if bar is None else bar)[rows]
        good &= (norm <= self.tolerance[rows]) | (self.code[rows] != FIT)
        if self.rules.problem.nonneg:
            good &= self.total((x.value < 0).sum(axis=1)) == 0
        rows = np.flatnonzero(rows)[good]
        self.best, self.best_norm = self.best.replaced(rows, x[good]), self.best_norm.copy()
        self.best_norm[rows] = norm[good]


def _rough_rtol(index: Array) -> float:
    """Measured: on a large support, twice the tolerance takes no more iterations."""
    return _ROUGH_RTOL * (2 if index.shape[1] > _EXACT_UP_TO else 1)


def pursue(
    rules: Rules,
    advance: Callable[[Pursuit], None],
    max_iter: int,
    callback: Callback | None,
    progress: bool,
    form: type[Pursuit] = Pursuit,
) -> Recovery:
    """Run a greedy algorithm, given as the function that takes one of its steps."""

    def start(signals: Signals) -> Pursuit:
        return form(rules, advance, signals)

    state = rules.atoms**2 if form.factored else 0
    return drive(rules.problem, start, max_iter, callback, progress, passes=rules.k, state=state)
