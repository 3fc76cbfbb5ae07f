"""How a flat x is laid out."""

from typing import NamedTuple

from csrec._runtime import checks
from csrec._runtime.types import Array


class Picture(NamedTuple):
    shape: tuple[int, ...]
    # The axes of space, of which at most three are longer than one.
    axes: tuple[int, ...]
    # The length of a last axis of colours, if it is over one.
    colours: int = 1
    # The axis along which the picture changes, if it is a series.
    frames: int | None = None
    # An axis of separate pictures on one grid, such as one for each set of coil maps.
    layers: int | None = None

    @classmethod
    def of(cls, shape: tuple[int, ...], frames: int | None = None) -> "Picture":
        """From what the caller of `recover_image` says."""
        if frames is not None:
            why = f" (an axis of the shape {shape})"
            frames = checks.integer("frames", frames, -len(shape), len(shape) - 1, why) % len(shape)
        others = [axis for axis in range(len(shape)) if axis != frames]
        coloured = len(others) > 2 and others[-1] == len(shape) - 1 and shape[-1] in (3, 4)
        axes = tuple(others[: len(others) - coloured])
        if len(others) < 2 or sum(shape[axis] > 1 for axis in axes) > 3:
            besides = "" if frames is None else " besides that of the frames"
            raise ValueError(
                f"shape must have two or three axes{besides}, and perhaps one of 3 or 4 colours, "
                f"got {shape}; pass it if A is a matrix or another library's operator"
            )
        return cls(shape, axes, shape[-1] if coloured else 1, frames)

    @property
    def grid(self) -> tuple[int, ...]:
        """The two or three sizes of one frame."""
        sizes = tuple(self.shape[axis] for axis in self.axes if self.shape[axis] > 1)
        return (1,) * (2 - len(sizes)) + sizes

    @property
    def is_series(self) -> bool:
        return self.frames is not None and self.shape[self.frames] > 1

    def stacked(self, x: Array) -> Array:
        """A view of a row, with the axes (layer, frame, slice, row, column, colour)."""
        first = [axis for axis in (self.layers, self.frames) if axis is not None]
        order = first + [axis for axis in range(len(self.shape)) if axis not in first]
        counts = [1 if axis is None else self.shape[axis] for axis in (self.layers, self.frames)]
        volume = (1,) * (3 - len(self.grid)) + self.grid
        return x.reshape(self.shape).transpose(order).reshape(*counts, *volume, self.colours)
