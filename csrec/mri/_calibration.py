"""The centre of k-space, averaged over time, and the part of it that is fully sampled."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.mri._scans import Scan
from csrec.operators._base import krylov
from csrec.operators._fourier.nonuniform import NonuniformEngine

# The centre is cut to this many samples a side, by the number of axes.
_WINDOW_BY_AXES = {1: 64, 2: 64, 3: 32}
# The calibration region, the fully sampled centre of k-space, is cut to this many samples a side.
# Sensitivities are smooth, so a wider region adds more time than information.
_MAX_CALIBRATION_WIDTH = 24
# A region with fewer samples a side than this holds too few patches for ESPIRiT.
MIN_CALIBRATION_WIDTH = 6
# How the frames vary together is learned if they share this many samples for each of them.
_MIN_SAMPLES_PER_FRAME = 4
# Otherwise they are taken to change smoothly, over about this share of the series.
_SMOOTH_SHARE = 0.4
# This share of each frame's energy is taken to be its own, which keeps the predictions stable.
_RIDGE = 0.01
# Points off the grid are fitted on a grid that is this many samples wider than the widest
# calibration region, since those at its edge wrap around.
_GRIDDING_MARGIN = 8
# A place on that grid counts as sampled if a point is within this many cycles per field of view. In
# a plane, points one cycle apart leave no place further than √2/2 ≈ 0.71 from one of them.
_MAX_DISTANCE_TO_POINT = 0.8
# The most conjugate gradient steps in that fit. Few are needed, since the density weights
# precondition it.
_MAX_GRIDDING_STEPS = 12


class Centre(NamedTuple):
    """A window about the centre of each coil's k-space, and where that was sampled."""

    kspace: Array
    sampled: Array

    @property
    def box(self) -> tuple[slice, ...]:
        """The calibration region. It is empty if the very centre is missing."""
        return _sampled_box(self.sampled)

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(each.stop - each.start for each in self.box)

    def is_wider_than(self, least: int) -> bool:
        return all(
            w > min(least, size - 1)
            for w, size in zip(self.widths, self.sampled.shape, strict=True)
        )

    def refusal(self, advice: str) -> ValueError:
        needed = tuple(min(MIN_CALIBRATION_WIDTH, size) for size in self.sampled.shape)
        return ValueError(
            f"kspace needs a fully sampled centre of at least {needed}, and better "
            f"{_MAX_CALIBRATION_WIDTH} a side, but has one of {self.widths}; {advice}"
        )


def _sampled_box(sampled: Array) -> tuple[slice, ...]:
    """A large box about the centre in which every place is sampled."""
    grid = sampled.shape
    box = [slice(size // 2, size // 2 + 1) for size in grid]
    grown = bool(sampled[tuple(box)].all())
    found = grown
    while grown:
        grown = False
        for axis, size in enumerate(grid):
            for before, after in (1, 0), (0, 1):
                wider = slice(box[axis].start - before, box[axis].stop + after)
                inside = wider.start >= 0 and wider.stop <= size
                tried = (*box[:axis], wider, *box[axis + 1 :])
                if (
                    inside
                    and wider.stop - wider.start <= _MAX_CALIBRATION_WIDTH
                    and sampled[tried].all()
                ):
                    box[axis], grown = wider, True
    return tuple(box) if found else (slice(0, 0),) * len(grid)


def middle(sizes: tuple[int, ...], most: tuple[int, ...]) -> tuple[slice, ...]:
    """At most so many places about the centre of a grid."""
    widths = np.minimum(sizes, most)
    return tuple(
        slice(n // 2 - w // 2, n // 2 - w // 2 + w) for n, w in zip(sizes, widths, strict=True)
    )


def _covariance_in_time(rows: Array) -> Array:
    """From samples that every frame has, a row for each frame. With too few, it is only
    supposed that neighbours are alike."""
    if rows.shape[1] < _MIN_SAMPLES_PER_FRAME * len(rows) or not rows.any():
        times = np.arange(len(rows)) / (_SMOOTH_SHARE * len(rows))
        return np.asarray(np.exp(-((times[:, None] - times) ** 2) / 2))
    # Otherwise the few at the very centre would decide it.
    sizes = np.linalg.norm(rows := rows.astype(complex), axis=0)
    rows /= np.maximum(sizes, np.median(sizes[sizes > 0]))
    return np.asarray(rows @ rows.conj().T)


def _averaged(kspace: Array, mask: Array) -> Array:
    """The strongest mixture of the frames, which is about their mean unless their phases differ.

    Each place is sampled in other frames, so a plain mean would have ghosts, which have the wrong
    sensitivities. The mixture is instead predicted from those frames, by their covariance.
    """
    frames, coils, *widths = kspace.shape
    kspace, mask = kspace.reshape(frames, coils, -1), mask.reshape(frames, -1)
    kspace, mask = kspace[used := mask.any(axis=1)], mask[used]
    out = np.zeros(kspace.shape[1:], kspace.dtype)
    if not used.any():
        return out.reshape(coils, *widths)
    covariance = _covariance_in_time(kspace[:, :, mask.all(axis=0)].reshape(len(mask), -1))
    values, vectors = np.linalg.eigh(covariance)
    mixture = vectors[:, -1] * np.exp(-1j * np.angle(vectors[0, -1]))
    ridge = _RIDGE * values.mean()
    patterns, labels = np.unique(mask, axis=1, return_inverse=True)
    for label, some in enumerate(patterns.T):
        seen = covariance[np.ix_(some, some)] + ridge * np.eye(some.sum())
        weights = np.linalg.solve(seen, values[-1] * mixture[some]).conj() / len(mask) ** 0.5
        places = labels.ravel() == label
        out[:, places] = np.tensordot(weights, kspace[:, :, places][some], 1)
    return out.reshape(coils, *widths)


def _cartesian(kspace: Array, mask: Array) -> Centre:
    sizes = mask.shape[1:]
    window = middle(sizes, (_WINDOW_BY_AXES[max(sum(n > 1 for n in sizes), 1)],) * len(sizes))
    kspace, mask = kspace[:, :, *window], mask[:, *window]
    return Centre(
        kspace[0] if len(mask) == 1 else _averaged(kspace, mask), np.asarray(mask.any(axis=0))
    )


def fitted_images(engine: NonuniformEngine, y: Array) -> Array:
    """For each row of samples, an image that fits them and has nothing that they do not show."""
    weights = engine.density_weights / np.square(engine.gain) / engine.shape[1]
    peak, work = np.abs(y).max() or 1, Workspace()
    y, images = (
        np.ascontiguousarray(y / peak, complex),
        np.empty((len(y), engine.shape[1]), complex),
    )

    def normal(x: Array, out: Array, active: Array) -> None:
        engine.backward(weights * engine.forward(x, np.empty_like(y), work), out, work)

    rhs = engine.backward(weights * y, images, work)
    equations = krylov.Equations(rhs, row_norms.inner(rhs, rhs), 1e-3)
    return np.asarray(peak * krylov.iterate(normal, equations, _MAX_GRIDDING_STEPS).x)


def _gridded(kspace: Array, mask: Array, points: Array, grid: tuple[int, ...]) -> Centre:
    """The k-space of the coarse coil images that best fit the points near the centre."""
    from scipy.spatial import KDTree

    small = tuple(min(size, _MAX_CALIBRATION_WIDTH + _GRIDDING_MARGIN) for size in grid)
    near = mask & (np.abs(points) <= np.array(small) / 2).all(axis=-1)
    if not near.any():
        return Centre(np.zeros((kspace.shape[1], *small), kspace.dtype), np.zeros(small, bool))
    places = np.indices(small).reshape(len(small), -1).T - np.array(small) // 2
    distance = KDTree(points[near]).query(places)[0].reshape(small)
    engine = NonuniformEngine(small, points[near], 1.0, False, 1e-4)
    images = fitted_images(engine, kspace.swapaxes(0, 1)[:, near]).reshape(-1, *small)
    axes = tuple(range(1, 1 + len(small)))
    spectra = np.fft.fftshift(scipy.fft.fftn(np.fft.ifftshift(images, axes), axes=axes), axes)
    return Centre(spectra.astype(kspace.dtype), distance <= _MAX_DISTANCE_TO_POINT)


def centre_of(scan: Scan) -> Centre:
    if scan.points is not None:
        return _gridded(scan.kspace, scan.mask, scan.points, scan.grid)
    return _cartesian(scan.kspace, scan.mask)


def frames_share_a_centre(scan: Scan) -> bool:
    if scan.points is not None:
        return True
    shared = scan.mask[scan.mask.reshape(len(scan.mask), -1).any(axis=1)].min(axis=0)
    return bool(shared[middle(scan.grid, (4,) * len(scan.grid))].any())
