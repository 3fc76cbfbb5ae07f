"""Sparse Bayesian learning of each column's power spectrum. Held-out samples show the noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import COMPLEX64, Array, DType, is_single
from csrec.solvers._spectra.posterior import Neighbours, Posterior, Schedule

# MacKay's update is blurred by this share of each neighbouring bin, and divided by the second
# number, which starves the bins that hold only noise.
_BLUR, _STARVING = 0.05, 1.8
# A column's noise is the first share of its held-out error. It is at least the second share of
# that in the quiet columns, which lie at this quantile.
_OF_OWN_ERROR, _OF_QUIET_ERROR, _QUIET = 0.1, 0.8, 0.2
# In (single, double) precision it is at least this share of the column's energy, and the second
# numbers outright, since the largest sample is near one.
_LEAST_SHARE, _LEAST_NOISE = (1e-5, 1e-13), (1e-18, 1e-30)
# A search goes on in double precision once its error is within this factor of that share.
_NEAR_ROUNDING = 30
# It ends when a step leaves this share of the held-out error, or after so many steps.
_STALLED, _FEWEST_STEPS, _MOST_STEPS = 0.85, 3, 40
# Then come this many steps on all the samples.
_LAST_STEPS = 2


class Task(NamedTuple):
    """Each array has a row for each column, in units of about the largest sample."""

    schedule: Schedule
    y: Array
    # The signal's expected size at each time, and at each sample; zero where that is missing.
    envelope: Array
    gains: Array
    # Masks of the samples that are held out, for each of some trials.
    held: Array
    neighbours: Neighbours
    # The energy of the noise in a sample, if known, and that of any columns that were left out.
    noise: float | None
    left_out: Array

    @property
    def energy(self) -> Array:
        counts = np.maximum(np.count_nonzero(self.gains, axis=1), 1)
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
        floor = _OF_QUIET_ERROR * float(np.quantile(np.r_[error, task.left_out], _QUIET))
    rounding = _by_precision(_LEAST_SHARE, dtype) * energy + _by_precision(_LEAST_NOISE, dtype)
    return np.asarray(np.maximum(np.maximum(_OF_OWN_ERROR * error, floor), rounding))


def _update(posterior: Posterior, neighbours: Neighbours, noise: Array) -> None:
    # The least prior keeps a bin alive, and clear of denormal numbers.
    posterior.update(neighbours, _BLUR, 1 / _STARVING, 1e-4 / posterior.schedule.bins * noise)


def first_prior(posterior: Posterior, neighbours: Neighbours) -> None:
    """The shared periodogram, with the energy of the samples."""
    posterior.survey()
    weight = np.square(posterior.gains).sum(axis=1).mean() or 1
    posterior.update(
        neighbours, _BLUR, 1 / (weight * posterior.schedule.bins), np.zeros(len(posterior.y))
    )


def search(task: Task, work: Workspace, advance: Callable[[int], None]) -> Learned:
    """Each trial is a copy of the columns, without its own held-out samples."""
    trials, count, m = task.held.shape
    y, gains = np.tile(task.y, (trials, 1)), (task.gains * ~task.held).reshape(-1, m)
    neighbours, energy = task.neighbours.repeated(trials), task.neighbours.mean(task.energy)
    held_counts = task.neighbours.mean(task.held.sum(axis=(0, 2)))
    posterior = Posterior(task.schedule, y.astype(COMPLEX64), gains, work)
    first_prior(posterior, neighbours)
    error, total, fewest = 0.1 * energy, math.inf, _FEWEST_STEPS
    for step in range(1, _MOST_STEPS + 1):
        noise = np.tile(_noise(task, error, energy, posterior.real), trials)
        posterior.solve(noise)
        _update(posterior, neighbours, noise)
        predicted = (
            posterior.signal[:, task.schedule.samples].reshape(trials, count, m) * task.gains
        )
        missed = np.square(
            np.abs(predicted - task.y), where=task.held, out=np.zeros(task.held.shape)
        )
        missed = task.neighbours.mean(missed.sum(axis=(0, 2)))
        # A column with nothing held out is taken to be as wrong as the rest, for its energy.
        share = missed.sum() / ((held_counts * energy).sum() or 1)
        error = (missed + 1e-3 * share * energy) / (held_counts + 1e-3)
        before, total = total, error.sum()
        advance(1)
        if is_single(posterior.real) and share < _NEAR_ROUNDING * _LEAST_SHARE[0]:
            posterior, fewest = posterior.continued(y.astype(complex), gains), step + 2 * fewest
        elif step >= fewest and not total < _STALLED * before:
            break
    prior = posterior.prior.reshape(trials, count, -1).mean(axis=0)
    return Learned(
        prior, error, predicted, posterior.signal[:count] * task.envelope.astype(prior.dtype)
    )


def finish(task: Task, learned: Learned, work: Workspace) -> Array:
    """Each column's signal. Only the last step needs the precision of y, if the search did not."""
    energy, rough = task.neighbours.mean(task.energy), np.result_type(learned.prior, COMPLEX64)
    posterior = Posterior(task.schedule, task.y.astype(rough), task.gains, work)
    posterior.prior[...] = learned.prior
    noise = _noise(task, learned.error, energy, rough)
    for _ in range(_LAST_STEPS - 1):
        posterior.solve(noise)
        _update(posterior, task.neighbours, noise)
    posterior = posterior.continued(
        task.y.astype(np.promote_types(rough, task.y.dtype)), task.gains
    )
    posterior.solve(noise)
    posterior.signal *= task.envelope.astype(posterior.real)
    return posterior.signal
