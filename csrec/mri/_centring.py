"""Moving the peak of k-space to the middle, as when a partial Fourier scan comes without padding.

That only turns the image's phase along a ramp, but maps are found from the middle, and the prior
expects a phase that changes slowly.
"""

import numpy as np

from csrec._runtime.types import Array
from csrec.mri._scans import Scan

# A peak up to this many samples from the middle is left where it is.
_MAX_HARMLESS_SHIFT = 4
# The peak is sought in magnitudes that are averaged over this many samples, so that neither a spike
# nor a missing line moves it.
_PEAK_WIDTH = 9


def peak_shifts(scan: Scan) -> tuple[int, ...]:
    """Along each axis of a grid."""
    from scipy.ndimage import uniform_filter

    if scan.points is not None:
        return (0,) * len(scan.grid)
    sizes = sum(np.abs(frame).sum(axis=0) for frame in scan.kspace)
    smooth = uniform_filter(uniform_filter(sizes, _PEAK_WIDTH, mode="wrap"), 3, mode="wrap")
    shifts = np.unravel_index(smooth.argmax(), scan.grid) - np.array(scan.grid) // 2
    return tuple(np.where(np.abs(shifts) > _MAX_HARMLESS_SHIFT, shifts, 0).tolist())


def rolled(array: Array, shifts: tuple[int, ...], sign: int) -> Array:
    """Along its last axes."""
    axes = tuple(range(-len(shifts), 0))
    return np.roll(array, [sign * shift for shift in shifts], axes) if any(shifts) else array


def centred(scan: Scan, shifts: tuple[int, ...]) -> Scan:
    return scan._replace(kspace=rolled(scan.kspace, shifts, -1), mask=rolled(scan.mask, shifts, -1))


def with_ramp(images: Array, shifts: tuple[int, ...]) -> Array:
    """The images of the scan as it came, from those of the centred one."""
    if not any(shifts):
        return images
    sizes = images.shape[-len(shifts) :]
    turns = (shift * (np.arange(n) - n // 2) / n for shift, n in zip(shifts, sizes, strict=True))
    return np.asarray(images * np.exp(2j * np.pi * sum(np.ix_(*turns))), images.dtype)
