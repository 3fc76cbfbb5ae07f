"""Total variation denoising along one axis, which needs no iteration."""

import numpy as np

from csrec._core.images import tv_line
from csrec._results.recovery import OPTIMAL
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis import boxes
from csrec.solvers._base.block import Block, Certificate
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import Residual, System
from csrec.solvers._convex.penalty import norm_units


class Lines(Block):
    """For a real x, where A^H A is `gain` times the identity."""

    x: PerSignal[Array]
    lam: PerSignal[Array]
    # The dual variable of each difference, by signal, line and place.
    dual: PerSignal[Array]
    # The limits on x, which are the same all along a signal.
    low: PerSignal[Array]
    high: PerSignal[Array]

    def __init__(
        self,
        problem: Problem,
        options: Options,
        gradient: GradientEngine,
        lam: float,
        bounds: Bounds | None,
        gain: float,
        rtol: float,
        signals: Signals,
    ) -> None:
        super().__init__(problem, options, signals, 1)
        self.algorithm = np.full(len(self), "dynamic program", object)
        self.grid, self.wrap, self.gain, self.rtol = gradient.grid, gradient.wrap, gain, rtol
        self.axis = 1 + max(gradient.axes, key=self.grid.__getitem__)
        self.lam = norm_units(self.system).level(lam, self.exponent)
        bounds, powers = bounds or Bounds(-np.inf, np.inf), np.unique(self.exponent)
        limits = np.array([boxes.in_solver_units(bounds, self.system, each) for each in powers])
        limits = limits[np.searchsorted(powers, self.exponent), :, None, None].astype(self.y.dtype)
        self.low, self.high = limits[:, 0], limits[:, 1]

    def _by_line(self, x: Array) -> Array:
        moved = np.moveaxis(x.reshape(len(x), *self.grid), self.axis, -1)
        return np.ascontiguousarray(moved, float).reshape(len(x), -1, moved.shape[-1])

    def step(self) -> None:
        self.x = self.system.backward(self.y, np.empty((len(self), self.problem.n), self.y.dtype))
        noisy = self._by_line(self.x) / self.gain
        levels = (self.lam / self.gain).repeat(noisy.shape[1])
        clean, pull = tv_line.denoise(noisy.reshape(len(levels), -1), levels, self.wrap)
        clean, bound = clean.reshape(noisy.shape), self.lam[:, None, None]
        dual = np.cumsum(clean - noisy, axis=2) - pull.reshape(len(self), -1, 1)
        self.dual = np.clip(self.gain * dual, -bound, bound)
        self.dual[..., -1] *= self.wrap
        # Clipping keeps the order of neighbours, so it solves the problem within the limits.
        view = np.moveaxis(self.x.reshape(len(self), *self.grid), self.axis, -1)
        view[...] = np.clip(clean, self.low, self.high, out=clean).reshape(view.shape)
        self.code[:] = OPTIMAL

    def iterate(self) -> Array:
        return self.x

    def certify(self, system: System, x: Sparse | Array, residual: Residual) -> Certificate:
        """The duality gap."""
        if isinstance(x, Sparse):
            x = x.to_dense(np.empty_like(self.x))
        gradient, x = (
            self._by_line(system.backward(residual.rows, np.empty_like(x))),
            self._by_line(x),
        )
        steps = np.diff(x, append=x[..., :1] if self.wrap else x[..., -1:])
        imbalance = gradient + self.dual - np.roll(self.dual, 1, axis=2)
        imbalance[np.where(imbalance < 0, x == self.low, x == self.high)] = 0
        cost = self.lam * np.abs(steps).sum(axis=(1, 2))
        excess = cost + (imbalance**2 / (2 * self.gain) - self.dual * steps).sum(axis=(1, 2))
        objective = residual.norm.astype(float) ** 2 / 2 + cost
        dust = objective <= (30 * self.eps * self.y_norm) ** 2
        gap = np.where(dust, 0, np.abs(excess) / np.where(dust, 1, objective))
        with np.errstate(over="ignore", under="ignore"):
            return Certificate(np.ldexp(objective, 2 * self.exponent), gap, self.rtol)
