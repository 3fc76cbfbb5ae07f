"""One pass of shrinkage in groups of similar patches, over real channels of a plane or a volume."""

import itertools
from typing import NamedTuple

import numpy as np

from csrec._core import patches
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._types import FLOAT32, Array

_SIDE, _STRIDE = 8, 4
# Below this many pixels a pass takes less time than waking a thread does.
_THREADS_FROM = 1 << 12
# Bands are cut so that there are about this many, or fewer if they would be too thin.
_BANDS = 32


class Search(NamedTuple):
    """Where to look for similar patches: (slice, row, column) of the first of eight in a row."""

    starts: Array
    # How far they go along each axis, and the number of the candidate that is the reference.
    reach: list[int]
    itself: int

    @classmethod
    def of(cls, depth: int, height: int, runs: int) -> "Search":
        """The kernel keeps only two from each place in a run, so rows start at different columns.
        Otherwise an upright edge would put all its matches in one place."""
        rows = itertools.product(range(-depth, depth + 1), range(-height, height + 1), range(runs))
        starts = [(z, y, 8 * run - 4 * runs + (3 * y + z + 2) % 5 - 2) for z, y, run in rows]
        starts.sort(key=lambda start: np.hypot(start[1], start[2] + 4) + abs(start[0]))
        z, y, x = (table := np.array(starts[: len(starts) // 4 * 4], np.intp)).T
        run = int(np.flatnonzero((z == 0) & (y == 0) & (x <= 0) & (x > -8))[0])
        reach = [int(np.abs(along).max()) for along in (z, y, np.r_[x, x + 7])]
        return cls(table, reach, 8 * run - int(x[run]))


PLANE, VOLUME = Search.of(0, 8, 2), Search.of(2, 3, 1)


def _mirrored(channels: Array, scale: float, margins: list[int], work: Workspace) -> Array:
    """Times the scale, with room around it."""
    sizes = channels.shape[1:]
    shape = (
        len(channels),
        *(size + 2 * margin for size, margin in zip(sizes, margins, strict=True)),
    )
    padded = work.array("mirrored", shape, FLOAT32)
    inner = [slice(margin, margin + size) for size, margin in zip(sizes, margins, strict=True)]
    np.multiply(channels, np.float32(scale), out=padded[:, inner[0], inner[1], inner[2]])
    for axis in 2, 1, 0:
        size, margin = sizes[axis], margins[axis]
        view = np.moveaxis(padded[(slice(None), *inner[:axis])], axis + 1, 0)
        outer = np.r_[:margin, size + margin : size + 2 * margin]
        folded = (outer - margin) % (2 * size)
        view[outer] = view[margin + np.minimum(folded, 2 * size - 1 - folded)]
    return padded


def shrink(channels: Array, threshold: float, shift: tuple[int, int], work: Workspace) -> Array:
    """For single-precision (channel, slice, row, column). Patches are matched in the first channel.

    `shift`, from 0 to 3 along each axis, moves the grid of references.
    """
    sizes = channels.shape[1:]
    search = PLANE if sizes[0] == 1 else VOLUME
    reach = search.reach
    margins = [reach[0], reach[1] + 2 * _SIDE, reach[2] + 2 * _SIDE]
    image = _mirrored(channels, 1 / threshold, margins, work)
    totals = work.array("totals", (len(image) + 1, *image.shape[1:]), FLOAT32)
    totals.fill(0)
    offsets = search.starts @ (np.array(image.strides[1:]) // image.itemsize)
    corner = [margins[0], margins[1] - shift[0] - 2, margins[2] - shift[1] - 2]
    counts = [
        sizes[0],
        *((size + by + 1) // _STRIDE + 1 for size, by in zip(sizes[1:], shift, strict=True)),
    ]

    # Every other band can be done at once, and the bands do not depend on the number of threads.
    axis, step = (1, _STRIDE) if sizes[0] == 1 else (0, 1)
    least = -(-(2 * reach[axis] + (_SIDE - step) * axis) // step)
    bands = min(max(counts[axis] // least, 1), _BANDS)
    bands -= bands % 4 if bands > 4 else 0
    edges = [counts[axis] * i // bands for i in range(bands + 1)]
    for parity in 0, 1:

        def one_band(i: int, work: Workspace, parity: int = parity) -> None:
            first, last = edges[2 * i + parity : 2 * i + parity + 2]
            start, some = list(corner), list(counts)
            start[axis], some[axis] = corner[axis] + step * first, last - first
            patches.shrink(image, totals[1:], totals[0], offsets, search.itself, start, some)

        work.checkpoint()
        if count := (bands + 1 - parity) // 2:
            share_out(one_band, count, work, channels[0].size >= _THREADS_FROM)
    inner = totals[(slice(None), *(slice(m, m + s) for s, m in zip(sizes, margins, strict=True)))]
    return np.asarray(inner[1:] * (np.float32(threshold) / inner[0]))
