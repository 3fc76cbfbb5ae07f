"""Giving back the detail that the prior took for noise."""

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._images.consistency import Projection
from csrec.solvers._images.job import Job

# The energy of a residual is averaged over this many pixels along each axis.
_WIDTH = 7
# That at this quantile, times the factor, is put down to noise.
_QUIET, _OVER_QUIET = 0.15, 2.0
# About this many pixels decide it.
_SAMPLE = 1 << 13


def restored(job: Job, x: Array, projection: Projection) -> Array:
    """x, moved towards the data wherever it misses more of them than in its quiet parts.

    Noise is as strong there as anywhere, and lost texture is not. That shows only if A measures
    pixels one by one: any other spreads what was lost.
    """
    from scipy.ndimage import uniform_filter

    if (exact := job.everything.normal.exact) is None or exact.grid is not None:
        return x
    missed = projection((1, x)) - x
    sizes = np.abs(missed).reshape(job.picture.shape)
    width = [_WIDTH if axis in job.picture.axes else size for axis, size in enumerate(sizes.shape)]
    energy = uniform_filter(sizes**2, width).ravel()
    if not (seen := sizes > 0).all():  # such as pixels that were not measured
        energy /= np.maximum(uniform_filter(seen.astype(energy.dtype), width).ravel(), 1e-3)
    if not (sample := energy[seen.ravel()]).size:
        return x
    noise = _OVER_QUIET * np.quantile(sample[:: len(sample) // _SAMPLE | 1], _QUIET)
    share = np.maximum(energy - noise, 0) / np.maximum(energy, np.finfo(energy.dtype).tiny)
    return np.asarray(x + missed * share, x.dtype)
