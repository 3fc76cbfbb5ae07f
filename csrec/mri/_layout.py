"""Which axis of the caller's arrays is which."""

import math
from typing import Any, NamedTuple

import numpy as np

from csrec._runtime.types import Array

# Inside, an array has these axes first, and then those of the grid or of the samples.
_LEADING = "stc"
_GRID_LETTERS = "zyx"


class Layout(NamedTuple):
    """A letter for each axis."""

    letters: str

    @classmethod
    def checked(cls, letters: Any, shape: tuple[int, ...], has_points: bool) -> "Layout":
        if not isinstance(letters, str):
            raise TypeError(f'layout must be a string, such as "scyx", got {letters!r}')
        named = letters.replace("m", "")
        if set(named) - set(_LEADING + _GRID_LETTERS) or len(set(named)) < len(named):
            raise ValueError(
                "layout must be made of c (coils), s (slices), t (frames), z, y and x (the grid), "
                f"each at most once, and m (samples at points), got {letters!r}"
            )
        if len(letters) != len(shape):
            raise ValueError(f"layout must have a letter for each axis of {shape}, got {letters!r}")
        on_grid = sum(letter in _GRID_LETTERS for letter in letters)
        if has_points and (on_grid or "m" not in letters):
            raise ValueError(
                f"layout must have m and none of z, y and x for points, got {letters!r}"
            )
        if not has_points and ("m" in letters or on_grid < 2):
            raise ValueError(
                f"layout must have two or three of z, y and x, or else m with points, "
                f"got {letters!r}"
            )
        return cls(letters)

    def without(self, dropped: str) -> "Layout":
        return Layout("".join(letter for letter in self.letters if letter not in dropped))

    def on_grid(self, dimensions: int) -> "Layout":
        """With so many axes of a grid where the samples at points begin, if it has those."""
        before, found, after = self.letters.partition("m")
        return Layout(before + _GRID_LETTERS[-dimensions:] * len(found) + after.replace("m", ""))

    @property
    def _order(self) -> list[int]:
        places = [(_LEADING + letter).index(letter) for letter in self.letters]
        return sorted(range(len(places)), key=places.__getitem__)

    @property
    def _absent(self) -> tuple[int, ...]:
        return tuple(axis for axis, letter in enumerate(_LEADING) if letter not in self.letters)

    def inside(self, array: Array) -> Array:
        """A view with the axes (slice, frame, coil, ...), whose length is one if they are
        absent."""
        return np.expand_dims(array.transpose(self._order), self._absent)

    def outer_shape(self, inner: tuple[int, ...]) -> tuple[int, ...]:
        """The shape that an array has in this layout, given that inside."""
        sizes = [size for axis, size in enumerate(inner) if axis not in self._absent]
        return tuple(sizes[place] for place in np.argsort(self._order))

    def zeros(self, inner: tuple[int, ...], dtype: Any) -> Array:
        """An array in this layout, to be filled through `inside`."""
        return np.zeros(self.outer_shape(inner), dtype)


def assumed(shape: tuple[int, ...], grid: tuple[int, ...] | None, count: int | None) -> Layout:
    """The coils come first, and one coil may do without its axis. `count` is that of the points."""
    if count is not None:
        if math.prod(shape) == count:
            return Layout("m" * len(shape))
        if len(shape) > 1 and math.prod(shape[1:]) == count:
            return Layout("c" + "m" * (len(shape) - 1))
        hint = "; coils come first" if len(shape) > 1 and math.prod(shape[:-1]) == count else ""
        raise ValueError(
            f"kspace must have shape (coils, {count}) for the points, got {shape}{hint}; "
            "for other axes, pass layout"
        )
    sizes = shape if len(shape) == 2 or shape == grid else shape[1:]
    if len(sizes) not in (2, 3) or not math.prod(shape) or grid not in (None, sizes):
        expected = "two or three axes" if grid is None else grid
        raise ValueError(
            f"kspace must have the coils and then {expected}, got shape {shape}; for other axes, "
            'pass layout, such as "sctyx"'
        )
    return Layout("c" * (len(shape) - len(sizes)) + _GRID_LETTERS[-len(sizes) :])


def with_coils_first(
    shape: tuple[int, ...], grid: tuple[int, ...] | None, has_points: bool
) -> Layout | None:
    """For maps, where even one coil has its axis, and the image may be larger than k-space."""
    if len(shape) < 2:
        raise ValueError(f"kspace must have shape (coils, ...), got {shape}")
    if has_points:
        return None
    if len(shape) > 4 or (grid and len(grid) != len(shape) - 1):
        raise ValueError(
            "kspace must have an axis for the coils, and then one for each of at most three axes "
            f"of the image, got {shape} for {grid or shape[1:]}; for other axes, pass layout"
        )
    return Layout("c" + _GRID_LETTERS[1 - len(shape) :])
