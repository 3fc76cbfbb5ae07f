"""A long record whose spectrum changes, such as sound, as overlapping frames that each have one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.solvers._spectra import learning
from csrec.solvers._spectra.learning import Task
from csrec.solvers._spectra.posterior import Neighbours, Schedule

# Frames are tried on at most this many columns, such as the channels of a recording. Each length of
# frame costs another search.
_MAX_COLUMNS = 8
# They are tried only on records of at least this many times, which leaves room for several frames
# that each resolve the lines.
_MIN_RECORD_LENGTH = 2048
# The first frames have this length, or at most a quarter of the record, so that they differ enough
# from the whole.
_MAX_FRAME_LENGTH = 8192
# The length is divided by this for as long as that predicts the held-out samples better. The step
# is coarse to keep the searches few.
_FRAME_LENGTH_DIVISOR = 4
# Frames are at least this long, since shorter ones hold too few samples to learn a spectrum from.
_MIN_FRAME_LENGTH = 128
# A frame fills only gaps that it is at least this many times as long as. A shorter one may have no
# sample at all, and would leave the gap silent.
_MIN_FRAME_OVER_GAP = 2
# A frame's bins are this many times as fine as the FFT's. Only lags between its two ends then wrap
# around, and those fade out. On the trumpet it does as well as two, and one loses up to 9 dB.
_FRAME_OVERSAMPLING = 1.5
# A frame's spectrum is learned from the frame before, itself and the one after, with these weights.
# Each neighbour overlaps half of it, and so has half its weight.
_NEIGHBOUR_WEIGHTS = 0.25, 0.5, 0.25


class _Frames:
    """Each overlaps half of the next. Their task has a column for each frame of each column."""

    def __init__(self, whole: Task, length: int) -> None:
        (n,), count, hop = whole.schedule.times, len(whole.y), length // 2
        self.samples, self.n = whole.schedule.samples, n
        self.times = hop * np.arange(-(-n // hop) - 1)[:, None] + np.arange(length)
        numbers = np.arange(len(self.times))[:, None]
        near = np.clip(numbers + np.arange(-1, 2), 0, len(numbers) - 1)
        neighbours = Neighbours(near, np.tile(_NEIGHBOUR_WEIGHTS, (len(near), 1)))
        self.task = whole._replace(
            schedule=Schedule(np.ones(length, bool), _FRAME_OVERSAMPLING),
            y=self.cut(whole.y),
            envelope=np.ones(length),
            weights=self.cut(whole.weights),
            held=self.cut(whole.held[0])[None],
            neighbours=neighbours.repeated(count),
        )

    def cut(self, values: Array) -> Array:
        record = np.zeros((len(values), self.times.max() + 1), values.dtype)
        record[:, self.samples] = values
        return np.asarray(record[:, self.times].reshape(-1, self.times.shape[1]))

    def joined(self, signals: Array) -> Array:
        """Each frame fades into the next."""
        count, length = self.times.shape
        halves = signals.reshape(-1, count, 2, length // 2)
        rising = np.sin(np.pi * (np.arange(length // 2) + 0.5) / length) ** 2
        middle = halves[:, :-1, 1] + rising.astype(signals.real.dtype) * (
            halves[:, 1:, 0] - halves[:, :-1, 1]
        )
        parts = [halves[:, :1, 0], middle, halves[:, -1:, 1]]
        return np.asarray(np.concatenate(parts, axis=1).reshape(len(halves), -1)[:, : self.n])


class Misses(NamedTuple):
    """By trial, column and sample: what was held out, and its squared error."""

    held: Array
    squares: Array

    @classmethod
    def of(cls, task: Task, held: Array, predicted: Array) -> "Misses":
        held = held & (task.weights > 0)
        return cls(
            held, np.square(np.abs(predicted - task.y), where=held, out=np.zeros(held.shape))
        )


class Fit:
    """What a search learns from frames of some length. An infinite one is the whole record."""

    def __init__(
        self, whole: Task, length: float, work: Workspace, advance: Callable[[int], None]
    ) -> None:
        self.length, self._whole, self._work = length, whole, work
        self._frames = None if length == math.inf else _Frames(whole, int(length))
        self._task = self._frames.task if self._frames else whole
        self._learned = learning.search(self._task, work, advance)
        predicted = self._learned.predicted
        if self._frames:
            predicted = self._joined(predicted[0])[None, :, whole.schedule.samples]
        self.misses = Misses.of(whole, whole.held[: len(predicted)], predicted)

    def _joined(self, signals: Array) -> Array:
        return self._frames.joined(signals) if self._frames else signals

    def searched(self) -> Array:
        """The signals when the search ended."""
        return self._joined(self._learned.signals)

    def finished(self) -> Array:
        """The signals from all the samples."""
        return self._joined(learning.finish(self._task, self._learned, self._work))

    def misses_of(self, samples: Array) -> Misses:
        """If the samples of that mask are held out instead."""
        whole, held = self._whole, np.broadcast_to(samples, self._whole.y.shape)
        left_out = self._frames.cut(held) if self._frames else held
        signals = self._joined(learning.without(self._task, self._learned, left_out, self._work))
        return Misses.of(whole, held[None], signals[:, whole.schedule.samples] * whole.weights)


def _gap_lengths(mask: Array) -> Array:
    """For each time, the length of the run of missing times that it lies in."""
    runs, lengths = np.diff(np.flatnonzero(mask), prepend=-1, append=mask.size) - 1, 0 * mask
    lengths[~mask] = runs.repeat(runs)
    return np.asarray(lengths)


def best_fits(
    whole: Task, mask: Array, work: Workspace, advance: Callable[[int], None]
) -> list[tuple[Fit, Array]]:
    """Fits, each with a mask of the gaps that it is to fill.

    Frames are shortened while that predicts the held-out samples better. Each gap then takes the
    shortest that reach across it. Misses are compared by size, since one onset of a note can
    outweigh all the other squares.
    """
    fits = [Fit(whole, math.inf, work, advance)]
    if mask.ndim > 1 or mask.size < _MIN_RECORD_LENGTH or len(whole.y) > _MAX_COLUMNS:
        return [(fits[0], ~mask)]
    needed = _MIN_FRAME_OVER_GAP * _gap_lengths(mask)
    length = min(_MAX_FRAME_LENGTH, 1 << int(math.log2(mask.size / 4)))
    while length >= max(_MIN_FRAME_LENGTH, needed[~mask].min()):
        shorter = Fit(whole, length, work, advance)
        if not np.sqrt(shorter.misses.squares[0]).sum() < np.sqrt(fits[-1].misses.squares[0]).sum():
            break
        fits.append(shorter)
        length //= _FRAME_LENGTH_DIVISOR
    taken = sum(needed <= each.length for each in fits[1:])
    shares = [(each, ~mask & (taken == i)) for i, each in enumerate(fits)]
    return [(each, gaps) for each, gaps in shares if gaps.any()]
