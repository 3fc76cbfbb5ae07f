"""Denoising, where nothing can be held out, and the noise sets the threshold."""

import math

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array, real_view
from csrec.solvers._images import estimates
from csrec.solvers._images.annealing import MIN_RELATIVE_THRESHOLD
from csrec.solvers._images.groups import THRESHOLD_OVER_NOISE, Style
from csrec.solvers._images.job import Job, Outcome, Run

# The answer is the mean of this many passes of the prior, each on another grid of patches, as in
# cycle spinning. Each further pass costs as much and gains less.
_AVERAGED_PASSES = 4
# These few passes make the answer, so each takes every patch. They do not diffuse.
_DENOISING_STYLE = Style(quick=False, diffusion_steps=0)
# Stein's unbiased risk estimate (SURE) perturbs the image by this share of the noise's standard
# deviation. The response must be nearly linear, yet stand out from the differences between passes.
_SURE_PERTURBATION = 0.2


def denoise(job: Job) -> Run[Outcome]:
    gain, parts = job.everything.normal.multiple_of_identity, 1 + (job.y.dtype.kind == "c")
    noisy = job.system.backward(job.y, np.empty((1, job.system.shape[1]), job.y.dtype)) / gain
    if job.noise is None:
        sigma = estimates.noise_level(noisy, job.picture)
    else:
        sigma = math.sqrt(job.noise / gain / parts)
    if sigma <= MIN_RELATIVE_THRESHOLD * np.abs(noisy).max():
        yield job.allowed(noisy)
        return Outcome(noisy, 0.0)
    total = np.zeros_like(noisy)
    for done in range(1, _AVERAGED_PASSES + 1):
        total += job.clean(noisy, THRESHOLD_OVER_NOISE * sigma, _DENOISING_STYLE)
        yield total / done
    x = total / _AVERAGED_PASSES
    return Outcome(x, _steins_estimate(job, noisy, x, sigma))


def _steins_estimate(job: Job, noisy: Array, x: Array, sigma: float) -> float:
    """Estimate the relative error of x by SURE, from how x follows a small random change."""
    noised = estimates.nonzero(real_view(noisy))
    count, size = int(np.count_nonzero(noised)), _SURE_PERTURBATION * sigma
    nudge = estimates.signs(x.size, x.dtype, np.random.default_rng(0))
    real_view(nudge)[...] *= noised
    first, second = (
        job.clean(noisy + size * nudge, THRESHOLD_OVER_NOISE * sigma, _DENOISING_STYLE)
        for _ in range(2)
    )
    followed = float(row_norms.inner(nudge, (first + second) / 2 - x)[0]) / size
    error = float(row_norms.norms(noisy - x)[0]) ** 2 + sigma**2 * (2 * followed - count)
    error = max(error, sigma**2 * max(followed, 1) / 2)
    return min(math.sqrt(error) / max(float(row_norms.norms(x)[0]), 1e-300), 1)
