"""Images that a simpler prior describes exactly: a few pixels, or a few flat regions."""

import math
from typing import Any, NamedTuple

import numpy as np

from csrec._runtime.progress import trying
from csrec._types import Array
from csrec.operators._algebra.composites import Product
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis.problems import total_variation
from csrec.solvers._auto.recover import recover
from csrec.solvers._images.annealing import Job, Outcome
from csrec.solvers._images.consistency import Measurements

# Few pixels are worth a try if this share of the energy lies in so many for each measurement.
_BRIGHT_PIXELS = 0.6, 0.1
# The same for flat regions, and the energy of the gradient.
_SHARP_EDGES = 0.97, 0.33
# Both are if the held-out samples were missed by this share of their norm.
_LOST = 0.9
# lam starts at this multiple of the patches' strength, and falls by this factor so many times.
_FIRST_LAM, _LAM_STEP, _MOST_LAMS = 2.0, 0.3, 12
# It goes on while each step leaves this share of the held-out error, or the second while it is
# behind the patches.
_CLEARLY, _CATCHING_UP = 0.97, 0.8
# Total variation's tolerance and most steps, in a trial and at the end.
_TRIAL, _FINAL = (1e-2, 60), (1e-3, 300)


class _Rival(NamedTuple):
    missed: float
    lam: float | None = None
    x: Array | None = None


def _is_concentrated(sizes: Array, m: int, share: float, for_each: float) -> bool:
    few = max(int(for_each * min(m, sizes.size / 2)), 1)
    ordered = np.partition(sizes**2, -few)
    return bool(ordered[-few:].sum() >= share * ordered.sum())


class Rivals:
    """Each is fitted to the rows that the patches were, and judged on those that were held out."""

    def __init__(self, job: Job, outcome: Outcome) -> None:
        assert outcome.split is not None
        self.job, self.outcome, shape = job, outcome, job.picture.shape
        self.kept, self.held = (Measurements(job.system, rows, shape) for rows in outcome.split)
        self._options: dict[str, Any] = {"nonneg": job.nonneg, "workers": job.system.threads}

    def _problem(self, measured: Measurements) -> tuple[Engine, Array]:
        scale = DiagonalEngine(float(self.job.system.scale[0]), measured.engine.shape[0])
        return Product(scale, measured.engine), measured.of(self.job.y)[0]

    def _missed(self, x: Array) -> float:
        x = x[None].astype(self.job.y.dtype)
        return float(self.held.system.residual(self.held.of(self.job.y), x).norm[0])

    def _pixels(self, measured: Measurements) -> Array:
        noise = self.job.noise and math.sqrt(self.job.noise * measured.engine.shape[0])
        return recover(*self._problem(measured), noise=noise, **self._options).x

    def _regions(
        self, measured: Measurements, lam: float, x0: Array, limits: tuple[float, int]
    ) -> Array:
        picture, (A, y), (rtol, steps) = self.job.picture, self._problem(measured), limits
        options: dict[str, Any] = self._options | {"shape": picture.shape, "axes": picture.axes}
        return total_variation(A, y, lam, rtol=rtol, max_iter=steps, x0=x0, **options).x

    def _best_regions(self) -> _Rival:
        x, best, lam = self.outcome.x[0], _Rival(math.inf), _FIRST_LAM * self.outcome.strength
        for _ in range(_MOST_LAMS):
            x = self._regions(self.kept, lam, x, _TRIAL)
            missed, before = self._missed(x), best.missed
            best, lam = (_Rival(missed, lam, x) if missed < before else best), lam * _LAM_STEP
            if missed > (_CLEARLY if missed < self.outcome.missed else _CATCHING_UP) * before:
                break
        return best

    def best(self) -> Outcome:
        job, outcome, (m, n) = self.job, self.outcome, self.job.system.shape
        gradient = GradientEngine(job.picture.shape, job.picture.axes, False)
        steps = gradient.forward(
            outcome.x, np.empty((1, gradient.shape[0]), outcome.x.dtype), job.system.work
        )
        lost = outcome.missed >= _LOST * np.linalg.norm(self.held.of(job.y))
        rivals = [_Rival(outcome.missed)]
        with trying():
            if lost or _is_concentrated(np.abs(outcome.x[0]), m, *_BRIGHT_PIXELS):
                x = self._pixels(self.kept)
                rivals.append(_Rival(self._missed(x), None, x))
            if lost or _is_concentrated(np.abs(steps).reshape(-1, n).sum(axis=0), m, *_SHARP_EDGES):
                rivals.append(self._best_regions())
            winner = min(rivals, key=lambda rival: rival.missed)
            if winner.x is None:
                return outcome
            if winner.lam is None:
                x = self._pixels(job.everything)
            else:
                x = self._regions(job.everything, winner.lam, winner.x, _FINAL)
        estimate = outcome.estimate * winner.missed / outcome.missed
        return Outcome(x[None].astype(job.y.dtype), estimate)
