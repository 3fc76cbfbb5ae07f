"""What greedy solvers share: their state, the steps they are made of, and when they halt."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from csrec import _checks
from csrec._core import select, support
from csrec._result import FIT, RUNNING, STATIONARY, Recovery
from csrec._sparse import Sparse
from csrec._types import Array, is_single
from csrec.solvers._block import Block
from csrec.solvers._driver import Callback, drive
from csrec.solvers._lstsq import Equations, LeastSquares
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._system import norms

# The default rtol, and the gradient that counts as zero, in (single, double) precision.
RTOL = (1e-5, 1e-10)
_FLOOR = (2e-7, 1e-13)
# A solve that only ranks atoms stops at this gradient, relative to the residual that it leaves
# and to the one that it starts from. Measured: tighter ones recover no more signals.
_ROUGH_RTOL, _ROUGH_FLOOR = 0.03, 0.01
# Single precision can refit while the residual is above this fraction of y.
_ROUGH_ABOVE = 0.05
# On larger supports the last fit to noisy data stops at this gradient, relative to the residual,
# whose norm is then within about 1e-7 of the least possible.
_EXACT_UP_TO, _LARGE_RTOL = 1000, 3e-4


@dataclass
class Rules:
    """The settings of one greedy call."""

    problem: Problem
    # The most atoms in an iterate.
    k: int
    rtol: Any
    atol: Any
    # An iteration stalls if it fails to cut the best residual by the fraction `gain`. A signal is
    # stationary after `patience` stalls in a row, or after one that moves the residual by no
    # more than the fraction `settled`: a search that still jumps about may yet find the signal.
    patience: int = 8
    gain: float = 1e-3
    settled: float = 1e-6
    # Whether the answer is the least-squares fit on its support.
    refit: bool = True
    # Whether solves that only steer the search may be approximate.
    rough: bool = True
    lstsq: LeastSquares = field(init=False)

    def __post_init__(self) -> None:
        default = self.problem.by_precision(*RTOL)
        self.rtol = default if self.rtol is None else _checks.number("rtol", self.rtol)
        self.atol = _checks.number("atol", self.atol)
        self.lstsq = LeastSquares(self.problem.system)


class Pursuit(Block):
    """A sparse iterate `x` with its `residual`, and the best one so far."""

    def __init__(self, rules: Rules, advance: Callable[["Pursuit"], None], signals: Signals):
        super().__init__(rules.problem.system, signals)
        self.rules, self._advance = rules, advance
        self.tolerance = np.maximum(rules.rtol * self.y_norm, self.in_units(rules.atol))
        self.x = self.best = Sparse.zeros(len(self), self.y.dtype)
        self.residual, self.norm, self.best_norm = self.y, self.y_norm, self.y_norm
        self.stalls = np.zeros(len(self), np.intp)
        self._correlation: Array | None = None
        self._expected = np.zeros(len(self))
        if signals.start is not None:
            self.move_to(self.prune(signals.start, rules.k))
            self._remember()
        self.code[self.best_norm <= self.tolerance] = FIT

    # The steps that algorithms are written in.

    @property
    def correlation(self) -> Array:
        """A^H y"""
        if self._correlation is None:
            out = np.empty((len(self), self.system.shape[1]), self.y.dtype)
            self._correlation = self.system.backward(self.y, out)
        return self._correlation

    def proxy(self) -> Array:
        """A^H (y − Ax), not to be written to, and valid for this step only."""
        if self.x.width == 0:
            return self.correlation
        dtype = self.system.rough_dtype if self.rules.rough else self.y.dtype
        return self.system.backward(
            self.residual, self.system.scratch("proxy", len(self), 1, dtype)
        )

    def identify(self, proxy: Array, count: int, above: Array | None = None) -> Array:
        """The positions of the largest entries."""
        return select.top_k(proxy, count, above, self.rules.problem.nonneg)

    def prune(self, x: Sparse, k: int) -> Sparse:
        """The k largest entries of x, in ascending positions."""
        x = x.ascending()
        return x.pick(self.identify(x.value, k))

    def correction(self, index: Array, proxy: Array) -> Array:
        """The least-squares fit of the residual on `index`, well enough to rank its entries."""
        rhs = support.gather(proxy, index)
        if self.rules.rough:
            rhs = rhs.astype(self.system.rough_dtype, copy=False)
            equations = Equations(index, rhs, self.norm**2, _ROUGH_RTOL, _ROUGH_FLOOR)
        else:
            equations = Equations(index, rhs, self.norm**2, 0, _floor(rhs))
        step = self.rules.lstsq.solve(equations)
        self._expected = self.norm**2 - np.einsum("ij,ij->i", step.conj(), rhs).real
        return step.astype(self.y.dtype, copy=False)

    def estimate(self, merged: Sparse, proxy: Array) -> Sparse:
        """The least-squares fit of y on a support that holds x, warm-started from x."""
        merged = merged.trimmed()
        return Sparse(merged.index, merged.value + self.correction(merged.index, proxy))

    def refit(self, x: Sparse) -> Sparse:
        """The least-squares fit of y on the support of x, warm-started from x."""
        rhs = support.gather(self.correlation, x.index)
        if self.rules.rough and (self._expected > (_ROUGH_ABOVE * self.y_norm) ** 2).all():
            rhs = rhs.astype(self.system.rough_dtype, copy=False)
        rtol = _ROUGH_RTOL if self.rules.rough else 0
        equations = Equations(x.index, rhs, self.y_norm**2, rtol, _floor(rhs), x.value)
        return Sparse(x.index, self.rules.lstsq.solve(equations).astype(self.y.dtype, copy=False))

    def move_to(self, x: Sparse) -> None:
        """Make x the iterate, and update the residual."""
        self.x = x
        self.residual, self.norm = self.system.residual(self.y, x)

    def halt(self, rows: Array) -> None:
        """These signals have nowhere further to go."""
        self.code[rows & (self.code == RUNNING)] = STATIONARY

    # Halting and the answer.

    def step(self) -> None:
        before, record = self.residual, self.best_norm
        self._advance(self)
        self._remember()
        self.stalls = np.where(self.norm < (1 - self.rules.gain) * record, 0, self.stalls + 1)
        if self.stalls.any():
            settled = norms(self.residual - before) <= self.rules.settled * self.norm
            self.halt(self.stalls >= np.where(settled, 1, self.rules.patience))
        self.code[self.best_norm <= self.tolerance] = FIT

    def _remember(self) -> None:
        self.keep(self.norm < self.best_norm)

    def keep(self, rows: Array) -> None:
        """Make the iterate of these signals the one to return."""
        if rows.all():
            self.best, self.best_norm = self.x, self.norm
        elif rows.any():
            self.best = self.best.replaced(rows, self.x[rows])
            self.best_norm = np.where(rows, self.norm, self.best_norm)

    def iterate(self) -> tuple[Sparse, Array]:
        return self.x, self.norm

    def answer(self) -> tuple[Sparse, Array]:
        if self.rules.refit:
            rounding = 100 * _floor(self.y) * self.y_norm
            self._polish(self.best_norm > np.minimum(rounding, self.tolerance), self.best)
        self.code[self.best_norm <= self.tolerance] = FIT
        self._drop_dust()
        return self.best, self.best_norm

    def _drop_dust(self) -> None:
        """With k too large, an exact fit carries atoms that are only rounding error."""
        level = 10 * self.rules.problem.by_precision(*RTOL) * self.y_norm
        solid = np.abs(self.best.value) > level[:, None]
        dusty = (self.code == FIT) & (~solid & (self.best.value != 0)).any(axis=1)
        if dusty.any():
            self._polish(dusty, self.best.where(solid), self.tolerance)

    def _polish(self, rows: Array, x: Sparse, bar: Array | None = None) -> None:
        """Refine x against its true residual, and keep it if that ends within `bar`."""
        if not rows.any() or x.width == 0:
            return
        x, y, y_norm = x[rows], self.y[rows], self.y_norm[rows]
        residual, norm = self.system.residual(y, x)
        gradient = self.system.restrict(residual, x.index)
        floor = _floor(y) * float((y_norm / np.maximum(norm, _floor(y) * y_norm)).min())
        equations = Equations(x.index, gradient, norm**2, 0, min(floor, 0.1))
        if self.rules.rough and x.width > _EXACT_UP_TO:
            equations.rhs, equations.rtol = gradient.astype(self.system.rough_dtype), _LARGE_RTOL
            equations.floor = max(equations.floor, _floor(equations.rhs))
        x = Sparse(x.index, x.value + LeastSquares(self.system).solve(equations))
        norm = self.system.residual(y, x)[1]
        good = norm <= (self.best_norm if bar is None else bar)[rows]
        rows = np.flatnonzero(rows)[good]
        self.best, self.best_norm = self.best.replaced(rows, x[good]), self.best_norm.copy()
        self.best_norm[rows] = norm[good]


def _floor(values: Array) -> float:
    return _FLOOR[0 if is_single(values.dtype) else 1]


def pursue(
    rules: Rules,
    advance: Callable[[Pursuit], None],
    max_iter: int,
    callback: Callback | None,
    progress: bool,
) -> Recovery:
    """Run a greedy algorithm, given as the function that takes one of its steps."""

    def start(signals: Signals) -> Pursuit:
        return Pursuit(rules, advance, signals)

    return drive(rules.problem, start, max_iter, callback, progress, passes=rules.k)
