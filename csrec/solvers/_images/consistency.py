"""Holding an image to its measurements, and holding some of those out."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.operators._algebra.composites import some_rows
from csrec.operators._base.engine import Engine
from csrec.operators._base.multiplier import Multiplier
from csrec.solvers._analysis.conjugate import ConjugateGradients, Effort, shifted
from csrec.solvers._analysis.linear_step import Normal
from csrec.solvers._auto.folds import PROTECTED_SHARE
from csrec.solvers._base.block import mix, mix_shared
from csrec.solvers._base.system import System

# This share of the samples is held out. It is small so that the threshold which suits the rest also
# suits them all.
_HELD_OUT_SHARE = 0.05
# At least this many are held out, if that is under a quarter of those that may be, since the risk
# on fewer is too noisy.
_MIN_HELD_OUT = 40
# At most this many are held out, since they already give the risk to under 1%.
_MAX_HELD_OUT = 20_000
# The risk is hypot(h, this × max(h − k, 0)), for the root mean square residuals h on held-out rows
# and k on like kept rows. The second part charges for fitted noise, which h cannot see.
# bench/tune_images.py compares the weight with its neighbours.
_OVERFITTING_WEIGHT = 0.35
# A preconditioner that only approximates A^H A is shifted by this many times rho, so that it does
# not magnify the frequencies whose gains it underrates.
_PRECONDITIONER_SHIFT_FACTOR = 3
# The first image is solved for closely, since the prior would keep any strong flaw in it. An effort
# is the reduction of the residual at which conjugate gradients end, and their most steps.
FIRST_IMAGE_EFFORT = Effort(0.005, 12)
# The probe of the error estimate is solved for fairly closely, since no later step corrects it.
ERROR_PROBE_EFFORT = Effort(0.03, 8)
# An ordinary linear step can be rough, since it starts from the last. bench/tune_images.py compares
# this effort and the next with their neighbours.
_STEP_EFFORT = Effort(0.3, 4)
# With more than two coils a product is slow and the preconditioner good, so fewer steps are taken.
_COIL_STEP_EFFORT = Effort(0.4, 2)
# A stored matrix may have a few huge eigenvalues that its preconditioner leaves out, so its linear
# step is solved closely. So is that of any operator in which probing has found some.
_MATRIX_STEP_EFFORT = Effort(0.03, 20)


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

    @property
    def effort(self) -> Effort:
        if self.engine.explicit or self.engine.stored_entries or self.normal.has_outliers:
            return _MATRIX_STEP_EFFORT
        return _COIL_STEP_EFFORT if self.engine.coils > 2 else _STEP_EFFORT

    @cached_property
    def usual_gain(self) -> float:
        """An eigenvalue of A^H A among those that carry the signal. Their mean over all is one."""
        if self.normal.exact:
            gains = self.normal.exact.gains
            seen = gains[gains > 1e-12 * gains.max()]
            return max(float(np.quantile(seen, 0.75)) if seen.size else 1, 1)
        # Coils spread a sample over several eigenvalues of falling size.
        return float(max(self.engine.shape[1] / self.engine.shape[0] * self.engine.coils**0.5, 1))

    def of(self, y: Array) -> Array:
        return y if self.rows is None else np.ascontiguousarray(y[:, self.rows])

    def residual(self, y: Array, x: Array, work: Workspace) -> Array:
        """y - Ax on these rows."""
        image = self.engine.forward(x, np.empty((1, self.engine.shape[0]), y.dtype), work)
        return mix((1, self.of(y)), (-self.normal.scale, image), out=image)

    def misfit(self, y: Array, x: Array, work: Workspace) -> float:
        return float(row_norms.norms(self.residual(y, x, work))[0])

    def inverse(self, shift: float) -> Multiplier:
        """(A^H A + shift)⁻¹, or something like it if the normal equations are no multiplier."""
        if shift not in self._inverses:
            self._inverses[shift] = (self.normal.exact or self.normal.near).inverse(shift)
        return self._inverses[shift]


class Split(NamedTuple):
    kept: Measurements
    held: Measurements
    # The held-out rows and as many like them that are kept, and a mask of the former.
    watched: Measurements
    is_held: Array

    def risk(self, y: Array, x: Array, work: Workspace) -> float:
        """A norm that rises and falls with the error of an x that was fitted to the kept rows.

        What x misses of the held-out rows shows its error where nothing was measured. The noise
        that it has taken from the kept rows shows in how much less it misses of those.
        """
        squares = np.abs(self.watched.residual(y, x, work)[0]).astype(float) ** 2
        held, kept = (math.sqrt(squares[some].mean()) for some in (self.is_held, ~self.is_held))
        return math.hypot(held, _OVERFITTING_WEIGHT * max(held - kept, 0))


def split(system: System, y: Array, shape: tuple[int, ...]) -> Split | None:
    """Choose the rows to hold out of one signal. None if there are too few measurements."""
    labels = system.engine.samples()
    members = np.bincount(labels)
    count, used = len(members), np.flatnonzero(members)
    energy = np.bincount(labels, np.abs(y[0]).astype(float) ** 2)[used] / members[used]
    ordinary = used[energy <= np.quantile(energy, 1 - PROTECTED_SHARE)]
    size = min(
        max(int(_HELD_OUT_SHARE * len(used)), _MIN_HELD_OUT), _MAX_HELD_OUT, len(ordinary) // 4
    )
    if size < 2:
        return None
    chosen = np.random.default_rng(0).choice(ordinary, 2 * size, replace=False)
    held, watched = np.zeros((2, count), bool)
    held[chosen[:size]] = watched[chosen] = True
    held, watched = held[labels], watched[labels]
    parts = (Measurements(system, np.flatnonzero(some), shape) for some in (~held, held, watched))
    return Split(next(parts), next(parts), next(parts), held[watched])


class Projection:
    """z = argmin ‖Az − y‖² + rho ‖z − v‖², for one signal and a run of v that change slowly."""

    def __init__(self, measured: Measurements, y: Array, rho: float) -> None:
        self.measured, self.rho, system = measured, rho, measured.system
        self.b = system.backward(measured.of(y), np.empty((1, system.shape[1]), y.dtype))
        self.forget()

    def forget(self) -> None:
        """Start from the next v, which is unlike the last."""
        normal, work = self.measured.normal, self.measured.system.work
        self._z: Array | None = None
        self._solver = ConjugateGradients(
            lambda x: normal.apply(x, work), self.b, shifted(self.rho)
        )

    def __call__(self, *v: tuple[float, Array], effort: Effort | None = None) -> Array:
        """v is a sum of rows times factors. The result is valid until the next call."""
        exact, rho, work = self.measured.normal.exact, self.rho, self.measured.system.work
        inverse = self.measured.inverse(rho if exact else _PRECONDITIONER_SHIFT_FACTOR * rho)
        terms = [(rho * factor, row) for factor, row in v]
        if exact:
            z = mix_shared((1, self.b), *terms, work=work)
            return inverse.apply(z, z, work)

        def precondition(r: Array) -> Array:
            return inverse.apply(r, np.empty_like(r), work)

        self._z = mix(*v) if self._z is None else self._z
        self._solver.solve(self._z, mix(*terms), precondition, effort or self.measured.effort, work)
        return self._z
