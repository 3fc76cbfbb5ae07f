"""Sparse Bayesian learning of each column's power spectrum. Held-out samples show the noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import COMPLEX64, Array, DType, is_single
from csrec.solvers._spectra.posterior import Neighbours, Posterior, Schedule

# MacKay's update is blurred along each axis, with this weight on each neighbouring bin. That lets a
# line move to a bin that had died, and is small so that lines stay narrow.
_BIN_BLUR = 0.05
# Each updated variance is divided by this. Bins that hold only noise then die away, while those
# that the data determine recover at every step. A larger divisor would also lose weak lines.
_PRIOR_SHRINKAGE = 1.8
# A column's noise variance is at least this share of its own held-out error. Much of that error is
# signal not yet learned, so the share is small, and the noise falls as the fit improves.
_NOISE_OVER_OWN_ERROR = 0.1
# Unless the noise is given, it is also at least this share of the error of the quiet columns, which
# is nearly all noise.
_NOISE_OVER_QUIET_ERROR = 0.8
# The quiet columns are those at this quantile of the errors. It is low so that columns with strong
# lines do not raise it.
_QUIET_QUANTILE = 0.2
# In (single, double) precision the noise variance is at least this share of the column's energy, so
# that rounding leaves the covariance positive definite.
_NOISE_RTOL = (1e-5, 1e-13)
# In (single, double) precision this is added to that floor, so that the inverse stays in range for
# an empty column. The largest sample is near one.
_NOISE_ATOL = (1e-18, 1e-30)
# A search goes on in double precision once its relative held-out error is under this many times
# single precision's _NOISE_RTOL, before that floor starts to hold it back.
_DOUBLE_PRECISION_MARGIN = 50
# A search ends when a step leaves at least this share of the held-out error. Later steps would gain
# little, and each costs as much as the first.
_STALL_ERROR_RATIO = 0.85
# It takes at least this many steps, since the first ones may gain little while the noise settles.
_MIN_STEPS = 3
# It takes at most this many, which bounds the time on noiseless data, whose error keeps falling.
_MAX_STEPS = 40
# Then come this many solves on all the samples. With two, the prior is updated once from the
# samples that were held out.
_FINAL_STEPS = 2
# Samples are judged after this many solves without them, so that the prior partly forgets them. In
# bench/evidence_spectra.py, one gives estimates that are a little low, and three a little high.
_FORGETTING_STEPS = 2


class Task(NamedTuple):
    """Each array has a row for each column, in units of about the largest sample."""

    schedule: Schedule
    y: Array
    # The signal's expected size at each time.
    envelope: Array
    # The factor by which each sample of y was whitened; zero where that is missing.
    weights: Array
    # Masks of the samples that are held out, for each of some trials.
    held: Array
    neighbours: Neighbours
    # The energy of the noise in a sample, if known, and that of any columns that were left out.
    noise: float | None
    left_out: Array

    @property
    def gains(self) -> Array:
        return np.asarray(self.weights * self.envelope[self.schedule.samples])

    @property
    def energy(self) -> Array:
        counts = np.maximum(np.count_nonzero(self.weights, axis=1), 1)
        return np.asarray(np.square(np.abs(self.y), dtype=float).sum(axis=1) / counts)


class Learned(NamedTuple):
    prior: Array
    # For each column, the mean energy of the error in a held-out sample.
    error: Array
    # What each trial predicts at each sample.
    predicted: Array
    # The first trial's whole signals.
    signals: Array


def _by_precision(pair: tuple[float, float], dtype: DType) -> float:
    return pair[not is_single(dtype)]


def _noise(task: Task, error: Array, energy: Array, dtype: DType) -> Array:
    floor = task.noise
    if floor is None:
        floor = _NOISE_OVER_QUIET_ERROR * float(
            np.quantile(np.r_[error, task.left_out], _QUIET_QUANTILE)
        )
    rounding = _by_precision(_NOISE_RTOL, dtype) * energy + _by_precision(_NOISE_ATOL, dtype)
    return np.asarray(np.maximum(np.maximum(_NOISE_OVER_OWN_ERROR * error, floor), rounding))


def _update(posterior: Posterior, neighbours: Neighbours, noise: Array) -> None:
    # The least prior keeps a bin alive, and clear of denormal numbers.
    posterior.update(
        neighbours, _BIN_BLUR, 1 / _PRIOR_SHRINKAGE, 1e-4 / posterior.schedule.bins * noise
    )


def first_prior(posterior: Posterior, neighbours: Neighbours) -> None:
    """The shared periodogram, with the energy of the samples."""
    posterior.survey()
    weight = np.square(posterior.gains).sum(axis=1).mean() or 1
    posterior.update(
        neighbours, _BIN_BLUR, 1 / (weight * posterior.schedule.bins), np.zeros(len(posterior.y))
    )


def search(task: Task, work: Workspace, advance: Callable[[int], None]) -> Learned:
    """Each trial is a copy of the columns, without its own held-out samples."""
    (trials, count, m), held, all_gains = (
        task.held.shape,
        task.held & (task.weights > 0),
        task.gains,
    )
    y, gains = np.tile(task.y, (trials, 1)), (all_gains * ~held).reshape(-1, m)
    neighbours, energy = task.neighbours.repeated(trials), task.neighbours.mean(task.energy)
    held_counts = task.neighbours.mean(held.sum(axis=(0, 2)))
    posterior = Posterior(task.schedule, y.astype(COMPLEX64), gains, work)
    first_prior(posterior, neighbours)
    error, total, fewest = 0.1 * energy, math.inf, _MIN_STEPS
    for step in range(1, _MAX_STEPS + 1):
        noise = np.tile(_noise(task, error, energy, posterior.real), trials)
        posterior.solve(noise)
        _update(posterior, neighbours, noise)
        predicted = posterior.signal[:, task.schedule.samples].reshape(trials, count, m) * all_gains
        missed = np.square(np.abs(predicted - task.y), where=held, out=np.zeros(held.shape))
        missed = task.neighbours.mean(missed.sum(axis=(0, 2)))
        # A column with nothing held out is taken to be as wrong as the rest, for its energy.
        share = missed.sum() / ((held_counts * energy).sum() or 1)
        error = (missed + 1e-3 * share * energy) / (held_counts + 1e-3)
        before, total = total, error.sum()
        advance(1)
        if is_single(posterior.real) and share < _DOUBLE_PRECISION_MARGIN * _NOISE_RTOL[0]:
            posterior, fewest = posterior.continued(y.astype(complex), gains), step + 2 * fewest
        elif step >= fewest and not total < _STALL_ERROR_RATIO * before:
            break
    prior = posterior.prior.reshape(trials, count, -1).mean(axis=0)
    return Learned(
        prior, error, predicted, posterior.signal[:count] * task.envelope.astype(prior.dtype)
    )


def _resumed(task: Task, learned: Learned, steps: int, last: bool, work: Workspace) -> Array:
    """Each column's signal after more solves, which are as exact as y if they are the `last`."""
    energy, rough = task.neighbours.mean(task.energy), np.result_type(learned.prior, COMPLEX64)
    gains, noise = task.gains, _noise(task, learned.error, energy, rough)
    posterior = Posterior(task.schedule, task.y.astype(rough), gains, work)
    posterior.prior[...] = learned.prior
    for _ in range(steps - 1):
        posterior.solve(noise)
        _update(posterior, task.neighbours, noise)
    if last:
        posterior = posterior.continued(task.y.astype(np.promote_types(rough, task.y.dtype)), gains)
    posterior.solve(noise, last)
    posterior.signal *= task.envelope.astype(posterior.real)
    return posterior.signal


def finish(task: Task, learned: Learned, work: Workspace) -> Array:
    """Each column's signal. Only the last step needs the precision of y, if the search did not."""
    return _resumed(task, learned, _FINAL_STEPS, True, work)


def without(task: Task, learned: Learned, left_out: Array, work: Workspace) -> Array:
    """Each column's signal, had some samples been missing too. It is zero where none are."""
    some, signals = np.any(left_out, axis=1), np.zeros_like(learned.signals)
    task = task._replace(
        y=task.y[some],
        weights=(task.weights * ~left_out)[some],
        neighbours=task.neighbours.among(some),
        left_out=np.r_[task.left_out, learned.error[~some]],
    )
    learned = learned._replace(prior=learned.prior[some], error=learned.error[some])
    signals[some] = _resumed(task, learned, _FORGETTING_STEPS, False, work)
    return signals
