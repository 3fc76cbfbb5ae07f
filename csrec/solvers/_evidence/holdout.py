"""What to hold out. It must be as hard to predict as what is missing.

A lone sample is given away by the rest of its line, by its pixel's other colours, or by its
neighbours in time. So rows are held out in units that have the shape of the gaps. A unit is a label
for each row, and -1 marks a row that is never held out.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from csrec._runtime.types import Array
from csrec.operators._base.engine import Engine

# This share of the units, the strongest, is never held out of unevenly sampled data. They are low
# frequencies, which nothing predicts and no solver can do without.
PROTECTED_SHARE = 0.1
# Fewer units than this are no use, since holding out one would change the problem too much.
_MIN_UNITS = 6
# Lines that share twins are held out together, unless that joins more than this many on average.
_MAX_LINES_PER_UNIT = 3


def numbered(labels: Array) -> Array:
    """The same units, numbered from zero with none skipped."""
    used = np.bincount(labels[labels >= 0], minlength=1) > 0
    return np.where(labels >= 0, np.cumsum(used)[labels] - 1, -1)


def merged(first: Array, second: Array) -> Array:
    """Rows that share a label in either labelling get the same one. None may be negative."""
    from scipy.sparse.csgraph import connected_components

    first, second = numbered(first), numbered(second)
    ends = first, first.max() + 1 + second
    size = int(ends[1].max()) + 1
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), ends), shape=(size, size))
    return numbered(connected_components(graph, directed=False)[1][first])


def units_of(engine: Engine, twins: Array) -> Array:
    """Whole lines or spokes where the engine measures those, and otherwise the `twins`: a label for
    each row, equal for rows that say nearly the same."""
    units, lines, live = numbered(twins), engine.acquisitions(), twins >= 0
    if lines is None or not live.any():
        return units
    # A line's mirror image goes with it. Spokes all cross, and so stay apart.
    apart = numbered(lines[live])
    for whole in merged(units[live], apart), apart:
        if whole.max() + 1 >= max(_MIN_UNITS, (apart.max() + 1) / _MAX_LINES_PER_UNIT):
            units[live] = whole
            break
    return units


def whole_axes(mask: Array) -> list[int]:
    """The axes along which a mask does not change: lines, colours or channels."""
    return [axis for axis in range(mask.ndim) if (mask.all(axis) == mask.any(axis)).all()]


def distances(mask: Array) -> Array:
    """From each place on a grid to the nearest one that was measured."""
    from scipy.ndimage import distance_transform_edt

    across = mask.any(tuple(whole_axes(mask)), keepdims=True)
    return np.broadcast_to(distance_transform_edt(~across), mask.shape)


def units_on_grid(mask: Array) -> Array:
    """For each measured place, in C order: the block that it lies in, of a tiling by blocks as wide
    as the gaps. A block spans each axis along which the mask does not change, unless it is full."""
    if mask.all():
        return np.arange(mask.size)
    # The error in a gap grows with the depth, so deep places decide the width.
    depth = distances(mask)[~mask]
    width = max(round(2 * float(depth @ depth**2 / (depth @ depth)) - 1), 1)
    whole, places = whole_axes(mask), np.nonzero(mask)
    while True:
        blocks = [at // width * (axis not in whole) for axis, at in enumerate(places)]
        units = numbered(np.ravel_multi_index(blocks, mask.shape))
        if width == 1 or units.max() + 1 >= 2 * _MIN_UNITS:
            return units
        width = (width + 1) // 2 if width > 2 else 1


class Plan(NamedTuple):
    """How much to hold out."""

    # The share of the units in a fold, and the fewest that it has if that is at most a quarter.
    share: float
    least: int = 1
    # The most folds. There are fewer if they already hold out `enough` units.
    most_folds: int = 1
    enough: float = math.inf


def folds(units: Array, plan: Plan, energy: Array | None = None) -> Array:
    """Masks of the rows to hold out, one a row. No two overlap, and there may be none.

    Given each row's `energy`, the strongest units are never held out.
    """
    units, live = numbered(units), units >= 0
    count = int(units.max(initial=-1)) + 1
    order = np.random.default_rng(0).permutation(count)
    if energy is not None and count:
        mean = np.bincount(units[live], energy[live]) / np.bincount(units[live])
        protected = np.zeros(count, bool)
        if strongest := int(PROTECTED_SHARE * count):
            protected[np.argpartition(-mean, strongest - 1)[:strongest]] = True
        order = order[~protected[order]]
    size = max(round(plan.share * count), min(plan.least, len(order) // 4), 1)
    wanted = min(plan.most_folds, len(order) // size, plan.enough / size) if count > 1 else 0
    fold_of = np.full(count + 1, -1)
    chosen = order[: math.ceil(wanted) * size]
    fold_of[chosen] = np.arange(len(chosen)) // size
    return np.asarray(fold_of[units] == np.arange(math.ceil(wanted))[:, None])
