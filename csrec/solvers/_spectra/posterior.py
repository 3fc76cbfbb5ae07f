"""The posterior of many columns that share a schedule, as `spectrum_posterior` defines it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._core.spectra import spectrum_posterior
from csrec._runtime import memory
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import interruptibly, share_out
from csrec._runtime.types import Array, DType, as_complex, as_real, real_view
from csrec.operators._base import fft

# A decaying signal is not periodic, so the bins are at least this many times as fine as the FFT's.
# With two, no lag between samples wraps around.
_OVERSAMPLING = 2
# Conjugate residuals (CR) end once the residual has this share of the energy that the prior leaves
# unpredictable. A closer solve would be lost in that uncertainty.
_CR_ENERGY_TOL = 0.03
# The solve that gives the answer goes on to this share, since no later step makes up for it.
_LAST_CR_ENERGY_TOL = 0.003
# They take at most this many steps. Their misfit falls at every step, so stopping early is safe.
_CR_MAX_STEPS = 200
# Solving a column by CR costs about this × bins × log₂(bins) multiply-adds, for the FFTs of all its
# steps. Factorising its covariance is counted as m³, and the cheaper way is taken.
_CR_COST_FACTOR = 300
# Factorising is the more exact, so it is used anyway while it takes at most this many multiply-adds
# for all the columns, which is too little time to be worth saving.
_ALWAYS_FACTORISE_COST = 1e8
# Columns are alike if their mean squared cosine is over this many times the 1 / m of unrelated
# ones. Sharing evidence between unrelated columns would give each the other's lines.
_ALIKE_OVER_CHANCE = 2.0
# Columns are cut into tasks of about this many multiply-adds: enough to repay handing one to a
# thread, and few enough that Ctrl-C, which is noticed between tasks, is prompt.
_TASK_COST = 2e7
# One long column can take far more. From this many multiply-adds it runs on a thread of its own,
# which Ctrl-C can leave behind.
_INTERRUPTIBLE_MIN_COST = 5e8


class Schedule:
    """Where the samples lie, among the times and among the bins."""

    def __init__(self, mask: Array, oversampling: float = _OVERSAMPLING) -> None:
        self.times = mask.shape
        self.sizes = tuple(
            scipy.fft.next_fast_len(round(oversampling * size)) for size in mask.shape
        )
        self.bins, self.coordinates = math.prod(self.sizes), np.nonzero(mask)
        self.samples, self.pitch = np.flatnonzero(mask), fft.padded(max(self.bins, 32))
        self._grids = memory.Kept()

    def grid(self, dtype: DType) -> spectrum_posterior.Grid:
        def build() -> spectrum_posterior.Grid:
            everywhere = np.ix_(*map(np.arange, self.times))
            places = (np.ravel_multi_index(at, self.sizes) for at in (self.coordinates, everywhere))
            sampled, window = (each.ravel() for each in places)
            plans = _plans(self.sizes, as_complex(dtype))
            return spectrum_posterior.Grid(
                *plans, np.array(self.sizes), sampled, window, self.pitch
            )

        return self._grids.get_or_build(as_real(dtype), build)

    @functools.cached_property
    def lags(self) -> tuple[Array, Array]:
        """For each pair of samples, the number of their lag; and the place of each lag."""
        apart = [np.tril(np.subtract.outer(each, each)) for each in self.coordinates]
        places = np.ravel_multi_index(apart, self.sizes, mode="wrap")
        distinct, pairs = np.unique(places, return_inverse=True)
        return pairs.reshape(places.shape).astype(np.int32), distinct

    def overlaps(self, gains: Array) -> Array:
        """The squared cosine between neighbouring bins, along each axis."""
        weights = np.square(gains, dtype=float).sum(axis=0)
        turns = (at / size for at, size in zip(self.coordinates, self.sizes, strict=True))
        sums = [np.sum(weights * np.exp(2j * np.pi * turn)) for turn in turns]
        return np.asarray(np.abs(np.divide(sums, weights.sum() or 1)) ** 2)


@functools.lru_cache(maxsize=16)
def _plans(sizes: tuple[int, ...], dtype: DType) -> fft.Plans:
    source, target = (fft.blank(sizes, dtype) for _ in range(2))
    return fft.there_and_back(source, target, tuple(range(len(sizes))))


def are_alike(first: Array, second: Array) -> bool:
    """Whether pairs of columns, along the last axis, are nearer to parallel than by chance."""
    shared, m = np.square(np.abs(np.vecdot(first, second)), dtype=float).sum(), first.shape[-1]
    one, other = (np.vecdot(each, each).real.astype(float) for each in (first, second))
    return bool(shared > min(_ALIKE_OVER_CHANCE, m / 2) * (one * other).sum() / m)


class Neighbours(NamedTuple):
    """For each column, the columns whose evidence it shares, and their weights."""

    columns: Array
    weights: Array

    def mean(self, values: Array) -> Array:
        return np.asarray((values[self.columns] * self.weights).sum(axis=1))

    def resemble(self, y: Array, chosen: Array) -> bool:
        """Whether the columns of a mask are like their next neighbours there, as noise is not."""
        following = self.columns[:, len(self.columns.T) // 2 - 1]
        pairs = chosen & chosen[following] & (following != np.arange(len(y)))
        return are_alike(y[pairs], y[following[pairs]])

    def among(self, chosen: Array) -> "Neighbours":
        """For the columns of a mask, without the others."""
        index, weights = self.columns[chosen], self.weights[chosen] * chosen[self.columns[chosen]]
        numbers = np.maximum(np.cumsum(chosen) - 1, 0)
        return Neighbours(numbers[index], weights / weights.sum(axis=1, keepdims=True))

    def repeated(self, copies: int) -> "Neighbours":
        index = self.columns + len(self.columns) * np.arange(copies)[:, None, None]
        return Neighbours(index.reshape(-1, index.shape[-1]), np.tile(self.weights, (copies, 1)))


class Posterior:
    """Each array has a row for each column. `solve` sets `evidence` and `signal` from `prior`."""

    def __init__(self, schedule: Schedule, y: Array, gains: Array, work: Workspace) -> None:
        count, m = y.shape
        self.schedule, self.work, self.real = schedule, work, as_real(y.dtype)
        self.grid, self.gains = schedule.grid(y.dtype), gains.astype(self.real, order="C")
        self.y = real_view(np.ascontiguousarray(y * (gains > 0)))
        memory.require(5 * count * schedule.bins * self.real.itemsize, f"{count:,} spectra")
        self.prior = np.empty((count, schedule.bins), self.real)
        self.evidence = np.empty((count, 2, schedule.bins), self.real)
        self.signal = np.empty((count, math.prod(schedule.times)), y.dtype)
        self._abreast = spectrum_posterior.ABREAST_BYTES // self.real.itemsize
        by_gradients = _CR_COST_FACTOR * schedule.bins * math.log2(schedule.bins)
        # The choice is that for single precision, so that it holds for every step of a recovery.
        by_factors = m**3 * -(-count // 8) * 8
        self.factorised = by_factors <= max(count * by_gradients, _ALWAYS_FACTORISE_COST)
        self._cost = m**3 if self.factorised else by_gradients
        self._solved = None if self.factorised else np.zeros_like(self.y)

    def continued(self, y: Array, gains: Array) -> "Posterior":
        """With the same prior, in the precision of this y."""
        if y.dtype == self.signal.dtype:
            return self
        other = Posterior(self.schedule, y, gains, self.work)
        other.prior[...] = self.prior
        if self._solved is not None:
            other._solved = self._solved.astype(other.real)
        return other

    def _in_parts(self, task: Callable[[slice, Workspace], None], cost: float) -> None:
        size = max(int(_TASK_COST / cost), 1)
        size = min(size, -(-len(self.y) // (4 * self.work.threads)))
        size = -(-size // 8) * 8 if self.factorised else size
        parts = [slice(first, first + size) for first in range(0, len(self.y), size)]
        worthwhile = cost * len(self.y) > _TASK_COST / 10

        def one(i: int, own: Workspace) -> None:
            if cost < _INTERRUPTIBLE_MIN_COST:
                return task(parts[i], own)
            return interruptibly(lambda: task(parts[i], own), own.checkpoint)

        share_out(one, len(parts), self.work, worthwhile)

    def _rows_of_bins(self, count: int, work: Workspace) -> Array:
        return work.array("bins", (count, 2 * self.schedule.pitch), self.real)

    def survey(self) -> None:
        """Let the evidence be each column's periodogram."""

        def part(some: slice, own: Workspace) -> None:
            scratch = self._rows_of_bins(2, own)
            spectrum_posterior.periodograms(
                self.grid, self.y[some], self.gains[some], self.evidence[some], scratch
            )

        self._in_parts(part, 10 * self.schedule.bins)

    def update(self, neighbours: Neighbours, side: float, factor: float, least: Array) -> None:
        """Set the prior from the evidence, which is blurred by `side` along each axis."""
        weights, least = neighbours.weights.astype(self.real), least.astype(self.real)
        sides = np.full(len(self.schedule.sizes), side, float)

        def part(some: slice, own: Workspace) -> None:
            shared = neighbours.columns[some], weights[some], sides, factor, least[some]
            scratch = self._rows_of_bins(2, own)
            spectrum_posterior.update(self.grid, self.evidence, *shared, self.prior[some], scratch)

        self._in_parts(part, 10 * self.schedule.bins)

    def solve(self, noise: Array, last: bool = False) -> None:
        noise, m = noise.astype(self.real), self.gains.shape[1]
        overlaps = self.schedule.overlaps(self.gains)

        def part(some: slice, own: Workspace) -> None:
            given = self.y[some], self.gains[some], self.prior[some], noise[some]
            found = self.evidence[some], real_view(self.signal[some])
            if self._solved is not None:
                scratch = self._rows_of_bins(2, own), own.array("samples", (4, 2 * m), self.real)
                spectrum_posterior.by_gradients(
                    self.grid,
                    *given,
                    *found,
                    self._solved[some],
                    overlaps,
                    _LAST_CR_ENERGY_TOL if last else _CR_ENERGY_TOL,
                    _CR_MAX_STEPS,
                    *scratch,
                )
                return
            pairs, lags = self.schedule.lags
            room = 2 * spectrum_posterior.ABREAST_BYTES * (2 * (m + 1) ** 2 + len(lags))
            spectrum_posterior.by_factors(
                self.grid,
                *given,
                *found,
                pairs,
                lags,
                self._rows_of_bins(self._abreast + 2, own),
                own.array("samples", (self._abreast * (3 * m + 1),), self.real),
                own.array("factors", (room,), np.dtype(np.uint8)),
            )

        self._in_parts(part, self._cost)
