"""From k-space and maps to calls of `recover_image`."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from csrec._results import storage
from csrec._results.recovery import Recovery, Summary
from csrec._runtime import checks
from csrec._runtime.memory import Flag
from csrec._runtime.progress import bar
from csrec._runtime.threads import run_all
from csrec._runtime.types import Array, as_complex, is_single
from csrec.mri import _calibration
from csrec.operators._algebra.operator import Operator
from csrec.operators._fourier.nonuniform import NonuniformFourier, checked_points
from csrec.operators._fourier.partial import PartialFourier
from csrec.operators._fourier.sense import Sense
from csrec.solvers._base.options import Options
from csrec.solvers._evidence.trust import WARN_FROM_ERROR, Doubt, warn_of
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.recover import Pictures, Request, recover_pictures

# The relative accuracy of the nonuniform FFT for single-precision data. It is loose enough for
# FINUFFT to work in single precision too, on grids of up to about 400 pixels a side.
_NUFFT_EPS_SINGLE = 1e-4
# The same for double-precision data, where it is the default of `NonuniformFourier`.
_NUFFT_EPS_DOUBLE = 1e-6


class Scan(NamedTuple):
    """k-space with its coils first, and either a mask or points."""

    kspace: Array
    grid: tuple[int, ...]
    mask: Array | None = None
    points: Array | None = None


def checked(kspace: Any, mask: Any, points: Any, shape: Any) -> Scan:
    data = checks.as_array("kspace", kspace)
    data = data.astype(as_complex(checks.working_dtype("kspace", data.dtype)), copy=False)
    if points is None:
        return _on_a_grid(data, mask, None if shape is None else checks.grid(shape))
    if shape is None:
        raise ValueError("points need a shape, that of the image, such as shape=(256, 256)")
    if mask is not None:
        raise ValueError("points cannot go with a mask; leave out those that were not sampled")
    checks.check_finite("kspace", data)
    points = checked_points(points, grid := checks.grid(shape))
    one_coil = data.size == len(points)
    return Scan(
        _calibration.by_coil(data.reshape(1, -1) if one_coil else data, len(points)),
        grid,
        points=points,
    )


def _on_a_grid(data: Array, mask: Any, grid: tuple[int, ...] | None) -> Scan:
    data = data[None] if data.ndim == 2 or data.shape == grid else data
    if data.ndim not in (3, 4) or data.size == 0 or grid not in (None, data.shape[1:]):
        expected = "two or three axes" if grid is None else grid
        raise ValueError(f"kspace must have the coils and then {expected}, got shape {data.shape}")
    if mask is not None:
        mask = checks.mask(mask, data.shape[1:])
        data = np.where(mask, data, 0)
    checks.check_finite("kspace", data)
    _calibration.check_layout(data)
    return Scan(data, data.shape[1:], np.asarray(data.any(axis=0)) if mask is None else mask)


def _recover(
    F: Operator, maps: Array | None, y: Array, workers: int, progress: bool, rivals: bool = True
) -> Pictures:
    picture = Picture(F._engine.input_shape, tuple(range(len(F._engine.input_shape))))
    A, options = F if maps is None else Sense(maps, F), Options(progress=progress)
    return recover_pictures(A, y.ravel(), Request(picture, rivals=rivals), options, workers)


def _cartesian(mask: Array) -> Operator:
    return PartialFourier(mask.shape, mask, centered=True, norm="ortho")


def solve(scan: Scan, maps: Array | None, workers: int, progress: bool) -> Recovery:
    kspace, grid, mask = scan.kspace, scan.grid, scan.mask
    maps = None if maps is None else maps.astype(kspace.dtype, copy=False)
    if mask is None:
        assert scan.points is not None
        eps = _NUFFT_EPS_SINGLE if is_single(kspace.dtype) else _NUFFT_EPS_DOUBLE
        F = NonuniformFourier(grid, scan.points, norm="ortho", eps=eps)
        result, doubts = _recover(F, maps, kspace, workers, progress)
        wild = result.outliers.reshape(kspace.shape)
    elif min(grid) > 1 and len(grid) == 3 and (whole := _readouts(mask)):
        result = _by_slice(scan, max(whole, key=grid.__getitem__), maps, workers, progress)
        doubts = [Doubt.UNDETERMINED if result.error_estimate >= WARN_FROM_ERROR else None]
        wild = result.outliers
    else:
        result, doubts = _recover(_cartesian(mask), maps, kspace[:, mask], workers, progress)
        wild = np.zeros(kspace.shape, bool)
        wild[:, mask] = result.outliers.reshape(len(kspace), -1)
    warn_of(doubts, "the image", None)
    return Recovery(result._entries, result._summary._replace(outliers=wild[None]), False, grid)


def _readouts(mask: Array) -> list[int]:
    """The axes along which every line is whole or missing."""
    return [axis for axis in range(3) if (mask.all(axis) == mask.any(axis)).all()]


def _by_slice(scan: Scan, axis: int, maps: Array | None, workers: int, progress: bool) -> Recovery:
    assert scan.mask is not None
    mask = np.asarray(scan.mask.any(axis))
    F, lines = _cartesian(mask), np.moveaxis(scan.kspace, axis + 1, 1)[:, :, mask]
    y = np.fft.fftshift(scipy.fft.ifft(np.fft.ifftshift(lines, 1), axis=1, norm="ortho"), 1)
    with bar(progress, scan.grid[axis], "slice") as advance:

        def one(i: int) -> Recovery:
            views = None if maps is None else np.moveaxis(maps, axis + 1, 0)[i]
            # A slice beyond the object is only noise, on which other priors would take long.
            result = _recover(F, views, y[:, i], 1, False, rivals=False).result
            advance(1)
            return result

        slices = run_all(one, range(scan.grid[axis]), workers, Flag())
    each = Summary.concatenate([result._summary for result in slices])
    assert each.error is not None
    sizes = np.array([np.linalg.norm(result.x.astype(complex)) for result in slices])
    error = math.hypot(*each.error * sizes) / (math.hypot(*sizes) or 1)
    # A wild reading reaches every slice, so its whole line is marked.
    wild = np.zeros((len(scan.kspace), *mask.shape), bool)
    wild[:, mask] = np.any([result.outliers for result in slices], axis=0).reshape(len(wild), -1)
    summary = Summary(
        np.array([math.hypot(*each.norm)]),
        each.n_iter.max(keepdims=True),
        each.code.max(keepdims=True),
        error=np.array([error]),
        outliers=np.broadcast_to(np.expand_dims(wild, axis + 1), scan.kspace.shape)[None],
    )
    volume = np.stack([result.image for result in slices], axis).reshape(1, -1)
    return Recovery(storage.store(volume, volume.size), summary, False, scan.grid)
