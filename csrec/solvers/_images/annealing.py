"""Plug-and-play ADMM with a falling threshold, which stops when held-out samples stop gaining."""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.threads import alongside
from csrec._runtime.types import Array
from csrec.solvers._base.block import mix_shared
from csrec.solvers._images import residuals
from csrec.solvers._images.consistency import Risk, Split
from csrec.solvers._images.groups import Style
from csrec.solvers._images.job import Job, Run
from csrec.solvers._images.projection import Projection
from csrec.solvers._images.start import Schedule, start
from csrec.solvers._images.weighing import Weighing

# Part of the risk is noise, which no image changes. The share that is not is about this many times
# the fit's leverage.
_REDUCIBLE_PER_LEVERAGE = 3.0
# It is taken to be at least this.
_MIN_REDUCIBLE = 0.1
# While rho rises, the prior's strength and so the risk stay nearly the same, and the image
# improves. A state is then taken as the best unless its reducible risk is this share higher.
_LEVEL_RISK = 0.03
# Wild readings stand out better at a higher threshold, so an image is kept each time that it has
# fallen by this factor.
_COARSER_FACTOR = 4
# The first steps still show the first image, and say nothing about their thresholds.
_SETTLING_STEPS = 3
# The noise is strong if the threshold falls by less than this factor before it is at its best.
_MIN_FALL_TO_BEST = 2.0
# A second search then starts this many times higher.
_NOISY_FIRST_FACTOR = 2.0
# The search ends once the threshold is this many times below the one with the least risk. Going a
# little past the best keeps one noisy step from ending it.
_MAX_FALL_PAST_BEST = 1.4
# A step counts as a clear gain if it takes this share off the reducible risk of the last one.
# Smaller gains do not repay the steps that they take.
_MIN_RISK_GAIN = 0.01
# The search also ends once the threshold has fallen by this factor since the last clear gain, which
# stops a risk that only creeps down.
_MAX_FALL_WITHOUT_GAIN = 2.5
# The search ends at the latest when the threshold is this share of the first image's peak, and
# weaker noise than this is not removed. The prior works in single precision, and gains little
# below.
MIN_RELATIVE_THRESHOLD = 1e-5
# A first image is a constant if it differs from its offset by at most this many roundings.
_ROUNDING = 10
# The search never ends while the threshold is above this share of the peak, since the risk can
# stall there before it falls.
_MAX_FINAL_RELATIVE_THRESHOLD = 0.15
# After the search come steps on all the measurements. This many take in those that were held out,
# and the answer is the mean of the rest, whose grids of patches differ.
_SETTLING_FINAL_STEPS = 2
# An image of flat regions has settled already, and takes the mean of this many.
_FLAT_IMAGE_STEPS = 8
# From this leverage the final steps take the data to have next to no noise.
_NOISELESS_LEVERAGE = 0.5
# They keep at least this share of rho, so that the linear step stays quick.
_MIN_NOISY_SHARE = 0.05
# An image of flat regions ends with much more diffusion, which gains it 2 to 4 dB.
_FLAT_IMAGE_STYLE = Style(group=8, diffusion_steps=24)
# If the caller gave the noise and the residual is still larger, further steps each multiply the
# threshold by this. They need no search, so it falls faster than before.
_TIGHTENING_FACTOR = 0.7
# There are at most this many such steps, which lower the threshold about a millionfold in all.
_MAX_TIGHTENING_STEPS = 40
# They end once the residual's norm is within this factor of the noise's: Morozov's discrepancy
# principle, with a little room so that the noise itself is not fitted.
_DISCREPANCY_FACTOR = 1.1
# They also end once the residual is this share of ‖y‖, since a noise of zero is never reached.
_MIN_RELATIVE_RESIDUAL = 1e-5
# From this many entries in the image, the risk is computed on another thread during the next linear
# step. For a smaller image that would not repay waking the thread.
_OVERLAP_MIN_ENTRIES = 1 << 15


class State(NamedTuple):
    """What the prior made of a `noisy` image. The dual u is a share of their difference."""

    x: Array
    noisy: Array
    threshold: float
    # That share.
    decay: float

    def project(self, projection: Projection) -> Array:
        """The linear step's z, from x - u."""
        return projection((1 + self.decay, self.x), (-self.decay, self.noisy))

    def after(self, z: Array, job: Job, threshold: float, style: Style) -> "State":
        """The next state: the prior applied to z + u."""
        noisy = mix_shared(
            (1, z), (self.decay, self.noisy), (-self.decay, self.x), work=job.system.work
        )
        return State(job.clean(noisy, threshold, style, self.x), noisy, threshold, self.decay)


class Found(NamedTuple):
    """The best state of a search, and its risk and rho."""

    state: State
    risk: Risk
    split: Split | None
    rho: float
    schedule: Schedule
    # Images at higher thresholds, which have not yet taken in any wild readings.
    coarser: tuple[Array, ...] = ()
    flattened: bool = False
    # The first threshold over this one, and whether rho could rise on the way.
    fall: float = math.inf
    rho_follows: bool = False

    @property
    def strength(self) -> float:
        """Like the lam of a convex penalty."""
        return self.rho * self.state.threshold


class _Record:
    """The best state of a search so far, and the rule that ends the search."""

    def __init__(self, first: Found, peak: float) -> None:
        self.best, self.least, self._peak = first, math.inf, peak
        # The risk that the next clear gain must beat, and the threshold at the last one.
        self._to_beat, self._gained_at = math.inf, 0.0

    def goes_on_after(self, found: Found, rho_rises: bool) -> bool:
        risk, threshold = found.risk.value, found.state.threshold
        # The rest of the risk is noise, which no image changes.
        reducible = float(np.clip(_REDUCIBLE_PER_LEVERAGE * found.risk.leverage, _MIN_REDUCIBLE, 1))
        level = rho_rises and risk <= (1 + _LEVEL_RISK * reducible) * self.least
        if risk < self.least or level:
            self.best, self.least = found, min(risk, self.least)
        if risk < self._to_beat or level:
            self._to_beat, self._gained_at = (
                (1 - _MIN_RISK_GAIN * reducible) * self.least,
                threshold,
            )
        useful = max(
            self.best.state.threshold / _MAX_FALL_PAST_BEST,
            self._gained_at / _MAX_FALL_WITHOUT_GAIN,
        )
        end = min(
            max(useful, MIN_RELATIVE_THRESHOLD * self._peak),
            _MAX_FINAL_RELATIVE_THRESHOLD * self._peak,
        )
        return threshold >= end


def search(job: Job, split: Split | None) -> Run[Found]:
    """If the best threshold is among the first, the noise is strong, and rho too must follow it."""
    found = yield from _descend(job, split, Weighing(job), 1)
    # After total variation the first threshold is already as high as the image.
    if (
        split
        and not (found.rho_follows or found.schedule.ranging)
        and found.fall < _MIN_FALL_TO_BEST
    ):
        again = yield from _descend(job, split, Weighing(job, is_noisy=True), _NOISY_FIRST_FACTOR)
        return min(found, again, key=lambda each: each.risk.held)
    return found


def _descend(job: Job, split: Split | None, weight: Weighing, higher: float) -> Run[Found]:
    """Lower the threshold for as long as that predicts the held-out rows better. It starts this
    many times `higher` than the schedule says."""
    system, y, kept = job.system, job.y, split.kept if split else job.everything
    projection = Projection(kept, y, weight.least, job.spread)

    def risk_of(x: Array, work: Workspace) -> Risk:
        return split.risk(y, x, work) if split else Risk(*[kept.misfit(y, x, work)] * 2)

    z, schedule = start(job, projection)
    first, fall = higher * schedule.first, schedule.fall
    if (peak := float(np.abs(z).max())) <= _ROUNDING * np.finfo(z.dtype).eps * abs(job.offset):
        return Found(
            State(job.allowed(z), z, abs(job.offset) or 1, 0),
            Risk(0, 0),
            split,
            weight.least,
            schedule,
        )
    state = State(z, z, first * peak / fall, weight.decay)
    weight.note(risk := risk_of(z, system.work))
    projection.rho = weight.rho_at(first * peak)
    record = _Record(Found(state, risk, split, projection.rho, schedule), peak)
    passed = collections.deque[tuple[float, Array]](maxlen=3)
    z, engine = state.project(projection), system.engine
    # A stored matrix has the threads of BLAS, and another library's operator may not be shared.
    overlap = z.size >= _OVERLAP_MIN_ENTRIES and not (engine.stored_entries or engine.has_foreign)
    for step, style in enumerate(itertools.cycle(schedule.styles)):
        state, rho = state.after(z, job, fall * state.threshold, style), projection.rho
        projection.rho = max(weight.rho_at(fall * state.threshold), rho)
        project = functools.cache(functools.partial(state.project, projection))
        risk = alongside(functools.partial(risk_of, state.x), project, system.work, overlap)
        weight.note(risk)
        if split:
            job.prior.learn(functools.partial(split.held.residual, y, work=system.work))
        yield state.x
        if not passed or passed[-1][0] >= _COARSER_FACTOR * state.threshold:
            passed.append((state.threshold, state.x))
        rises = weight.least < rho and record.best.rho < weight.most
        found = Found(state, risk, split, rho, schedule)
        if step >= _SETTLING_STEPS and not record.goes_on_after(found, rises):
            break
        z = project()
    least = _COARSER_FACTOR / 2 * record.best.state.threshold
    return record.best._replace(
        coarser=tuple(x for at, x in reversed(passed) if at >= least)[:2],
        fall=first * peak / record.best.state.threshold,
        rho_follows=weight.least < weight.most,
    )


def flatten(job: Job, found: Found) -> Run[Found]:
    """For an image of flat regions, take the final steps on the kept rows alone, so that the
    held-out rows can compare the result fairly with total variation."""
    assert found.split is not None
    state, projection = found.state, Projection(found.split.kept, job.y, found.rho, job.spread)
    for _ in range(_FLAT_IMAGE_STEPS):
        state = state.after(state.project(projection), job, state.threshold, _FLAT_IMAGE_STYLE)
        yield state.x
    risk = found.split.risk(job.y, state.x, job.system.work)
    # Where rho has risen, the data no longer undo the diffusion, and so it must prove itself.
    if found.rho_follows and risk.held > (1 - _MIN_RISK_GAIN) * found.risk.held:
        return found
    return found._replace(
        state=state, risk=min(risk, found.risk, key=lambda each: each.value), flattened=True
    )


def _mean_of_steps(
    job: Job,
    state: State,
    projection: Projection,
    styles: Sequence[Style],
    count: int,
    skipped: int,
) -> Run[tuple[Array, State]]:
    """The mean image of `count` steps after the `skipped` ones, and the last state."""
    total = np.zeros_like(state.x)
    for left in reversed(range(count + skipped)):
        style = styles[left % len(styles)]
        state = state.after(state.project(projection), job, state.threshold, style)
        if left < count:
            total += state.x
        yield state.x
    return total / count, state


def finish(job: Job, found: Found) -> Run[Array]:
    """Take the last steps, on all the measurements."""
    state, schedule, risk = found.state, found.schedule, found.risk
    projection = Projection(job.everything, job.y, found.rho, job.spread)
    styles = [s._replace(group=schedule.last_group) if s.guided else s for s in schedule.styles]
    count, skipped = schedule.averaged, _SETTLING_FINAL_STEPS
    if found.flattened:
        styles, count, skipped = [_FLAT_IMAGE_STYLE], _FLAT_IMAGE_STEPS, 0
    # The nearer the leverage is to one, the less of what the search left is noise. The last steps
    # then hold closer to the data, and a higher threshold lets them range over what is left open.
    # Behind a blur that would magnify the noise.
    ranges = schedule.ranging and not found.rho_follows and not found.flattened
    noisy = max(1 - risk.leverage / _NOISELESS_LEVERAGE, _MIN_NOISY_SHARE)
    if ranges and found.split:
        error = risk.held * math.sqrt(risk.leverage / job.everything.strong_gain)
        state = state._replace(threshold=max(state.threshold, schedule.ranging * error))
        projection.rho = noisy * found.rho
    x, state = yield from _mean_of_steps(job, state, projection, styles, count, skipped)
    if ranges and found.split:
        x = residuals.drawn_to_data(job, x, projection, found.split, noisy * risk.kept)
    if job.noise is None:
        return job.allowed(residuals.restored(job, x, projection))
    # The caller knows the noise, so no more than that is left unexplained.
    allowed = max(
        _DISCREPANCY_FACTOR * math.sqrt(job.noise * job.y.size),
        _MIN_RELATIVE_RESIDUAL * np.linalg.norm(job.y),
    )
    for _ in range(_MAX_TIGHTENING_STEPS):
        if job.everything.misfit(job.y, x, job.system.work) <= allowed:
            break
        state = state.after(
            state.project(projection), job, _TIGHTENING_FACTOR * state.threshold, styles[0]
        )
        yield (x := state.x)
    return x
