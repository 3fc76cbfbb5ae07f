"""Matrices that are diagonal, either as they stand or after a Fourier transform."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from csrec._runtime.memory import Kept, Workspace
from csrec._runtime.types import Array, DType, as_real, real_view
from csrec.operators._base.filtering import Filter, symmetrised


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
        if self.gains.ndim == 0 and self.gains == 0:
            return other
        return Multiplier(self.gains + other.gains, self.grid if self.gains.ndim else other.grid)

    def times(self, factor: float) -> "Multiplier":
        return self if factor == 1 else Multiplier(factor * self.gains, self.grid)

    def inverse(self, shift: float) -> "Multiplier":
        """(self + shift · I)⁻¹"""
        return Multiplier(1 / (self.gains + shift if shift else self.gains), self.grid)

    def on_real_signals(self) -> "Multiplier":
        """The map from a real x to the real part of the product, in which a frequency and its
        negative share one gain."""
        if self.grid is None:
            return self
        return Multiplier(symmetrised(self.gains.reshape(self.grid)).ravel(), self.grid)

    @cached_property
    def filter(self) -> Filter | None:
        return None if self.grid is None else Filter(self.gains.reshape(self.grid))

    def apply(self, x: Array, out: Array, work: Workspace) -> Array:
        """The product with each row. `out` may be x. A real x needs the gains of a real map."""
        if self.filter is not None:
            return self.filter.apply(x, out, work)
        gains = self._prepared.get_or_build(x.dtype, lambda: _for_parts(self.gains, x.dtype))
        np.multiply(real_view(x), gains, out=real_view(out))
        return out


def total(multipliers: Iterable[Multiplier | None]) -> Multiplier | None:
    """The sum, if each is a multiplier and so is that."""
    found: Multiplier | None = Multiplier(0.0)
    for each in multipliers:
        found = found and each and found.plus(each)
    return found


def _for_parts(gains: Array, dtype: DType) -> Array:
    """The gains for a real view of an array of `dtype`."""
    doubled = dtype.kind == "c" and gains.ndim
    return np.asarray(gains.repeat(2, axis=-1) if doubled else gains, as_real(dtype), "C")
