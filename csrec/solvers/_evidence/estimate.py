"""From what an answer misses of held-out measurements to its error."""

from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array

# A prediction's error grows with the distance to the nearest sample at least as this power does,
# where no held-out sample shows how. Pictures have about 1, and smooth signals up to 4.
_USUAL_DEPTH_EXPONENT = 1.3
# Beyond the depths that were held out it is taken to grow as this power, since it levels off.
_DEEP_EXPONENT = 0.7
# Depths are pooled in ranges that each span this factor.
_DEPTH_RANGE_FACTOR = 1.5
# A range needs this many held-out samples.
_MIN_SAMPLES_PER_DEPTH = 8


class Misses(NamedTuple):
    """Mean squares for one measurement, from its residuals before and after it joined the fit.

    If the fit weighs data and prior rightly, the mean product of those two is the noise's variance.
    That holds for any operator, and for rows that are held out together.
    """

    before: float
    noise: float
    after: float

    @classmethod
    def of(cls, before: Array, after: Array) -> "Misses":
        first, last = (float(np.mean(np.abs(each).astype(float) ** 2)) for each in (before, after))
        both = float(np.mean((before.astype(complex) * after.conj()).real))
        return cls(first, min(max(both, last), first), min(last, first))

    @property
    def unseen(self) -> float:
        """The error of a prediction of what was not measured."""
        return self.before - self.noise

    @property
    def seen(self) -> float:
        """The error of the fit to what was measured: the noise that it has taken in."""
        return self.noise - self.after


def error_in_gaps(misses: Array, depths: Array, gaps: Array) -> float:
    """The summed squared error at the missing places of a grid.

    `misses` are the squared errors at held-out places, `depths` their distances from the nearest
    sample that was kept, and `gaps` the distances of the missing places from the nearest of all.
    """
    if not (len(misses) and len(gaps)):
        return 0.0
    ranges = (np.log(depths) / np.log(_DEPTH_RANGE_FACTOR) + 1e-9).astype(np.intp)
    counts = np.bincount(ranges)
    if (counts < _MIN_SAMPLES_PER_DEPTH).all():
        ranges, counts = np.zeros_like(ranges), np.array([len(ranges)])
    some = counts >= min(_MIN_SAMPLES_PER_DEPTH, counts.max())
    known = np.bincount(ranges, np.log(depths))[some] / counts[some]
    errors = np.maximum.accumulate(np.bincount(ranges, misses)[some] / counts[some])
    wanted = np.log(gaps)
    nearer, deeper = np.minimum(wanted - known[0], 0), np.maximum(wanted - known[-1], 0)
    factors = np.exp(_USUAL_DEPTH_EXPONENT * nearer + _DEEP_EXPONENT * deeper)
    return float(np.interp(wanted, known, errors) @ factors)
