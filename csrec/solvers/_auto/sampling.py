"""Where an operator's rows lie, and so what shape its gaps have."""

import math
from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array
from csrec.operators._algebra.composites import Product
from csrec.operators._algebra.pointwise import DiagonalEngine, SampleEngine
from csrec.operators._base.engine import Engine
from csrec.operators._fourier.partial import FourierEngine
from csrec.solvers._evidence import holdout

# No row stands for more missing places than this quantile of the rows does. The last sample before
# an empty half of the grid would otherwise count for more than all the rest.
_MAX_REACH_QUANTILE = 0.95
# The holes that some units leave are judged by taking out this share of them, as a fold does.
_TRIAL_SHARE = 0.1
# At least this many are taken out where there are enough, since the depth of one hole is chance.
_MIN_TRIAL_UNITS = 16


class Places(NamedTuple):
    """The flat position of each row on a grid."""

    grid: tuple[int, ...]
    at: Array

    @property
    def mask(self) -> Array:
        mask = np.zeros(self.grid, bool)
        mask.flat[self.at] = True
        return mask

    def like_gaps(self, units: Array) -> Array:
        """Those units, or the blocks that they lie in, whichever leave holes more like the gaps.

        In a scattered mask a lone sample is already as far from the rest as a missing one.
        """
        mask, live = self.mask, units >= 0
        blocks = holdout.units_on_grid(mask)[mask.cumsum()[self.at] - 1]
        firsts = np.flatnonzero(live)[np.unique(units[live], return_index=True)[1]]
        wanted = np.mean(holdout.distances(mask)[~mask] ** 2)

        def mismatch(units: Array) -> float:
            held = holdout.folds(units, holdout.Plan(_TRIAL_SHARE, least=_MIN_TRIAL_UNITS))
            if not len(held):
                return math.inf
            depths = holdout.distances(self._replace(at=self.at[~held[0]]).mask)
            return abs(math.log(max(np.mean(depths.flat[self.at[held[0]]] ** 2), 1) / wanted))

        return min(units, np.where(live, blocks[firsts][units], -1), key=mismatch)

    def reach(self) -> Array:
        """For each row, how many missing places are nearer to it than to any other."""
        from scipy.ndimage import distance_transform_edt

        missing = ~self.mask
        nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
        owners = np.ravel_multi_index(tuple(nearest[:, missing]), self.grid)
        counts = np.bincount(owners, minlength=missing.size)[self.at]
        return np.asarray(np.minimum(counts, max(np.quantile(counts, _MAX_REACH_QUANTILE), 1)))


class Sampling(NamedTuple):
    """The `rows` of the caller's own operator that a task has. Whitening them, or writing them out
    as a matrix, would hide their shape."""

    engine: Engine
    rows: Array
    # The factor by which each of them has been whitened.
    factors: Array

    @classmethod
    def of(cls, engine: Engine) -> "Sampling":
        return cls(engine, np.arange(engine.shape[0]), np.ones(engine.shape[0]))

    def take(self, some: Array, factors: Array | float = 1.0) -> "Sampling":
        return Sampling(self.engine, self.rows[some], self.factors[some] * factors)

    def has_lines(self) -> bool:
        return self.engine.acquisitions() is not None

    def units(self, twins: Array) -> Array:
        """Whole lines or spokes where those were measured, and otherwise the `twins`."""
        every = np.full(self.engine.shape[0], -1)
        every[self.rows] = twins
        return np.asarray(holdout.units_of(self.engine, every)[self.rows])

    def places(self) -> Places | None:
        """None unless the rows are samples of a grid, of which some are missing."""
        last = self.engine
        while isinstance(last, Product):
            last = last.right if isinstance(last.left, DiagonalEngine) else last.left
        if type(last) is SampleEngine:  # a subclass transforms x before it samples
            places = Places(last.grid, last.picks[self.rows])
        elif isinstance(last, FourierEngine):
            places = Places(last.layout.shape, last.frequency[self.rows])
        elif self.engine.output_shape is not None:
            places = Places(self.engine.output_shape, self.rows)
        else:
            return None
        return places if len(places.at) < math.prod(places.grid) else None
