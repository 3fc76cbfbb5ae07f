"""Finding the fully sampled centre of k-space, or making one from points near it."""

import numpy as np
import scipy.fft

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.operators._base import krylov
from csrec.operators._fourier.nonuniform import NonuniformEngine

# The calibration region, the fully sampled centre of k-space, is cut to this many samples a side.
# Sensitivities are smooth, so a wider region adds more time than information.
_MAX_CALIBRATION_WIDTH = 24
# A region with fewer samples a side than this is refused, as it holds too few patches for ESPIRiT.
_MIN_CALIBRATION_WIDTH = 6
# Points off the grid are fitted on a grid that is this many samples wider than the widest
# calibration region, since those at its edge wrap around.
_GRIDDING_MARGIN = 8
# A place on that grid counts as sampled if a point is within this many cycles per field of view. In
# a plane, points one cycle apart leave no place further than √2/2 ≈ 0.71 from one of them.
_MAX_DISTANCE_TO_POINT = 0.8
# The most conjugate gradient steps in that fit. Few are needed, since the density weights
# precondition it.
_MAX_GRIDDING_STEPS = 12
# A first axis of up to this length is always taken to be the coils, since one of a few coils may
# well be the strongest by far. A longer one is refused if it peaks in the middle as k-space does.
_MAX_UNCHECKED_COILS = 16


def _energy_along(energy: Array, axis: int) -> Array:
    return np.asarray(energy.sum(axis=tuple(a for a in range(energy.ndim) if a != axis)))


def _middle_share(profile: Array) -> float:
    """The share of the energy that lies in the middle quarter."""
    size = len(profile)
    return float(profile[np.abs(np.arange(size) - size // 2) <= size / 8].sum() / profile.sum())


def check_layout(kspace: Array) -> None:
    """Refuse a Cartesian k-space whose energy is evidently not where it should be."""
    sizes = np.abs(kspace)
    if not (peak := sizes.max()):
        raise ValueError("kspace must have samples that are not zero")
    energy = np.square(np.divide(sizes, peak, out=sizes), out=sizes)
    profiles = [_energy_along(energy, axis) for axis in range(kspace.ndim)]
    first = profiles[0]
    peaked = first[len(first) // 2] > 10 * np.median(first) and _middle_share(first) > 0.6
    if len(first) > _MAX_UNCHECKED_COILS and peaked:
        raise ValueError(
            f"kspace must have its coils first, but axis 0 of {kspace.shape} looks like k-space: "
            "try np.moveaxis(kspace, -1, 0), or kspace[None] for one coil"
        )
    ends = [
        axis
        for axis, profile in enumerate(profiles)
        if axis
        and len(profile) >= 8
        and _middle_share(np.fft.fftshift(profile)) > max(0.5, 4 * _middle_share(profile))
    ]
    if ends:
        raise ValueError(
            f"kspace must be centred, but its energy lies at the ends of axes {tuple(ends)}: try "
            f"np.fft.fftshift(kspace, axes={tuple(ends)}), with the coils first"
        )


def sampled_centre(sampled: Array, advice: str) -> tuple[slice, ...]:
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
    widths = tuple((each.stop - each.start) * found for each in box)
    needed = tuple(min(_MIN_CALIBRATION_WIDTH, size) for size in grid)
    if any(width < least for width, least in zip(widths, needed, strict=True)):
        raise ValueError(
            f"kspace needs a fully sampled centre of at least {needed}, and better "
            f"{_MAX_CALIBRATION_WIDTH} a side, but has one of {widths}; {advice}"
        )
    return tuple(box)


def cartesian(kspace: Array) -> Array:
    check_layout(kspace)
    advice = "sample more of it, or take the maps from a calibration scan"
    box = sampled_centre(np.asarray(kspace.any(axis=0)), advice)
    return kspace[(slice(None), *box)]


def by_coil(data: Array, m: int) -> Array:
    """k-space at m points, as one row for each coil."""
    if data.ndim < 2 or data[0].size != m:
        hint = "; coils come first" if data.ndim > 1 and data[..., 0].size == m else ""
        raise ValueError(
            f"kspace must have shape (coils, {m}) for the points, got {data.shape}{hint}"
        )
    return data.reshape(len(data), m)


def gridded(kspace: Array, points: Array, grid: tuple[int, ...]) -> Array:
    """The centre of the k-space of the coarse coil images that best fit the points near it."""
    from scipy.spatial import KDTree

    small = tuple(min(size, _MAX_CALIBRATION_WIDTH + _GRIDDING_MARGIN) for size in grid)
    near = (np.abs(points) <= np.array(small) / 2).all(axis=1)
    places = np.indices(small).reshape(len(small), -1).T - np.array(small) // 2
    distance = KDTree(points[near]).query(places)[0] if near.any() else np.full(len(places), np.inf)
    advice = "the points must cover it at least once for each cycle per field of view"
    box = sampled_centre(distance.reshape(small) <= _MAX_DISTANCE_TO_POINT, advice)

    engine, work = NonuniformEngine(small, points[near], 1.0, False, 1e-4), Workspace()
    weights, y = engine.density_weights / engine.shape[1], kspace[:, near].astype(complex)
    if not (peak := np.abs(y).max()):
        raise ValueError("kspace must have samples near its centre that are not zero")
    y, images = np.ascontiguousarray(y / peak), np.empty((len(y), engine.shape[1]), complex)

    def normal(x: Array, out: Array, active: Array) -> None:
        engine.backward(weights * engine.forward(x, np.empty_like(y), work), out, work)

    rhs = engine.backward(weights * y, images, work)
    x = krylov.iterate(
        normal, krylov.Equations(rhs, row_norms.inner(rhs, rhs), 1e-3), _MAX_GRIDDING_STEPS
    ).x
    axes = tuple(range(1, 1 + len(small)))
    spectra = scipy.fft.fftn(np.fft.ifftshift(x.reshape(-1, *small), axes), axes=axes)
    return np.asarray(np.fft.fftshift(spectra, axes)[:, *box])
