"""Parallel MRI. k-space is centred, and the coils come first unless a `layout` says otherwise."""

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.threads import count_workers
from csrec._runtime.types import Array, Shape
from csrec.mri import _layout, _reconstruction, _scans
from csrec.mri._reconstruction import Aids
from csrec.operators._fourier.sense import Sense
from csrec.solvers._base import docstrings

__all__ = ["Sense", "coil_maps", "reconstruct"]

Sense.__module__ = __name__

# Compression keeps at least this many coils, and so has room for as many sets.
_MAX_SETS = 8


def _aids(stack: _scans.Stack, calibration: ArrayLike | None, noise_scan: ArrayLike | None) -> Aids:
    return Aids(
        calibration=None if calibration is None else _scans.checked_calibration(calibration, stack),
        noise_scan=None if noise_scan is None else _scans.checked_noise(noise_scan, stack),
    )


def coil_maps(
    kspace: ArrayLike,
    *,
    layout: str | None = None,
    points: ArrayLike | None = None,
    shape: Shape | None = None,
    calibration: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    sets: int = 1,
    workers: int | None = None,
) -> Array:
    """Estimate the coils' sensitivities from the centre of their k-space, by ESPIRiT.

    It finds the fully sampled centre itself, in the average over any frames, and uses up to 24
    samples a side. With under 6 it first fits image and maps together. The first set is not cut off
    outside the object, and its phase is relative to the strongest combination of the coils.

    Parameters
    ----------
    kspace : array_like, shape (coils, ...)
        Centred, and zero where it was not sampled. With `points`, of shape (coils, m).
    layout : str, optional
        A letter for each axis of `kspace`, as in `reconstruct`.
    points : array_like, shape (m, d), optional
        Where the samples lie, as for `csrec.NonuniformFourier`. Those near the centre are gridded.
    shape : tuple of int, optional
        The shape of the image. It is needed with `points`, and is otherwise that of k-space; give
        it to get full-sized maps from a small calibration scan.
    calibration, noise_scan : array_like, optional
        As in `reconstruct`.
    sets : int
        Above 1, that many sets of maps along a new first axis, for an object that folds onto
        itself. The further sets are zero wherever it does not.
    workers : int, optional
        The cores over which slices are shared. None means every available core.

    Returns
    -------
    ndarray, shape (coils, ...)
        In the layout without ``t``, and in the precision of `kspace`. The maps have unit norm
        across the coils at each pixel.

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
    grid, workers = None if shape is None else checks.grid(shape), count_workers(workers)
    if points is not None and grid is None:
        raise ValueError("shape must be given with points, got None")
    data = checks.as_array("kspace", kspace)
    named = (
        _layout.with_coils_first(data.shape, grid, points is not None) if layout is None else layout
    )
    stack = _scans.checked(data, named, points=points, grid=grid)
    sets = checks.integer("sets", sets, 1, min(stack.kspace.shape[2], _MAX_SETS))
    maps = _reconstruction.coil_maps(stack, _aids(stack, calibration, noise_scan), sets, workers)
    return maps if sets > 1 else maps[0]


@docstrings.image_solver()
def reconstruct(
    kspace: ArrayLike,
    *,
    layout: str | None = None,
    mask: ArrayLike | None = None,
    points: ArrayLike | None = None,
    shape: Shape | None = None,
    maps: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    noise: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Recovery:
    """Reconstruct images from undersampled k-space, with nothing to tune.

    It reads the mask from the zeros, whitens and compresses the coils, estimates their maps, and
    recovers each slice as `csrec.recover_image` does, with all its frames together. A partial
    Fourier scan is filled in from its smooth phase. The result's `image` has the axes of `kspace`
    without the coils, and is in the units of ``norm="ortho"``.

    Parameters
    ----------
    kspace : array_like, shape (coils, ...)
        Centred, with two or three axes after the coils, and zero where it was not sampled. With
        `points`, of shape (coils, m) or (coils, spokes, samples). One coil may do without its axis,
        unless the image is 3-D. For any other axes or order, give `layout`.
    layout : str, optional
        A letter for each axis of `kspace`: ``c`` coils, ``s`` slices, ``t`` frames or echoes,
        ``z``, ``y`` and ``x`` the grid, and ``m`` samples at `points`, which may repeat.
    mask : array_like of bool, optional
        Where k-space was sampled, if its zeros do not say. It has the axes of the grid, or those of
        `kspace` with or without the coils, and may have a length of one along any.
    points : array_like, shape (m, d) or (frames, m, d), optional
        Where the samples lie, as for `csrec.NonuniformFourier`.
    shape : tuple of int, optional
        The shape of one image, which is needed with `points`.
    maps : array_like, shape (coils, ...), optional
        The sensitivities, as `coil_maps` gives them, perhaps in sets. By default they are
        estimated, which needs a few neighbouring lines through the centre.
    calibration : array_like, optional
        A separate reference scan from which to estimate them: centred k-space on a grid of any size
        for the same field of view, in the layout without ``t``.
    noise_scan : array_like, shape (coils, any), optional
        Samples of pure noise, at any scale. By default the quietest part of `kspace` stands in.
    noise : float, optional
        The ℓ2 norm of the noise in all of `kspace`. What the image leaves beyond that is put back
        into it, as far as the maps can carry it, so 0 keeps every measurement.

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
    grid = None if shape is None else checks.grid(shape)
    stack = _scans.checked(kspace, layout, mask, points, grid)
    if points is None and stack.grid != stack.kspace.shape[3:]:
        raise ValueError(f"shape must be that of the grid, {stack.kspace.shape[3:]}, got {grid}")
    if maps is not None and calibration is not None:
        raise ValueError("calibration is for estimating maps, so pass it or maps, and not both")
    aids = _aids(stack, calibration, noise_scan)._replace(
        maps=None if maps is None else _scans.checked_maps(maps, stack),
        noise=None if noise is None else checks.number("noise", noise),
    )
    workers, progress = count_workers(workers), checks.flag("progress", progress)
    return _reconstruction.reconstruct(stack, aids, workers, progress)
