"""Circular convolution with a Hermitian kernel, which is what A^H A is for a Fourier operator.

FFTW is about twice as fast on a few contiguous lines, out of place and in cache, as on a whole
array in place. So a filter takes slabs and strips in turn: see csrec._core.transforms.fft_filter.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from csrec._core.transforms import fft_filter
from csrec._runtime.memory import Kept, Workspace
from csrec._runtime.threads import share_range
from csrec._runtime.types import Array, DType, as_complex, as_real
from csrec.operators._base import fft

# A group of slabs or a strip of columns has about this many bytes, the size of a typical
# first-level cache.
_PIECE_BYTES = 1 << 15
# The width of a strip is a multiple of this many columns, so that it reads at least a cache line
# from each row.
_MIN_STRIP_COLUMNS = 8
# A grid with fewer entries is filtered on one thread, since a pass over it takes less time than
# waking another thread does.
_MIN_THREADED_ENTRIES = 1 << 17

# A column whose gain is one number needs no transform. Such columns are treated apart unless more
# than this share of them all have gains that vary.
_MAX_VARYING_SHARE = 0.8

# The arguments that the first pass and the last have in common.
_Slabs: TypeAlias = tuple[Array, Array | None, Array, Array, Array]


class _Passes:
    """The plans and sizes for one grid, window and dtype. Only `axes` are transformed."""

    def __init__(
        self, grid: tuple[int, ...], window: tuple[int, ...], axes: tuple[int, ...], dtype: DType
    ) -> None:
        self.slab = slab = fft.Layout(grid[1:], dtype.kind != "c", "estimate", foldable=False)
        self.dtype = dtype = as_complex(dtype)
        self.group = min(max(_PIECE_BYTES // (slab.size * dtype.itemsize), 1), window[0])
        self.groups, self.pitch = -(-window[0] // self.group), fft.padded(slab.size)
        fit = _PIECE_BYTES // (grid[0] * dtype.itemsize) // _MIN_STRIP_COLUMNS * _MIN_STRIP_COLUMNS
        self.width = min(max(fit, _MIN_STRIP_COLUMNS), slab.size)
        self.strips_shape = 2, self.width, fft.padded(grid[0])
        lines = np.arange(math.prod(grid[1:])).reshape(grid[1:])[tuple(map(slice, window[1:]))]
        self.starts = np.ascontiguousarray(slab.signal_places(lines[..., 0].ravel()))

        source, target = (fft.blank((self.group, self.pitch), dtype) for _ in range(2))
        within = tuple(axis for axis in axes if axis)
        self.within = _plans(slab.signal(source), slab.spectrum(target), within)
        source, target = fft.blank(self.strips_shape, dtype)[..., : grid[0]]
        self.across = _plans(source, target, (1,) * (0 in axes))


def _plans(signal: Array, spectrum: Array, axes: tuple[int, ...]) -> fft.Plans | tuple[None, None]:
    return fft.there_and_back(signal, spectrum, axes) if axes else (None, None)


_passes = functools.lru_cache(maxsize=64)(_Passes)


class _Prepared(NamedTuple):
    passes: _Passes
    # The columns of the spectra along which the gains vary, and a row of bytes for each.
    columns: Array
    gains: Array
    # If there are others, the gain for each part of every column, with one for those above.
    level: Array | None


class Weights(NamedTuple):
    """Flat factors on a signal, and their conjugates on what a filter makes of it."""

    before: Array
    after: Array


class Filter:
    """Multiplies each frequency by a real gain. `gains` has the shape and the order of `fftn`.

    A signal smaller than that is a `window`: it is padded with zeros, and cut out again. An axis
    along which the gains do not vary is not transformed.
    """

    def __init__(self, gains: Array, window: tuple[int, ...] | None = None) -> None:
        long = [axis for axis, size in enumerate(gains.shape) if size > 1]
        ones = (1,) * (2 - len(long))
        self.window = (*ones, *((window or gains.shape)[axis] for axis in long))
        self.gains = gains.reshape((*ones, *(gains.shape[axis] for axis in long)))
        self._prepared = Kept()

    def _prepare(self, dtype: DType) -> _Prepared:
        gains, grid, slack = self.gains, self.gains.shape, 1e-14 * np.abs(self.gains).max()
        axes = tuple(
            axis
            for axis in range(len(grid))
            if self.window[axis] < grid[axis]
            or (dtype.kind != "c" and axis == len(grid) - 1)
            or np.abs(gains - gains.take([0], axis)).max() > slack
        )
        passes = _passes(grid, self.window, axes, dtype)
        stored = np.zeros((grid[0], passes.slab.size), as_real(dtype))
        places = passes.slab.spectrum(stored)
        places[...] = gains[..., : places.shape[-1]] / math.prod(grid[axis] for axis in axes)
        varies = np.ptp(stored, axis=0) > 8 * np.finfo(dtype).eps * np.abs(stored).max()
        # The transforms across would have multiplied a column by its length.
        level = np.where(varies, 1, stored[0] * (grid[0] if 0 in axes else 1)).repeat(2).view(dtype)
        varies |= np.mean(varies) > _MAX_VARYING_SHARE
        rows = np.ascontiguousarray(stored.T[varies]).view(np.uint8)
        return _Prepared(passes, np.flatnonzero(varies), rows, None if varies.all() else level)

    def apply(self, x: Array, out: Array, work: Workspace) -> Array:
        """Filter each row. `out` may be x. A real x needs the gains of a real map."""
        for row, result in zip(x, out, strict=True):
            self.apply_to_one(row, result, work)
        return out

    def sum_of_views(self, x: Array, out: Array, work: Workspace, weights: Weights) -> None:
        """Set a flat `out` to the sum over rows of weights."""
        if x.dtype.kind != "c" or work.threads > 1:
            for i, each in enumerate(map(Weights, *weights)):
                self.apply_to_one(x, out, work, each, i > 0)
            return
        passes, columns, gains, level = self._prepared.get_or_build(
            x.dtype, lambda: self._prepare(x.dtype)
        )
        rows, group = self.window[0], passes.group
        fft_filter.filter_views(
            passes.within,
            passes.across,
            x.reshape(rows, -1),
            weights.before.reshape(len(weights.before), rows, -1),
            weights.after.reshape(len(weights.after), rows, -1),
            out.reshape(rows, -1),
            passes.starts,
            work.array("slabs", (group, passes.pitch), x.dtype),
            work.array("strips", passes.strips_shape, x.dtype),
            work.array("fft", (passes.groups * group, passes.pitch), x.dtype),
            columns,
            gains,
            level,
        )

    def apply_to_one(
        self,
        x: Array,
        out: Array,
        work: Workspace,
        weights: Weights | None = None,
        add: bool = False,
    ) -> None:
        """Set a flat `out`, or add to it."""
        passes, columns, gains, level = self._prepared.get_or_build(
            x.dtype, lambda: self._prepare(x.dtype)
        )
        rows, group, large = self.window[0], passes.group, self.gains.size >= _MIN_THREADED_ENTRIES
        spectra = work.array("fft", (passes.groups * group, passes.pitch), passes.dtype)
        before, after = weights or (None, None)

        def slabs(signal: Array, factors: Array | None, groups: range, own: Workspace) -> _Slabs:
            some = slice(groups.start * group, groups.stop * group)
            return (
                signal.reshape(rows, -1)[some],
                None if factors is None else factors.reshape(rows, -1)[some],
                passes.starts,
                own.array("strips", (group, passes.pitch), passes.dtype).view(x.dtype),
                spectra[some].view(x.dtype),
            )

        def transform(groups: range, own: Workspace) -> None:
            fft_filter.transform_slabs(passes.within[0], *slabs(x, before, groups, own))

        def across(some: range, own: Workspace) -> None:
            scratch = own.array("strips", passes.strips_shape, passes.dtype)
            strips = slice(some.start * passes.width, some.stop * passes.width)
            forward, backward = passes.across
            fft_filter.filter_across(
                forward, backward, spectra[:rows], columns[strips], gains[strips], scratch
            )

        def restore(groups: range, own: Workspace) -> None:
            fft_filter.restore_slabs(passes.within[1], *slabs(out, after, groups, own), level, add)

        share_range(transform, passes.groups, work, large)
        share_range(across, -(-len(gains) // passes.width), work, large)
        share_range(restore, passes.groups, work, large)


def symmetrised(gains: Array) -> Array:
    """The gains of the map from a real x to the real part of the filtered one."""
    return np.asarray((gains + np.roll(np.flip(gains), 1, tuple(range(gains.ndim)))) / 2)
