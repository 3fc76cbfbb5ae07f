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

# The weight of the prior's image in the linear step, over a usual eigenvalue of A^H A.
_RHO = 0.2
# The share of the dual variable that a step keeps.
_MEMORY = 0.9
# The search ends once the threshold has fallen by the first factor with the risk above
# its least by the second, or by the third with no gain of that share, or at this share of the peak.
_WORSENING, _MARGIN, _FLAT, LEAST_THRESHOLD = 1.4, 0.01, 2.5, 1e-5
# It does not end above this share of the peak, where the error can stall before it falls.
_MOST_THRESHOLD = 0.15
# Then come this many steps on all the measurements, of which the last few are averaged.
_LAST_STEPS, _AVERAGED = 5, 3
_SEARCHING, _FINISHING = Style(quick=True, diffusion_steps=3), Style(quick=False, diffusion_steps=3)
# An image of flat regions gains 2 to 4 dB from much more diffusion at the end.
_FLATTENING = Style(quick=True, diffusion_steps=24, edge=0.5)
# Given the noise, the threshold goes on falling by a factor, for at most some steps, until the
# residual is within a slack of the noise, or is a small share of y.
_TIGHTER, _MOST_TIGHTENINGS, _SLACK, _CLOSE = 0.7, 40, 1.1, 1e-5
# From this many pixels the held-out rows are worth checking on a thread of their own.
_OVERLAP_FROM = 1 << 15


class State(NamedTuple):
    """What the prior made of a `noisy` image. The dual u is a share of their difference."""

    x: Array
    noisy: Array
    threshold: float

    def project(self, projection: Projection) -> Array:
        """The linear step's z, from x - u."""
        return projection((1 + _MEMORY, self.x), (-_MEMORY, self.noisy))

    def after(self, z: Array, job: Job, threshold: float, style: Style) -> "State":
        """The next, from z + u."""
        noisy = mix_shared((1, z), (_MEMORY, self.noisy), (-_MEMORY, self.x), work=job.system.work)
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
    """How the risk has gone."""

    def __init__(self, first: State, peak: float) -> None:
        self.best, self.least, self._peak = first, math.inf, peak
        # The error and the threshold at the last clear gain.
        self._to_beat, self._gained_at = math.inf, 0.0

    def goes_on_after(self, state: State, risk: float) -> bool:
        if risk < self.least:
            self.best, self.least = state, risk
        if risk < self._to_beat:
            self._to_beat, self._gained_at = (1 - _MARGIN) * risk, state.threshold
        useful = max(self.best.threshold / _WORSENING, self._gained_at / _FLAT)
        end = min(max(useful, LEAST_THRESHOLD * self._peak), _MOST_THRESHOLD * self._peak)
        return state.threshold >= end


def search(job: Job) -> Run[Found]:
    """Lower the threshold for as long as that predicts the held-out rows better."""
    system, y = job.system, job.y
    split = consistency.split(system, y, job.picture.shape)
    kept = split.kept if split else job.everything
    rho = _RHO * job.everything.usual_gain
    projection = Projection(kept, y, rho)
    z, (first, fall) = start(job, projection)
    if not (peak := float(np.abs(z).max())):
        return Found(State(z, z, 1), 0, None, rho, 1)
    state = State(z, z, first * peak / fall)
    record, z, engine = _Record(state, peak), state.project(projection), system.engine
    # A stored matrix has the threads of BLAS, and another library's operator may not be shared.
    overlap = z.size >= _OVERLAP_FROM and not (engine.stored_entries or engine.has_foreign)
    while True:
        state = state.after(z, job, fall * state.threshold, _SEARCHING)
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
    """For an image of flat regions: what the last steps would make of the kept rows."""
    assert found.split is not None
    state, projection = found.state, Projection(found.split.kept, job.y, found.rho)
    for _ in range(_AVERAGED):
        state = state.after(state.project(projection), job, state.threshold, _FLATTENING)
        yield state.x
    risk = found.split.risk(job.y, state.x, job.system.work)
    return found._replace(state=state, risk=min(risk, found.risk), flattened=True)


def finish(job: Job, found: Found) -> Run[Outcome]:
    """Take the last steps, on all the measurements."""
    state, total = found.state, np.zeros_like(found.state.x)
    projection = Projection(job.everything, job.y, found.rho)
    style = _FLATTENING if found.flattened else _FINISHING
    for left in reversed(range(_AVERAGED if found.flattened else _LAST_STEPS)):
        state = state.after(state.project(projection), job, state.threshold, style)
        if left < _AVERAGED:
            total += state.x
        yield state.x
    x = total / _AVERAGED
    if job.noise is None:
        return Outcome(job.allowed(residuals.restored(job, x, projection)), found.estimate)
    # The caller knows the noise, so no more than that is left unexplained.
    allowed = max(_SLACK * math.sqrt(job.noise * job.y.size), _CLOSE * np.linalg.norm(job.y))
    for _ in range(_MOST_TIGHTENINGS):
        if job.everything.misfit(job.y, x, job.system.work) <= allowed:
            break
        state = state.after(state.project(projection), job, _TIGHTER * state.threshold, style)
        yield (x := state.x)
    return Outcome(x, found.estimate)
