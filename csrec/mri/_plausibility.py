"""Telling the caller when an array is evidently not the k-space that it is taken for."""

import numpy as np

from csrec._runtime.progress import warn
from csrec._runtime.types import Array
from csrec.mri._layout import Layout

# An axis of up to this length may always be the coils, since one of a few coils may well be the
# strongest by far. A longer one is refused if it peaks in the middle as k-space does.
_MAX_UNCHECKED_COILS = 16
# An axis of k-space has this many times the energy near its middle that it has at either end.
_MIN_PEAK_OVER_ENDS = 8
# Coils measure the same places. They do not if the usual one has under this share of them all.
_MIN_SHARED_PLACES = 0.8
# Points may lie this share of the grid's size from the centre. The edge is at a half, and the
# corners of a volume at 0.87, but no single coordinate of a real trajectory is far past the edge.
_MAX_REACH = 0.7


def refuse_pairs(name: str, array: Array, letters: int | None) -> None:
    """Real and imaginary parts along a last axis. `letters` counts the axes that are expected."""
    unnamed = array.ndim > 2 if letters is None else array.ndim == letters + 1
    if array.dtype.kind != "c" and array.shape[-1:] == (2,) and unnamed:
        raise ValueError(
            f"{name} must be complex, but its last axis looks like real and imaginary parts, in "
            f"shape {array.shape}: pass {name}[..., 0] + 1j * {name}[..., 1]"
        )


def _middle_share(profile: Array) -> float:
    """The share of the energy that lies in the middle quarter."""
    size = len(profile)
    return float(profile[np.abs(np.arange(size) - size // 2) <= size / 8].sum() / profile.sum())


def _profiles(kspace: Array) -> list[Array]:
    """The energy along each axis, up to a factor."""
    sizes = np.abs(kspace)
    energy = np.square(np.divide(sizes, sizes.max(), out=sizes), out=sizes)
    axes = range(kspace.ndim)
    return [energy.sum(axis=tuple(a for a in axes if a != axis)) for axis in axes]


def _peaks_in_the_middle(profile: Array) -> bool:
    size, sampled = len(profile), profile[profile > 0]
    near = abs(int(profile.argmax()) - size // 2) <= max(size / 4, 1)
    # A half scan ends at its peak, and says nothing on that side.
    ends = [end for end in sampled[[0, -1]] if end < profile.max() or profile.all()]
    return near and _MIN_PEAK_OVER_ENDS * max(ends, default=0) < profile.max()


def check_grid(kspace: Array, layout: Layout, is_assumed: bool) -> None:
    """For one frame of one slice, with the coils first, of an array in that `layout`."""
    coils, *profiles = _profiles(kspace)
    places = [axis for axis, letter in enumerate(layout.letters) if letter in "zyx"]
    peaked = coils[len(coils) // 2] > 10 * np.median(coils) and _middle_share(coils) > 0.6
    if len(coils) > _MAX_UNCHECKED_COILS and peaked:
        if not is_assumed:
            raise ValueError(
                f"layout {layout.letters!r} has its c on an axis that looks like k-space"
            )
        raise ValueError(
            f"kspace must have its coils first, but axis 0 of {kspace.shape} looks like k-space: "
            'pass layout, such as "yxc", or kspace[None] for one coil'
        )
    ends = tuple(
        axis
        for axis, profile in zip(places, profiles, strict=True)
        if len(profile) >= 8
        and _middle_share(np.fft.fftshift(profile)) > max(0.5, 4 * _middle_share(profile))
    )
    if ends:
        raise ValueError(
            f"kspace must be centred, but its energy lies at the ends of axes {ends}: try "
            f"np.fft.fftshift(kspace, axes={ends}), or say by layout what else they are"
        )
    if not is_assumed:
        return
    flat = [
        axis
        for axis, profile in zip(places, profiles, strict=True)
        if len(profile) > 1 and not _peaks_in_the_middle(profile)
    ]
    counts = np.count_nonzero(kspace.reshape(len(kspace), -1), axis=1)
    if len(profiles) == 3 and len(flat) == 1:
        warn(
            f"axis {flat[0]} of kspace does not peak in the middle as k-space does, yet it is "
            'taken for that of a volume. For slices or frames, pass layout, such as "scyx"'
        )
    elif np.median(counts[counts > 0]) < _MIN_SHARED_PLACES * np.count_nonzero(kspace.any(axis=0)):
        warn(
            "the coils along axis 0 of kspace are not sampled at the same places. If they are "
            'frames or slices, pass layout, such as "tyx"'
        )


def check_reach(points: Array, grid: tuple[int, ...]) -> None:
    reach = np.abs(points).reshape(-1, len(grid)).max(axis=0)
    if (reach > _MAX_REACH * np.array(grid)).any():
        warn(
            f"points reach {tuple(reach.round(1).tolist())}, far past the edge of k-space, which "
            f"is at half of shape {grid}, and fold back. Scale them to cycles per field of view, "
            "or pass a larger shape"
        )
