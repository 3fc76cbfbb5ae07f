"""Matrices that are diagonal, either as they stand or after a Fourier transform."""

import math

import numpy as np

from csrec._runtime.memory import Kept, Workspace
from csrec._types import Array, DType, as_complex, as_real, real_view
from csrec.operators._base.fft import Layout


class Multiplier:
    """Multiplies each entry of x by a real gain or, given a `grid`, each of its frequencies.

    `gains` is flat, in the order of the entries or of `fftn`. One number serves as either kind.
    """

    def __init__(self, gains: Array | float, grid: tuple[int, ...] | None = None) -> None:
        self.gains = np.asarray(gains, float)
        self.grid = None if grid is None else tuple(size for size in grid if size > 1) or (1,)
        self._prepared = Kept()

    def plus(self, other: "Multiplier") -> "Multiplier | None":
        """The sum, if that is a multiplier too."""
        if self.gains.ndim and other.gains.ndim and self.grid != other.grid:
            return None
        return Multiplier(self.gains + other.gains, self.grid if self.gains.ndim else other.grid)

    def times(self, factor: float) -> "Multiplier":
        return Multiplier(factor * self.gains, self.grid)

    def inverse(self, shift: float) -> "Multiplier":
        """(self + shift · I)⁻¹"""
        return Multiplier(1 / (self.gains + shift), self.grid)

    def on_real_signals(self) -> "Multiplier":
        """The map from a real x to the real part of the product, in which a frequency and its
        negative share one gain."""
        if self.grid is None:
            return self
        gains, axes = self.gains.reshape(self.grid), tuple(range(len(self.grid)))
        return Multiplier((gains + np.roll(np.flip(gains), 1, axes)).ravel() / 2, self.grid)

    def apply(self, x: Array, out: Array, work: Workspace) -> Array:
        """The product with each row. `out` may be x. A real x needs the gains of a real map."""
        if self.grid is None:
            gains = self._prepared.get_or_build(x.dtype, lambda: _for_parts(self.gains, x.dtype))
            np.multiply(real_view(x), gains, out=real_view(out))
            return out
        layout, gains = self._prepared.get_or_build(x.dtype, lambda: self._in_layout(x.dtype))
        for row, result in zip(x, out, strict=True):  # one at a time, so that it stays in cache
            buffer = layout.buffer(1, as_complex(x.dtype), work)
            layout.signal(buffer)[0] = row.reshape(layout.grid)
            layout.transform(buffer, False, work)
            real_view(layout.spectrum(buffer))[...] *= gains
            layout.transform(buffer, True, work)
            result.reshape(layout.grid)[...] = layout.signal(buffer)[0]
        return out

    def _in_layout(self, dtype: DType) -> tuple[Layout, Array]:
        assert self.grid is not None
        layout = Layout(self.grid, dtype.kind != "c", "estimate")
        gains = layout.as_spectrum(self.gains) / math.prod(self.grid)
        return layout, _for_parts(gains, as_complex(dtype))


def _for_parts(gains: Array, dtype: DType) -> Array:
    """The gains for a real view of an array of `dtype`."""
    doubled = dtype.kind == "c" and gains.ndim
    return np.asarray(gains.repeat(2, axis=-1) if doubled else gains, as_real(dtype), "C")
