"""Between measured pixels: the best mix of patches and plain interpolation, and its error."""

import math

import numpy as np

from csrec._runtime.types import Array, real_view
from csrec.solvers._base.subset import nonnegative_fit
from csrec.solvers._evidence import holdout
from csrec.solvers._evidence.estimate import Misses, error_in_gaps
from csrec.solvers._images.consistency import Measurements, Split
from csrec.solvers._images.job import Job, Outcome

# Patches bridge a gap up to this depth in pixels. Deeper pixels get a mix of their own.
_SHALLOW_DEPTH = 2.5
# A mix is drawn towards even shares as if by this many held-out units, since the pixels of one unit
# miss alike. bench/tune_images.py compares it with its neighbours.
_PRIOR_UNITS = 1.0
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


def filled(job: Job, split: Split, before: Array, x: Array) -> Outcome:
    """`before` was fitted to the kept rows alone, and x to them all."""
    held, work = split.held, job.system.work
    assert held.picks is not None
    assert job.everything.picks is not None
    live = held.picks.factors != 0
    places, factors = held.picks.places[live], held.picks.factors[live]
    gaps, depths = (holdout.distances(each.known).ravel() for each in (job.everything, split.kept))
    depths = depths[places]
    candidates = _candidates(job, before, split.kept)
    misses = np.array([held.residual(job.y, each, work)[0, live] for each in candidates])
    if not misses.size:
        return Outcome(x, math.inf)
    after, missed = held.residual(job.y, x, work)[0, live], misses[0].copy()
    fills = np.vstack(_candidates(job, x, job.everything))
    x, units = x.copy(), split.units
    for deep in False, True:
        some = (depths > _SHALLOW_DEPTH) == deep
        there = (gaps > _SHALLOW_DEPTH) == deep
        if there.any():
            if some.any() or len(misses) == 1:
                shares = _mix(misses[:, some] if some.any() else misses, units)
            else:  # gaps of another depth are no reason to trust the patches
                shares = np.r_[0, _mix(misses[1:], units)]
            shares = shares.astype(x.real.dtype)
            x[0, there], missed[some] = shares @ fills[:, there], shares @ misses[:, some]
    energies = Misses.of(missed, after)
    gains = np.abs(job.everything.picks.factors) ** 2
    error = energies.seen * np.count_nonzero(gains) / gains[gains > 0].mean()
    if gaps.any():
        unseen = energies.unseen / (energies.before or 1) * np.abs(missed / factors) ** 2
        detail, widths = _detail(job, x, gaps), gaps[gaps > 0]
        harder = np.average(detail[gaps > 0], weights=widths) / np.average(
            detail[places], weights=depths.clip(1)
        )
        error += harder * error_in_gaps(unseen, depths.clip(1), widths)
    return Outcome(x, math.sqrt(error))
