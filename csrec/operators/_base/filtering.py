"""Circular convolution with a Hermitian kernel, which is what A^H A is for a Fourier operator."""

import math
from typing import NamedTuple

import numpy as np

from csrec._runtime.memory import Kept, Workspace
from csrec._types import Array, DType, as_complex, as_real, real_view
from csrec.operators._base.fft import Layout, Pruning

# On fewer entries FFTW's threads gain little, and go on spinning while others need the cores.
_THREADS_FROM = 1 << 18


class _Prepared(NamedTuple):
    layout: Layout
    # For a real view of the layout's spectrum.
    gains: Array


class Filter:
    """Multiplies each frequency by a real gain. `gains` has the shape and the order of `fftn`.

    A signal smaller than that is a `window`: it is padded with zeros, and cut out again. An axis
    along which the gains do not vary is not transformed.
    """

    def __init__(self, gains: Array, window: tuple[int, ...] | None = None) -> None:
        self.window = tuple(size for size in window or gains.shape if size > 1) or (1,)
        self.gains = gains.reshape([size for size in gains.shape if size > 1] or 1)
        self._prepared = Kept()

    def _prepare(self, dtype: DType) -> _Prepared:
        gains, grid, real = self.gains, self.gains.shape, dtype.kind != "c"
        axes, slack = tuple(range(len(grid))), 1e-14 * np.abs(gains).max()
        if not real and self.window == grid and len(grid) > 1:
            varies = (np.abs(gains - gains.take([0], axis)).max() > slack for axis in axes)
            axes = tuple(np.flatnonzero(list(varies)).tolist()) or axes[-1:]
        whole = self.window == grid and len(axes) == len(grid)
        layout = Layout(
            grid, real, "estimate", None if whole or real else Pruning(axes, self.window)
        )
        gains = layout.as_spectrum(gains) / math.prod(grid[axis] for axis in axes)
        return _Prepared(layout, gains.astype(as_real(dtype)).repeat(2, axis=-1))

    def apply(self, x: Array, out: Array, work: Workspace) -> Array:
        """Filter each row. `out` may be x. A real x needs the gains of a real map."""
        for row, result in zip(x, out, strict=True):  # one at a time, so that it stays in cache
            filtered = self.of_product(row, None, work)
            result.reshape(filtered.shape)[...] = filtered
        return out

    def of_product(self, x: Array, weights: Array | None, work: Workspace) -> Array:
        """Filter one flat signal times some weights. The result is a view of scratch, with axes."""
        layout, gains = self._prepared.get_or_build(x.dtype, lambda: self._prepare(x.dtype))
        work = work if layout.size >= _THREADS_FROM else work.helpers(1)[0]
        buffer = layout.buffer(1, as_complex(x.dtype), work)
        signal = layout.signal(buffer)[0]
        if self.window != self.gains.shape:
            buffer.view(np.uint8).fill(0)
            signal = signal[tuple(map(slice, self.window))]
        if weights is None:
            signal[...] = x.reshape(signal.shape)
        else:
            np.multiply(x.reshape(signal.shape), weights.reshape(signal.shape), out=signal)
        layout.transform(buffer, False, work)
        real_view(layout.spectrum(buffer))[...] *= gains
        layout.transform(buffer, True, work)
        return np.asarray(signal)


def symmetrised(gains: Array) -> Array:
    """The gains of the map from a real x to the real part of the filtered one."""
    return np.asarray((gains + np.roll(np.flip(gains), 1, tuple(range(gains.ndim)))) / 2)
