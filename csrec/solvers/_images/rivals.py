"""Images that a simpler prior describes exactly: a few pixels, or a few flat regions."""

import math
from typing import Any, NamedTuple

import numpy as np

from csrec._runtime.progress import trying
from csrec._types import Array
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis.problems import total_variation
from csrec.solvers._auto.recover import recover
from csrec.solvers._images.annealing import Found, Job, Outcome
from csrec.solvers._images.consistency import Measurements

# Few pixels are worth a try if all but the largest, of which there are the first number for each
# measurement, come to no more than the second times the error.
_BRIGHT_PIXELS, _WITHIN_ERROR = 0.5, 1.5
# Flat regions are if all but the steepest come to this share of the gradient's norm.
_STEEP_PIXELS, _NEARLY_FLAT = 0.33, 0.17
# Both are from this estimate of the relative error.
_LOST = 0.4
# Flat regions are not tried if few pixels have only this share of the risk of the patches.
_DECISIVE = 0.1
# lam starts at this multiple of the patches' strength, and falls by this factor so many times.
_FIRST_LAM, _LAM_STEP, _MOST_LAMS = 1.0, 0.35, 12
# It goes on while each step leaves this share of the risk, or the second while it is
# behind the patches.
_CLEARLY, _CATCHING_UP = 0.97, 0.8
# Total variation's tolerance and most steps, in a trial and at the end.
_TRIAL, _FINAL = (1e-2, 60), (3e-3, 300)


class _Rival(NamedTuple):
    risk: float
    lam: float | None = None
    x: Array | None = None


def _remainder(sizes: Array, few: float) -> float:
    """The share of the norm that lies outside the largest few."""
    ordered = np.partition(sizes**2, last := -max(int(few), 1))
    return math.sqrt(ordered[:last].sum() / (ordered.sum() or 1))


class Appearance(NamedTuple):
    """Whether an image looks like a few pixels, and whether like a few flat regions."""

    sparse: bool
    flat: bool


def appearance(job: Job, found: Found) -> Appearance:
    x, (m, n) = found.state.x, job.system.shape
    gradient = GradientEngine(job.picture.shape, job.picture.axes, False)
    steps = gradient.forward(x, np.empty((1, gradient.shape[0]), x.dtype), job.system.work)
    slopes = np.abs(steps).reshape(-1, n).sum(axis=0)
    dim = _remainder(np.abs(x[0]), _BRIGHT_PIXELS * min(m, n / 2))
    gentle = _remainder(slopes, _STEEP_PIXELS * min(m, n / 4))
    return Appearance(dim <= _WITHIN_ERROR * found.estimate, gentle <= _NEARLY_FLAT)


class Rivals:
    """Each is fitted to the rows that the patches were, and judged on those that were held out."""

    def __init__(self, job: Job, found: Found) -> None:
        assert found.split is not None
        self.job, self.found, self.split, self.kept = job, found, found.split, found.split.kept
        self._options: dict[str, Any] = {"nonneg": job.nonneg, "workers": job.system.threads}
        # Other solvers get the engine without the system's scale, so their x is ours times it.
        self._scale = job.everything.normal.scale

    def _ours(self, x: Array) -> Array:
        return (x[None] / self._scale).astype(self.job.y.dtype, copy=False)

    def _risk(self, x: Array) -> float:
        return self.split.risk(self.job.y, self._ours(x), self.job.system.work)

    def _pixels(self, measured: Measurements) -> Array:
        noise = self.job.noise and math.sqrt(self.job.noise * measured.engine.shape[0])
        return recover(measured.engine, measured.of(self.job.y)[0], noise=noise, **self._options).x

    def _regions(
        self, measured: Measurements, lam: float, x0: Array, limits: tuple[float, int]
    ) -> Array:
        picture, y, (rtol, steps) = self.job.picture, measured.of(self.job.y)[0], limits
        options: dict[str, Any] = self._options | {"shape": picture.shape, "axes": picture.axes}
        return total_variation(
            measured.engine, y, lam, rtol=rtol, max_iter=steps, x0=x0, **options
        ).x

    def _best_regions(self) -> _Rival:
        x, best = self.found.state.x[0] * self._scale, _Rival(math.inf)
        lam = _FIRST_LAM * self.found.strength / self._scale
        for _ in range(_MOST_LAMS):
            x = self._regions(self.kept, lam, x, _TRIAL)
            risk, before = self._risk(x), best.risk
            best, lam = (_Rival(risk, lam, x) if risk < before else best), lam * _LAM_STEP
            if _CLEARLY * risk < self.found.risk < risk / _CLEARLY:
                break  # both priors are down to the noise
            if risk > (_CLEARLY if risk < self.found.risk else _CATCHING_UP) * before:
                break
        return best

    def winner(self, look: Appearance) -> Outcome | None:
        """None if the patches are best."""
        job, found = self.job, self.found
        lost = found.estimate >= _LOST
        rivals = [_Rival(found.risk)]
        with trying():
            if lost or look.sparse:
                x = self._pixels(self.kept)
                rivals.append(_Rival(self._risk(x), None, x))
            if (lost or look.flat) and rivals[-1].risk > _DECISIVE * found.risk:
                rivals.append(self._best_regions())
            winner = min(rivals, key=lambda rival: rival.risk)
            if winner.x is None:
                return None
            if winner.lam is None:
                x = self._pixels(job.everything)
            else:
                x = self._regions(job.everything, winner.lam, winner.x, _FINAL)
        estimate = found.estimate * winner.risk / found.risk
        return Outcome(self._ours(x), estimate)
