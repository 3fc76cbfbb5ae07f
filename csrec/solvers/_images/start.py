"""The first image, and the schedule that suits it.

Patches act only on fine detail. Where the measurements leave coarse features open, as a hole or a
random pattern does, total variation finds those first.
"""

from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._images import consistency
from csrec.solvers._images.consistency import Projection
from csrec.solvers._images.job import Job

# Frequencies up to this many cycles a pixel are coarse, and so are the lowest few along each axis.
_COARSE, _LOWEST = 0.03, 2.5
# They are open if the first share of them have under the second share of the usual gain.
_MANY, _FAINT = 0.12, 0.1
# Total variation's lam, over rho times the peak; its tolerance; and its most steps.
_LAM, _RTOL, _MOST_STEPS = 0.1, 1e-2, 120


class Schedule(NamedTuple):
    """The first threshold over the first image's peak, and its fall in a step."""

    first: float
    fall: float


_FROM_DATA, _FROM_VARIATION = Schedule(0.5, 0.87), Schedule(1, 0.95)


class Start(NamedTuple):
    x: Array
    schedule: Schedule


def _measures_coarse_features(job: Job) -> bool:
    near = job.everything.engine.nearest_multiplier()
    if near is None or near.grid is None:
        return False
    along = (np.fft.fftfreq(size) / max(_COARSE, _LOWEST / size) for size in near.grid)
    coarse = np.ix_(*(np.abs(each) <= 1 for each in along))
    gains = near.gains.reshape(near.grid)[coarse] * job.everything.normal.scale**2
    return bool(np.mean(gains < _FAINT * job.everything.usual_gain) < _MANY)


def start(job: Job, projection: Projection) -> Start:
    x = projection((0, projection.b), effort=consistency.FIRST).copy()
    if not x.any() or _measures_coarse_features(job):
        return Start(x, _FROM_DATA)
    projection.forget()
    lam = _LAM * projection.rho * float(np.abs(x).max())
    options = {"lam": lam, "rtol": _RTOL, "max_iter": _MOST_STEPS}
    return Start(job.by_variation(projection.measured, **options), _FROM_VARIATION)
