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

# Frequencies up to this are coarse. Their period is about four patches or more, so that patches
# cannot restore them.
_COARSE_CYCLES_PER_PIXEL = 0.03
# So are those up to this many cycles across the image, so that a small image has some too.
_COARSE_CYCLES_PER_IMAGE = 2.5
# A frequency counts as unmeasured if its gain in A^H A is under this share of the usual gain, where
# the linear step follows the prior more than the data.
_UNMEASURED_GAIN_RATIO = 0.1
# Total variation gives the first image if at least this share of the coarse frequencies is
# unmeasured. Fewer gaps are not worth the time that it takes.
_MAX_UNMEASURED_SHARE = 0.12
# Total variation's lam is then this × rho × the peak of the linear estimate. A larger one fills
# gaps sooner and flattens more detail. bench/tune_images.py compares it with its neighbours.
_RELATIVE_TV_LAM = 0.1


class Schedule(NamedTuple):
    """The first threshold over the first image's peak, and the factor on it at each step."""

    first: float
    fall: float


# If the data give the coarse features, only fine detail is missing, and the threshold can fall
# quickly. bench/tune_images.py compares this schedule and the next with their neighbours.
_LINEAR_START_SCHEDULE = Schedule(0.5, 0.87)
# After total variation it starts higher and falls more slowly, since the patches have more to mend.
_TV_START_SCHEDULE = Schedule(1, 0.95)


class Start(NamedTuple):
    x: Array
    schedule: Schedule


def _measures_coarse_features(job: Job) -> bool:
    near = job.everything.engine.nearest_multiplier()
    if near is None or near.grid is None:
        return False
    along = (
        np.fft.fftfreq(size) / max(_COARSE_CYCLES_PER_PIXEL, _COARSE_CYCLES_PER_IMAGE / size)
        for size in near.grid
    )
    coarse = np.ix_(*(np.abs(each) <= 1 for each in along))
    gains = near.gains.reshape(near.grid)[coarse] * job.everything.normal.scale**2
    return bool(
        np.mean(gains < _UNMEASURED_GAIN_RATIO * job.everything.usual_gain) < _MAX_UNMEASURED_SHARE
    )


def start(job: Job, projection: Projection) -> Start:
    x = projection((0, projection.b), effort=consistency.FIRST_IMAGE_EFFORT).copy()
    if not x.any() or _measures_coarse_features(job):
        return Start(x, _LINEAR_START_SCHEDULE)
    projection.forget()
    lam = _RELATIVE_TV_LAM * projection.rho * float(np.abs(x).max())
    # A rough solve is enough, since the patches redo the fine detail.
    options = {"lam": lam, "rtol": 1e-2, "max_iter": 120}
    return Start(job.by_variation(projection.measured, **options), _TV_START_SCHEDULE)
