"""Local low rank: in a small tile, the frames of a series are mixtures of a few pictures."""

import itertools

import numpy as np

from csrec._core.images import low_rank
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_range
from csrec._runtime.types import FLOAT64, Array

# A tile is this many pixels on a side.
_TILE_SIDE = 8
# At most this many frames are shrunk together, since the cost of each grows with their number.
_MAX_FRAMES = 32
# Below this many entries a pass takes less time than waking a thread does.
_THREADS_MIN_ENTRIES = 1 << 14
# Each pass moves the tiles on by these shares of a side along time, rows and columns. They are the
# steps of Roberts' sequence, which spreads the places evenly.
_SHIFT_STEPS = np.array([0.5497, 0.8192, 0.6710])


def _pieces(size: int, side: int, shift: int) -> list[slice]:
    return [slice(max(first, 0), first + side) for first in range(-shift, size, side)]


def _windows(frames: int, phase: float) -> list[slice]:
    """Runs of frames. None is shorter than half of the usual length."""
    count = -(-frames * 2 // (_MAX_FRAMES * 2 if frames <= _MAX_FRAMES else 3 * _MAX_FRAMES // 2))
    inner = np.round((np.arange(1, count) + phase - 0.5) * frames / count).astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise([0, *inner, frames])))


def clean(series: Array, out: Array, noise: float, turn: int, work: Workspace) -> None:
    """For the axes of `Picture.stacked`, in single precision. Singular values are halved at the
    largest that this much `noise` would have. Each `turn` has other tiles."""
    layers, frames, slices, rows, _, colours = series.shape
    phase, *shifts = turn * _SHIFT_STEPS % 1
    down, across = (int(_TILE_SIDE * shift) for shift in shifts)
    windows, strips = _windows(frames, phase), _pieces(rows, _TILE_SIDE, down)
    bands = list(
        itertools.product(
            range(layers), windows, range(slices), strips, [slice(None)], range(colours)
        )
    )
    longest = max(window.stop - window.start for window in windows)

    def shrink(some: range, own: Workspace) -> None:
        scratch = own.array("tile", (2 * longest * (_TILE_SIDE**2 + 2 * longest + 1),), FLOAT64)
        for band in bands[some.start : some.stop]:
            own.checkpoint()
            low_rank.shrink(series[band], out[band], scratch, _TILE_SIDE, across, noise)

    share_range(shrink, len(bands), work, series.size >= _THREADS_MIN_ENTRIES)
