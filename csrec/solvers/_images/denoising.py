"""Denoising, where nothing can be held out, and the noise sets the threshold."""

import math

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array, real_view
from csrec.solvers._images import estimates
from csrec.solvers._images.annealing import LEAST_THRESHOLD
from csrec.solvers._images.groups import Style
from csrec.solvers._images.job import Job, Outcome, Run
from csrec.solvers._images.prior import THRESHOLD_OVER_NOISE

# The answer is the mean of this many passes.
_PASSES = 4
_STYLE = Style(quick=False, diffusion_steps=0)
# Its error is estimated by a change of this share of the noise.
_NUDGE = 0.2


def denoise(job: Job) -> Run[Outcome]:
    gain, parts = job.everything.normal.multiple_of_identity, 1 + (job.y.dtype.kind == "c")
    noisy = job.system.backward(job.y, np.empty((1, job.system.shape[1]), job.y.dtype)) / gain
    if job.noise is None:
        sigma = estimates.noise_level(noisy, job.picture)
    else:
        sigma = math.sqrt(job.noise / gain / parts)
    if sigma <= LEAST_THRESHOLD * np.abs(noisy).max():
        yield job.allowed(noisy)
        return Outcome(noisy, 0.0)
    total = np.zeros_like(noisy)
    for done in range(1, _PASSES + 1):
        total += job.clean(noisy, THRESHOLD_OVER_NOISE * sigma, _STYLE)
        yield total / done
    x = total / _PASSES
    return Outcome(x, _steins_estimate(job, noisy, x, sigma))


def _steins_estimate(job: Job, noisy: Array, x: Array, sigma: float) -> float:
    """Of the relative error after denoising, from how x follows a small random change."""
    noised = estimates.nonzero(real_view(noisy))
    count, size = int(np.count_nonzero(noised)), _NUDGE * sigma
    nudge = estimates.signs(x.size, x.dtype, np.random.default_rng(0))
    real_view(nudge)[...] *= noised
    first, second = (
        job.clean(noisy + size * nudge, THRESHOLD_OVER_NOISE * sigma, _STYLE) for _ in range(2)
    )
    followed = float(row_norms.inner(nudge, (first + second) / 2 - x)[0]) / size
    error = float(row_norms.norms(noisy - x)[0]) ** 2 + sigma**2 * (2 * followed - count)
    error = max(error, sigma**2 * max(followed, 1) / 2)
    return min(math.sqrt(error) / max(float(row_norms.norms(x)[0]), 1e-300), 1)
