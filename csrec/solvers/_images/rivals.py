"""Images that a simpler prior describes exactly: a few pixels, or a few flat regions."""

import math
from typing import NamedTuple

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

# A prior is worth a try if this share of the energy lies in a third as many entries as there are
# measurements, or in this share of all entries if that is fewer.
_CONCENTRATED, _FEW = 0.97, 0.15
# Both are if the held-out samples were missed by this share of their norm, or if there are at
# most this many pixels.
_LOST, _SMALL = 0.9, 1024
# lam starts at this multiple of the patches' strength, and falls by this factor, at most this often.
_FIRST_LAM, _LAM_STEP, _MOST_LAMS = 2.0, 0.3, 12
# The path is left at once if it begins this many times worse than the patches.
_HOPELESS = 1.4
# A rival must miss at most this share of what the patches did.
_CLEARLY = 0.95


class _Rival(NamedTuple):
    missed: float
    lam: float | None = None
    x: Array | None = None


def _is_concentrated(sizes: Array, measurements: int) -> bool:
    few = max(min(measurements // 3, int(_FEW * sizes.size)), 1)
    ordered = np.partition(sizes**2, -few)
    return bool(ordered[-few:].sum() >= _CONCENTRATED * ordered.sum())


class Rivals:
    """Each is fitted to the rows that the patches were, and judged on those that were held out."""

    def __init__(self, job: Job, outcome: Outcome) -> None:
        assert outcome.split is not None
        self.job, self.outcome, shape = job, outcome, job.picture.shape
        self.kept, self.held = (Measurements(job.system, rows, shape) for rows in outcome.split)
        self._options = {"nonneg": job.nonneg, "workers": job.system.threads}

    def _problem(self, measured: Measurements) -> tuple[Engine, Array]:
        scale = DiagonalEngine(float(self.job.system.scale[0]), measured.engine.shape[0])
        return Product(scale, measured.engine), measured.of(self.job.y)[0]

    def _missed(self, x: Array) -> float:
        x = x[None].astype(self.job.y.dtype)
        return float(self.held.system.residual(self.held.of(self.job.y), x).norm[0])

    def _pixels(self, measured: Measurements) -> Array:
        noise = self.job.noise and math.sqrt(self.job.noise * measured.engine.shape[0])
        return recover(*self._problem(measured), noise=noise, **self._options).x

    def _regions(self, measured: Measurements, lam: float, x0: Array, rtol: float) -> Array:
        picture = self.job.picture
        options = {"shape": picture.shape, "axes": picture.axes, "x0": x0, "max_iter": 1000}
        return total_variation(
            *self._problem(measured), lam, rtol=rtol, **options, **self._options
        ).x

    def _best_regions(self, lost: bool) -> _Rival:
        x, best = self.outcome.x[0], _Rival(math.inf)
        lam = _FIRST_LAM * self.outcome.strength
        for _ in range(_MOST_LAMS):
            x = self._regions(self.kept, lam, x, 1e-2)
            if (missed := self._missed(x)) > _CLEARLY * best.missed:
                break
            best, lam = _Rival(missed, lam, x), lam * _LAM_STEP
            if missed > _HOPELESS * self.outcome.missed and not lost:
                break
        return best

    def best(self) -> Outcome:
        job, outcome, (m, n) = self.job, self.outcome, self.job.system.shape
        gradient = GradientEngine(job.picture.shape, job.picture.axes, False)
        steps = gradient.forward(
            outcome.x, np.empty((1, gradient.shape[0]), outcome.x.dtype), job.system.work
        )
        lost = n <= _SMALL or outcome.missed >= _LOST * np.linalg.norm(self.held.of(job.y))
        rivals = [_Rival(_CLEARLY * outcome.missed)]
        with trying():
            if lost or _is_concentrated(np.abs(outcome.x[0]), m):
                x = self._pixels(self.kept)
                rivals.append(_Rival(self._missed(x), None, x))
            if lost or _is_concentrated(np.abs(steps).reshape(-1, n).sum(axis=0), m):
                rivals.append(self._best_regions(lost))
            winner = min(rivals, key=lambda rival: rival.missed)
            if winner.x is None:
                return outcome
            if winner.lam is None:
                x = self._pixels(job.everything)
            else:
                x = self._regions(job.everything, winner.lam, winner.x, 1e-3)
        estimate = outcome.estimate * winner.missed / outcome.missed
        return Outcome(x[None].astype(job.y.dtype), estimate)
