"""The alternating direction method of multipliers, for ½‖Ax − y‖² + Σ lam ‖Lx‖₁.

Its measure of optimality takes the dual variables p, which are always feasible. With
e = A^H (y − Ax) − Σ L^H p and ε² = <e, K⁻¹e> for the K of the linear step, convexity gives

    objective − least ≤ Σ (lam ‖Lx‖₁ − <p, Lx>) + ε² / 2 + ε √(Σ rho ‖L (x − x*)‖²).

The first two parts are known. In the last, the error in Lx is taken to be at most a share of Lx.
The measure is zero only at an optimum. In denoising, A^H A is a multiple of the identity and stands
for K. The last part then vanishes, and the measure is the duality gap.
"""

import math
from collections.abc import Sequence

import numpy as np

from csrec._core.linalg import row_norms
from csrec._results.recovery import OPTIMAL, RUNNING, STATIONARY
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, DType
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis import boxes, smoothing
from csrec.solvers._analysis.flat import Flat
from csrec.solvers._analysis.linear_step import (
    ClosedForm,
    Iterative,
    Normal,
    Normals,
    first_estimate,
)
from csrec.solvers._analysis.terms import (
    BoxTerm,
    Penalised,
    Standing,
    Term,
    VariationTerm,
    term_for,
)
from csrec.solvers._base.block import Block, Certificate
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import Residual, System
from csrec.solvers._convex.penalty import norm_units

# The default limit on steps is only a backstop, since a run that stalls ends by
# _MAX_STALLED_REVIEWS.
_MAX_ITER = 20_000
# ‖Lx‖ at the optimum is guessed to be this share of its value at the first x, which still has noise
# and artefacts. The guess sets the first rho, and is a floor on ‖Lx‖ in the measure.
_EXPECTED_NORM_SHARE = 0.3
# Bounds have no lam to set their first rho by, so it starts at this, a tenth of the mean eigenvalue
# of A^H A. Later reviews adjust it.
_FIRST_BOX_RHO = 0.1
# A review measures optimality and adjusts each rho. It costs about as much as a step, so reviews
# are at least this many steps apart.
_REVIEW_STEPS = 5
# In a long run they are this share of the steps so far apart, which is also the most by which the
# run can overshoot.
_REVIEW_INTERVAL_SHARE = 0.1
# The measure assumes ‖L (x − x*)‖ ≤ s ‖Lx‖, where s is the square root of the measure for s = 1,
# kept between this and one. A lower floor would stop sooner, but on less evidence.
_MIN_ASSUMED_ERROR_SHARE = 0.1
# A rho is changed only by at least this factor, up or down, since the linear step must then be
# rebuilt.
_MIN_RHO_CHANGE = 1.5
# One review changes a rho by at most this factor, since the estimate of the best rho is noisy.
_MAX_RHO_CHANGE = 4.0
# A rho stays within this factor of its first value, so that it cannot run away. The first value is
# itself at most this over the mean eigenvalue of L^H L.
_MAX_RHO_DRIFT = 1e6
# Beyond this many unknowns, 64 × 64, x is treated as a picture, where time matters more than the
# last digits. It gets a looser default tolerance, and may use single precision or local sweeps.
PICTURE_UNKNOWNS = 4096
# A picture starts in single precision at this tolerance or a looser one, which that can usually
# reach. If it stalls, it goes on in the precision of y.
_SINGLE_PRECISION_MIN_RTOL = 1e-3
# A run ends as stationary after this many reviews in a row in which neither the measure nor the
# objective fell. Neither falls steadily, so it takes many to show that rounding has taken over.
_MAX_STALLED_REVIEWS = 15
# The iteration aims for this share of the tolerance, since the measure is taken once more at the
# end, with other rounding.
_RTOL_SAFETY_FACTOR = 0.9


class Descent:
    """The method on one signal."""

    algorithm = "admm"

    def __init__(self, block: "Splitting", j: int, start: Array | None, dtype: DType) -> None:
        system, data, self.box = block.system, block.data, block.box(j)
        self.system, self.energy, work = system, float(block.y_norm[j]) ** 2, system.work
        self.y, self.eps = block.y[j : j + 1].astype(dtype, copy=False), float(np.finfo(dtype).eps)
        self.rounding = max(self.eps, system.engine.accuracy)
        self._dust = (30 * max(block.eps, system.engine.accuracy)) ** 2 * self.energy
        self._curvature = data.multiple_of_identity
        b = system.backward(self.y, np.empty((1, system.shape[1]), dtype))
        rough = first_estimate(system, data, self.y, b)
        if self.box and self.box.least_peak:  # y alone may then say nothing of the size of x
            self.box.clip(rough, rough)
        units = norm_units(system)
        self.terms = [
            term_for(asked, float(units.level(asked.lam, block.exponent[j])), rough, work)
            for asked in block.asked
        ]
        self.terms += [BoxTerm(self.box, rough, work)] if self.box else []
        transforms = [term.L for term in self.terms]
        normals = system.shared("normals", lambda: Normals.of(system, data, transforms))
        self._usual_sizes = [
            _EXPECTED_NORM_SHARE * float(row_norms.norms(term.w)[0]) for term in self.terms
        ]
        cold = start is None or not start.any()
        self.x = rough if start is None or cold else start.astype(dtype)
        # A noisy picture's own differences are a worse start than none.
        first = None if cold and self._curvature else self.x
        for term, size, normal in zip(self.terms, self._usual_sizes, normals.each[1:], strict=True):
            term.begin(
                self._choose_rho(term, size * term.evenness(), normal.mean or 1.0), first, work
            )
        self._first_rho = [term.rho for term in self.terms]
        self.linear = (ClosedForm if normals.closed else Iterative)(normals, self.terms, b, system)
        self.linear.refresh()
        self._was_stiff = False
        self.next_review, self._least, self._stalls = _REVIEW_STEPS, Standing(math.inf, math.inf), 0

    def _choose_rho(self, term: Term, size: float, gain: float) -> float:
        """The rho at which the threshold, lam / rho, is the usual size of an entry of Lx."""
        entry = size / math.sqrt(term.L.shape[0])
        rho = term.lam / entry if entry else math.inf
        rho = _FIRST_BOX_RHO if isinstance(term, BoxTerm) else rho
        return float(min(max(rho, self.eps**0.75 / gain), _MAX_RHO_DRIFT / gain))

    def newly_stiff(self) -> bool:
        """True once, when a lone total variation has a rho that smooths across the whole grid."""
        term = self.terms[0]
        alone = isinstance(term, VariationTerm) and len(self.terms) == 1 + bool(self.box)
        if self._was_stiff or not (alone and term.rho >= max(term.L.input_shape or ())):
            return False
        self._was_stiff = True
        return True

    def step(self) -> None:
        self.linear.solve(self.x)
        for term in self.terms:
            term.advance(self.x, self.linear.pace, self.system.work)

    def answer(self) -> Array:
        return self.box.clip(self.x) if self.box else self.x

    def standing(self, x: Array, gradient: Array, misfit: float) -> Standing:
        """At x, given A^H (y − Ax), which is used up, and ½‖y − Ax‖²."""
        x, gradient = (each.astype(self.x.dtype, copy=False) for each in (x, gradient))
        work = self.system.work
        surveys = [term.survey(x, work) for term in self.terms]
        for term in self.terms:
            term.add_dual(gradient, -1, work)
        objective = misfit + sum(each.value for each in surveys)
        excess = sum(each.slack for each in surveys)
        if self._curvature:
            excess += float(row_norms.inner(gradient, gradient)[0]) / (2 * self._curvature)
        else:
            imbalance = math.sqrt(
                abs(row_norms.inner(gradient, self.linear.precondition(gradient))[0])
            )
            sizes = np.maximum([each.size for each in surveys], self._usual_sizes)
            at_most = imbalance * math.sqrt(sizes**2 @ [term.rho for term in self.terms])
            excess += imbalance**2 / 2
            doubt = math.sqrt((excess + at_most) / max(objective, 1e-300))
            excess += at_most * min(max(doubt, _MIN_ASSUMED_ERROR_SHARE), 1)
        # An objective that is only rounding error has no relative accuracy to give.
        dust = objective <= self._dust
        return Standing(objective, 0.0 if dust else excess / objective)

    def review(self, steps: int, aim: float) -> int:
        """The status after so many steps. If that is to go on, it adjusts each rho."""
        self.next_review = steps + max(_REVIEW_STEPS, int(_REVIEW_INTERVAL_SHARE * steps))
        now = self._standing_by_normal(self.x)
        gap = now.gap
        if gap <= aim and (self.box or self.system.engine.accuracy):
            gap = self._final_gap()
        if gap <= aim:
            return OPTIMAL
        least, noticeable = self._least, max(10 * self.eps, 1e-3 * aim)
        fallen = now.gap < 0.9 * least.gap or now.objective < (1 - noticeable) * least.objective
        self._stalls = 0 if fallen else self._stalls + 1
        if fallen:
            self._least = Standing(*map(min, now, least))
        self.linear.effort = max(self.linear.effort, self._stalls - 1)
        if self._stalls >= _MAX_STALLED_REVIEWS or not math.isfinite(gap):
            return STATIONARY
        self._balance()
        return RUNNING

    def _standing_by_normal(self, x: Array) -> Standing:
        gradient = self.linear.gradient(x)
        misfit = (self.energy - float(row_norms.inner(x, self.linear.b + gradient)[0])) / 2
        if misfit < 100 * self.rounding * self.energy:  # too little is left of the difference
            misfit = float(self.system.residual(self.y, x).norm[0]) ** 2 / 2
        return self.standing(x, gradient, misfit)

    def _final_gap(self) -> float:
        """The gap of the answer, from products with A and with A^H instead of with A^H A.

        For an approximate operator the two ways differ a little. From here on, b allows for that.
        """
        x = self.answer()
        residual = self.system.residual(self.y, x)
        gradient = self.system.backward(residual.rows, np.empty_like(x))
        if self.system.engine.accuracy:
            self.linear.b += gradient - self.linear.gradient(x)
            self.linear.gradient(self.x)
            self.linear.refresh()
        return self.standing(x, gradient, float(residual.norm[0]) ** 2 / 2).gap

    def _balance(self) -> None:
        changed = False
        for term, first in zip(self.terms, self._first_rho, strict=True):
            if not term.lam and not isinstance(term, BoxTerm):
                continue
            if (wanted := term.wanted_rho()) is None:
                continue
            factor = math.sqrt(self.linear.firmness * wanted / term.rho)
            rho = term.rho * min(max(factor, 1 / _MAX_RHO_CHANGE), _MAX_RHO_CHANGE)
            rho = min(max(rho, first / _MAX_RHO_DRIFT), first * _MAX_RHO_DRIFT)
            if not 1 / _MIN_RHO_CHANGE < rho / term.rho < _MIN_RHO_CHANGE:
                term.rescale(rho)
                changed = True
        if changed:
            self.linear.refresh()


class Splitting(Block):
    """Each signal has its own rho, and so its own linear step."""

    descents: PerSignal[Array]

    def __init__(
        self,
        problem: Problem,
        options: Options,
        asked: Sequence[Penalised],
        bounds: Bounds | None,
        data: Normal,
        rtol: float,
        signals: Signals,
    ) -> None:
        super().__init__(problem, options, signals, _MAX_ITER)
        self.asked, self.bounds, self.data, self.rtol = asked, bounds, data, rtol
        self.descents = np.empty(len(self), object)
        loose = rtol >= _SINGLE_PRECISION_MIN_RTOL and problem.n > PICTURE_UNKNOWNS
        self._first_dtype = (
            self.system.rough_dtype
            if loose and all(a.L.has_single for a in asked)
            else self.y.dtype
        )
        for j in range(len(self)):
            start = None if signals.start is None else signals.start[j : j + 1]
            self.descents[j] = self._begun(j, start if self.y_norm[j] else None)
        if bounds is None or not bounds.least_peak:
            self.code[self.y_norm == 0] = OPTIMAL

    def box(self, j: int) -> Bounds | None:
        """The bounds on signal j, in its own units."""
        return self.bounds and boxes.in_solver_units(self.bounds, self.system, self.exponent[j])

    @property
    def algorithm(self) -> Array:  # type: ignore[override]
        return np.array([descent.algorithm for descent in self.descents], object)

    def _begun(self, j: int, start: Array | None) -> Descent | smoothing.Smoothing:
        first, gain = self.asked[0], self.data.multiple_of_identity
        cold_picture = start is None and self.y_norm[j] and self.problem.n > PICTURE_UNKNOWNS
        if cold_picture and gain and len(self.asked) == 1:
            lam = float(norm_units(self.system).level(first.lam, self.exponent[j]))
            if smoothing.suits(first, lam, box := self.box(j), self.rtol):
                return smoothing.Smoothing(self.system, gain, self.y[j : j + 1], first, lam, box)
        return Descent(self, j, start, self._first_dtype)

    def step(self) -> None:
        for j, descent in enumerate(self.descents):
            descent.step()
            if self.n_iter[j] >= descent.next_review:
                self.code[j] = descent.review(int(self.n_iter[j]), _RTOL_SAFETY_FACTOR * self.rtol)
            swept = isinstance(descent, smoothing.Smoothing)
            if not swept and descent.newly_stiff() and (flat := self._proved_flat(j)):
                self.descents[j], self.code[j] = flat, OPTIMAL
            if self.code[j] == STATIONARY and (swept or descent.x.dtype != self.y.dtype):
                dtype = self._first_dtype if swept else self.y.dtype
                self.descents[j], self.code[j] = Descent(self, j, descent.x, dtype), RUNNING

    def _proved_flat(self, j: int) -> Flat | None:
        L, system, y = self.asked[0].L, self.system, self.y[j : j + 1]
        assert isinstance(L, GradientEngine)
        if math.prod(L.grid[a] for a in L.axes) < L.shape[1] and not self.data.multiple_of_identity:
            return None
        flat = Flat(system, y, L, self.descents[j].terms[0].lam)
        if (box := self.box(j)) and (box.clip(flat.x) != flat.x).any():
            return None
        residual = system.residual(y, flat.x)
        gradient = system.backward(residual.rows, np.empty_like(flat.x))
        gap = flat.standing(flat.x, gradient, float(residual.norm[0]) ** 2 / 2).gap
        return flat if gap <= _RTOL_SAFETY_FACTOR * self.rtol else None

    def iterate(self) -> Array:
        x = np.vstack([descent.answer() for descent in self.descents], dtype=self.y.dtype)
        for j, row in enumerate(x):
            if box := self.box(j):  # a descent in single precision has rounded the limits
                box.clip(row, row)
        return x

    def certify(self, system: System, x: Sparse | Array, residual: Residual) -> Certificate:
        if isinstance(x, Sparse):
            x = x.to_dense(np.empty((len(self), self.problem.n), self.y.dtype))
        gradients = system.backward(residual.rows, np.empty_like(x))
        found = [
            descent.standing(x[j : j + 1], gradients[j : j + 1], float(residual.norm[j]) ** 2 / 2)
            for j, descent in enumerate(self.descents)
        ]
        objective, gap = np.array([[each.objective, each.gap] for each in found]).T
        with np.errstate(over="ignore", under="ignore"):
            return Certificate(
                np.ldexp(objective, 2 * self.exponent), np.fmin(gap, np.inf), self.rtol
            )
