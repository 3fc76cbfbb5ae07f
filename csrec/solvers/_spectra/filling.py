"""From columns of samples to whole signals: what is held out, what is noise, and what decays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from csrec._runtime.memory import Workspace
from csrec._runtime.types import COMPLEX64, Array
from csrec.solvers._spectra import frames, learning
from csrec.solvers._spectra.envelope import envelope
from csrec.solvers._spectra.learning import Task
from csrec.solvers._spectra.posterior import Neighbours, Posterior, Schedule

# One sample in this many is held out. Columns share a choice in runs of the second number.
_FOLDS, _RUN = 14, 16
# Few columns are tried with several choices, up to this many, until so many samples are held out.
_MOST_TRIALS, _ENOUGH_HELD = 8, 100
# The chance that a column of noise seems to have a peak.
_FALSE_ALARM = 1e-3
# From this many columns, those at the quantile may be noise, if the strongest has so many times
# their energy. Otherwise the spectrum may just be crowded.
_MANY, _QUIET, _CONTRAST = 16, 0.1, 20
# A column with no peak is noise if its energy is within this many standard deviations of theirs,
# or if all such columns miss this share of their energy in the held-out samples.
_LIKE_NOISE, _NO_SKILL = 5, 0.8
# The error is at least this many times the energy by which the last steps move the gaps.
_OVER_DRIFT = 2


class Filled(NamedTuple):
    """For each column, its signal, and the mean energy of the error in a missing sample."""

    signals: Array
    error: Array


def _held_out(schedule: Schedule, count: int) -> Array:
    """(trial, column, sample). Where gaps interrupt long stretches, it holds out more such gaps."""
    samples, n = schedule.samples, math.prod(schedule.times)
    runs = np.arange(len(samples))
    if 2 * len(samples) > n:
        gaps = np.diff(samples, prepend=-1, append=n) - 1
        runs //= max(min(round(gaps @ gaps / gaps.sum()), len(samples) // (2 * _FOLDS)), 1)
    folds = min(_FOLDS, max(runs[-1], 1))
    # The first samples are never held out, since nothing comes before them.
    fold = np.r_[-1, np.random.default_rng(0).permutation(runs[-1]) % folds][runs]
    trials = min(math.ceil(_ENOUGH_HELD * folds / (len(samples) * count)), _MOST_TRIALS, folds)
    choices = np.add.outer(np.arange(trials), np.arange(count) // _RUN) % folds
    return np.asarray(fold == choices[..., None])


def _have_peaks(
    schedule: Schedule, y: Array, gains: Array, neighbours: Neighbours, work: Workspace
) -> Array:
    """Whether the periodogram that each column shares is higher anywhere than that of noise."""
    survey = Posterior(schedule, y.astype(COMPLEX64), gains, work)
    learning.first_prior(survey, neighbours)
    shared = 1 / np.sum(neighbours.weights[0] ** 2)
    by_chance = scipy.special.gammainccinv(shared, _FALSE_ALARM / schedule.bins) / shared
    return np.asarray(survey.prior.max(axis=1) > by_chance * survey.prior.mean(axis=1))


def fill(
    mask: Array,
    y: Array,
    neighbours: Neighbours,
    noise: float | None,
    work: Workspace,
    advance: Callable[[int], None],
) -> Filled:
    """`y` is as in `Task`, and `noise` the energy in a sample."""
    schedule, (count, m) = Schedule(mask), y.shape
    energy = np.square(np.abs(y), dtype=float).mean(axis=1)
    quiet = float(np.quantile(energy, _QUIET))
    floor = (
        quiet * (count >= _MANY and energy.max() > _CONTRAST * quiet) if noise is None else noise
    )
    sizes = envelope(schedule, y, floor)
    gains = np.broadcast_to(sizes[schedule.samples], y.shape)
    peaked = _have_peaks(schedule, y, gains, neighbours, work)
    active = (peaked | (energy > (1 + _LIKE_NOISE / math.sqrt(m)) * floor)) & (energy > 0)
    active |= (energy > 0) & neighbours.resemble(y, ~active)
    filled = Filled(np.zeros((count, mask.size), y.dtype), energy.copy())
    if not active.any():
        return filled
    held, left_out = _held_out(schedule, int(active.sum())), energy[~active]
    task = Task(
        schedule,
        y[active],
        sizes,
        gains[active],
        held,
        neighbours.among(active),
        noise,
        left_out,
    )
    learned = learning.search(task, work, advance)
    if framed := frames.better_than(task, learned, work, advance):
        signals, error = framed
    else:
        signals = learning.finish(task, learned, work)
        # Held-out samples lie among the others. Far from those, the answer's own drift says more.
        drift = np.square(np.abs((signals - learned.signals)[:, ~mask.ravel()]), dtype=float)
        error = np.maximum(learned.error, _OVER_DRIFT * drift.mean(axis=1))
    doubtful = ~peaked[active]
    missed = np.minimum(error, learned.error)[doubtful].sum()
    useful = ~doubtful | (missed < _NO_SKILL * task.neighbours.mean(energy[active])[doubtful].sum())
    active[active] = useful
    filled.signals[active], filled.error[active] = signals[useful], error[useful]
    return filled
