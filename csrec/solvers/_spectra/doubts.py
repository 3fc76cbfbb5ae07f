"""When a filled record cannot be trusted: each cause, and what to try."""

import itertools

import numpy as np
import scipy.special

from csrec._runtime.types import Array

INVERTED = (
    "every measured sample is zero, but some that are left out are not, so the gaps are left at "
    "zero; do not trust it. mask is True where a sample was measured: try ~mask"
)
ALIASED = (
    "the samples are evenly spaced, so a line and its aliases look alike, and the times between "
    "are left at zero; sample at irregular times, as csrec.ensembles.poisson_gap_mask does"
)
ONLY_NOISE = (
    "nothing in the samples stands out from noise, so the gaps are left at zero; take more "
    "samples, or check that mask marks the measured ones and that noise is not too large"
)
UNDETERMINED = (
    "the samples do not determine the gaps; do not trust it. They are too few or too noisy, or "
    "the gaps outlast the signal's lines: take more samples, and spread them over the record"
)
CLIPPED = (
    "the gaps lie at the samples' extremes, as in clipped data, but most of what was filled in "
    "stays within those, so peaks are missing and error_estimate is too low; record with less "
    "gain, so that some peaks are measured"
)

# This share of the samples, at the top or at the bottom, count as the extremes.
_EXTREME_SHARE = 0.01
# At least this many do, so that they are seldom all beside gaps by chance.
_MIN_EXTREMES = 12
# Data are clipped if at least this share of the extremes lie beside gaps. It is well under one,
# since a slow signal lingers near its limit.
_MIN_EXTREMES_BY_GAPS = 0.3
# Gaps that have nothing to do with the values must also give as many with under this probability.
_FALSE_ALARM_PROBABILITY = 1e-6


def off_the_lattice(mask: Array) -> Array:
    """If every sample lies on a coarser lattice of times, a mask of the times that do not."""
    times, off = list(np.ix_(*map(np.arange, mask.shape))), np.zeros(mask.shape, bool)
    for first, second in itertools.combinations(times[:], 2):
        times += [first + second, first - second]
    for each in times:
        sampled = np.broadcast_to(each, mask.shape)[mask]
        if (step := np.gcd.reduce(sampled - sampled[0])) > 1:
            off |= (each - sampled[0]) % step != 0
    return off


def lacks_clipped_peaks(signal: Array, mask: Array, wild: Array) -> bool:
    """Whether a real signal was clipped, and yet was mostly filled in within its limits."""
    from scipy.ndimage import binary_dilation

    values, beside = signal[mask & ~wild], binary_dilation(~mask)[mask & ~wild]
    count = max(round(_EXTREME_SHARE * len(values)), _MIN_EXTREMES)
    if len(values) < 4 * count:
        return False
    order = np.argpartition(values, [count, -count])
    hits = max(beside[order[:count]].sum(), beside[order[-count:]].sum())
    by_chance = scipy.special.bdtrc(hits - 1, count, beside.mean())
    clipped = hits >= _MIN_EXTREMES_BY_GAPS * count and by_chance < _FALSE_ALARM_PROBABILITY
    within = (values[order[count]] < signal[~mask]) & (signal[~mask] < values[order[-count]])
    return bool(clipped and within.mean() > 0.5)
