"""What the caller gave, checked, and cut into slices."""

import math
from typing import Any, NamedTuple

import numpy as np

from csrec._runtime import checks
from csrec._runtime.types import Array, DType, as_complex
from csrec.mri import _layout, _plausibility
from csrec.mri._layout import Layout
from csrec.operators._fourier.nonuniform import checked_points


class Scan(NamedTuple):
    """One slice, or one volume."""

    # (frame, coil, *grid), or with points (frame, coil, sample). It is zero where not sampled.
    kspace: Array
    grid: tuple[int, ...]
    # The same without the coils.
    mask: Array
    # (frame, sample, axis)
    points: Array | None = None

    @property
    def coils(self) -> int:
        return int(self.kspace.shape[1])

    def samples(self) -> list[Array]:
        """For each frame, a row for each coil."""
        rows = self.kspace.reshape(*self.kspace.shape[:2], -1)
        return [each.compress(at.ravel(), axis=1) for each, at in zip(rows, self.mask, strict=True)]


class Stack(NamedTuple):
    """Views of the caller's arrays, with the axes (slice, frame, coil, ...)."""

    layout: Layout
    kspace: Array
    dtype: DType
    grid: tuple[int, ...]
    mask: Array | None = None
    # As in a `Scan`, since all the slices share them.
    points: Array | None = None

    def scan(self, index: int) -> Scan:
        """Only this much is converted at a time."""
        kspace = np.ascontiguousarray(self.kspace[index], self.dtype)
        if self.points is not None:
            kspace = kspace.reshape(*kspace.shape[:2], -1)
            return Scan(kspace, self.grid, np.asarray(kspace.any(axis=1)), self.points)
        if self.mask is None:
            return Scan(kspace, kspace.shape[2:], np.asarray(kspace.any(axis=1)))
        return Scan(np.where(self.mask[index], kspace, 0), kspace.shape[2:], self.mask[index, :, 0])

    @property
    def image_layout(self) -> Layout:
        return self.layout.without("c").on_grid(len(self.grid))

    @property
    def maps_layout(self) -> Layout:
        return self.layout.without("t").on_grid(len(self.grid))


def _mask(value: Any, layout: Layout, shape: tuple[int, ...]) -> Array:
    """It is for the grid alone, or broadcasts to k-space with or without the axis of the coils."""
    given = checks.as_array("mask", value)
    sizes = dict(zip(layout.letters, shape, strict=True))
    of_grid = layout.without("stc")
    if given.ndim > len(of_grid.letters):
        of_grid = layout if given.ndim == len(shape) else layout.without("c")
    whole = checks.mask(given, tuple(sizes[letter] for letter in of_grid.letters))
    inner = of_grid.inside(whole)
    if inner.strides[2] and (inner != inner[:, :, :1]).any():
        raise ValueError("mask must be the same for every coil; if they are frames, pass layout")
    counts = sizes.get("s", 1), sizes.get("t", 1), 1
    return np.broadcast_to(inner[:, :, :1], (*counts, *inner.shape[3:]))


def _points(value: Any, layout: Layout, kspace: Array, grid: tuple[int, ...]) -> Array:
    """They may be in the shape of the samples, and may have a first axis of frames."""
    given, frames, count = checks.as_array("points", value), kspace.shape[1], kspace[0, 0, 0].size
    is_shaped = given.ndim > 2 and given.shape[-1] == len(grid)
    points = checked_points(given.reshape(-1, len(grid)) if is_shaped else given, grid)
    if len(points) != count and not (is_shaped and len(given) == frames == len(points) / count):
        each = f"({count}, {len(grid)})"
        expected = each + f" or ({frames}, {each[1:]}" * ("t" in layout.letters)
        raise ValueError(f"points must have shape {expected} for this layout, got {given.shape}")
    return np.broadcast_to(points.reshape(-1, count, len(grid)), (frames, count, len(grid)))


def _check_values(name: str, stack: Stack, data: Array, is_assumed: bool) -> None:
    if stack.mask is None:
        checks.check_finite(name, data)
    elif not all(np.isfinite(stack.scan(i).kspace).all() for i in range(len(stack.kspace))):
        shown = np.zeros_like(data)
        np.copyto(stack.layout.inside(shown), stack.kspace, where=stack.mask)
        checks.check_finite(name, shown)
    if stack.points is not None:
        _plausibility.check_reach(stack.points, stack.grid)
        return
    # The slices in the middle are the likeliest to hold something.
    count = len(stack.kspace)
    for index in sorted(range(count), key=lambda i: abs(i - count // 2)):
        for frame in stack.scan(index).kspace:
            if frame.any():
                _plausibility.check_grid(frame, stack.layout, is_assumed)
                return
    raise ValueError(f"{name} must have samples that are not zero")


def checked(
    kspace: Any,
    layout: str | Layout | None,
    mask: Any = None,
    points: Any = None,
    grid: tuple[int, ...] | None = None,
    name: str = "kspace",
) -> Stack:
    """A `layout` that is no string was assumed, and not stated."""
    data, is_assumed = checks.as_array(name, kspace), not isinstance(layout, str)
    dtype = as_complex(checks.working_dtype(name, data.dtype))
    _plausibility.refuse_pairs(name, data, len(layout) if isinstance(layout, str) else None)
    if points is not None and grid is None:
        raise ValueError("points need a shape, that of the image, such as shape=(256, 256)")
    if points is not None and mask is not None:
        raise ValueError(
            "points cannot go with a mask; leave out what was not sampled, or set it to zero"
        )
    if layout is None:
        points = None if points is None or grid is None else checked_points(points, grid)
        layout = _layout.assumed(data.shape, grid, None if points is None else len(points))
    elif not isinstance(layout, Layout):
        layout = Layout.checked(layout, data.shape, points is not None)
    if not data.size:
        raise ValueError(f"{name} must not be empty, got shape {data.shape}")
    inner = layout.inside(data)
    stack = Stack(layout, inner, dtype, grid or inner.shape[3:])
    if points is not None:
        stack = stack._replace(points=_points(points, layout, inner, stack.grid))
    elif len(stack.grid) != inner.ndim - 3:
        raise ValueError(
            f"shape must have a size for each axis of the grid {inner.shape[3:]}, got {grid}"
        )
    elif mask is not None:
        stack = stack._replace(mask=_mask(mask, layout, data.shape))
    _check_values(name, stack, data, is_assumed)
    return stack


def checked_calibration(value: Any, stack: Stack) -> Stack:
    """A reference scan on a grid of any size, with the coils and slices of the `stack`."""
    layout, shape = stack.maps_layout, np.shape(value)
    _plausibility.refuse_pairs(
        "calibration", checks.as_array("calibration", value), len(layout.letters)
    )
    counts = len(stack.kspace), 1, stack.kspace.shape[2]
    if len(shape) != len(layout.letters) or layout.inside(np.asarray(value)).shape[:3] != counts:
        raise ValueError(
            f"calibration must have the axes {layout.letters!r}, with the coils and slices of "
            f"kspace, such as shape {layout.outer_shape(counts + stack.grid)}, got {shape}"
        )
    return checked(value, layout.letters, name="calibration")


def checked_maps(value: Any, stack: Stack) -> Array:
    """With the axes (slice, set, coil, *grid). Those of one slice may serve for all."""
    maps, layout = checks.finite_array("maps", value), stack.maps_layout
    if not maps.any():
        raise ValueError("maps must not be zero everywhere")
    slices, _, coils = stack.kspace.shape[:3]
    inner = (slices, 1, coils, *stack.grid)
    plain = Layout("c" + layout.without("stc").letters)
    for each in layout, layout.without("s"), plain, *[plain.without("c")] * (coils == 1):
        for sets in maps[None], maps:
            if sets.shape[1:] == each.outer_shape(inner) and len(sets):
                found = Layout("t" + each.letters).inside(sets)
                return np.broadcast_to(found, (slices, *found.shape[1:]))
    expected = layout.outer_shape(inner) if "c" in layout.letters else (1, *stack.grid)
    hint = "; coils come first" if maps.shape == (*stack.grid, coils) else ""
    raise ValueError(
        f"maps must have shape {expected}, or a first axis of sets before that, "
        f"got {maps.shape}{hint}"
    )


def checked_noise(value: Any, stack: Stack) -> Array:
    """A row for each coil."""
    noise, coils = checks.finite_array("noise_scan", value), stack.kspace.shape[2]
    _plausibility.refuse_pairs("noise_scan", noise, None)
    if noise.ndim < 2 or len(noise) != coils:
        hint = "; coils come first" if noise.shape[-1:] == (coils,) else ""
        raise ValueError(f"noise_scan must have shape ({coils}, any), got {noise.shape}{hint}")
    if math.prod(noise.shape[1:]) < coils or not noise.any():
        raise ValueError(
            f"noise_scan must have at least {coils} samples for each coil, and not only zeros, "
            f"got shape {noise.shape}"
        )
    return noise.reshape(coils, -1)
