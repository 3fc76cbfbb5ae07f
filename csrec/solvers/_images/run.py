"""One signal's recovery, from its first image to its verdict."""

import math
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.solvers._evidence import trust
from csrec.solvers._evidence.noise import NoiseModel, wild_readings
from csrec.solvers._images import annealing, consistency, counts, estimates, gaps, pixels, rivals
from csrec.solvers._images.annealing import Found
from csrec.solvers._images.consistency import Split
from csrec.solvers._images.denoising import denoise
from csrec.solvers._images.job import Job, Outcome, Run
from csrec.solvers._images.prior import Patches

# The search runs at most this many times, each with the noise model that the one before showed.
_MAX_SEARCHES = 4
# Residuals show what the noise is like only if the fit takes less than this share out of them.
# Otherwise they are mostly detail that the prior has lost.
_MAX_LEVERAGE_FOR_NOISE = 0.5
# The held-out misses of two equally good images differ by up to about this share, over the root of
# their number.
_CHANCE_GAIN = 0.4
# On counts they differ by more, since a few bright places make up much of them.
_CHANCE_GAIN_OF_COUNTS = 1.5
# Readings that stand out only in a coarser image must cut those misses to this share.
_CLEAR_GAIN_RATIO = 0.99
# A wild pixel is missed by the patches by at least this share of what its neighbours missed.
_MIN_WILD_MISS_LEFT = 0.8
# A close fit leaves only its solver's error, in which nothing is wild. So readings are judged by a
# deviation of at least this share of the held-out misses.
_MIN_NOISE_OVER_MISS = 0.2


class Verdict(NamedTuple):
    """The image with its offset, and all that is said about it."""

    x: Array
    estimate: float
    wild: Array
    doubt: trust.Doubt | None


class _Learned(NamedTuple):
    """A search, the model under which it ran, and what its image leaves of the unwhitened y."""

    job: Job
    model: NoiseModel
    found: Found
    residual: Array


def _searched(job: Job, split: Split | None, model: NoiseModel) -> Run[_Learned]:
    whitened = counts.whitened(job, model)
    found = yield from annealing.search(whitened, split and split.whitened(model.weights()))
    return _Learned(whitened, model, found, (job.y - job.measure(found.state.x))[0])


def _miss_ratio(new: _Learned, old: _Learned, split: Split) -> float:
    """How the two compare on the held-out rows that neither takes to be wild."""
    weights, rows = new.model.weights(), split.singles
    weights = (1 if weights is None else weights[rows]) * ~old.model.wild[rows]
    ours, theirs = (float(np.linalg.norm(weights * each.residual[rows])) for each in (new, old))
    return ours / theirs if theirs else math.inf


class _Proposal(NamedTuple):
    model: NoiseModel
    # It is taken if it leaves at most this share of the held-out misses.
    ratio: float


def _proposal(job: Job, split: Split, last: _Learned) -> _Proposal | None:
    """What the last search shows of the noise, if that is new."""
    everything, model, risk = job.everything, last.model, last.found.risk
    picks, (fitted, judged) = everything.picks, np.zeros((2, job.y.size), bool)
    fitted[split.kept.rows] = judged[split.kept.rows] = judged[split.singles] = True
    layout = (job.picture.shape, picks.places) if picks else everything.engine.output_shape
    shows_noise = risk.leverage < _MAX_LEVERAGE_FOR_NOISE
    if picks and not shows_noise:
        return None
    y, work, may_grow = job.y[0], job.system.work, shows_noise and not job.is_paired
    # Wild readings in the gaps that were held out stay as they are: see `_reviewed`.
    residual, least = last.residual * (judged | model.wild), _MIN_NOISE_OVER_MISS * risk.held
    learned = model.learned(
        residual, y - last.residual, fitted, layout, risk.leverage, may_grow, least
    )
    if learned:  # setting aside a reading that even the fit misses need only do no harm
        chance = _CHANCE_GAIN if learned.law is model.law else _CHANCE_GAIN_OF_COUNTS
        return _Proposal(learned, 1 + chance / math.sqrt(len(split.singles)))
    # In k-space a coarser image misses whole axes, whose samples are not neighbours in y.
    for coarser in () if picks or job.is_spectrum or model.wild.any() else last.found.coarser:
        predicted = job.measure(coarser)[0]
        residual, leverage = (y - predicted) * judged, split.risk(job.y, coarser, work).leverage
        if learned := model.learned(residual, predicted, fitted, layout, leverage, False):
            return _Proposal(learned, _CLEAR_GAIN_RATIO)
    return None


def _reviewed(job: Job, split: Split, last: _Learned, neighbours: Array | None) -> _Learned:
    """The last word on what is wild, before the final steps.

    A pixel that the patches predict far better than its `neighbours` did is detail. Rows in the
    shape of the gaps miss by more than others, and are judged by each other.
    """
    rows, scales = np.asarray(split.held.rows), last.model.scales()
    wild, residual = last.model.wild.copy(), last.residual * (1 if scales is None else scales)
    if not wild.any():
        return last
    if neighbours is not None:
        wild &= np.abs(last.residual) > _MIN_WILD_MISS_LEFT * np.abs(job.y[0] - neighbours)
    elif split.has_gaps:
        # The middle of a line misses by far more than its ends, and is not wild for that.
        large = np.abs(residual[rows]) >= np.abs(residual[wild]).min()
        wild[rows] = large & wild_readings(residual[rows], np.ones(len(rows), bool))
    model = last.model._replace(wild=wild)
    found = last.found._replace(split=split.whitened(model.weights()))
    return _Learned(counts.whitened(job, model), model, found, last.residual)


def _learn(job: Job, model: NoiseModel) -> Run[_Learned]:
    """Search, and search again for as long as the residual changes the model of the noise."""
    split, picks = consistency.split(job.everything, job.picture, job.y), job.everything.picks
    neighbours = None
    if picks and job.noise != 0:
        screened, neighbours = pixels.screened(model, picks, job.y[0], job.picture)
        model = model._replace(wild=screened.wild)
    best = yield from _searched(job, split, model)
    if split is None or job.noise == 0:
        return best
    for _ in range(_MAX_SEARCHES - 1):
        if (proposal := _proposal(job, split, best)) is None:
            break
        again = yield from _searched(job, split, proposal.model)
        if _miss_ratio(again, best, split) > proposal.ratio:
            break
        best = again
    return _reviewed(job, split, best, neighbours)


def _edges_misfit(job: Job, grid: tuple[int, ...]) -> bool:
    """An image can fit edges that are wrong by ringing, so they are judged on y itself."""
    y, product = job.without_offset().y, job.everything.engine.multiplier
    if product and product.grid and grid == job.picture.shape and not job.is_spectrum:
        return trust.has_a_seam(y, grid)
    return trust.has_light_from_beyond(y, job.flat, grid)


def _misfit(plain: Job, learned: _Learned) -> tuple[trust.Doubt | None, float]:
    """Any sign that A does not describe the data, and the share of them that is unexplained."""
    job, split, scales = learned.job, learned.found.split, learned.model.scales()
    found, grid, doubt = learned.found, job.everything.engine.output_shape, None
    # Some image explains any pixels, and any samples of a complex spectrum.
    if job.everything.picks or (job.y.dtype.kind == "c" and job.everything.exact):
        return None, 0.0
    residual = learned.residual * (1 if scales is None else scales) / job.crowding
    y = job.y[0] / job.crowding
    if split and split.has_gaps:  # whole lines that were left out miss together
        rows = np.asarray(split.held.rows)
        residual, y, grid = *(np.delete(each, rows) for each in (residual, y)), None
    # Where the fit follows the data closely, what it leaves is lost detail and has structure.
    if found.risk.leverage < _MAX_LEVERAGE_FOR_NOISE:
        doubt = trust.structure_in(residual, y, grid)
    if grid and _edges_misfit(plain, grid):
        doubt = trust.Doubt.EDGES
    size = float(np.linalg.norm(job.without_offset().y / job.crowding))
    return doubt, float(np.linalg.norm(residual)) / (size or 1)


def _completed(job: Job, found: Found) -> Run[Outcome]:
    """The answer on all the rows."""
    if found.split is None:
        x = yield from annealing.finish(job, found)
        return Outcome(x, math.inf)
    own = type(job.prior) is Patches
    if own and rivals.looks_flat(job, found):
        found = yield from annealing.flatten(job, found)
    rival = rivals.winner(job, found) if own else None
    assert found.split is not None
    state = found.state
    if job.everything.picks:
        state = gaps.with_held_gaps_closed(job, found.split, state)
    last_steps = annealing.finish(job, found._replace(state=state))
    before, x = rival or (found.state.x, (yield from last_steps))
    if job.everything.picks:
        return gaps.filled(job, found.split, before, x)
    return Outcome(x, estimates.error(job, found.split, before, x, found.rho))


def _snapped(x: Array, job: Job) -> Array:
    """What lay on the lower bound is put back there, since adding the offset rounds it."""
    if (bounds := job.without_offset().bounds) is None or x.dtype.kind == "c":
        return x
    rounding = 16 * np.finfo(x.dtype).eps * abs(job.offset)
    return np.where(np.abs(x - bounds.low) <= rounding, bounds.low, x).astype(x.dtype)


def run(job: Job, model: NoiseModel) -> Run[Verdict]:
    everything, doubt, unexplained = job.everything, None, 0.0
    is_complete = model.stated is None or (everything.picks and (model.stated < np.inf).all())
    if everything.normal.multiple_of_identity and is_complete:
        outcome, model = yield from denoise(job, model)
    else:
        learned = yield from _learn(job, model)
        doubt, unexplained = _misfit(job, learned)
        plain, (job, model, found, _) = job, learned
        outcome = yield from _completed(job, found)
        if job.spread is not None:
            outcome = outcome._replace(x=job.allowed(counts.with_flux(plain, model, outcome.x)))
    x, visible = outcome.x + job.offset, everything.engine.visible()
    x = x if visible is None else job.allowed(x * visible - job.offset) + job.offset
    x = _snapped(x, job)
    size = math.hypot(float(row_norms.norms(x)[0]), 1e-300)
    estimate = min(max(outcome.error / size, unexplained if doubt else 0), 1.0)
    undetermined = trust.Doubt.UNDETERMINED if estimate >= trust.WARN_FROM_ERROR else None
    return Verdict(x, estimate, model.wild, doubt or undetermined)
