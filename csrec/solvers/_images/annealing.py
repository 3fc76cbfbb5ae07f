"""Plug-and-play ADMM with a falling threshold, which stops when held-out samples stop gaining."""

import functools
import math
from typing import NamedTuple

import numpy as np

from csrec._runtime.threads import alongside
from csrec._runtime.types import Array
from csrec.solvers._base.block import mix_shared
from csrec.solvers._images import consistency, estimates, residuals
from csrec.solvers._images.consistency import Projection, Split
from csrec.solvers._images.groups import Style
from csrec.solvers._images.job import Job, Outcome, Run
from csrec.solvers._images.start import start

# ADMM's rho, the weight of the prior's image in the linear step, is this times a usual eigenvalue
# of A^H A. A lower one follows the data, and their noise, more closely. bench/tune_images.py
# compares it with its neighbours.
_RELATIVE_RHO = 0.2
# Each step keeps this share of the dual variable, where plain ADMM keeps all, so that what was
# gathered at higher thresholds fades. bench/tune_images.py compares it with its neighbours.
_DUAL_DECAY = 0.9
# The search ends once the threshold is this many times below the one with the least risk. Going a
# little past the best keeps one noisy step from ending it.
_MAX_FALL_PAST_BEST = 1.4
# A step counts as a clear gain if its risk is this share below that of the last clear gain. Smaller
# gains do not repay the steps that they take.
_MIN_RISK_GAIN = 0.01
# The search also ends once the threshold has fallen by this factor since the last clear gain, which
# stops a risk that only creeps down.
_MAX_FALL_WITHOUT_GAIN = 2.5
# The search ends at the latest when the threshold is this share of the first image's peak, and
# weaker noise than this is not removed. The prior works in single precision, and gains little
# below.
MIN_RELATIVE_THRESHOLD = 1e-5
# The search never ends while the threshold is above this share of the peak, since the risk can
# stall there before it falls.
_MAX_FINAL_RELATIVE_THRESHOLD = 0.15
# After the search come this many steps on all the measurements, to take in those that were held
# out. bench/tune_images.py compares it with its neighbours.
_FINAL_STEPS = 5
# The answer is the mean of this many of the last steps, whose grids of patches differ, so that
# their artefacts partly cancel. An image of flat regions takes only this many final steps.
_AVERAGED_STEPS = 3
# The search takes half of the patches, which is enough to find the threshold. bench/tune_images.py
# compares this with other styles.
_SEARCH_STYLE = Style(quick=True, diffusion_steps=3)
# The final steps make the answer, so they take every patch. bench/tune_images.py compares this with
# other styles too.
_FINAL_STYLE = Style(quick=False, diffusion_steps=3)
# An image of flat regions ends with much more diffusion, which gains it 2 to 4 dB.
_FLAT_IMAGE_STYLE = Style(quick=True, diffusion_steps=24, edge=0.5)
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

    def project(self, projection: Projection) -> Array:
        """The linear step's z, from x - u."""
        return projection((1 + _DUAL_DECAY, self.x), (-_DUAL_DECAY, self.noisy))

    def after(self, z: Array, job: Job, threshold: float, style: Style) -> "State":
        """The next state: the prior applied to z + u."""
        noisy = mix_shared(
            (1, z), (_DUAL_DECAY, self.noisy), (-_DUAL_DECAY, self.x), work=job.system.work
        )
        return State(job.clean(noisy, threshold, style), noisy, threshold)


class Found(NamedTuple):
    """The best state of a search, and its risk."""

    state: State
    risk: float
    split: Split | None
    rho: float
    estimate: float
    flattened: bool = False

    @property
    def strength(self) -> float:
        """Like the lam of a convex penalty."""
        return self.rho * self.state.threshold


class _Record:
    """The best state of a search so far, and the rule that ends the search."""

    def __init__(self, first: State, peak: float) -> None:
        self.best, self.least, self._peak = first, math.inf, peak
        # The risk that the next clear gain must beat, and the threshold at the last one.
        self._to_beat, self._gained_at = math.inf, 0.0

    def goes_on_after(self, state: State, risk: float) -> bool:
        if risk < self.least:
            self.best, self.least = state, risk
        if risk < self._to_beat:
            self._to_beat, self._gained_at = (1 - _MIN_RISK_GAIN) * risk, state.threshold
        useful = max(
            self.best.threshold / _MAX_FALL_PAST_BEST, self._gained_at / _MAX_FALL_WITHOUT_GAIN
        )
        end = min(
            max(useful, MIN_RELATIVE_THRESHOLD * self._peak),
            _MAX_FINAL_RELATIVE_THRESHOLD * self._peak,
        )
        return state.threshold >= end


def search(job: Job) -> Run[Found]:
    """Lower the threshold for as long as that predicts the held-out rows better."""
    system, y = job.system, job.y
    split = consistency.split(system, y, job.picture.shape)
    kept = split.kept if split else job.everything
    rho = _RELATIVE_RHO * job.everything.usual_gain
    projection = Projection(kept, y, rho)
    z, (first, fall) = start(job, projection)
    if not (peak := float(np.abs(z).max())):
        return Found(State(z, z, 1), 0, None, rho, 1)
    state = State(z, z, first * peak / fall)
    record, z, engine = _Record(state, peak), state.project(projection), system.engine
    # A stored matrix has the threads of BLAS, and another library's operator may not be shared.
    overlap = z.size >= _OVERLAP_MIN_ENTRIES and not (engine.stored_entries or engine.has_foreign)
    while True:
        state = state.after(z, job, fall * state.threshold, _SEARCH_STYLE)
        project = functools.cache(functools.partial(state.project, projection))
        judge = functools.partial(split.risk if split else kept.misfit, y, state.x)
        risk = alongside(judge, project, system.work, overlap)
        yield state.x
        if not record.goes_on_after(state, risk):
            break
        z = project()
    estimate = estimates.relative_error(job, record.best.x, split, rho) if split else 1.0
    return Found(record.best, record.least, split, rho, estimate)


def flatten(job: Job, found: Found) -> Run[Found]:
    """For an image of flat regions, take the final steps on the kept rows alone, so that the
    held-out rows can compare the result fairly with total variation."""
    assert found.split is not None
    state, projection = found.state, Projection(found.split.kept, job.y, found.rho)
    for _ in range(_AVERAGED_STEPS):
        state = state.after(state.project(projection), job, state.threshold, _FLAT_IMAGE_STYLE)
        yield state.x
    risk = found.split.risk(job.y, state.x, job.system.work)
    return found._replace(state=state, risk=min(risk, found.risk), flattened=True)


def finish(job: Job, found: Found) -> Run[Outcome]:
    """Take the last steps, on all the measurements."""
    state, total = found.state, np.zeros_like(found.state.x)
    projection = Projection(job.everything, job.y, found.rho)
    style = _FLAT_IMAGE_STYLE if found.flattened else _FINAL_STYLE
    for left in reversed(range(_AVERAGED_STEPS if found.flattened else _FINAL_STEPS)):
        state = state.after(state.project(projection), job, state.threshold, style)
        if left < _AVERAGED_STEPS:
            total += state.x
        yield state.x
    x = total / _AVERAGED_STEPS
    if job.noise is None:
        return Outcome(job.allowed(residuals.restored(job, x, projection)), found.estimate)
    # The caller knows the noise, so no more than that is left unexplained.
    allowed = max(
        _DISCREPANCY_FACTOR * math.sqrt(job.noise * job.y.size),
        _MIN_RELATIVE_RESIDUAL * np.linalg.norm(job.y),
    )
    for _ in range(_MAX_TIGHTENING_STEPS):
        if job.everything.misfit(job.y, x, job.system.work) <= allowed:
            break
        state = state.after(
            state.project(projection), job, _TIGHTENING_FACTOR * state.threshold, style
        )
        yield (x := state.x)
    return Outcome(x, found.estimate)
