"""Turning the fully sampled axes into columns, each of which holds few lines, and back."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._types import Array
from csrec.solvers._spectra.posterior import Neighbours

# Evidence is shared by a Gaussian this many columns wide, out to twice that.
_WIDTH = 2.5
# An axis is left as it is if that is this much more concentrated than its transform.
_ALREADY_A_SPECTRUM = 0.9
# Neighbours have nothing in common if their squared cosine is under this many times that by chance.
_ALIKE = 2.0


def _spread(values: Array, axis: int) -> float:
    """How evenly the energy lies along an axis: the ℓ1 norm of its profile."""
    others = tuple(other for other in range(values.ndim) if other != axis)
    return float(np.sqrt(np.square(np.abs(values)).sum(axis=others, dtype=float)).sum())


class Columns(NamedTuple):
    """`y` has a row of samples for each column. The columns lie on a grid of `shape`."""

    y: Array
    shape: tuple[int, ...]
    transformed: tuple[int, ...]

    @classmethod
    def of(cls, samples: Array, workers: int) -> "Columns":
        """From an array with the fully sampled axes first, and then one of samples."""
        transformed = []
        for axis in range(samples.ndim - 1):
            spectrum = scipy.fft.fft(samples, axis=axis, norm="ortho", workers=workers)
            if _spread(samples, axis) >= _ALREADY_A_SPECTRUM * _spread(spectrum, axis):
                samples = spectrum
                transformed.append(axis)
        y = np.ascontiguousarray(samples).reshape(-1, samples.shape[-1])
        return cls(y, samples.shape[:-1], tuple(transformed))

    def restore(self, signals: Array, workers: int) -> Array:
        """From a row for each column to the axes of `of`."""
        signals = signals.reshape(*self.shape, -1)
        return np.asarray(
            scipy.fft.ifftn(signals, None, self.transformed, "ortho", True, workers=workers)
        )

    def _are_alike(self, axis: int) -> bool:
        y = self.y.reshape(*self.shape, -1)
        following = np.roll(y, 1, axis)
        shared = np.square(np.abs(np.einsum("...i,...i", y, following.conj())), dtype=float).sum()
        energy = np.square(np.abs(y), dtype=float).sum(axis=-1)
        by_chance = (energy * np.roll(energy, 1, axis)).sum() / y.shape[-1]
        return bool(shared >= min(_ALIKE, y.shape[-1] / 2) * by_chance)

    def neighbours(self) -> Neighbours:
        """Along the axes where columns resemble each other. The weights sum to one."""
        alike = [size > 2 and self._are_alike(axis) for axis, size in enumerate(self.shape)]
        width = _WIDTH / math.sqrt(max(sum(alike), 1))
        reaches = [
            min(round(2 * width), (size - 1) // 2) * shared
            for size, shared in zip(self.shape, alike, strict=True)
        ]
        steps = list(itertools.product(*(range(-reach, reach + 1) for reach in reaches)))
        numbers, axes = np.arange(len(self.y)).reshape(self.shape), tuple(range(len(self.shape)))
        index = np.stack(
            [np.roll(numbers, step, axes).ravel() if axes else [0] for step in steps], 1
        )
        weights = np.exp([-0.5 * sum(each**2 for each in step) / width**2 for step in steps])
        return Neighbours(index, np.tile(weights / weights.sum(), (len(index), 1)))
