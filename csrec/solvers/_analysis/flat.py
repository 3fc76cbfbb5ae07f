"""The answer to total variation under so large a lam that it has no edge at all.

Iterating comes near to that slowly, since lam magnifies whatever slope is left.
"""

import math

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis.terms import Standing
from csrec.solvers._base.system import System


class Flat:
    """For one signal, the best x that is constant along the gradient's axes.

    It is optimal if A^H (y − Ax) = L^H p for some dual variable p of length at most lam at every
    pixel. Cumulative sums along each axis in turn give one p to test.
    """

    algorithm = "constant fit"

    def __init__(self, system: System, y: Array, gradient: GradientEngine, lam: float) -> None:
        """Unless the gradient runs along every axis, A^H A must be a multiple of the identity."""
        self._grid, self._axes, self._lam = gradient.grid, gradient.axes, lam
        ones = np.ones((1, system.shape[1]), system.dtype)
        image = system.forward(ones, np.empty_like(y))
        self._curvature = float(row_norms.inner(image, image)[0]) / ones.size
        self._dust = (30 * max(np.finfo(y.dtype).eps, system.engine.accuracy)) ** 2
        self.x, self._energy = np.zeros_like(ones), float(row_norms.inner(y, y)[0])
        # The second round corrects the rounding of the long sums.
        for _ in range(2 if self._curvature > self._dust else 0):
            pull = system.backward(system.residual(y, self.x).rows, ones)
            self.x.reshape(self._grid)[...] += self._mean(pull, self._axes) / self._curvature

    def _mean(self, values: Array, axes: tuple[int, ...]) -> Array:
        wide = np.promote_types(values.dtype, float)
        return np.asarray(values.reshape(self._grid).mean(axes, wide, keepdims=True))

    def answer(self) -> Array:
        return self.x

    def standing(self, x: Array, gradient: Array, misfit: float) -> Standing:
        """At that x, given A^H (y − Ax) and ½‖y − Ax‖². Without a proof the gap is infinite."""
        left, carried = gradient.reshape(self._grid), np.zeros(self._grid)
        for count, axis in enumerate(self._axes, 1):
            mean = self._mean(gradient, self._axes[:count])
            carried += np.abs(np.cumsum(left - mean, axis)) ** 2
            left = mean
        if misfit <= self._dust * self._energy:
            return Standing(misfit, 0.0)
        if not math.sqrt(carried.max()) <= self._lam:
            return Standing(misfit, math.inf)
        energy = float(np.mean(np.abs(left) ** 2)) * gradient.size
        seen = self._curvature > self._dust
        return Standing(misfit, energy / (2 * self._curvature * misfit) if seen else 0.0)
