"""Orthonormal wavelet bases."""

import math
from typing import Any, TypeAlias

import numpy as np

from csrec._core.transforms import wavelet as kernels
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, Shape, real_view
from csrec.operators._algebra.operator import Operator
from csrec.operators._base.basis import Basis

_Settings: TypeAlias = tuple[Array, Array, Array, bool, int]


def _banks(low: Array, high: Array) -> dict[bool, tuple[Array, Array, Array]]:
    """The kernels' (taps, side, shift), for analysis and for synthesis.

    In PyWavelets' periodization, coefficient i of a filter f is the sum over t of
    f[t] * x[2i + F/2 - t]. Synthesis is the transpose.
    """
    shift, side = np.divmod(len(low) // 2 - np.arange(len(low)), 2)
    taps, shifts = np.stack([low, high]), np.unique(-shift)
    # Even and odd samples draw on nearly the same coefficients; each has zeros for the others.
    back = np.zeros((2, 2, len(shifts)))
    back[side, :, -shift - shifts[0]] = taps.T
    synthesis = back.reshape(2, -1), np.repeat([0, 1], len(shifts)), np.tile(shifts, 2)
    return {True: (taps, side, shift), False: synthesis}


class WaveletEngine(Basis):
    """Mallat's pyramid in place: each level works on the corner that holds the approximations."""

    takes_complex = True

    def __init__(self, grid: tuple[int, ...], low: Array, high: Array, levels: int) -> None:
        n = math.prod(grid)
        self.shape, self.cost = (n, n), costs.WAVELET_TAP * n * len(low) * max(len(grid), 2)
        self.grid, self._banks = (1,) * (3 - len(grid)) + grid, _banks(low, high)
        self.corners = [[-(-size >> level) for size in self.grid] for level in range(levels)]

    def _transform(self, x: Array, out: Array, analysis: bool, work: Workspace) -> None:
        parts = 2 if x.dtype.kind == "c" else 1
        spare = work.array("wavelet", x.shape, x.dtype)
        given, result, other = (real_view(a.reshape(len(x), *self.grid)) for a in (x, out, spare))
        taps, *pattern = self._banks[analysis]
        bank = taps.astype(result.dtype), pattern[0], pattern[1]
        if self.corners and self.grid[1] == 1:
            return self._on_lines(given, result, other, (*bank, analysis, parts), work)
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
            samples, coefficients = (source, result[corner])[:: 1 if analysis else -1]
            lines = samples, coefficients, coefficients
            kernels.along_rows(*lines, *bank, analysis, parts, other.ravel())
            given = result
        return None

    def _on_lines(
        self, given: Array, result: Array, other: Array, settings: _Settings, work: Workspace
    ) -> None:
        """In one dimension nothing need be copied: approximations pass between two buffers."""
        *_, analysis, parts = settings
        signal, coefficients = (given, result) if analysis else (result, given)
        buffers = other, work.array("second wavelet", other.shape, other.dtype)
        levels = range(len(self.corners))
        stages = [signal, *(buffers[level % 2] for level in levels[1:]), coefficients]
        for level in levels[:: 1 if analysis else -1]:
            samples = stages[level][..., : self.corners[level][2] * parts]
            kernels.along_rows(samples, stages[level + 1], coefficients, *settings, other.ravel())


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
        The number of levels. By default, as many as leave the filter shorter than every axis, and
        at least one. Every axis is transformed, so treat the colours of an image as a batch.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> W, image = csrec.Wavelet((230, 180)), np.arange(230 * 180.0)
    >>> np.allclose(W @ (W.H @ image), image)
    True
    """

    def __init__(self, shape: Shape, wavelet: Any = "db4", level: int | None = None) -> None:
        import pywt

        given = checks.grid(shape)
        grid = tuple(size for size in given if size > 1) or (1,)
        low, high = orthogonal_filters(given, wavelet)
        if level is None:
            level = max(pywt.dwt_max_level(min(grid), len(low)), int(max(grid) > 1))
        level = checks.integer("level", level, 0, (max(grid) - 1).bit_length())
        engine = WaveletEngine(grid, low, high, level)
        engine.input_shape = engine.output_shape = given
        super().__init__(engine, shape=given, wavelet=wavelet, level=level)


def orthogonal_filters(shape: tuple[int, ...], wavelet: Any) -> Array:
    """The low and the high analysis filter, after checking both arguments."""
    import pywt

    if sum(size > 1 for size in shape) > 3:
        raise ValueError(f"shape must have at most three axes, got {shape}")
    if not isinstance(wavelet, pywt.Wavelet):
        if not isinstance(wavelet, str) or wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"wavelet must be in pywt.wavelist(kind='discrete'), got {wavelet!r}")
        wavelet = pywt.Wavelet(wavelet)
    filters = np.array([wavelet.dec_lo, wavelet.dec_hi])
    if not _orthonormal(*filters):
        raise ValueError(f"wavelet must be orthogonal, such as 'db4', got {wavelet.name!r}")
    return filters


def _orthonormal(low: Array, high: Array) -> bool:
    """Whether the even shifts of the two filters are."""
    spike = np.arange(1, 2 * len(low) - 1, 2) == len(low) - 1
    pairs = (low, low, spike), (high, high, spike), (low, high, 0)
    errors = (np.abs(np.correlate(f, g, "full")[1::2] - ideal).max() for f, g, ideal in pairs)
    return len(low) % 2 == 0 and all(error < 1e-9 for error in errors)
