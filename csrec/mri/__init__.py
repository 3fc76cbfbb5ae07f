"""Parallel MRI. k-space is centred, and the coils come first."""

import math

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks, memory
from csrec._runtime.threads import count_workers, limit_blas
from csrec._runtime.types import Array, Shape, as_complex
from csrec.mri import _calibration, _espirit, _scans
from csrec.operators._fourier.nonuniform import checked_points
from csrec.operators._fourier.sense import Sense
from csrec.solvers._base import docstrings

__all__ = ["Sense", "coil_maps", "reconstruct"]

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
    ndarray, shape (coils, ...)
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
            centre = _calibration.gridded(_calibration.by_coil(data, len(points)), points, grid)
        elif len(grid) == data.ndim - 1 <= 3:
            centre = _calibration.cartesian(data.astype(dtype, copy=False))
        else:
            raise ValueError(
                "kspace must have an axis for the coils, and then one for each of at most three "
                f"axes of the image, got {data.shape} for {grid}"
            )
        return _espirit.sensitivities(centre, grid, dtype, workers)


@docstrings.image_solver()
def reconstruct(
    kspace: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    points: ArrayLike | None = None,
    shape: Shape | None = None,
    maps: ArrayLike | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Recovery:
    """Reconstruct an image from undersampled k-space, with nothing to tune.

    It reads the mask from the zeros, estimates the maps with `coil_maps`, and calls
    `csrec.recover_image`. The result's `image` is in the units of ``norm="ortho"``. A volume whose
    readout is fully sampled is solved as a batch of slices, and returned whole.

    Parameters
    ----------
    kspace : array_like, shape (coils, ...)
        Centred, with two or three axes after the coils, and zero where it was not sampled. With
        `points`, of shape (coils, m) or (coils, spokes, samples). One coil may do without its axis,
        unless the image is 3-D.
    mask : array_like of bool, optional
        Where k-space was sampled, if its zeros do not say. It is the same for every coil.
    points : array_like, shape (m, d), optional
        Where the samples lie, as for `csrec.NonuniformFourier`.
    shape : tuple of int, optional
        The shape of the image, which is needed with `points`.
    maps : array_like, shape (coils, ...), optional
        The sensitivities. By default they are estimated, which needs a fully sampled centre.

    Examples
    --------
    >>> import numpy as np, pywt, csrec
    >>> image = pywt.data.camera()[::4, ::4] / 255
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image), norm="ortho"))
    >>> mask = csrec.ensembles.variable_density_mask(image.shape, 5000, centered=True, rng=0)
    >>> found = csrec.mri.reconstruct(kspace * mask).image
    >>> print(np.linalg.norm(found - image) < 0.07 * np.linalg.norm(image))
    True
    """
    scan = _scans.checked(kspace, mask, points, shape)
    coils, grid = len(scan.kspace), scan.grid
    if maps is not None:
        maps = checks.finite_array("maps", maps)
        maps = maps[None] if coils == 1 and maps.shape == grid else maps
        if maps.shape != (coils, *grid):
            hint = "; coils come first" if maps.shape == (*grid, coils) else ""
            raise ValueError(f"maps must have shape {(coils, *grid)}, got {maps.shape}{hint}")
    elif coils > 1:
        maps = coil_maps(scan.kspace, points=scan.points, shape=grid, workers=workers)
    return _scans.solve(scan, maps, count_workers(workers), checks.flag("progress", progress))
