"""Between measured pixels: the best mix of patches and plain interpolation, and its error."""

import math

import numpy as np

from csrec._runtime.types import Array, real_view
from csrec.solvers._base.subset import nonnegative_fit
from csrec.solvers._evidence import holdout
from csrec.solvers._evidence.estimate import Misses, error_in_gaps
from csrec.solvers._images.annealing import State
from csrec.solvers._images.consistency import Measurements, Split
from csrec.solvers._images.interpolation import smoothest
from csrec.solvers._images.job import Job, Outcome

# Patches bridge a gap up to this depth in pixels. Wider gaps get a mix of their own.
_SHALLOW_DEPTH = 2.5
# A mix is drawn towards even shares as if by this many held-out units, since the pixels of one unit
# miss alike. bench/tune_images.py compares it with its neighbours.
_PRIOR_UNITS = 2.0
# The detail around a pixel is averaged over this many times the usual depth of the gaps.
_SURROUNDINGS = 4


def _mix(misses: Array, units: float) -> Array:
    """The shares, none negative and of sum one, for which these rows of misses cancel best."""
    parts = real_view(np.ascontiguousarray(misses)).astype(float)
    products = parts @ parts.T
    size = products.diagonal().min() or 1
    even = np.eye(len(misses)) - 1 / len(misses)
    products += size * _PRIOR_UNITS / units * even
    values, vectors = np.linalg.eigh(products / size)
    rows = np.vstack([np.sqrt(values.clip(0))[:, None] * vectors.T, np.full(len(misses), 1e3)])
    shares = nonnegative_fit(rows, np.r_[np.zeros(len(misses)), 1e3])
    return np.asarray(np.eye(len(misses))[0] if shares is None else shares / shares.sum())


def _detail(job: Job, x: Array, depths: Array) -> Array:
    """How much the measured pixels around each pixel differ from their neighbours."""
    from scipy.ndimage import uniform_filter

    shape, axes = job.picture.shape, job.picture.axes
    image, known = x.reshape(shape), (depths == 0).reshape(shape).astype(np.float32)
    slopes = sum(np.abs(np.diff(image, axis=a, append=image.take([-1], a))) ** 2 for a in axes)
    width = 2 * round(_SURROUNDINGS * float(depths @ depths / depths.sum())) + 1
    energy, count = (uniform_filter(each, width, axes=axes) for each in (slopes * known, known))
    trace = 1e-3 * known.mean()
    return (
        np.asarray((energy + trace * np.mean(slopes * known)) / (count + trace)).ravel().clip(1e-30)
    )


def _in_wide_gaps(job: Job, depths: Array) -> Array:
    """Marks the deep pixels, and the missing ones between those and the rim of their gap."""
    from scipy.ndimage import maximum_filter

    deep, width = depths.reshape(job.picture.shape) > _SHALLOW_DEPTH, 2 * int(_SHALLOW_DEPTH) + 1
    return np.asarray(maximum_filter(deep, width, axes=job.picture.axes).ravel() & (depths > 0))


def _candidates(job: Job, x: Array, measured: Measurements) -> list[Array]:
    """The patches' image, and interpolations of the pixels as cleaned and as they were read. The
    latter win if what looked like noise is really detail."""
    if job.everything.known.all():
        return [x]
    return [
        x,
        *job.interpolations(x, measured, 1),
        *job.interpolations(measured.readings(job.y), measured, 2),
    ]


def _mix_at_singles(job: Job, split: Split, candidates: list[Array]) -> Array:
    misses = [split.watched.residual(job.y, x, job.system.work)[0] for x in candidates]
    return _mix(np.array(misses)[:, split.is_held], len(split.singles))


def with_held_gaps_closed(job: Job, split: Split, state: State) -> State:
    """The last steps are too fine to mend the wide gaps that holding out has made."""
    gaps, depths = (holdout.distances(each.known).ravel() for each in (job.everything, split.kept))
    if not (made := _in_wide_gaps(job, depths) & (depths > gaps)).any():
        return state
    read = np.where(made, job.everything.readings(job.y), state.x)
    known = ~made | (gaps == 0)
    shape, work = job.picture.shape, job.system.work
    closed = smoothest(read.reshape(shape), known.reshape(shape), job.picture.axes, 2, work)
    x = job.allowed(closed.astype(read.dtype).reshape(read.shape))
    return state._replace(x=x, noisy=np.where(made, x, state.noisy))


def filled(job: Job, split: Split, before: Array, x: Array) -> Outcome:
    """`before` was fitted to the kept rows alone, and x to them all."""
    held, work = split.held, job.system.work
    assert held.picks is not None
    assert job.everything.picks is not None
    live = held.picks.factors != 0
    places, factors = held.picks.places[live], held.picks.factors[live]
    gaps, depths = (holdout.distances(each.known).ravel() for each in (job.everything, split.kept))
    is_wide, was_wide = _in_wide_gaps(job, gaps), _in_wide_gaps(job, depths)[places]
    depths = depths[places]
    candidates = _candidates(job, before, split.kept)
    misses = np.array([held.residual(job.y, each, work)[0, live] for each in candidates])
    if not misses.size:
        return Outcome(x, math.inf)
    after, missed = held.residual(job.y, x, work)[0, live], misses[0].copy()
    fills, in_gaps = np.vstack(_candidates(job, x, job.everything)), 0.0
    # Single pixels show whether the readings are noisy, and gaps how to fill gaps.
    at_singles = _mix_at_singles(job, split, candidates)
    x = (at_singles.astype(x.real.dtype) @ fills)[None]
    detail = _detail(job, x, gaps) if gaps.any() else gaps
    for wide in False, True:
        like, there = was_wide == wide, (is_wide == wide) & (gaps > 0)
        if not there.any():
            continue
        if wide and depths.max() <= _SHALLOW_DEPTH:  # narrow gaps are no reason to trust patches
            shares = np.r_[0, _mix(misses[1:], split.units)]
        elif like.any():
            shares = _mix(misses[:, like], split.units)
        else:  # narrow gaps lie between the wide ones that were held out and single pixels
            shares = (_mix(misses, split.units) + at_singles) / 2
        mixed = (shares := shares.astype(x.real.dtype)) @ misses
        x[0, there], missed[like] = shares @ fills[:, there], mixed[like]
        # The held-out pixels may lie where there is more or less detail than around the gaps.
        harder = np.average(detail[there], weights=gaps[there])
        harder /= np.average(detail[places], weights=depths.clip(1))
        in_gaps += harder * error_in_gaps(np.abs(mixed / factors) ** 2, depths.clip(1), gaps[there])
    energies, gains = Misses.of(missed, after), np.abs(job.everything.picks.factors) ** 2
    at_readings = energies.seen * np.count_nonzero(gains) / gains[gains > 0].mean()
    return Outcome(x, math.sqrt(at_readings + energies.unseen / (energies.before or 1) * in_gaps))
