"""One slice or volume, from its k-space and its maps to its image."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._core.linalg import row_norms
from csrec._runtime import checks
from csrec._runtime.memory import Flag, Workspace
from csrec._runtime.progress import bar
from csrec._runtime.threads import run_all
from csrec._runtime.types import Array, is_single
from csrec.mri import _calibration, _folding
from csrec.mri._scans import Scan
from csrec.operators._algebra.composites import spans
from csrec.operators._algebra.series import SeriesEngine, Unmeasured
from csrec.operators._base.engine import Engine
from csrec.operators._fourier.nonuniform import NonuniformEngine
from csrec.operators._fourier.partial import PartialFourier
from csrec.operators._fourier.sense import Maps, SenseEngine
from csrec.solvers._base.options import Options
from csrec.solvers._evidence.holdout import whole_axes
from csrec.solvers._evidence.trust import Doubt
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.recover import Request, recover_pictures

# The relative accuracy of the nonuniform FFT for single-precision data. It is loose enough for
# FINUFFT to work in single precision too, on grids of up to about 400 pixels a side.
_NUFFT_EPS_SINGLE = 1e-4
# The same for double-precision data, where it is the default of `NonuniformFourier`.
_NUFFT_EPS_DOUBLE = 1e-6


class Effort(NamedTuple):
    workers: int = 1
    progress: bool = False


class Solved(NamedTuple):
    # (frame, set, *grid)
    images: Array
    # An estimate of the norm of their error.
    error: float
    # For each frame, a mask of the places or points at which some coil has a wild reading.
    wild: Array
    steps: int
    doubt: Doubt | None = None


def norm(array: Array) -> float:
    return (
        float(row_norms.norms(np.ascontiguousarray(array).reshape(1, -1))[0]) if array.size else 0.0
    )


def _on_grid(mask: Array, turned: bool) -> Engine:
    """Its rows are in the order of the mask, even if the image is turned."""
    order = slice(None, None, -1 if turned else 1)
    grid, places = mask.shape[order], np.nonzero(mask)[order]
    samples = np.ravel_multi_index(places, grid).view(checks.Indices)
    return PartialFourier(grid, samples, centered=True, norm="ortho")._engine


def transforms(scan: Scan, turned: bool = False) -> list[Engine]:
    """What one coil measures of each frame. Frames that are sampled alike share theirs."""
    eps = _NUFFT_EPS_SINGLE if is_single(scan.kspace.dtype) else _NUFFT_EPS_DOUBLE
    patterns = (
        scan.mask
        if scan.points is None
        else [points[at] for points, at in zip(scan.points, scan.mask, strict=True)]
    )
    engines: list[Engine] = []
    for frame, pattern in enumerate(patterns):
        if frame and np.array_equal(patterns[frame - 1], pattern):
            engines.append(engines[-1])
        elif not scan.mask[frame].any():
            engines.append(Unmeasured(_on_grid(np.ones(scan.grid, bool), turned)))
        elif scan.points is None:
            engines.append(_on_grid(pattern, turned))
        else:
            engines.append(
                NonuniformEngine(scan.grid, pattern, math.prod(scan.grid) ** -0.5, False, eps)
            )
    return engines


def _engines(scan: Scan, maps: Array | None, turned: bool = False) -> list[Engine]:
    """They may be for images whose two axes have changed places."""
    if maps is None:
        return transforms(scan, turned)
    maps = maps.swapaxes(2, 3) if turned else maps
    shared = Maps(maps, has_sets=True) if len(maps) > 1 else Maps(maps[0])
    return [SenseEngine(shared, each) for each in transforms(scan, turned)]


def residuals(scan: Scan, maps: Array | None, images: Array) -> list[Array]:
    """What the images leave of `Scan.samples`."""
    work, left = Workspace(), []
    for engine, image, y in zip(_engines(scan, maps), images, scan.samples(), strict=True):
        predicted = np.empty((1, y.size), y.dtype)
        left.append(y - engine.forward(image.reshape(1, -1), predicted, work).reshape(y.shape))
    return left


def missed_views(scan: Scan, left: list[Array]) -> Iterator[Array]:
    """For each frame, the least change in each coil's image that would take up what is `left`."""
    for engine, rows in zip(transforms(scan), left, strict=True):
        if isinstance(engine, NonuniformEngine):
            views = _calibration.fitted_images(engine, rows).astype(rows.dtype)
        else:
            views = np.empty((len(rows), engine.shape[1]), rows.dtype)
            engine.backward(rows, views, Workspace())
        yield views.reshape(-1, *scan.grid)


def _at_once(scan: Scan, maps: Array | None, effort: Effort) -> Solved:
    """If whole lines lie along the last axis, the image is turned while it is solved for. The
    transform across them is then of contiguous entries, and that along them is needed only where
    they were sampled."""
    turned = scan.points is None and len(scan.grid) == 2 and 2 in whole_axes(scan.mask)
    grid, samples = scan.grid[:: -1 if turned else 1], scan.samples()
    engines = _engines(scan, maps, turned)
    counts = len(engines), 1 if maps is None else len(maps)
    lead = tuple(count for count in counts if count > 1)
    picture = Picture(
        (*lead, *grid),
        tuple(range(len(lead), len(lead) + len(grid))),
        frames=0 if counts[0] > 1 else None,
        layers=len(lead) - 1 if counts[1] > 1 else None,
    )
    first_set = None if maps is None else maps[0]
    folded = scan.points is None and _folding.stays_folded(scan.mask.max(axis=0), first_set)
    result, (doubt,) = recover_pictures(
        SeriesEngine(engines) if picture.is_series else engines[0],
        np.concatenate([each.ravel() for each in samples]),
        Request(picture, denoiser=_folding.wavelet_prior(grid) if folded else None),
        Options(progress=effort.progress),
        effort.workers,
    )
    wild = np.zeros(scan.mask.shape, bool)
    for marks, at, rows in zip(wild, scan.mask, spans(each.size for each in samples), strict=True):
        marks[at] = result.outliers[rows].reshape(scan.coils, -1).any(axis=0)
    images = result.x.reshape(*counts, *grid)
    images = np.ascontiguousarray(images.swapaxes(2, 3)) if turned else images
    error = result.error_estimate * norm(images)
    doubt = Doubt.SCAN if doubt is Doubt.STRUCTURE else doubt
    return Solved(images, error, wild, result.n_iter, Doubt.ALIASES if folded else doubt)


def _by_slice(scan: Scan, maps: Array | None, axis: int, effort: Effort) -> Solved:
    """A volume whose lines along an axis are whole falls apart into slices across it."""
    mask, count = np.asarray(scan.mask.any(axis + 1)), scan.grid[axis]
    lines = np.moveaxis(scan.kspace, (axis + 2, 1), (0, 1))[:, :, mask]
    y = np.fft.fftshift(scipy.fft.ifft(np.fft.ifftshift(lines, 0), axis=0, norm="ortho"), 0)
    with bar(effort.progress, count, "slice") as advance:

        def one(i: int) -> Solved:
            kspace = np.zeros((scan.coils, *mask.shape), y.dtype)
            kspace[:, mask] = y[i]
            views = None if maps is None else maps.take(i, axis + 2)
            solved = _at_once(Scan(kspace.swapaxes(0, 1), mask.shape[1:], mask), views, Effort())
            advance(1)
            return solved

        slices = run_all(one, range(count), effort.workers, Flag())
    # A wild reading reaches every slice, so its whole line is marked.
    wild = np.expand_dims(np.any([each.wild for each in slices], axis=0), axis + 1)
    return Solved(
        np.stack([each.images for each in slices], axis + 2),
        math.hypot(*(each.error for each in slices)),
        np.broadcast_to(wild, scan.mask.shape),
        max(each.steps for each in slices),
        Doubt.ALIASES if 2 * sum(each.doubt is Doubt.ALIASES for each in slices) > count else None,
    )


def solve(scan: Scan, maps: Array | None, effort: Effort) -> Solved:
    """`maps` have the axes (set, coil, *grid)."""
    if scan.points is None and len(scan.grid) == 3 and min(scan.grid) > 1:
        readouts = [axis - 1 for axis in whole_axes(scan.mask) if axis]
        if readouts:
            return _by_slice(scan, maps, max(readouts, key=scan.grid.__getitem__), effort)
    return _at_once(scan, maps, effort)
