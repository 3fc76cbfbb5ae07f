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
from csrec.solvers._images.job import Job

# The test for a sparse image sets aside its brightest pixels, this many times min(m, n / 2). The
# measurements could not determine many more.
_BRIGHT_PIXELS_PER_MEASUREMENT = 0.5
# The image looks sparse if the other pixels' share of its norm is at most this many times the share
# of the held-out measurements that it misses, so that they may be nothing but error.
_SPARSE_REMAINDER_OVER_ERROR = 1.5
# The test for flat regions sets aside the steepest pixels, this many times min(m, n / 4). That is
# about as many edges as total variation could recover.
_EDGE_PIXELS_PER_MEASUREMENT = 0.33
# The image looks flat if the other pixels hold at most this share of the gradient's norm. A higher
# share would spend trials of total variation on photographs.
_FLAT_MAX_REMAINDER = 0.17
# The image is taken to be sparse only if the lasso has at most this share of the risk of the
# patches. Behind a blur a few spikes predict as well as small beads do, and are far from them.
_DECISIVE_RISK_RATIO = 0.5
# The lasso is tried only if the fit takes more than this share out of its own residuals. Otherwise
# the held-out misses are mostly noise, which no prior could predict.
_MIN_LEVERAGE = 0.5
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


class Rival(NamedTuple):
    """Its image from the kept rows, and from them all."""

    before: Array
    x: Array


class _Trial(NamedTuple):
    risk: float
    lam: float
    x: Array


def _remainder(sizes: Array, few: float) -> float:
    """The share of the norm that lies outside the largest few."""
    ordered = np.partition(sizes**2, last := -max(int(few), 1))
    return math.sqrt(ordered[:last].sum() / (ordered.sum() or 1))


def looks_flat(job: Job, found: Found) -> bool:
    x, (m, n) = found.state.x, job.system.shape
    gradient = GradientEngine(job.picture.shape, job.picture.axes, False)
    steps = gradient.forward(x, np.empty((1, gradient.shape[0]), x.dtype), job.system.work)
    slopes = np.abs(steps).reshape(-1, n).sum(axis=0)
    return _remainder(slopes, _EDGE_PIXELS_PER_MEASUREMENT * min(m, n / 4)) <= _FLAT_MAX_REMAINDER


def _may_be_sparse(job: Job, found: Found) -> bool:
    """For a job with no offset. No prior can predict better than the noise allows."""
    assert found.split is not None
    x, (m, n), risk = found.state.x, job.system.shape, found.risk
    size = float(np.sqrt(np.mean(np.abs(found.split.held.of(job.y)) ** 2)))
    dim = _remainder(np.abs(x[0]), _BRIGHT_PIXELS_PER_MEASUREMENT * min(m, n / 2))
    return dim * size <= _SPARSE_REMAINDER_OVER_ERROR * risk.held and risk.leverage > _MIN_LEVERAGE


def _descend(job: Job, found: Found, solve: Callable[..., Array], lam: float) -> _Trial:
    """The best of some trials on the kept rows, with lam falling."""
    assert found.split is not None
    best, to_beat = _Trial(math.inf, lam, x := found.state.x), found.risk.value
    for _ in range(_MAX_TRIALS):
        x = solve(found.split.kept, lam=lam, x0=x, rtol=1e-2, max_iter=60)
        risk, before = found.split.risk(job.y, x, job.system.work).value, best.risk
        best, lam = (_Trial(risk, lam, x) if risk < before else best), lam * _LAM_FACTOR
        if risk > (_CLEAR_GAIN_RATIO if risk < to_beat else _CATCH_UP_GAIN_RATIO) * before:
            break
    return best


def _as_pixels(job: Job, found: Found) -> Rival | None:
    """`recover` can take very long on a photograph, so the lasso stands in for it in the trials."""
    own, state = job.without_offset(), found.state._replace(x=found.state.x + job.offset)
    if not _may_be_sparse(own, found := found._replace(state=state)):
        return None
    nonneg = own.bounds is not None and bool(np.min(own.bounds.low) >= 0)
    largest = float(np.abs(own.system.backward(own.y, np.empty_like(state.x))).max())
    solve = functools.partial(own.by, lasso, nonneg=nonneg)
    trial = _descend(own, found, solve, _FIRST_LASSO_LAM_RATIO * largest)
    if trial.risk > _DECISIVE_RISK_RATIO * found.risk.value:
        return None
    noise = job.noise and math.sqrt(job.noise * job.y.size)
    x = own.by(recover, own.everything, noise=noise, nonneg=nonneg)
    # `recover` sets aside what no sparse image explains, such as the mean of a background.
    if own.everything.misfit(own.y, x, job.system.work) > found.risk.held * math.sqrt(job.y.size):
        return None
    return Rival(trial.x - job.offset, x - job.offset)


def _as_regions(job: Job, found: Found) -> Rival | None:
    if not found.flattened:
        return None
    trial = _descend(job, found, job.by_variation, found.strength)
    if not trial.risk < found.risk.value:
        return None
    x = job.by_variation(job.everything, lam=trial.lam, x0=trial.x, rtol=3e-3, max_iter=300)
    return Rival(trial.x, x)


def winner(job: Job, found: Found) -> Rival | None:
    """The images of a simpler prior, if it has less risk than the patches."""
    return _as_pixels(job, found) or _as_regions(job, found)
