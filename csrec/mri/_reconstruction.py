"""The whole job, for each slice of a stack."""

import math
from typing import NamedTuple

import numpy as np

from csrec._results import storage
from csrec._results.recovery import STATIONARY, Recovery, Summary
from csrec._runtime import memory
from csrec._runtime.progress import bar
from csrec._runtime.threads import limit_blas, run_all
from csrec._runtime.types import Array
from csrec.mri import _calibration, _centring, _coils, _maps, _solve
from csrec.mri._quiet import quiet_part
from csrec.mri._scans import Scan, Stack
from csrec.mri._solve import Effort, Solved, norm
from csrec.solvers._evidence.trust import WARN_FROM_ERROR, Doubt, warn_of

# Where given maps lie mostly outside the virtual coils, they are magnified at most this many times
# as much as they usually are.
_MAX_RELATIVE_GAIN = 10
# Frames that share no centre still give good maps if they differ from their mean by this share.
_MAX_HARMLESS_CHANGE = 0.4


class Aids(NamedTuple):
    """What the caller has given beyond k-space. All but `noise` are as `_scans` returns them."""

    maps: Array | None = None
    calibration: Stack | None = None
    noise_scan: Array | None = None
    noise: float | None = None


class _Calibrated(NamedTuple):
    coils: _coils.VirtualCoils
    # The real coils', with the axes (set, coil, *grid).
    maps: Array


def _centred(scan: Scan) -> Scan:
    return _centring.centred(scan, _centring.peak_shifts(scan))


def calibrated(
    scan: Scan, grid: tuple[int, ...], aids: Aids, index: int, sets: int | None
) -> _Calibrated:
    """For slice number `index`, once it is centred."""
    source = scan if aids.calibration is None else _centred(aids.calibration.scan(index))
    noise = quiet_part(scan) if aids.noise_scan is None else [aids.noise_scan]
    coils, centre = _coils.whitened(*noise), _calibration.centre_of(source)
    # Only the scan's own centre is known to have the level of noise that was seen.
    if aids.calibration is not None or aids.noise_scan is not None:
        coils = coils._replace(noise=_coils.level_in(quiet_part(source).outer, coils))
    coils = coils.compressed(centre.kspace)
    if aids.maps is not None:
        return _Calibrated(coils, aids.maps[index].astype(scan.kspace.dtype))
    _maps.check(centre, source.points is not None)
    # Maps for a caller stay whole. With no centre to say so, only they can keep the background
    # dark.
    crop = sets is None and source is not scan and _maps.lacks_lines(_calibration.centre_of(scan))
    maps = _maps.estimated(centre, coils, grid, sets, crop)
    return _Calibrated(coils, maps.astype(scan.kspace.dtype, copy=False))


def _lengths(maps: Array) -> Array:
    return np.asarray(np.sqrt(np.square(np.abs(maps), dtype=float).sum(axis=1)))


def _combined(images: Array) -> Array:
    """One image for each frame from its sets: the root of their energy, in the first's phase."""
    if images.shape[1] == 1:
        return images[:, 0]
    sizes = np.hypot.reduce(np.abs(images), axis=1)
    return np.asarray(sizes * np.exp(1j * np.angle(images[:, 0])), images.dtype)


class _Slice(NamedTuple):
    """What is said of one. All are norms."""

    size: float = 0.0
    error: float = 0.0
    residual: float = 0.0
    steps: int = 0
    doubt: Doubt | None = None


def _reconstructed(scan: Scan, aids: Aids, index: int, effort: Effort) -> tuple[Solved, float]:
    """Also gives the norm of the residual. `aids.noise` is this slice's."""
    scan = _centring.centred(scan, shifts := _centring.peak_shifts(scan))
    virtual, maps, seen, gains = scan, None, None, np.ones((), np.float32)
    if scan.coils > 1 or aids.maps is not None:
        coils, maps = calibrated(scan, scan.grid, aids, index, None)
        virtual, seen = scan._replace(kspace=coils.mixed(scan.kspace, 1)), coils.mixed(maps, 1)
        # The virtual coils' maps keep the norms of the real ones, and the image makes up for that.
        before, after = _lengths(maps), _lengths(seen)
        ratios = np.divide(before, after, out=np.zeros_like(before), where=after > 0)
        gains = np.minimum(ratios, _MAX_RELATIVE_GAIN * np.median(ratios[before > 0])).astype(
            seen.real.dtype
        )
        seen *= gains[:, None]
    solved = _solve.solve(virtual, seen, effort)
    images, error = solved.images, solved.error / (norm(solved.images) or 1)
    residual = math.hypot(*map(norm, _solve.residuals(scan, maps, images * gains)))
    if aids.noise is not None and residual > aids.noise:
        share = 1 - aids.noise / residual
        missed = _solve.missed_views(virtual, _solve.residuals(virtual, seen, images))
        energy = 1.0 if seen is None else np.maximum(_lengths(seen) ** 2, 1e-30)
        for image, views in zip(images, missed, strict=True):
            if seen is None:
                image += share * views
            else:
                image += share * (seen.conj() * views).sum(axis=1) / energy
        residual = math.hypot(*map(norm, _solve.residuals(scan, maps, images * gains)))
    images, doubt = _centring.with_ramp(images * gains, shifts), solved.doubt
    from_average = maps is not None and aids.maps is None and aids.calibration is None
    if from_average and not _calibration.frames_share_a_centre(scan):
        changes = norm(images - images.mean(axis=0)) > _MAX_HARMLESS_CHANGE * norm(images)
        doubt = Doubt.AVERAGE if changes else doubt
    wild = _centring.rolled(solved.wild, shifts, 1) & (aids.noise != 0)
    return Solved(images, error * norm(images), wild, solved.steps, doubt), residual


def reconstruct(stack: Stack, aids: Aids, workers: int, progress: bool) -> Recovery:
    count, frames = stack.kspace.shape[:2]
    inner = (count, frames, 1, *stack.grid)
    memory.require(
        math.prod(inner) * stack.dtype.itemsize,
        f"images of shape {stack.image_layout.outer_shape(inner)}",
    )
    image, wild = (
        stack.image_layout.zeros(inner, stack.dtype),
        stack.layout.zeros(stack.kspace.shape, bool),
    )
    # Each slice has a thread of its own, unless there are cores to spare.
    effort = Effort(
        max(workers // count, 1),
        progress and count == 1,
    )
    noise = aids.noise and aids.noise / math.sqrt(count)

    with limit_blas(1), bar(progress and count > 1, count, "slice") as advance:

        def one(index: int) -> _Slice:
            found = _Slice()
            if (scan := stack.scan(index)).kspace.any():
                solved, residual = _reconstructed(scan, aids._replace(noise=noise), index, effort)
                stack.image_layout.inside(image)[index, :, 0] = _combined(solved.images)
                marks = stack.layout.inside(wild)[index]
                marks[...] = solved.wild.reshape(marks[:, :1].shape)
                found = _Slice(
                    norm(solved.images), solved.error, residual, solved.steps, solved.doubt
                )
            advance(1)
            return found

        slices = run_all(one, range(count), workers, memory.Flag())
    size = math.hypot(*(each.size for each in slices))
    error = math.hypot(*(each.error for each in slices))
    residual = math.hypot(*(each.residual for each in slices))
    estimate = min(error / (size or 1), 1.0)
    # A slice beyond the object is only noise, and no reason to doubt the rest.
    doubts = [None if each.doubt is Doubt.UNDETERMINED else each.doubt for each in slices]
    warn_of(doubts, "the image", "slices" if count > 1 else None)
    if estimate >= WARN_FROM_ERROR and not any(doubts):
        warn_of([Doubt.UNDETERMINED], "the image", None)
    steps, status = np.array([max(each.steps for each in slices)]), np.array([STATIONARY], np.int8)
    summary = Summary(
        np.array([residual]), steps, status, error=np.array([estimate]), outliers=wild[None]
    )
    along = stack.image_layout.letters.index("t") if frames > 1 else None
    entries = storage.store(image.reshape(1, -1), image.size)
    return Recovery(entries, summary, False, image.shape, along)


def coil_maps(stack: Stack, aids: Aids, sets: int, workers: int) -> Array:
    """With a first axis of sets."""
    count, _, coils = stack.kspace.shape[:3]
    layout, inner = stack.maps_layout, (count, 1, coils, *stack.grid)
    memory.require(sets * math.prod(inner) * stack.dtype.itemsize, f"maps of shape {stack.grid}")
    maps = np.zeros((sets, *layout.outer_shape(inner)), stack.dtype)

    def one(index: int) -> None:
        if (scan := stack.scan(index)).kspace.any():
            for out, found in zip(
                maps, calibrated(_centred(scan), stack.grid, aids, index, sets).maps, strict=True
            ):
                layout.inside(out)[index, 0] = found

    with limit_blas(1):
        run_all(one, range(count), workers, memory.Flag())
    return maps
