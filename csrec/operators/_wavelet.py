"""Orthonormal wavelet bases."""

import math
from typing import Any

import numpy as np

from csrec import _checks
from csrec._core import wavelet as kernels
from csrec._memory import Workspace
from csrec._types import Array, Shape, real_view
from csrec.operators._engine import Basis
from csrec.operators._operator import Operator

# Measured: the time for each sample, tap and axis, in multiply-adds of a cached GEMV.
_COST_PER_TAP = 1.5


def _banks(low: Array, high: Array) -> dict[bool, tuple[Array, Array, Array]]:
    """The kernels' (taps, side, shift), for analysis and for synthesis.

    In PyWavelets' periodization, coefficient i of a filter f is the sum over t of
    f[t] * x[2i + F/2 - t]. Synthesis is the transpose.
    """
    shift, side = np.divmod(len(low) // 2 - np.arange(len(low)), 2)
    taps, half = np.stack([low, high]), len(low) // 2
    synthesis = (
        np.stack([taps[:, side == p].ravel() for p in (0, 1)]),
        np.tile(np.repeat([0, 1], half), (2, 1)),
        np.stack([np.tile(-shift[side == p], 2) for p in (0, 1)]),
    )
    return {True: (taps, np.tile(side, (2, 1)), np.tile(shift, (2, 1))), False: synthesis}


class WaveletEngine(Basis):
    """Mallat's pyramid in place: each level works on the corner that holds the approximations."""

    takes_complex = True

    def __init__(self, grid: tuple[int, ...], low: Array, high: Array, levels: int) -> None:
        n = math.prod(grid)
        self.shape, self.cost = (n, n), _COST_PER_TAP * n * len(low) * max(len(grid), 2)
        self.grid, self._banks = (1,) * (3 - len(grid)) + grid, _banks(low, high)
        self.corners = [[-(-size >> level) for size in self.grid] for level in range(levels)]

    def _transform(self, x: Array, out: Array, analysis: bool, work: Workspace) -> None:
        parts = 2 if x.dtype.kind == "c" else 1
        spare = work.array("wavelet", x.shape, x.dtype)
        given, result, other = (real_view(a.reshape(len(x), *self.grid)) for a in (x, out, spare))
        taps, *pattern = self._banks[analysis]
        bank = taps.astype(result.dtype), pattern[0], pattern[1]
        if not (analysis and self.corners):  # analysis reads all of x in its first level
            out[...], given = x, result
        for depth, height, width in self.corners[:: 1 if analysis else -1]:
            corner = np.s_[:, :depth, :height, : width * parts]
            source = given[corner]
            axes = [axis for axis, size in ((1, depth), (2, height)) if size > 1]
            for axis, target in zip(axes, (other[corner], result[corner]), strict=False):
                kernels.across_rows(
                    source.swapaxes(axis, 2), target.swapaxes(axis, 2), *bank, analysis
                )
                source = target
            kernels.along_rows(source, result[corner], *bank, analysis, parts, other.ravel())
            given = result


class Wavelet(Operator):
    """An orthonormal, periodised wavelet basis, from coefficients to signal.

    There are exactly as many coefficients as samples, and ``A.H`` is the exact inverse. Where
    every size divides by ``2 ** level``, ``(A.H @ x.ravel()).reshape(shape)`` is what
    `pywt.coeffs_to_array` makes of ``pywt.wavedecn(x, wavelet, "periodization", level)``. Where
    a level meets an odd length, its last sample joins the approximations unchanged.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal, with up to three axes. The signal may be complex.
    wavelet : str or pywt.Wavelet
        An orthogonal wavelet: "haar", or one of the "db", "sym" and "coif" families.
    level : int, optional
        The number of levels. By default, as many as leave the filter shorter than every axis.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> W, image = csrec.Wavelet((230, 180)), np.arange(230 * 180.0)
    >>> np.allclose(W @ (W.H @ image), image)
    True
    """

    def __init__(self, shape: Shape, wavelet: Any = "db4", level: int | None = None) -> None:
        import pywt

        grid = tuple(size for size in _checks.grid(shape) if size > 1) or (1,)
        if len(grid) > 3:
            raise ValueError(f"shape must have at most three axes, got {shape}")
        if not isinstance(wavelet, pywt.Wavelet):
            if not isinstance(wavelet, str) or wavelet not in pywt.wavelist(kind="discrete"):
                raise ValueError(
                    f"wavelet must be in pywt.wavelist(kind='discrete'), got {wavelet!r}"
                )
            wavelet = pywt.Wavelet(wavelet)
        low, high = np.array(wavelet.dec_lo), np.array(wavelet.dec_hi)
        if not _orthonormal(low, high):
            raise ValueError(f"wavelet must be orthogonal, such as 'db4', got {wavelet.name!r}")
        if level is None:
            level = max(pywt.dwt_max_level(min(grid), len(low)), int(max(grid) > 1))
        level = _checks.integer("level", level, 0, (max(grid) - 1).bit_length())
        super().__init__(WaveletEngine(grid, low, high, level))


def _orthonormal(low: Array, high: Array) -> bool:
    """Whether the even shifts of the two filters are."""
    spike = np.arange(1, 2 * len(low) - 1, 2) == len(low) - 1
    pairs = (low, low, spike), (high, high, spike), (low, high, 0)
    errors = (np.abs(np.correlate(f, g, "full")[1::2] - ideal).max() for f, g, ideal in pairs)
    return len(low) % 2 == 0 and all(error < 1e-9 for error in errors)
