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

# One sample in this many is held out. That is few enough to leave the problem nearly as it was.
_FOLDS = 14
# This many consecutive columns hold out the same samples, so that the evidence which neighbours
# share seldom includes a sample that one of them must predict.
_COLUMNS_PER_FOLD = 16
# With few columns, the search runs on several copies that hold out different folds, until this many
# samples are held out in all. That gives the error's energy to about a tenth.
_TARGET_HELD_OUT = 100
# There are at most this many such copies, since each costs as much as the first.
_MAX_TRIALS = 8
# The periodogram of a column of noise seems to have a peak with this probability. It is low because
# a spectrum may have thousands of such columns.
_FALSE_ALARM_PROBABILITY = 1e-3
# Unless the noise is given, its floor is the energy of the columns at this quantile, which is low
# so that they hold only noise even if most columns have lines.
_FLOOR_QUANTILE = 0.1
# That floor is used only with at least this many columns. Among fewer, all may have lines.
_FLOOR_MIN_COLUMNS = 16
# The strongest column must also have over this many times the floor's energy. Otherwise the
# spectrum may just be crowded.
_FLOOR_MIN_CONTRAST = 20
# A column with no peak is still fitted if its energy is over floor × (1 + this / √m), which is this
# many standard deviations above the noise, and so hardly ever chance.
_ACTIVE_ENERGY_SIGMAS = 5
# The gaps of the columns with no peak are left at zero if together those columns miss at least this
# share of their energy in the held-out samples. Their fit is then little better than zeros.
_MAX_UNPREDICTED_SHARE = 0.8
# The estimated error in the gaps is at least this many times the energy by which the final steps
# moved them, since an answer that still moves has probably as far again to go.
_ERROR_OVER_DRIFT = 2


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
    trials = min(math.ceil(_TARGET_HELD_OUT * folds / (len(samples) * count)), _MAX_TRIALS, folds)
    choices = np.add.outer(np.arange(trials), np.arange(count) // _COLUMNS_PER_FOLD) % folds
    return np.asarray(fold == choices[..., None])


def _have_peaks(
    schedule: Schedule, y: Array, gains: Array, neighbours: Neighbours, work: Workspace
) -> Array:
    """Whether the periodogram that each column shares is higher anywhere than that of noise."""
    survey = Posterior(schedule, y.astype(COMPLEX64), gains, work)
    learning.first_prior(survey, neighbours)
    shared = 1 / np.sum(neighbours.weights[0] ** 2)
    by_chance = (
        scipy.special.gammainccinv(shared, _FALSE_ALARM_PROBABILITY / schedule.bins) / shared
    )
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
    quiet = float(np.quantile(energy, _FLOOR_QUANTILE))
    floor = (
        quiet * (count >= _FLOOR_MIN_COLUMNS and energy.max() > _FLOOR_MIN_CONTRAST * quiet)
        if noise is None
        else noise
    )
    sizes = envelope(schedule, y, floor)
    gains = np.broadcast_to(sizes[schedule.samples], y.shape)
    peaked = _have_peaks(schedule, y, gains, neighbours, work)
    active = (peaked | (energy > (1 + _ACTIVE_ENERGY_SIGMAS / math.sqrt(m)) * floor)) & (energy > 0)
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
        error = np.maximum(learned.error, _ERROR_OVER_DRIFT * drift.mean(axis=1))
    doubtful = ~peaked[active]
    missed = np.minimum(error, learned.error)[doubtful].sum()
    useful = ~doubtful | (
        missed < _MAX_UNPREDICTED_SHARE * task.neighbours.mean(energy[active])[doubtful].sum()
    )
    active[active] = useful
    filled.signals[active], filled.error[active] = signals[useful], error[useful]
    return filled
