"""The times of a record, the band of frequencies, and the search over that."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from csrec._core.spectra.periodogram import Periodogram
from csrec._core.transforms import fftw
from csrec._runtime import checks, memory
from csrec._runtime.types import COMPLEX64, Array, real_view
from csrec.operators._base import fft

# The periodogram has at least this many bins for each cycle over the record, which puts its highest
# bin close enough to the peak for Newton's method.
_OVERSAMPLING = 3
# Times count as lying on a grid only if it has at most this many points, and a default band has at
# most this many cycles over the record. That bounds the periodogram's FFT.
_MAX_GRID_POINTS = 1 << 20
# For a long record that limit rises to this many points for each sample, so that the FFT stays in
# proportion to the data.
_MAX_GRID_POINTS_PER_SAMPLE = 64
# A time may miss its grid point by this share of a step, besides rounding. That admits times which
# were written with few digits, while random ones hardly ever pass.
_MAX_JITTER = 1e-4
# Even exact times are rounded by about this much when they are scaled to run from 0 to 1.
_DOUBLE_ROUNDING = 2e-16
# With damping, the search also looks through windows exp(−d × u). The first has this d, since a
# tone that decays more slowly shows well enough without a window.
_MIN_WINDOW_DECAY = 3.0
# Each further window decays this many times as fast. Each costs an FFT, and one whose rate is
# within a factor of two of a tone's still collects about nine tenths of its energy.
_WINDOW_DECAY_FACTOR = 4
# The windows end at a time constant of about this many samples, since fewer show no frequency.
_MIN_WINDOW_SAMPLES = 3
# Times come in clumps if mean(gap²) / mean(gap)² is at least this. It is one for even times and two
# for uniformly random ones. A tone then has aliases that fit nearly as well.
_CLUMPED_GAP_RATIO = 2.8
# The aliases that are tried are the highest peaks of the spectral window, at most this many, each
# shifted both ways. Each try costs a refinement of all the tones.
_MAX_ALIAS_SHIFTS = 3
# Such a peak must have over this share of the window's height at zero. A lower one is seldom
# mistaken for the tone.
_MIN_ALIAS_HEIGHT = 0.6
# By default a real tone has at least this many cycles over the record. A slower one could not be
# told from the offset.
_MIN_REAL_CYCLES = 0.01


def elapsed(t: Array, start: Any) -> Array:
    """t - start in double precision, with nothing lost from large integers."""
    if t.dtype.kind in "iu" and checks.is_integer(start):
        return np.asarray(
            (t.astype(np.uint64) - np.uint64(int(start) % 2**64)).view(np.int64), float
        )
    return np.asarray(np.subtract(t, start, dtype=float))


class Times(NamedTuple):
    """u is (t - start) / span. `rounding` is how far rounding may have moved a time in that."""

    u: Array
    start: int | float
    span: float
    rounding: float
    # The gaps between distinct values of u, and the steps in the span if they lie on a grid.
    gaps: Array
    steps: int | None

    @classmethod
    def of(cls, t: Array) -> "Times":
        ordered = np.sort(t)
        start, end = ordered[0].item(), ordered[-1].item()
        if not 0 < (span := float(end - start)) < (2.0**63 if t.dtype.kind in "iu" else math.inf):
            raise ValueError(
                f"t must span a time that is positive and finite, got {start} to {end}"
            )
        eps = float(np.finfo(t.dtype).eps) if t.dtype.kind == "f" else 0
        rounding = eps * max(abs(start), abs(end)) / span + _DOUBLE_ROUNDING
        places = elapsed(ordered, start) / span
        gaps = places[1:] - places[:-1]
        gaps = gaps[gaps > min(2 * rounding, 0.1 / len(t))]
        if steps := _steps(places, gaps, _DOUBLE_ROUNDING) or _steps(places, gaps, rounding):
            missed = np.abs(places * steps - np.rint(places * steps)).max() / steps
            rounding = min(rounding, float(missed) + _DOUBLE_ROUNDING)
        return cls(elapsed(t, start) / span, start, span, rounding, gaps, steps)

    def default_band(self) -> float:
        """The upper edge of the default band, in cycles over the record."""
        if self.steps:
            return self.steps / 2
        return min(1 / float(np.quantile(self.gaps, 0.25)), _most_points(len(self.u))) / 2


def _most_points(m: int) -> int:
    return max(_MAX_GRID_POINTS, _MAX_GRID_POINTS_PER_SAMPLE * m)


def _steps(places: Array, gaps: Array, rounding: float) -> int | None:
    """The number of steps in the grid on which the times lie, or None if there is none.

    It is Euclid's algorithm on the gaps, with a bound on the rounding error of each remainder.
    """
    step, doubt = float(gaps.min()), 2 * rounding
    while step * _most_points(len(places)) > 0.99 and doubt < 0.1 * step:
        counts = np.rint(gaps / step)
        left = np.abs(gaps - counts * step)
        beyond = left > (counts + 1) * (doubt + 2 * _MAX_JITTER * step)
        if not beyond.any():
            steps = int(counts.sum())
            turns = places * steps
            fits = np.abs(turns - np.rint(turns)).max() <= _MAX_JITTER + min(
                4 * rounding * steps, 0.2
            )
            return steps if fits else None
        first = int(np.argmin(np.where(beyond, counts, np.inf)))
        step, doubt = float(left[first]), doubt * (counts[first] + 1)
    return None


class Band(NamedTuple):
    """In cycles over the record. If it is `periodic`, a frequency that leaves it comes round."""

    low: float
    high: float
    periodic: bool

    @classmethod
    def checked(cls, band: Any, times: Times, real: bool) -> "Band":
        if band is None:
            high = times.default_band()
            return cls(_MIN_REAL_CYCLES if real else -high, high, bool(times.steps) and not real)
        edges = checks.finite_array("band", band)
        if edges.shape != (2,) or edges.dtype.kind == "c":
            raise TypeError(f"band must be a pair of real frequencies, (low, high), got {band!r}")
        low, high = (float(edge) * times.span for edge in edges)
        if not (max(low, 0) if real else low) < high:
            why = ", and high above zero since y is real" * real
            raise ValueError(f"band must not be empty: it needs low below high{why}, got {band!r}")
        memory.require(
            80 * _OVERSAMPLING * (high - low), f"a search of band={band!r}", "; narrow the band"
        )
        return cls(min(_MIN_REAL_CYCLES, high / 2) if real and low <= 0 else low, high, False)


@functools.lru_cache(maxsize=16)
def _plan(bins: int) -> fftw.Plan:
    source, target = (fft.blank((bins,), COMPLEX64) for _ in range(2))
    return fft.plan(source, target, (0,), False)


def _cubic_spline(beyond: Array) -> Array:
    """The weights of the four points around a time that lies this far beyond the second."""
    distances = np.abs(beyond[:, None] - np.arange(-1, 3))
    return np.asarray(((2 - distances) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3) / 6)


def aliases(times: Times, band: Band) -> list[float]:
    """The shifts of frequency that change a tone least, if the times come in clumps."""
    if times.gaps @ times.gaps * len(times.gaps) < _CLUMPED_GAP_RATIO:
        return []
    steps = times.steps or math.ceil(4 * (band.high - band.low))
    steps = min(steps, _most_points(len(times.u)))
    bins = scipy.fft.next_fast_len(8 * steps, real=True)
    likeness = np.abs(scipy.fft.rfft(np.bincount(np.rint(times.u * steps).astype(np.intp)), bins))
    inner = likeness[1:-1]
    tops = (
        (inner > likeness[:-2])
        & (inner >= likeness[2:])
        & (inner > _MIN_ALIAS_HEIGHT * likeness[0])
    )
    best = np.flatnonzero(tops)[np.argsort(-inner[tops])[:_MAX_ALIAS_SHIFTS]]
    return [sign * float(place + 1) * steps / bins for place in best for sign in (1, -1)]


class Search:
    """Finds the strongest tone in a residual, closely enough for Newton's method to take over.

    Times off a grid are spread onto one by a spline. What that folds into the band is about 1% of a
    tone outside it, and planning an accurate transform would take longer than a whole small fit.
    """

    def __init__(self, times: Times, band: Band, damped: bool, real: bool) -> None:
        width, self._decays = band.high - band.low, [0.0]
        # At zero and at Nyquist's frequency a real tone has no sine, and no slope to leave by.
        margin = min(0.25, width / 4) * real
        self._lowest, self._highest = band.low + margin, band.high - margin
        on_grid = times.steps is not None and times.steps / 3 < width <= times.steps
        steps = times.steps if times.steps and on_grid else max(math.ceil(2 * width), 4)
        bins = scipy.fft.next_fast_len(_OVERSAMPLING * steps + 4, real=True)
        self._bins, self._spacing, self._centre = bins, steps / bins, (band.low + band.high) / 2
        turns, weights = times.u * steps, np.ones((len(times.u), 1), COMPLEX64)
        places, heights = np.rint(turns) if on_grid else np.floor(turns), np.ones(bins, np.float32)
        if self._centre:
            weights *= np.exp(-2j * np.pi * self._centre * times.u)[:, None]
        if not on_grid:
            weights = weights * _cubic_spline(turns - places).astype(np.float32)
            heights /= np.sinc(np.fft.fftfreq(bins).astype(np.float32)) ** 8
        reach = math.ceil(width / 2 / self._spacing)
        heights[reach + 1 : bins - reach] = 0
        windows = weights[None]
        if damped:
            more = math.log(
                max(len(times.gaps) / _MIN_WINDOW_SAMPLES / _MIN_WINDOW_DECAY, 1),
                _WINDOW_DECAY_FACTOR,
            )
            self._decays += [
                _MIN_WINDOW_DECAY * _WINDOW_DECAY_FACTOR**i for i in range(int(more) + 1)
            ]
            fading = np.exp(-np.outer(self._decays, times.u))
            fading /= np.linalg.norm(fading, axis=1, keepdims=True)
            windows = (fading[..., None] * weights).astype(COMPLEX64)
        scratch = fft.blank((3, fft.padded(bins + 32)), COMPLEX64)
        self._periodogram = Periodogram(
            _plan(bins), places.astype(np.intp), windows, heights, scratch
        )

    def strongest(self, residual: Array) -> list[float]:
        """The frequency and the decay of the strongest tone in the residual."""
        place, window = self._periodogram.peak(real_view(residual))
        frequency = self._centre + (place - self._bins * (2 * place > self._bins)) * self._spacing
        return [min(max(frequency, self._lowest), self._highest), self._decays[window]]
