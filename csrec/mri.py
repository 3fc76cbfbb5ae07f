"""Parallel MRI. k-space is centred, and the coils come first."""

import math

from numpy.typing import ArrayLike

from csrec._coils import calibration, espirit
from csrec._runtime import checks, memory
from csrec._runtime.threads import count_workers, limit_blas
from csrec._types import Array, Shape, as_complex
from csrec.operators._fourier.nonuniform import checked_points
from csrec.operators._fourier.sense import Sense

__all__ = ["Sense", "coil_maps"]

Sense.__module__ = __name__


def coil_maps(
    kspace: ArrayLike,
    *,
    points: ArrayLike | None = None,
    shape: Shape | None = None,
    workers: int | None = None,
) -> Array:
    """Estimate the coils' sensitivities from the centre of their k-space, by ESPIRiT.

    It finds the fully sampled centre itself, and uses up to 24 samples a side. The maps are not cut
    off outside the object. Their phase is relative to the strongest combination of the coils.

    Parameters
    ----------
    kspace : array_like, shape (coils, ...)
        Centred, and zero where it was not sampled. With `points`, of shape (coils, m).
    points : array_like, shape (m, d), optional
        Where the samples lie, as for `csrec.NonuniformFourier`. Those near the centre are gridded.
    shape : tuple of int, optional
        The shape of the image. It is needed with `points`, and is otherwise that of k-space; give
        it to get full-sized maps from a small calibration scan.
    workers : int, optional
        The cores to use. None means every available core.

    Returns
    -------
    ndarray, shape (coils, *shape)
        Of unit norm across the coils at each pixel, in the precision of `kspace`.

    References
    ----------
    Uecker, Lai, Murphy, Virtue, Elad, Pauly, Vasanawala and Lustig, "ESPIRiT: an eigenvalue
    approach to autocalibrating parallel MRI", 2014.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> image = np.pad(np.ones((15, 15)), (8, 9))
    >>> kspace = np.fft.fftshift(np.fft.fft2([3 * image, 4 * image]), axes=(1, 2))
    >>> np.abs(csrec.mri.coil_maps(kspace)[:, 16, 16]).round(3)
    array([0.6, 0.8])
    """
    data, workers = checks.finite_array("kspace", kspace), count_workers(workers)
    dtype = as_complex(checks.working_dtype("kspace", data.dtype))
    if data.ndim < 2 or data.size == 0:
        raise ValueError(f"kspace must have shape (coils, ...), got {data.shape}")
    if points is not None and shape is None:
        raise ValueError("shape must be given with points, got None")
    grid = data.shape[1:] if shape is None else checks.grid(shape)
    memory.require(len(data) * math.prod(grid) * dtype.itemsize, f"maps of shape {grid}")
    with limit_blas(1):
        if points is not None:
            points = checked_points(points, grid)
            centre = calibration.gridded(_by_coil(data, len(points)), points, grid)
        elif len(grid) == data.ndim - 1 <= 3:
            centre = calibration.cartesian(data.astype(dtype, copy=False))
        else:
            raise ValueError(
                "kspace must have an axis for the coils, and then one for each of at most three "
                f"axes of the image, got {data.shape} for {grid}"
            )
        return espirit.sensitivities(centre, grid, dtype, workers)


def _by_coil(data: Array, m: int) -> Array:
    if data[0].size != m:
        hint = "; coils come first" if data[..., 0].size == m else ""
        raise ValueError(
            f"kspace must have shape (coils, {m}) for the points, got {data.shape}{hint}"
        )
    return data.reshape(len(data), m)
