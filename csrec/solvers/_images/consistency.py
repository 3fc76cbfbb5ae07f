"""Holding an image to its measurements, and holding some of those out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from csrec._core import rows
from csrec._types import Array
from csrec.operators._algebra.composites import some_rows
from csrec.operators._base.engine import Engine
from csrec.operators._base.multiplier import Multiplier
from csrec.solvers._analysis.linear_step import Normal
from csrec.solvers._base.block import mix
from csrec.solvers._base.system import System

# This share of the samples is held out, but at least the second number and at most the third.
_HELD, _FEWEST_HELD, _MOST_HELD = 0.05, 40, 20_000
# The strongest of them, up to this share, never are, since all depends on them.
_PROTECTED = 0.1
# A preconditioner that is only roughly right has this many times the shift.
_CAUTION = 3


class Effort(NamedTuple):
    """Conjugate gradients end once they have cut the residual by a factor, or after some steps."""

    enough: float
    steps: int


# The first image is solved for closely, since the prior would keep any strong flaw in it.
FIRST, PROBE = Effort(0.005, 12), Effort(0.03, 8)
# With several coils a product is dear, and the preconditioner good.
_STEP, _COIL_STEP = Effort(0.3, 4), Effort(0.4, 2)
# A stored matrix may have a few huge eigenvalues, as one of zeros and ones has, which take steps.
_MATRIX_STEP = Effort(0.03, 20)


class Measurements:
    """Some rows of the system, and their normal equations."""

    def __init__(self, system: System, rows: Array | None, shape: tuple[int, ...]) -> None:
        self.rows, self._whole = rows, system
        self.engine: Engine = system.engine if rows is None else some_rows(system.engine, rows)
        self.normal = Normal(self.engine, float(system.scale[0]), shape, system.dtype)
        self._inverses: dict[float, Multiplier] = {}

    @cached_property
    def system(self) -> System:
        return self._whole.with_engine(self.engine)

    @cached_property
    def coils(self) -> float:
        """The rows for each sample."""
        return self.engine.shape[0] / (int(self.engine.samples().max()) + 1)

    @property
    def effort(self) -> Effort:
        if self.engine.explicit:
            return _MATRIX_STEP
        return _COIL_STEP if self.coils > 2 else _STEP

    @cached_property
    def usual_gain(self) -> float:
        """An eigenvalue of A^H A among those that carry the signal. Their mean over all is one."""
        if self.normal.exact:
            gains = self.normal.exact.gains
            return (
                float(np.quantile(gains[gains > 1e-12 * gains.max()], 0.75)) if gains.any() else 1
            )
        # Coils spread a sample over several eigenvalues of falling size.
        return float(max(self.engine.shape[1] / self.engine.shape[0] * self.coils**0.5, 1))

    def of(self, y: Array) -> Array:
        return y if self.rows is None else np.ascontiguousarray(y[:, self.rows])

    def inverse(self, shift: float) -> Multiplier:
        """(A^H A + shift)⁻¹, or something like it if the normal equations are no multiplier."""
        if shift not in self._inverses:
            self._inverses[shift] = (self.normal.exact or self.normal.near).inverse(shift)
        return self._inverses[shift]


class Split(NamedTuple):
    kept: Array
    held: Array


def split(system: System, y: Array) -> Split | None:
    """For one signal. None if there are too few measurements."""
    labels = system.engine.samples()
    count = int(labels.max()) + 1
    energy = np.bincount(labels, np.abs(y[0]).astype(float) ** 2, count)
    ordinary = np.flatnonzero(energy <= np.quantile(energy, 1 - _PROTECTED))
    size = min(max(int(_HELD * count), _FEWEST_HELD), _MOST_HELD, len(ordinary) // 4)
    if size < 2:
        return None
    held = np.zeros(count, bool)
    held[np.random.default_rng(0).choice(ordinary, size, replace=False)] = True
    return Split(np.flatnonzero(~held[labels]), np.flatnonzero(held[labels]))


class Projection:
    """z = argmin ‖Az − y‖² + rho ‖z − v‖², for one signal and a run of v that change slowly."""

    def __init__(self, measured: Measurements, y: Array, rho: float) -> None:
        self.measured, self.rho, system = measured, rho, measured.system
        self.b = system.backward(measured.of(y), np.empty((1, system.shape[1]), y.dtype))
        # The last z, and A^H (y - Az).
        self._last: tuple[Array, Array] | None = None

    def __call__(self, v: Array, effort: Effort | None = None) -> Array:
        effort = effort or self.measured.effort
        normal, rho, work = self.measured.normal, self.rho, self.measured.system.work
        inverse = self.measured.inverse(rho if normal.exact else _CAUTION * rho)
        if normal.exact:
            z = mix((1, self.b), (rho, v))
            return inverse.apply(z, z, work)
        z, gradient = self._last or (v, self.b - normal.apply(v, work))
        z, residual = z.copy(), mix((1, gradient), (rho, v), (-rho, z))
        direction = inverse.apply(residual, np.empty_like(v), work)
        energy = float(rows.inner(residual, direction)[0])
        enough = effort.enough**2 * energy
        for left in reversed(range(effort.steps)):
            measured = normal.apply(direction, work)
            curvature = float(
                (rows.inner(direction, measured) + rho * rows.inner(direction, direction))[0]
            )
            if not (energy > 0 and curvature > 0):
                break
            length = energy / curvature
            mix((1, z), (length, direction), out=z)
            mix((1, gradient), (-length, measured), out=gradient)
            if not left:
                break
            mix((1, residual), (-length, measured), (-length * rho, direction), out=residual)
            turned = inverse.apply(residual, np.empty_like(v), work)
            last, energy = energy, float(rows.inner(residual, turned)[0])
            if energy <= enough:
                break
            direction = mix((1, turned), (energy / last, direction), out=turned)
        self._last = z, gradient
        return z
