"""Images that a simpler prior describes exactly: a few pixels, or a few flat regions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._auto.recover import recover
from csrec.solvers._convex.lasso import lasso
from csrec.solvers._images.annealing import Found
from csrec.solvers._images.job import Job, Outcome

# The test for a sparse image sets aside its brightest pixels, this many times min(m, n / 2). The
# measurements could not determine many more.
_BRIGHT_PIXELS_PER_MEASUREMENT = 0.5
# The image looks sparse if the other pixels' share of its norm is at most this many times its
# estimated relative error, so that they may be nothing but error.
_SPARSE_REMAINDER_OVER_ERROR = 1.5
# The test for flat regions sets aside the steepest pixels, this many times min(m, n / 4). That is
# about as many edges as total variation could recover.
_EDGE_PIXELS_PER_MEASUREMENT = 0.33
# The image looks flat if the other pixels hold at most this share of the gradient's norm. A higher
# share would spend trials of total variation on photographs.
_FLAT_MAX_REMAINDER = 0.17
# From this estimate of the relative error both rivals are tried, since so poor an image does not
# show which would suit.
_TRY_ALL_FROM_ERROR = 0.4
# Total variation is not tried if the lasso has at most this share of the risk of the patches, which
# already shows that the image is sparse.
_DECISIVE_RISK_RATIO = 0.1
# The lasso's first lam is this share of ‖A^H y‖∞, the least that gives x = 0. Starting high keeps
# the first trials sparse and quick.
_FIRST_LASSO_LAM_RATIO = 0.1
# Each trial multiplies a rival's lam by this. A finer path would come nearer to the best lam, but
# would take more solves.
_LAM_FACTOR = 0.35
# A rival gets at most this many trials, over which lam falls by about five orders of magnitude.
_MAX_TRIALS = 12
# One risk is clearly lower than another if it is under this share of it; a smaller difference may
# be chance. A rival that leads the patches goes on while each trial is a clear gain.
_CLEAR_GAIN_RATIO = 0.97
# A rival that is behind the patches goes on only while each trial cuts its risk to this share,
# since at a slower pace it is unlikely to catch up.
_CATCH_UP_GAIN_RATIO = 0.8


class _Rival(NamedTuple):
    risk: float
    lam: float
    x: Array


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
    dim = _remainder(np.abs(x[0]), _BRIGHT_PIXELS_PER_MEASUREMENT * min(m, n / 2))
    gentle = _remainder(slopes, _EDGE_PIXELS_PER_MEASUREMENT * min(m, n / 4))
    return Appearance(
        dim <= _SPARSE_REMAINDER_OVER_ERROR * found.estimate, gentle <= _FLAT_MAX_REMAINDER
    )


def _descend(job: Job, found: Found, solve: Callable[..., Array], lam: float) -> _Rival:
    """The best of some trials on the kept rows, with lam falling."""
    assert found.split is not None
    best = _Rival(math.inf, lam, x := found.state.x)
    for _ in range(_MAX_TRIALS):
        x = solve(found.split.kept, lam=lam, x0=x, rtol=1e-2, max_iter=60)
        risk, before = found.split.risk(job.y, x, job.system.work), best.risk
        best, lam = (_Rival(risk, lam, x) if risk < before else best), lam * _LAM_FACTOR
        if (
            found.estimate < _TRY_ALL_FROM_ERROR
            and _CLEAR_GAIN_RATIO * risk < found.risk < risk / _CLEAR_GAIN_RATIO
        ):
            break  # both priors are down to the noise
        if risk > (_CLEAR_GAIN_RATIO if risk < found.risk else _CATCH_UP_GAIN_RATIO) * before:
            break
    return best


def winner(job: Job, found: Found, look: Appearance) -> Outcome | None:
    """The image of a simpler prior, if it has less risk than the patches.

    `recover` can take very long on a photograph, so the lasso stands in for it in the trials.
    """
    lost, nothing = found.estimate >= _TRY_ALL_FROM_ERROR, _Rival(math.inf, 0, found.state.x)
    pixels = regions = nothing
    if lost or look.sparse:
        largest = float(np.abs(job.system.backward(job.y, np.empty_like(nothing.x))).max())
        pixels = _descend(
            job, found, functools.partial(job.by, lasso), _FIRST_LASSO_LAM_RATIO * largest
        )
    if (lost or look.flat) and pixels.risk > _DECISIVE_RISK_RATIO * found.risk:
        regions = _descend(job, found, job.by_variation, found.strength)
    if pixels.risk < _CLEAR_GAIN_RATIO * min(regions.risk, found.risk):
        noise = job.noise and math.sqrt(job.noise * job.y.size)
        x, risk = job.by(recover, job.everything, noise=noise), pixels.risk
    elif (risk := regions.risk) < found.risk:
        x = job.by_variation(job.everything, lam=regions.lam, x0=regions.x, rtol=3e-3, max_iter=300)
    else:
        return None
    return Outcome(x, found.estimate * risk / found.risk)
