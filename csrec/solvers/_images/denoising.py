"""Denoising, where nothing can be held out, and the noise sets the prior's strength."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array, real_view
from csrec.solvers._evidence.noise import (
    NORMAL_MEAN_SIZE,
    NORMAL_MEDIAN_SIZE,
    Growth,
    NoiseModel,
    growth_of,
)
from csrec.solvers._images import counts, estimates, pixels
from csrec.solvers._images.annealing import MIN_RELATIVE_THRESHOLD
from csrec.solvers._images.groups import THRESHOLD_OVER_GUIDED_NOISE, THRESHOLD_OVER_NOISE, Style
from csrec.solvers._images.job import Job, Outcome, Run
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.prior import Patches

# The first pass has no guide, and makes one for the next. Diffusion gains a denoiser nothing.
_FIRST_STYLE = Style(group=8, diffusion_steps=0)
_GUIDED_STYLE = Style(group=32, diffusion_steps=0, wide=True)
# Each guided pass takes out only part of the noise, and leaves this share to the next, which then
# finds better matches and has a better guide. This is the scheme of Herbreteau and Kervrann,
# "Linear combinations of patches are unreasonably effective for single-image denoising", 2024.
_NOISE_LEFT = (0.8, 0.6, 0.4, 0.0)
# The error's energy is about this many times the noise's, for each degree of freedom of the first
# pass. bench/tune_images.py compares the estimate with the error.
_ERROR_PER_FREEDOM = 0.5
# Those are counted by how the pass follows a change of this share of the noise's deviation. The
# response must be nearly linear, yet stand out from the differences between passes.
_NUDGE = 0.3
# Noise is uniform if the median size of the detail is over this share of what its mean implies.
_MIN_UNIFORMITY = 0.7
# The local level of the noise is taken under a bell of this many pixels.
_LEVEL_SPREAD = 3.0
# The prior takes lone photons for noise. They are given back, spread over this many pixels along
# each axis, so that the flux is kept.
_FLUX_WINDOW = 61
# Wild readings are replaced by their predictions, and the picture denoised, this many times.
_IMPUTATIONS = 2


class _Stabilised(NamedTuple):
    """An image whose noise has one deviation everywhere, and the way back from it."""

    image: Array
    sigma: float
    restore: Callable[[Array], Array]
    # For each pixel, the factor by which a small error grows on that way.
    slope: Array | float = 1.0


def _smooth(row: Array, picture: Picture) -> Array:
    from scipy.ndimage import gaussian_filter

    image = row.reshape(picture.shape)
    return np.asarray(gaussian_filter(image, _LEVEL_SPREAD, axes=picture.axes).ravel())


def _by_anscombe(job: Job, noisy: Array, law: Growth) -> _Stabilised:
    from scipy.ndimage import uniform_filter

    shape, axes = job.picture.shape, job.picture.axes
    root, slope = counts.root_of(noisy, law), law.deviation(noisy)
    sizes = np.abs(estimates.finest_detail(root, job.picture, 0).values)
    # The law gives the roots a deviation of one, but less where there is under a photon. If the
    # whole picture is like that, its own detail shows how much less.
    sigma = float(sizes.mean()) / NORMAL_MEAN_SIZE
    uniform = np.median(sizes) > _MIN_UNIFORMITY * NORMAL_MEDIAN_SIZE * sigma
    sigma = min(sigma, 1) if uniform else 1
    if job.noise is not None:
        sigma = _sigma(job, noisy) / math.sqrt(np.mean(slope**2))

    def restore(clean: Array) -> Array:
        """The mean of a square is the square of the mean plus the variance."""
        variance = _smooth((root - clean) ** 2, job.picture)
        x = counts.from_root(clean, law) + law.gain / 4 * variance
        lost = uniform_filter((noisy - x).reshape(shape), _FLUX_WINDOW, axes=axes)
        return np.asarray(x + lost.ravel())

    return _Stabilised(root, sigma, restore, slope)


def _by_local_level(job: Job, noisy: Array, scales: Array, predicted: Array) -> _Stabilised:
    """Divide by the level of the noise nearby. A pixel that is noisier than that is first drawn
    towards its prediction."""
    smooth = functools.partial(_smooth, picture=job.picture)
    level = np.sqrt(smooth(scales**4) / np.maximum(smooth(scales**2), 1e-30)).clip(1e-10)
    base = smooth(predicted)
    image = (predicted - base) * level + (noisy - predicted) * np.minimum(scales, level)
    sigma = _sigma(job, noisy, scales)
    return _Stabilised(image, sigma, lambda clean: base + clean / level, 1 / level)


def _sigma(job: Job, noisy: Array, scales: Array | None = None) -> float:
    """In each real part, where the scale is one."""
    if job.noise is None:
        return estimates.noise_level(noisy, job.picture, job.offset, scales)
    parts = 1 + (noisy.dtype.kind == "c")
    return math.sqrt(job.noise / job.everything.normal.multiple_of_identity / parts)


def _stabilised(job: Job, noisy: Array, scales: Array | None, predicted: Array) -> _Stabilised:
    if scales is not None:
        return _by_local_level(job, noisy, scales, predicted)
    if noisy.dtype.kind == "f" and job.everything.picks and job.noise != 0:
        detail = estimates.finest_detail(noisy, job.picture, job.offset)
        if law := growth_of(detail.values, detail.means):
            return _by_anscombe(job, noisy, law)
    return _Stabilised(noisy, _sigma(job, noisy), lambda clean: clean)


def _passes(job: Job, stable: _Stabilised) -> Run[Outcome]:
    noisy, sigma, work = stable.image.astype(job.y.dtype), stable.sigma, job.system.work
    threshold = THRESHOLD_OVER_NOISE * sigma

    def restored(clean: Array) -> Array:
        return job.allowed(stable.restore(clean).astype(job.y.dtype))

    if sigma <= MIN_RELATIVE_THRESHOLD * np.abs(noisy).max():
        yield (x := restored(noisy))
        return Outcome(x, 0.0)
    x = job.prior(noisy, threshold, _FIRST_STYLE, work, noisy)
    yield (image := restored(x))
    nudge = estimates.signs(x.size, x.dtype, np.random.default_rng(0))
    real_view(nudge)[...] *= estimates.nonzero(real_view(noisy + job.offset))
    moved = job.prior(noisy + _NUDGE * sigma * nudge, threshold, _FIRST_STYLE, work, noisy) - x
    weighted = (nudge * stable.slope**2).astype(x.dtype)
    freedom = float(row_norms.inner(weighted, moved)[0]) / (_NUDGE * sigma)
    share = 1.0
    for left in _NOISE_LEFT if isinstance(job.prior, Patches) else ():
        x = job.prior(noisy, THRESHOLD_OVER_GUIDED_NOISE * share * sigma, _GUIDED_STYLE, work, x)
        noisy, share = x + left / share * (noisy - x), left
        yield (image := restored(x))
    least = float(np.mean(np.square(stable.slope)))
    return Outcome(image, sigma * math.sqrt(_ERROR_PER_FREEDOM * max(freedom, least)))


def denoise(job: Job, model: NoiseModel) -> Run[tuple[Outcome, NoiseModel]]:
    """For rows that are orthogonal and complete. Deviations may be stated only for pixels."""
    picks, n, y = job.everything.picks, job.system.shape[1], job.y
    gain, predicted = job.everything.normal.multiple_of_identity, y

    def as_image(rows: Array) -> Array:
        return job.system.backward(rows, np.empty((1, n), y.dtype)) / gain

    if picks and job.noise != 0:
        model, guess = pixels.screened(model, picks, y[0], job.picture)
        predicted = guess[None].astype(y.dtype)
    scales = model._replace(grown=None).scales()
    scales = picks.on_grid(scales, n) if picks and scales is not None else None
    for _ in range(_IMPUTATIONS):
        noisy = as_image(np.where(model.wild, predicted, y))
        found = yield from _passes(job, _stabilised(job, noisy, scales, as_image(predicted)))
        predicted = job.measure(found.x)
        if not picks and job.noise != 0:
            model = (
                model.learned((y - predicted)[0], predicted[0], ~model.wild, may_grow=False)
                or model
            )
        if scales is None and not model.wild.any():
            break
    return found, model
