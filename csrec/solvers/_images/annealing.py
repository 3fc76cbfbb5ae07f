"""Plug-and-play ADMM with a falling threshold, which stops when held-out samples stop gaining."""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from csrec._core import rows
from csrec._types import Array, real_view
from csrec.solvers._base.block import mix
from csrec.solvers._base.system import System
from csrec.solvers._images import consistency, estimates
from csrec.solvers._images.consistency import Measurements, Projection, Split
from csrec.solvers._images.prior import THRESHOLD_OVER_NOISE, Picture, Prior

# The weight of the prior's image in the linear step, over a usual eigenvalue of A^H A.
_RHO = 0.2
# The share of the dual variable that a step keeps.
_MEMORY = 0.85
# The first threshold over the first image's peak, and its fall in a step: where A^H y is a
# picture, and where it is not.
_SHARP, _SCRAMBLED = (0.5, 0.87), (2.5, 0.95)
# A^H y is no picture if its differences have this share of the energy of white noise's.
_LIKE_NOISE = 0.6
# The search ends once the threshold has fallen by the first factor with the held-out error above
# its least by the second, or by the third with no gain of that share, or at this share of the peak.
_WORSENING, _MARGIN, _FLAT, _LEAST_THRESHOLD = 1.4, 0.01, 2.5, 1e-5
# It does not end above this share of the peak, where the error can stall before it falls.
_MOST_THRESHOLD = 0.15
# Then come this many steps on all the measurements, of which the last few are averaged.
_LAST_STEPS, _AVERAGED = 5, 3
# Denoising averages this many passes.
_DENOISING_PASSES = 4
# Its error is estimated by a change of this share of the noise.
_NUDGE = 0.2


class Outcome(NamedTuple):
    x: Array
    estimate: float
    # The rows that were held out, and the norm of what the search missed of them.
    split: Split | None = None
    missed: float = 0.0
    # The threshold times rho, which is like the lam of a convex penalty.
    strength: float = 0.0


# Yields the current image after each step.
Run: TypeAlias = Generator[Array, None, Outcome]


class Job(NamedTuple):
    """One signal. `noise` is the energy of that in one measurement, if known."""

    system: System
    everything: Measurements
    picture: Picture
    prior: Prior
    y: Array
    noise: float | None
    nonneg: bool

    def clean(self, x: Array, threshold: float) -> Array:
        return self.allowed(self.prior(x, threshold, self.system.work))

    def allowed(self, x: Array) -> Array:
        return np.maximum(x, 0, out=x) if self.nonneg else x


def run(job: Job) -> Run:
    if job.everything.normal.multiple_of_identity:
        return _denoise(job)
    return _anneal(job)


def _denoise(job: Job) -> Run:
    gain, parts = job.everything.normal.multiple_of_identity, 1 + (job.y.dtype.kind == "c")
    noisy = job.system.backward(job.y, np.empty((1, job.system.shape[1]), job.y.dtype)) / gain
    if job.noise is None:
        sigma = estimates.noise_level(noisy, job.picture)
    else:
        sigma = math.sqrt(job.noise / gain / parts)
    if sigma <= _LEAST_THRESHOLD * np.abs(noisy).max():
        yield job.allowed(noisy)
        return Outcome(noisy, 0.0)
    total = np.zeros_like(noisy)
    for done in range(1, _DENOISING_PASSES + 1):
        total += job.clean(noisy, THRESHOLD_OVER_NOISE * sigma)
        yield total / done
    x = total / _DENOISING_PASSES
    return Outcome(x, _steins_estimate(job, noisy, x, sigma))


def _steins_estimate(job: Job, noisy: Array, x: Array, sigma: float) -> float:
    """Of the relative error after denoising, from how x follows a small random change."""
    count, size = real_view(x).size, _NUDGE * sigma
    signs = np.random.default_rng(0).choice([-1, 1], (1, count))
    nudge = signs.astype(x.real.dtype).view(x.dtype)
    first, second = (
        job.clean(noisy + size * nudge, THRESHOLD_OVER_NOISE * sigma) for _ in range(2)
    )
    followed = float(rows.inner(nudge, (first + second) / 2 - x)[0]) / size
    error = float(rows.norms(noisy - x)[0]) ** 2 + sigma**2 * (2 * followed - count)
    error = max(error, sigma**2 * max(followed, 1) / 2)
    return min(math.sqrt(error) / max(float(rows.norms(x)[0]), 1e-300), 1)


def _is_scrambled(x: Array, picture: Picture) -> bool:
    image = x.reshape(picture.shape) - x.mean()
    axes = [axis for axis in picture.axes if picture.shape[axis] > 1]
    steps = sum(float(np.sum(np.abs(np.diff(image, axis=axis)) ** 2)) for axis in axes)
    return steps > _LIKE_NOISE * 2 * len(axes) * float(np.sum(np.abs(image) ** 2))


class _State(NamedTuple):
    x: Array
    u: Array
    threshold: float


class _Gain(NamedTuple):
    missed: float
    threshold: float


def _step(job: Job, projection: Projection, state: _State, threshold: float) -> _State:
    z = projection(state.x - state.u)
    noisy = z + state.u
    x = job.clean(noisy, threshold)
    return _State(x, mix((_MEMORY, noisy), (-_MEMORY, x), out=noisy), threshold)


def _anneal(job: Job) -> Run:
    system, y = job.system, job.y
    split = consistency.split(system, y)
    kept = job.everything if split is None else Measurements(system, split.kept, job.picture.shape)
    held = kept if split is None else Measurements(system, split.held, job.picture.shape)
    rho = _RHO * job.everything.usual_gain
    projection = Projection(kept, y, rho)
    first = projection(np.zeros_like(projection.b), consistency.FIRST)
    if not (peak := float(np.abs(first).max())):
        return Outcome(first, 1.0)
    start, fall = _SCRAMBLED if _is_scrambled(first, job.picture) else _SHARP
    state = best = _State(first, np.zeros_like(first), start * peak / fall)
    least, gained, targets = math.inf, _Gain(math.inf, 0.0), held.of(y)
    while state.threshold > _LEAST_THRESHOLD * peak:
        state = _step(job, projection, state, fall * state.threshold)
        missed = float(held.system.residual(targets, state.x).norm[0])
        if missed < least:
            best, least = state, missed
        if missed < (1 - _MARGIN) * gained.missed:
            gained = _Gain(missed, state.threshold)
        yield state.x
        over = max(best.threshold / _WORSENING, gained.threshold / _FLAT) > state.threshold
        if over and state.threshold < _MOST_THRESHOLD * peak:
            break
    estimate = 1.0
    if split is not None:
        estimate = estimates.relative_error(job.picture, best.x, y, held, projection, job.noise)
    state, total, projection = best, np.zeros_like(first), Projection(job.everything, y, rho)
    for left in reversed(range(_LAST_STEPS)):
        state = _step(job, projection, state, best.threshold)
        total += state.x * (left < _AVERAGED)
        yield state.x
    return Outcome(job.allowed(total / _AVERAGED), estimate, split, least, rho * best.threshold)
