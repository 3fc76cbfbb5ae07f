"""Which samples of a schedule are held out: runs to choose a model, and rims to judge it."""

import math

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._evidence import holdout

# One run in this many is held out. That is few enough to leave the problem nearly as it was.
_FOLDS = 14
# This many consecutive columns hold out the same samples, so that the evidence which neighbours
# share seldom includes a sample that one of them must predict.
_COLUMNS_PER_FOLD = 16
# With few columns, the search runs on several copies that hold out different folds, until this many
# samples are held out in all. That gives the error's energy to about a tenth.
_TARGET_HELD_OUT = 100
# There are at most this many such copies, since each costs as much as the first.
_MAX_TRIALS = 8
# Gaps count as scattered up to this many times the root mean square depth of a random mask's, which
# a short random mask itself seldom passes.
_MAX_SCATTERED_DEPTH = 1.5
# A gap's rim is this share of its depth wide. A wider one would make the gap much harder than it
# is, and a narrower one would say little about its middle.
_RIM_OVER_DEPTH = 0.5
# The rims hold at most this share of the samples, so that the rest still show the spectrum.
_MAX_RIM_SHARE = 1 / 3


def _scattered(mask: Array) -> bool:
    """Whether the gaps are little deeper than at random. A lone sample that is held out then joins
    the gaps beside it, and is already as hard to predict as a missing one."""
    shuffled = np.random.default_rng(0).permutation(mask.ravel()).reshape(mask.shape)
    depth, by_chance = (np.square(holdout.distances(each)).sum() for each in (mask, shuffled))
    return bool(depth <= _MAX_SCATTERED_DEPTH**2 * by_chance)


def like_the_gaps(mask: Array, count: int) -> Array:
    """Masks by trial, column and sample, of runs that are about as long as the gaps."""
    units = np.arange(np.count_nonzero(mask)) if _scattered(mask) else holdout.units_on_grid(mask)
    # The first samples are never held out, since nothing comes before them.
    folds = holdout.folds(units - 1, holdout.Plan(1 / _FOLDS, most_folds=_FOLDS))
    folds = folds if len(folds) else (units > 0)[None]
    wanted = math.ceil(_TARGET_HELD_OUT / max(folds.mean() * len(units) * count, 1))
    trials = np.arange(min(wanted, _MAX_TRIALS, len(folds)))
    choices = np.add.outer(trials, np.arange(count) // _COLUMNS_PER_FOLD) % len(folds)
    return np.asarray(folds[choices])


def rims(mask: Array, gaps: Array) -> Array | None:
    """Which samples surround some of the gaps, or None if samples at random would do as well."""
    from scipy import ndimage

    if ndimage.binary_dilation(gaps)[mask].mean() > _MAX_RIM_SHARE:
        return None
    labels, count = ndimage.label(gaps)
    depths = np.zeros(count + 1)
    np.maximum.at(depths, labels[gaps], holdout.distances(mask)[gaps])
    away, nearest = ndimage.distance_transform_edt(~gaps, return_indices=True)
    reach = ((away - 1) / depths[labels[tuple(nearest)]])[mask]
    widest = min(_RIM_OVER_DEPTH, np.quantile(reach, _MAX_RIM_SHARE))
    return np.asarray((reach == 0) | (reach < widest))
