"""One pass of the prior over a plane or a volume: shrinkage in groups of similar patches, and then
a little diffusion, which reaches the means of the patches and sharpens plain edges."""

import itertools
from typing import NamedTuple

import numpy as np

from csrec._core.images import patch_planes, patch_shrinkage
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out, share_range
from csrec._runtime.types import FLOAT32, Array

# The threshold that best removes white noise is about this many times the noise's standard
# deviation in each real part. A lower one leaves noise, and a higher one removes detail.
THRESHOLD_OVER_NOISE = 2.8
# A guided pass is as strong as that threshold if it supposes a noise of the threshold over this.
THRESHOLD_OVER_GUIDED_NOISE = 2.6
# A patch is this many pixels on a side. The kernel in loops/patches.h fixes it.
_PATCH_SIDE = 8
# Reference patches are this many pixels apart, which the kernel fixes too.
_PATCH_STRIDE = 4
# Below this many pixels a pass takes less time than waking a thread does.
_THREADS_MIN_PIXELS = 1 << 12
# Shrinkage cuts the picture into at most this many bands, of which threads take every other one at
# once. It does not depend on the number of threads, so neither does the order of the sums.
_MAX_BANDS = 32
# Diffusion works on this many rows at a time. Fewer would fit the cache better, but each band also
# recomputes a row on either side for every step.
_DIFFUSION_BAND_ROWS = 32
# One step of diffusion moves this share of a small difference between neighbours. The explicit
# scheme is stable up to 0.25.
_DIFFUSION_TIME_STEP = 0.2


class Style(NamedTuple):
    """How thorough a pass is, and how much it diffuses."""

    # The patches in a group. Eight are filtered by a threshold. Sixteen or 32 are filtered by
    # regression on a guide, which is better, and takes 1.5 or 4 times as long.
    group: int
    diffusion_steps: int
    # Diffusion is halved across a difference of this many thresholds.
    edge: float = 0.35
    # Whether matches in a plane are sought four times as widely.
    wide: bool = False

    @property
    def guided(self) -> bool:
        return self.group > 8


class Pass(NamedTuple):
    threshold: float
    # From 0 to 3 along each axis, it moves the grid of references.
    shift: tuple[int, int]
    style: Style


class Search(NamedTuple):
    """Where to look for similar patches: (slice, row, column) of the first of eight in a row."""

    starts: Array
    # The room that they need around a picture, and the number of the one that is the reference.
    margins: list[int]
    itself: int

    @classmethod
    def of(cls, depth: int, height: int, runs: int) -> "Search":
        """A window of `depth` slices and `height` rows either way, with `runs` of eight a row.

        The kernel keeps only two matches for each of the eight places in a run. Rows therefore
        start at different columns, or a vertical edge would put all its matches in one place.
        """
        rows = itertools.product(range(-depth, depth + 1), range(-height, height + 1), range(runs))
        starts = [(z, y, 8 * run - 4 * runs + (3 * y + z + 2) % 5 - 2) for z, y, run in rows]
        starts.sort(key=lambda start: np.hypot(start[1], start[2] + 4) + abs(start[0]))
        z, y, x = (table := np.array(starts[: len(starts) // 4 * 4], np.intp)).T
        run = int(np.flatnonzero((z == 0) & (y == 0) & (x <= 0) & (x > -8))[0])
        reach = [int(np.abs(along).max()) for along in (z, y, np.r_[x, x + 7])]
        return cls(table, [reach[0], *(r + _PATCH_SIDE for r in reach[1:])], 8 * run - int(x[run]))


# In a plane, matches are sought within 8 rows either way, among 16 columns. A wider window would
# find closer matches, at a cost in proportion to its area.
_PLANE_SEARCH = Search.of(0, 8, 2)
# Within 15 rows and among 32 columns, a pattern that repeats gains up to 1 dB.
_WIDE_SEARCH = Search.of(0, 15, 4)
# In a volume they are sought within 2 slices and 3 rows, among 8 columns, which costs the same.
_VOLUME_SEARCH = Search.of(2, 3, 1)


def clean(
    picture: Array,
    phase: Array,
    out: Array,
    how: Pass,
    work: Workspace,
    guide: Array | None = None,
) -> None:
    """For single-precision (colour, slice, row, column), with any strides.

    Patches are matched in the real part of the first colour, once the phase is taken out. If that
    is one number, an imaginary part that stays below the threshold is dropped.

    A guided style needs a `guide`: an earlier estimate, which shows what in each group is signal.
    """
    colours, *sizes = picture.shape
    search = _VOLUME_SEARCH if sizes[0] > 1 else _WIDE_SEARCH if how.style.wide else _PLANE_SEARCH
    large, steps = picture[0].size >= _THREADS_MIN_PIXELS, how.style.diffusion_steps
    shape = [size + 2 * margin for size, margin in zip(sizes, search.margins, strict=True)]
    count = colours * (1 + (picture.dtype.kind == "c"))
    padded = work.array("planes", (count, *shape), FLOAT32)
    totals = work.array("totals", (count + 1, *shape), FLOAT32)
    guiding = padded if guide is None else work.array("guide", padded.shape, FLOAT32)
    phases, imaginary = np.broadcast_to(phase, sizes), []
    # The kernel works in units of the threshold, or with a guide in those of the noise.
    units = 1.0 if guide is None else THRESHOLD_OVER_GUIDED_NOISE

    def spread(rows: range, _: Workspace) -> None:
        scale, span = units / how.threshold, (rows[0], rows.stop)
        imaginary.append(patch_planes.spread(picture, phases, scale, padded, totals, *span))
        if guide is not None:
            patch_planes.spread(guide, phases, scale, guiding, totals[:0], *span)

    share_range(spread, shape[0] * shape[1], work, large)
    count = colours if phase.size == 1 and max(imaginary) < units else count
    _shrink(padded[:count], guiding, totals[: count + 1], search, how, work, large)
    bands = list(itertools.product(range(sizes[0]), range(0, sizes[1], _DIFFUSION_BAND_ROWS)))

    def gather(some: range, own: Workspace) -> None:
        room = _DIFFUSION_BAND_ROWS + 2 * steps + 3
        band = own.array("band", (count, room, sizes[2]), FLOAT32)
        for z, first in bands[some.start : some.stop]:
            rows = first, min(first + _DIFFUSION_BAND_ROWS, sizes[1])
            patch_planes.gather(
                out,
                phases,
                how.threshold / units,
                padded,
                totals,
                z,
                *rows,
                band,
                steps,
                _DIFFUSION_TIME_STEP,
                how.style.edge * units,
            )

    share_range(gather, len(bands), work, large)


def _shrink(
    padded: Array,
    guide: Array,
    totals: Array,
    search: Search,
    how: Pass,
    work: Workspace,
    large: bool,
) -> None:
    margins, shift = search.margins, how.shift
    sizes = [size - 2 * margin for size, margin in zip(padded.shape[1:], margins, strict=True)]
    offsets = search.starts @ (np.array(padded.strides[1:]) // padded.itemsize)
    corner = [margins[0], margins[1] - shift[0] - 2, margins[2] - shift[1] - 2]
    counts = [
        sizes[0],
        *((size + by + 1) // _PATCH_STRIDE + 1 for size, by in zip(sizes[1:], shift, strict=True)),
    ]
    # Every other band can be done at once, and the bands do not depend on the number of threads.
    across_rows = -(-(2 * margins[1] - _PATCH_SIDE - _PATCH_STRIDE) // _PATCH_STRIDE)
    most = [counts[0] // max(2 * margins[0], 1), counts[1] // across_rows]
    axis, step = (0, 1) if most[0] > min(most[1], _MAX_BANDS // 2) else (1, _PATCH_STRIDE)
    bands = min(max(most[axis], 1), _MAX_BANDS)
    bands -= bands % 4 if bands > 4 else 0
    edges = [counts[axis] * i // bands for i in range(bands + 1)]
    for parity in 0, 1:

        def one_band(i: int, work: Workspace, parity: int = parity) -> None:
            first, last = edges[2 * i + parity : 2 * i + parity + 2]
            start, some = list(corner), list(counts)
            start[axis], some[axis] = corner[axis] + step * first, last - first
            patch_shrinkage.shrink(
                padded,
                guide,
                totals,
                offsets,
                search.itself,
                start,
                some,
                first % 2,
                how.style.group,
            )

        if count := (bands + 1 - parity) // 2:
            share_out(one_band, count, work, large)
