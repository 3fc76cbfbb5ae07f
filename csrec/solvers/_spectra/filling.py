"""From columns of samples to whole signals: what is held out, what is noise, and what decays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from csrec._runtime.memory import Workspace
from csrec._runtime.types import COMPLEX64, Array
from csrec.solvers._evidence import estimate, holdout
from csrec.solvers._spectra import frames, holding, learning
from csrec.solvers._spectra.envelope import envelope
from csrec.solvers._spectra.frames import Misses
from csrec.solvers._spectra.learning import Task
from csrec.solvers._spectra.posterior import Neighbours, Posterior, Schedule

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
# Without rims, the error in the gaps is at least this many times the energy by which the final
# steps moved them, since an answer that still moves has probably as far again to go.
_ERROR_OVER_DRIFT = 2


class Filled(NamedTuple):
    """For each column, its signal, and the mean energy of the error in a missing sample and in one
    that was held out among the others."""

    signals: Array
    error: Array
    near: Array


def _mean_miss(task: Task, misses: Misses) -> Array:
    """For each column. One with nothing held out is taken to miss all of its energy."""
    counts, missed = (task.neighbours.mean(each.sum(axis=(0, 2))) for each in misses)
    return np.asarray(np.divide(missed, counts, out=task.energy, where=counts > 0))


def _error(task: Task, misses: Misses, mask: Array, gaps: Array) -> Array:
    """For each column, the mean energy of the error in those gaps."""
    error, held = _mean_miss(task, misses), misses.held[:, 0]
    # Columns differ too much in strength to compare depths that were held out of different ones.
    if not (misses.squares.any() and (misses.held == held[:, None]).all()):
        return error
    depths = []
    for each in held[held.any(axis=1)]:
        kept = mask.copy()
        kept[mask] = ~each & (task.weights[0] > 0)
        depths.append(holdout.distances(kept)[mask][each])
    squares, weights = misses.squares.sum(axis=1)[held], task.weights[0, held.nonzero()[1]]
    total = estimate.error_in_gaps(squares, np.concatenate(depths), holdout.distances(mask)[gaps])
    return np.asarray(error * total / (gaps.sum() * squares.mean() * np.mean(weights**2)))


def _by_fits(task: Task, mask: Array, work: Workspace, advance: Callable[[int], None]) -> Filled:
    """Runs held out at random choose the fit. They may be nothing like the gaps, which can lie at
    the end, in one note, or on every peak. So where it can, the fit is judged on the gaps' rims."""
    fits = frames.best_fits(task, mask, work, advance)
    signals, error = fits[-1][0].finished(), np.zeros(len(task.y))
    for fit, gaps in fits:
        inside, rims = gaps.ravel(), holding.rims(mask, gaps)
        if fit is not fits[-1][0]:
            signals[:, inside] = fit.finished()[:, inside]
        if rims is not None and task.weights[0, rims].any():
            here = _error(task, fit.misses_of(rims), mask, gaps)
        else:
            drift = np.square(np.abs(signals - fit.searched())[:, inside], dtype=float).mean(axis=1)
            here = np.maximum(_error(task, fit.misses, mask, gaps), _ERROR_OVER_DRIFT * drift)
        error += here * gaps.sum() / np.sum(~mask)
    return Filled(signals, error, _mean_miss(task, fits[-1][0].misses))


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
    weights: Array,
    neighbours: Neighbours,
    noise: float | None,
    work: Workspace,
    advance: Callable[[int], None],
) -> Filled:
    """`y` is as in `Task`, and `weights` are those of all its rows. `noise` is the energy of
    the noise in a sample."""
    schedule, (count, m) = Schedule(mask), y.shape
    energy = np.square(np.abs(y), dtype=float).mean(axis=1)
    quiet = float(np.quantile(energy, _FLOOR_QUANTILE))
    floor = (
        quiet * (count >= _FLOOR_MIN_COLUMNS and energy.max() > _FLOOR_MIN_CONTRAST * quiet)
        if noise is None
        else noise
    )
    sizes = envelope(schedule, y, weights, floor)
    gains = np.broadcast_to(weights * sizes[schedule.samples], y.shape)
    peaked = _have_peaks(schedule, y, gains, neighbours, work)
    active = (peaked | (energy > (1 + _ACTIVE_ENERGY_SIGMAS / math.sqrt(m)) * floor)) & (energy > 0)
    active |= (energy > 0) & neighbours.resemble(y, ~active)
    filled = Filled(np.zeros((count, mask.size), y.dtype), energy.copy(), energy.copy())
    if not active.any():
        return filled
    held, left_out = holding.like_the_gaps(mask, int(active.sum())), energy[~active]
    task = Task(
        schedule,
        y[active],
        sizes,
        np.broadcast_to(weights, (int(active.sum()), m)),
        held,
        neighbours.among(active),
        noise,
        left_out,
    )
    found = _by_fits(task, mask, work, advance)
    doubtful = ~peaked[active]
    missed = found.near[doubtful].sum()
    useful = ~doubtful | (
        missed < _MAX_UNPREDICTED_SHARE * task.neighbours.mean(energy[active])[doubtful].sum()
    )
    active[active] = useful
    for whole, part in zip(filled, found, strict=True):
        whole[active] = part[useful]
    return filled
