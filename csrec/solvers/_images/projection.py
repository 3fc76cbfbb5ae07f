"""The linear step, which holds an image to its measurements."""

import math
import weakref

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array
from csrec.operators._algebra.composites import spans
from csrec.operators._algebra.series import is_worth_threads
from csrec.solvers._analysis.conjugate import ConjugateGradients, Effort, shifted
from csrec.solvers._base.block import mix, mix_shared
from csrec.solvers._images.consistency import Measurements

# A preconditioner that only approximates A^H A is shifted by this many times rho, so that it does
# not magnify the frequencies whose gains it underrates.
_PRECONDITIONER_SHIFT_FACTOR = 3
# The first image is solved for closely, since the prior would keep any strong flaw in it. An effort
# is the reduction of the residual at which conjugate gradients end, and their most steps.
FIRST_IMAGE_EFFORT = Effort(0.005, 12)
# The probe of the error estimate is solved for fairly closely, since no later step corrects it.
ERROR_PROBE_EFFORT = Effort(0.03, 8)

_Terms = list[tuple[float, Array]]


class _Step:
    """The step for rows that see one frame, or the whole image. It writes to its own part of z."""

    def __init__(self, measured: Measurements, b: Array, z: Array, spread: Array | None) -> None:
        self._measured, self._b, self._z, self._spread = measured, b, z, spread
        self._trust = None if spread is None else spread**-2
        self._solver: ConjugateGradients | None = None
        self._rho, self._work = math.nan, Workspace()

    def _trusted(self, x: Array) -> Array:
        return x if self._trust is None else x * self._trust

    def forget(self) -> None:
        self._solver = None

    def _precondition(self, r: Array) -> Array:
        if (spread := self._spread) is None:
            return self._inverse.apply(r, np.empty_like(r), self._work)
        return np.asarray(spread * self._inverse.apply(spread * r, np.empty_like(r), self._work))

    def _by_rows(self, energies: Array, v: _Terms) -> None:
        """Woodbury's form for orthogonal rows: z = w − A^H (A A^H + rho)⁻¹ A w, for w = v + b/rho.
        The part from b is kept apart, since it would cancel in rounding."""
        engine, scale, rho = self._measured.engine, self._measured.normal.scale, self._rho
        start = mix(*v)
        rows = np.empty((2, engine.shape[0]), start.dtype)
        engine.forward(np.vstack([self._b, start]), rows, self._work)
        misses = (
            np.divide(rows[0], energies, out=np.zeros_like(rows[0]), where=energies > 0) - rows[1]
        )
        misses *= (scale / (energies + rho)).astype(start.real.dtype)
        mix((1, start), (scale, engine.backward(misses[None], self._z, self._work)), out=self._z)

    def take(self, v: _Terms, rho: float, effort: Effort | None, work: Workspace) -> None:
        measured, z, self._work = self._measured, self._z, work
        changed, self._rho = rho != self._rho, rho
        if self._spread is None and (energies := measured.row_energies) is not None:
            self._by_rows(energies, v)
            return
        if changed:
            shift = rho if measured.exact else _PRECONDITIONER_SHIFT_FACTOR * rho
            self._inverse = measured.near.inverse(shift)
        terms = [(rho * factor, self._trusted(row)) for factor, row in v]
        if measured.exact:
            self._inverse.apply(mix_shared((1, self._b), *terms, work=work, out=z), z, work)
            return
        if self._solver is None:
            mix(*v, out=z)
            # A strong reference would make a cycle, which keeps every array until it is collected.
            step = weakref.proxy(self)
            self._solver = ConjugateGradients(
                lambda x: measured.normal.apply(x, step._work),
                self._b,
                lambda x, out, factor: shifted(step._rho)(step._trusted(x), out, factor),
            )
        self._solver.solve(z, mix(*terms), self._precondition, effort or measured.effort, work)


class Projection:
    """z = argmin ‖Az − y‖² + rho ‖z − v‖², for one signal and a run of v that change slowly.

    Given a `spread`, each pixel of z − v is divided by it. Frames with rows of their own are solved
    for one by one, each in cache and with its own preconditioner.
    """

    def __init__(
        self, measured: Measurements, y: Array, rho: float, spread: Array | None = None
    ) -> None:
        self.measured, self.rho, system = measured, rho, measured.system
        self.b = system.backward(measured.of(y), np.empty((1, system.shape[1]), y.dtype))
        self._z, parts = np.empty_like(self.b), measured.frames or [measured]
        self._spans = spans(part.engine.shape[1] for part in parts)
        self._steps = [
            _Step(part, self.b[:, at], self._z[:, at], None if spread is None else spread[at])
            for part, at in zip(parts, self._spans, strict=True)
        ]

    def forget(self) -> None:
        """Start from the next v, which is unlike the last."""
        for step in self._steps:
            step.forget()

    def __call__(self, *v: tuple[float, Array], effort: Effort | None = None) -> Array:
        """v is a sum of rows times factors. The result is valid until the next call."""
        measured = self.measured

        def one(i: int, work: Workspace) -> None:
            terms = [(factor, row[:, self._spans[i]]) for factor, row in v]
            self._steps[i].take(terms, self.rho, effort, work)

        share_out(one, len(self._steps), measured.system.work, is_worth_threads(measured.engine))
        return self._z
