"""Giving back the detail that the prior took for noise."""

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._images.consistency import Split
from csrec.solvers._images.job import Job
from csrec.solvers._images.projection import ERROR_PROBE_EFFORT, FIRST_IMAGE_EFFORT, Projection

# The residual's local energy is its mean square over this many pixels along each axis. A wider
# window would be less noisy, but would blur the borders of textures.
_ENERGY_WINDOW_PIXELS = 7
# In a spectrum it is that over this many rows.
_ENERGY_WINDOW_ROWS = 31
# The local energy at this quantile stands for the quiet parts of the image. It is low so that it
# holds only noise even if most of the image has texture.
_QUIET_QUANTILE = 0.15
# Up to this many times that energy is put down to noise, since a low quantile underrates the mean.
# bench/tune_images.py compares the factor with its neighbours.
_NOISE_OVER_QUIET = 2.0
# The quantile is taken on about this many evenly spaced pixels, to spare sorting a large image.
_QUANTILE_SAMPLE_PIXELS = 1 << 13


def drawn_to_data(job: Job, x: Array, projection: Projection, split: Split, noise: float) -> Array:
    """x, moved towards the data until it misses them by no more than that, in the mean square."""
    projection.forget()
    z = projection((1, x), effort=FIRST_IMAGE_EFFORT)
    far, near = (split.risk(job.y, each, job.system.work).kept for each in (x, z))
    share = np.clip((far - noise) / (far - near), 0, 1) if far > near else 0
    return job.allowed(x + float(share) * (z - x))


def _excess(energy: Array, sample: Array) -> Array:
    """The share of each local energy that is more than noise."""
    quiet = np.quantile(sample[:: len(sample) // _QUANTILE_SAMPLE_PIXELS | 1], _QUIET_QUANTILE)
    excess = np.maximum(energy - _NOISE_OVER_QUIET * quiet, 0)
    return np.asarray(excess / np.maximum(energy, np.finfo(energy.dtype).tiny))


def _restored_spectrum(job: Job, x: Array, projection: Projection) -> Array:
    """Rows that follow each other are near in frequency."""
    from scipy.ndimage import uniform_filter1d

    residual = job.y - job.measure(x)
    energy = uniform_filter1d(np.abs(residual[0] / job.crowding) ** 2, _ENERGY_WINDOW_ROWS)
    lost = (residual * _excess(energy, energy)).astype(x.dtype)
    if not lost.any():
        return x
    back = Projection(job.everything, lost, projection.rho)
    return np.asarray(x + back((1, np.zeros_like(x)), effort=ERROR_PROBE_EFFORT))


def restored(job: Job, x: Array, projection: Projection) -> Array:
    """x, moved towards the data wherever it misses more of them than in its quiet parts.

    Noise is as strong there as anywhere, and lost texture is not. That shows if A measures
    pixels or frequencies one by one: any other spreads what was lost.
    """
    from scipy.ndimage import uniform_filter

    if not job.everything.picks:
        return _restored_spectrum(job, x, projection) if job.is_spectrum else x
    missed = projection((1, x)) - x
    sizes = np.abs(missed).reshape(job.picture.shape)
    width = [
        _ENERGY_WINDOW_PIXELS if axis in job.picture.axes else size
        for axis, size in enumerate(sizes.shape)
    ]
    energy = uniform_filter(sizes**2, width).ravel()
    if not (seen := sizes > 0).all():  # such as pixels that were not measured
        energy /= np.maximum(uniform_filter(seen.astype(energy.dtype), width).ravel(), 1e-3)
    if not (sample := energy[seen.ravel()]).size:
        return x
    return np.asarray(x + missed * _excess(energy, sample), x.dtype)
