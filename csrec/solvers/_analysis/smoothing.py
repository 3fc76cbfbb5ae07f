"""Total variation denoising by local sweeps, ten of which cost less than a splitting step.

Chambolle and Pock, "A first-order primal-dual algorithm for convex problems", 2011, Algorithm 2.
A sweep carries news one pixel, so this is the faster way only while flat regions stay small.
"""

import math

import numpy as np

from csrec._core.images.tv_sweeps import Variation
from csrec._results.recovery import OPTIMAL, RUNNING, STATIONARY
from csrec._runtime.types import FLOAT32, Array, as_single, real_view
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis.terms import Penalised, Standing
from csrec.solvers._base.block import mix
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.system import System

# This many sweeps count as one step, which then gains about as much as one of the splitting method.
_SWEEPS_PER_STEP = 3
# This is Chambolle and Pock's γ: each sweep multiplies the primal step τ by 1 / √(1 + 2γτ). It may
# be at most the strong convexity of the data term, which is one.
_ACCELERATION = 0.5
# The splitting method takes over once the sweeps are expected to need more steps than this in all.
# Its steps cost more, but they cross large flat regions at once.
_MAX_EXPECTED_STEPS = 250
# lam must lie between this and its reciprocal, so that the squares of the dual variables stay
# within the range of single precision.
_MIN_LAM = 1e-12
# The sweeps run in single precision, which can prove a relative gap down to about this.
_MIN_RTOL = 1e-5
# The kernel takes differences along at most this many axes.
_MAX_AXES = 3
# The kernel's inner loop is called for each run of entries between two edges of the grid. Runs
# shorter than this do not repay the call.
_MIN_RUN_ENTRIES = 16


def suits(asked: Penalised, lam: float, box: Bounds | None, rtol: float) -> bool:
    """Whether the sweeps can solve this problem. lam and the box are in the solver's units."""
    L = asked.L
    if not isinstance(L, GradientEngine) or L.wrap or len(L.axes) > _MAX_AXES:
        return False
    if box is not None and not (box.uniform and box == (0, math.inf)):
        return False
    shortest = min(math.prod(L.grid[axis:]) for axis in L.axes)
    return shortest >= _MIN_RUN_ENTRIES and rtol >= _MIN_RTOL and _MIN_LAM < lam < 1 / _MIN_LAM


class Smoothing:
    """One signal, in single precision, where A^H A is `gain` times the identity."""

    algorithm = "primal-dual"

    def __init__(
        self,
        system: System,
        gain: float,
        y: Array,
        asked: Penalised,
        lam: float,
        box: Bounds | None,
    ) -> None:
        assert isinstance(asked.L, GradientEngine)
        (m, n), self._gain, self._lam = system.shape, gain, lam
        noisy = system.backward(y, np.empty((1, n), system.dtype))
        if gain != 1:
            noisy /= gain
        # What no x can fit.
        self._unfitted = float(system.residual(y, noisy).norm[0]) ** 2 / 2 if m > n else 0.0
        self._noisy = noisy.astype(as_single(noisy.dtype), copy=False)
        self.x, self._ahead = self._noisy.copy(), self._noisy.copy()
        strides, parts = asked.L.strides(self.x), 1 + (self.x.dtype.kind == "c")
        self._dual = Variation(parts * n, strides, parts, asked.isotropic, bool(box), lam / gain)
        # The first primal step τ, and a bound on ‖L‖², which is at most four for each axis.
        self._pace, self._bound = 1.0, 4 * sum(size > 1 for size, _ in strides) or 1
        self.next_review = 5

    def step(self) -> None:
        paces = np.empty((_SWEEPS_PER_STEP, 3))
        for row in paces:
            slowing = 1 / math.sqrt(1 + 2 * _ACCELERATION * self._pace)
            row[:] = 1 / (self._bound * self._pace), self._pace, slowing
            self._pace *= slowing
        self._dual.sweep(_flat(self._noisy), _flat(self.x), _flat(self._ahead), paces)

    def answer(self) -> Array:
        return self.x

    def _standing(self, noisy: Array, x: Array, misfit: float | None) -> Standing:
        variation, inner, imbalance, distance = self._dual.weigh(_flat(noisy), _flat(x))
        misfit = self._gain * distance + self._unfitted if misfit is None else misfit
        cost = self._lam * variation
        excess = max(cost - self._gain * inner, 0) + self._gain * imbalance
        # y has about unit length, and `noisy` has lost this much of it.
        excess += float(np.finfo(FLOAT32).eps) ** 2
        return Standing(misfit + cost, excess / (misfit + cost) if misfit + cost else math.inf)

    def standing(self, x: Array, gradient: Array, misfit: float) -> Standing:
        """At x, given A^H (y − Ax), which is used up, and ½‖y − Ax‖²."""
        noisy = mix((1, x), (1 / self._gain, gradient), out=gradient)
        noisy, x = (each.astype(self.x.dtype, copy=False) for each in (noisy, x))
        return self._standing(noisy, x, misfit)

    def review(self, steps: int, aim: float) -> int:
        """The status after so many steps: STATIONARY if the splitting method should take over."""
        gap = self._standing(self._noisy, self.x, None).gap
        if gap <= aim:
            return OPTIMAL
        # The gap falls a little faster than with the square of the steps.
        expected = steps * (gap / aim) ** 0.4
        if not expected <= _MAX_EXPECTED_STEPS:
            return STATIONARY
        self.next_review = max(min(int(expected), 3 * steps), steps + 1 + steps // 10)
        return RUNNING


def _flat(x: Array) -> Array:
    return np.asarray(real_view(x)[0])
