"""The noise as a model that is learned from residuals.

Each measurement has a deviation: the caller's, times one that may grow with the signal as that of a
count does. A few wild readings follow no law, and are set aside. A solver sees only rows that have
been divided by their deviations, and so needs no cases.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from csrec._runtime import checks
from csrec._runtime.types import Array

# A reading is wild from this many deviations. Gaussian noise gets there once in 500 million.
_WILD_FROM_DEVIATIONS = 6.0
# Once some are known, the bar falls until Gaussian noise would give under this share as many.
_SOUND_PER_WILD = 0.1
# Wild readings are set aside only if they hold this share of the residual's energy. Less does no
# harm, and is what the edges of a clean picture leave.
_MIN_WILD_ENERGY = 0.03
# Detail that a prior has lost gives a long tail, but one with no gap. So the squared scores of the
# wild readings must sum to this many times those of the readings that are nearly wild.
_MIN_WILD_OVER_NEARLY = 2.0
# Those are the ones over this share of the bar.
_NEARLY_WILD = 0.6
# If more than this share of the readings seems wild, it is the model that is wrong.
_MAX_WILD_SHARE = 0.1
# The set of wild readings has settled once no more than this share of it changes.
_SETTLED_SHARE = 0.05
# A residual is compared with those of about this many neighbours, since what a prior misses is
# larger in some places than in others.
_NEIGHBOURS = 50
# In their mean size each counts for at most this many times that mean.
_NEIGHBOUR_CLIP = 4
# The law of growth is fitted to the variances in about twice this many ranges of the signal.
_RANGES = 8
# A range needs this many readings for its variance to mean anything.
_MIN_READINGS_PER_RANGE = 12
# In a range's variance each square counts for at most this many times that variance.
_VARIANCE_CLIP = 25
# The law is taken if it raises the log-likelihood by this much for each reading. Less would gain
# under 0.1 dB.
_MIN_GROWTH_GAIN = 0.02
# It must also gain this much in all, which chance does once in ten thousand times.
_MIN_TOTAL_GROWTH_GAIN = 10.0
# Anscombe's constant: a count is taken to have the variance of this many photons more, which keeps
# an empty place from getting an infinite weight.
DARK_COUNT = 3 / 8
# The mean and the median of |z| for a standard normal z.
NORMAL_MEAN_SIZE = math.sqrt(2 / math.pi)
NORMAL_MEDIAN_SIZE = 0.6745

# Which rows are neighbours: the shape that they have, or a grid and each row's flat place on it.
Layout: TypeAlias = tuple[int, ...] | tuple[tuple[int, ...], Array]


def with_uncertainty(y: Any, uncertainty: Any, name: str = "y") -> tuple[Any, Array | None]:
    """y with zeros where it is left out, whatever was there; and the deviations in y's shape.

    Deviations for the rows alone serve every signal of a batch.
    """
    if uncertainty is None:
        return y, None
    given = checks.as_array("uncertainty", uncertainty)
    if given.dtype.kind in "cb":
        raise TypeError(f"uncertainty must hold real numbers, got dtype {given.dtype}")
    for at in np.argwhere(~(given > 0))[:1] if given.ndim else [()] * (not given > 0):
        where = f"uncertainty[{', '.join(map(str, at))}]" if given.ndim else "it"
        raise ValueError(f"uncertainty must be positive, but {where} is {given[tuple(at)]}")
    masked = np.ma.isMaskedArray(y)
    y = checks.as_array(name, y.astype(np.result_type(y, 0.0)).filled(np.nan) if masked else y)
    if name == "y" and y.ndim and given.size == len(y) and given.shape != y.shape:
        given = given.reshape(-1, *(1,) * (y.ndim - 1))
    try:
        deviations = np.broadcast_to(given, y.shape).astype(float)
    except ValueError:
        raise ValueError(
            f"uncertainty must broadcast to the shape of {name}, {y.shape}, got {given.shape}"
        ) from None
    left_out = deviations == np.inf
    if y.size and left_out.all(axis=0 if name == "y" else None).any():
        raise ValueError("uncertainty must be finite for at least one measurement of each signal")
    return np.where(left_out, 0, y).astype(y.dtype), deviations


class Growth(NamedTuple):
    """The variance is gain * (signal - zero) above that zero, and DARK_COUNT photons' more."""

    # What one photon adds to the signal, and the signal of none less any noise of the electronics.
    gain: float
    zero: float

    def photons(self, signal: Array) -> Array:
        return np.asarray(np.maximum((signal - self.zero) / self.gain, 0))

    def deviation(self, signal: Array) -> Array:
        return np.asarray(self.gain * np.sqrt(self.photons(signal) + DARK_COUNT))


def growth_of(residual: Array, signal: Array) -> Growth | None:
    """The law by which real residuals grow with the signal, if they clearly do."""
    squares, signal = np.square(residual, dtype=float), signal.astype(float)
    if len(signal) < 4 * _MIN_READINGS_PER_RANGE:
        return None
    # Ranges of equal counts follow the usual readings, and those of equal widths the few bright.
    ordered = np.sort(signal)
    edges = ordered[len(signal) * np.arange(1, _RANGES) // _RANGES]
    evenly = np.linspace(ordered[0], ordered[-_MIN_READINGS_PER_RANGE], _RANGES + 1)[1:]
    ranges = np.searchsorted(np.union1d(edges, evenly), signal, "right")
    counts = np.bincount(ranges)
    variances = np.bincount(ranges, np.sqrt(squares)) ** 2 / np.maximum(counts, 1) ** 2
    for _ in range(3):
        clipped = np.minimum(squares, _VARIANCE_CLIP * variances[ranges])
        variances = np.bincount(ranges, clipped) / np.maximum(counts, 1)
    some = counts >= _MIN_READINGS_PER_RANGE
    levels, variances = np.bincount(ranges, signal)[some] / counts[some], variances[some]
    counts = counts[some]
    if len(levels) < 3 or not (overall := float(np.average(variances, weights=counts))) > 0:
        return None
    expected = np.full(len(levels), overall)
    for _ in range(4):  # the error of a variance is in proportion to it
        gain, first = np.polyfit(levels - levels[0], variances, 1, w=np.sqrt(counts) / expected)
        if not gain > 0:
            return None
        law = Growth(float(gain), float(levels[0] - max(first, 0) / gain))
        expected = np.maximum(law.deviation(levels) ** 2, 1e-3 * overall)
    scale = np.average(variances / expected, weights=counts)
    gained = np.average(np.log(overall / (scale * expected)), weights=counts) / 2
    return law if gained > max(_MIN_GROWTH_GAIN, _MIN_TOTAL_GROWTH_GAIN / counts.sum()) else None


def _local_deviations(sizes: Array, counted: Array, layout: Any) -> Array:
    """From the mean size of the residuals around each, of those that are counted."""
    from scipy.ndimage import uniform_filter

    grid, places = layout if isinstance(layout[0], tuple) else (layout, slice(None))
    area, long = math.prod(grid), [size for size in grid if size > 4]
    if not long:  # all are then neighbours, and the overall deviation serves
        return np.zeros(len(sizes))
    volume = _NEIGHBOURS * max(area / len(sizes), 1)
    width = 2 * round(volume ** (1 / len(long)) / 2 - 0.5) + 1
    window = [width if size > 4 else 1 for size in grid]
    own = 1 / math.prod(window)

    def around(values: Array) -> Array:
        spread = np.zeros(area, np.float32)
        spread[places] = values
        return np.asarray(
            (uniform_filter(spread.reshape(grid), window).ravel() - own * spread)[places]
        )

    share = np.maximum(around(counted), own)
    sizes = sizes * counted
    usual = np.maximum(around(sizes), 0) / share
    clipped = np.minimum(sizes, _NEIGHBOUR_CLIP * np.maximum(usual, sizes.mean()))
    return np.asarray(around(clipped) / share / NORMAL_MEAN_SIZE)


def wild_readings(
    residual: Array,
    counted: Array,
    grid: Layout | None = None,
    least: float = 0.0,
    may_lose_sound: bool = True,
) -> Array:
    """A mask of the residuals that are far larger than the `counted` ones, both near and overall.

    Rows are neighbours on the `grid`, or else in their order. No deviation is below the `least`.
    If the caller `may_lose_sound` readings, a few of those are marked to catch more wild ones.
    """
    nothing, sizes = np.zeros(len(residual), bool), np.abs(residual).astype(float)
    if not (peak := sizes.max(initial=0)) > _WILD_FROM_DEVIATIONS * least or counted.sum() < 2:
        return nothing
    sizes /= peak
    overall = max(float(np.median(sizes[counted])) / NORMAL_MEDIAN_SIZE, least / peak)
    # A few residuals say little about their deviation, so the bar is that of Student's t.
    bar = _WILD_FROM_DEVIATIONS * (1 + _WILD_FROM_DEVIATIONS**2 / 2 / counted.sum())
    harmful = _MIN_WILD_ENERGY * float(sizes @ sizes)
    if np.square(sizes[sizes > bar * overall]).sum() < harmful:
        return nothing
    deviations = np.maximum(_local_deviations(sizes, counted, grid or sizes.shape), overall)
    wild = sizes > bar * deviations
    if np.square(sizes[wild]).sum() < harmful or wild.mean() > _MAX_WILD_SHARE:
        return nothing
    scores = np.square(sizes / np.maximum(deviations, 1e-30))
    nearly = scores[~wild & (scores > (_NEARLY_WILD * bar) ** 2)].sum()
    if scores[wild].sum() < _MIN_WILD_OVER_NEARLY * nearly:
        return nothing
    if not may_lose_sound:
        return np.asarray(wild)
    # Where wild readings are common, a lower bar loses few sound ones by comparison.
    likely = math.sqrt(-2 * math.log(_SOUND_PER_WILD * wild.mean()))
    return np.asarray(sizes > bar * min(likely / _WILD_FROM_DEVIATIONS, 1) * deviations)


class NoiseModel(NamedTuple):
    """Each array has an entry for each measurement of one signal."""

    # The caller's deviations, up to a factor. An infinite one leaves a measurement out.
    stated: Array | None
    wild: Array
    # Deviations that follow the signal, if those were learned, and their law.
    grown: Array | None = None
    law: Growth | None = None

    @classmethod
    def of(cls, stated: Array | None, count: int) -> "NoiseModel":
        """Before anything is learned."""
        return cls(stated, np.zeros(count, bool))

    def scales(self) -> Array | None:
        """The reciprocal deviations with a mean square of one, or None if they are all equal."""
        if (deviations := self.stated if self.grown is None else self.grown) is None:
            return None
        scales = deviations.min() / deviations
        return None if scales.min() == 1 else scales / np.sqrt(np.mean(scales[scales > 0] ** 2))

    def weights(self) -> Array | None:
        """The factors that whiten the rows, with zero for each that is left out or wild."""
        scales = self.scales()
        return (1.0 if scales is None else scales) * ~self.wild if self.wild.any() else scales

    def learned(
        self,
        residual: Array,
        predicted: Array,
        fitted: Array,
        grid: Layout | None = None,
        leverage: float = 0.0,
        may_grow: bool = True,
        least: float = 0.0,
    ) -> "NoiseModel | None":
        """The model that y - `predicted` shows, or None if that is as good as this one.

        `fitted` marks the rows that the prediction was fitted to. The others miss by more, since a
        fit takes the share `leverage` out of its own rows' residuals. The caller's own deviations
        stand, and only real data `may_grow`. No whitened deviation is below the `least`.
        """
        stated, grown, law = self.stated, self.grown, self.law
        present = np.ones(len(residual), bool) if stated is None else stated < np.inf
        counted = fitted & present & ~self.wild
        residual = np.where(counted, residual, (1 - leverage) * residual)
        uniform = stated is None or np.ptp(stated[present]) == 0
        if may_grow and uniform and grown is None and residual.dtype.kind == "f":
            if law := growth_of(residual[counted], predicted[counted]):
                # Wild readings among the bright ones would pass for growth.
                counted = counted & ~wild_readings(residual * present, counted, grid)
                law = growth_of(residual[counted], predicted[counted])
            grown = None if law is None else np.where(present, law.deviation(predicted), np.inf)
        model = self._replace(grown=grown, law=law)
        if (scales := model.scales()) is not None:
            residual = residual * scales
        if grown is not None:  # one photon in a dark place is far above the median there
            least = float(np.sqrt(np.mean(np.square(residual[counted]))))
        # A prediction is good to rounding at best.
        rounding = 100 * float(np.finfo(predicted.dtype).eps * np.abs(predicted).max())
        wild = wild_readings(residual * present, counted, grid, max(least, rounding))
        changed = np.count_nonzero(wild != self.wild) > _SETTLED_SHARE * np.count_nonzero(self.wild)
        return model._replace(wild=wild) if changed or grown is not self.grown else None
