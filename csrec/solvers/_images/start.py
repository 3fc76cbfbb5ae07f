"""The first image, and the schedule that suits it.

Patches act only on fine detail. Where the measurements leave coarse features open, those are found
first: by interpolation between measured pixels, and otherwise by total variation.
"""

import math
from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._analysis.conjugate import ConjugateGradients, Effort, shifted
from csrec.solvers._images.groups import Style
from csrec.solvers._images.interpolation import smoothest
from csrec.solvers._images.job import Job
from csrec.solvers._images.projection import FIRST_IMAGE_EFFORT, Projection

# A frequency counts as unmeasured if its gain in A^H A is under this share of the usual gain, where
# the linear step follows the prior more than the data.
_UNMEASURED_GAIN_RATIO = 0.1
# A pixel counts as unseen if its gain for a constant image is under this share of the largest.
_UNSEEN_GAIN_RATIO = 0.01
# Total variation gives the first image if at least this share of the coarse frequencies is
# unmeasured. Fewer gaps are not worth the time that it takes.
_MAX_UNMEASURED_SHARE = 0.12
# Total variation's lam is then this × rho × the peak of the linear estimate. A larger one fills
# gaps sooner and flattens more detail. bench/tune_images.py compares it with its neighbours.
_RELATIVE_TV_LAM = 0.1
# Among rows of uneven weight, or between the lines of coils, the coarse features are first found
# with this share of rho.
_COARSE_RHO_RATIO = 0.003
# They are solved for closely, since coils barely tell some of them apart.
_COARSE_EFFORT = Effort(0.0005, 32)
# They are what a bell of this many pixels leaves.
_COARSE_PIXELS = 1.5


class Schedule(NamedTuple):
    # The first threshold over the first image's peak, and the factor on it at each step.
    first: float
    fall: float
    # Steps take these in turn.
    styles: tuple[Style, ...]
    # The final steps whose mean is the answer. The less the data pin down, the more they differ,
    # and the more their mean gains.
    averaged: int
    # Their threshold is at least this many times the error of a pixel, so that they differ enough.
    ranging: float = 0.0
    # The size of their guided groups. Twice as many patches gain about 0.1 dB where much is open.
    last_group: int = 16


# Small guided groups are enough to find the threshold.
_GUIDED = Style(group=16, diffusion_steps=2)
# Where much is left open, a guide alone would keep its own mistakes, so some steps have none.
_MIXED = (_GUIDED, _GUIDED, Style(group=8, diffusion_steps=3))
# If the data give the coarse features, only fine detail is missing, and the threshold can fall
# quickly. bench/tune_images.py compares this schedule and the next with their neighbours.
_LINEAR_START_SCHEDULE = Schedule(0.8, 0.87, (_GUIDED,), 3)
# After total variation it starts higher and falls more slowly, since the patches have more to mend.
_TV_START_SCHEDULE = Schedule(1, 0.95, _MIXED, 21, ranging=2.5, last_group=32)
# An interpolation has its coarse features right, and its errors lie along the edges.
_INTERPOLATED_START_SCHEDULE = Schedule(0.4, 0.94, _MIXED, 9)
# A series starts from its average over time, and its motion comes in as the threshold falls.
_SERIES_SCHEDULE = Schedule(0.6, 0.9, (_GUIDED,), 3)
# That takes longer if the rows do little more than give that average, as those of a snapshot do.
_OPEN_SERIES_SCHEDULE = Schedule(1, 0.95, (Style(16, 0), Style(8, 0)), 6, ranging=2.5)
# They do more if there are over this many for each pixel of a frame.
_MIN_ROWS_PER_PIXEL = 2
# The average is found with this share of rho, since all the frames bear on it.
_STILL_RHO_RATIO = 0.02
# It need not be close, since each frame is then fitted to its own rows.
_STILL_EFFORT = Effort(0.02, 5)


class Start(NamedTuple):
    x: Array
    schedule: Schedule


def _measures_coarse_features(job: Job) -> bool:
    everything = job.everything
    if (gains := everything.coarse_gains) is None:
        return False
    # A multiplier from probing averages over frequencies, so a gap shows only as a low gain.
    ratio = _UNMEASURED_GAIN_RATIO if everything.engine.nearest_multiplier() else 1
    unmeasured = gains < ratio * everything.usual_gain
    return bool(np.mean(unmeasured) < _MAX_UNMEASURED_SHARE)


def _coarse_guess(job: Job, projection: Projection) -> Array:
    """A coarse feature is strong, and so even a noisy row, whose weight is low, shows it well."""
    from scipy.ndimage import gaussian_filter

    loose = Projection(projection.measured, job.y, _COARSE_RHO_RATIO * projection.rho)
    x = loose(
        (1, np.zeros_like(loose.b)),
        effort=_COARSE_EFFORT if job.unfolds_coarse_features else FIRST_IMAGE_EFFORT,
    )
    smooth = gaussian_filter(x.reshape(job.picture.shape), _COARSE_PIXELS, axes=job.picture.axes)
    return np.asarray(smooth.reshape(x.shape))


def _guess(job: Job, projection: Projection) -> Array:
    """What the first image is drawn to where the rows say little.

    If a blur loses the rim, zeros there would ring far into the image, so each pixel gets the mean
    of the measurements that see it.
    """
    system, measured, b = projection.measured.system, projection.measured, projection.b
    if not job.everything.loses_rim:
        is_coarse = (measured.is_uneven and job.is_spectrum) or job.unfolds_coarse_features
        return _coarse_guess(job, projection) if is_coarse else np.zeros_like(b)
    gains = system.backward(measured.of(job.flat), np.empty_like(b)).real
    if not (seen := gains > _UNSEEN_GAIN_RATIO * np.abs(gains).max()).any():
        return np.zeros_like(b)
    means, seen = (each.reshape(job.picture.shape) for each in (b / np.where(seen, gains, 1), seen))
    filled = smoothest(means, seen, job.picture.axes, 1, system.work)
    return filled.astype(b.dtype).reshape(b.shape)


def _still(job: Job, projection: Projection) -> Array:
    """The series that does not change and best fits the rows."""
    picture, measured, work = job.picture, projection.measured, job.system.work

    def averaged(x: Array) -> Array:
        frames = picture.stacked(x)
        frames[...] = frames.mean(axis=1, keepdims=True)
        return x

    shift = _STILL_RHO_RATIO * projection.rho
    inverse, x = measured.near.inverse(projection.rho), np.zeros_like(projection.b)
    solver = ConjugateGradients(
        lambda x: averaged(measured.normal.apply(x, work)),
        averaged(projection.b.copy()),
        shifted(shift),
    )
    solver.solve(
        x,
        x.copy(),
        lambda r: averaged(inverse.apply(r, np.empty_like(r), work)),
        _STILL_EFFORT,
        work,
    )
    return x


def start(job: Job, projection: Projection) -> Start:
    measured = projection.measured
    if measured.picks:
        x = next(job.interpolations(measured.readings(job.y), measured, 1))
        return Start(x, _INTERPOLATED_START_SCHEDULE)
    if job.picture.is_series:
        x = projection((1, _still(job, projection)), effort=FIRST_IMAGE_EFFORT).copy()
        rows, pixels = job.everything.engine.shape[0], math.prod(job.picture.grid)
        return Start(
            x, _SERIES_SCHEDULE if rows > _MIN_ROWS_PER_PIXEL * pixels else _OPEN_SERIES_SCHEDULE
        )
    x = projection((1, _guess(job, projection)), effort=FIRST_IMAGE_EFFORT).copy()
    if not x.any() or _measures_coarse_features(job):
        return Start(x, _LINEAR_START_SCHEDULE)
    projection.forget()
    lam = _RELATIVE_TV_LAM * projection.rho * float(np.abs(x).max())
    # A rough solve is enough, since the patches redo the fine detail.
    options = {"lam": lam, "rtol": 1e-2, "max_iter": 120}
    return Start(job.by_variation(measured, **options), _TV_START_SCHEDULE)
