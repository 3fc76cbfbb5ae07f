"""A long record whose spectrum changes, such as sound, as overlapping frames that each have one."""

import math
from collections.abc import Callable

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.solvers._spectra import learning
from csrec.solvers._spectra.learning import Learned, Task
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
            schedule=Schedule(np.ones(length, bool)),
            y=self._cut(whole.y),
            envelope=np.ones(length),
            gains=self._cut(np.ones(whole.y.shape)),
            held=self._cut(whole.held[0])[None],
            neighbours=neighbours.repeated(count),
        )

    def _cut(self, values: Array) -> Array:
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


def better_than(
    whole: Task, learned: Learned, work: Workspace, advance: Callable[[int], None]
) -> tuple[Array, Array] | None:
    """The signals and their errors by frames, if those predict the held-out samples better."""
    (n, *more), held = whole.schedule.times, whole.held[0]
    if more or n < _MIN_RECORD_LENGTH or len(whole.y) > _MAX_COLUMNS:
        return None

    def errors(predicted: Array) -> Array:
        missed = np.square(np.abs(predicted - whole.y), dtype=float) * held
        return np.asarray(missed.sum(axis=1) / np.maximum(held.sum(axis=1), 1))

    least, best = errors(learned.predicted[0]), None
    length = min(_MAX_FRAME_LENGTH, 1 << int(math.log2(n / 4)))
    while length >= _MIN_FRAME_LENGTH:
        frames = _Frames(whole, length)
        found = learning.search(frames.task, work, advance)
        error = errors(frames.joined(found.predicted[0])[:, frames.samples])
        if not error.sum() < least.sum():
            break
        least, best, length = error, (frames, found), length // _FRAME_LENGTH_DIVISOR
    if best is None:
        return None
    frames, found = best
    return frames.joined(learning.finish(frames.task, found, work)), least
