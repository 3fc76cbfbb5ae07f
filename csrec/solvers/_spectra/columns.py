"""Turning the fully sampled axes into columns, each of which holds few lines, and back."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._runtime.types import Array
from csrec.solvers._spectra.posterior import Neighbours, are_alike

# Neighbouring columns share evidence with Gaussian weights of standard deviation this / √(number of
# axes), cut off at twice that. Wider sharing averages out more noise, but mixes unlike lines.
_SHARING_WIDTH_COLUMNS = 2.5
# An axis may already be a spectrum if its `_spread` is under this share of its transform's. It is
# below one so that a near tie is taken for time data.
_SPECTRUM_SPREAD_RATIO = 0.9


def _spread(values: Array, axis: int) -> float:
    """How evenly the energy lies along an axis: the ℓ1 norm of its profile."""
    others = tuple(other for other in range(values.ndim) if other != axis)
    return float(np.sqrt(np.square(np.abs(values)).sum(axis=others, dtype=float)).sum())


def _peakedness(samples: Array, mask: Array) -> float:
    """The higher, the fewer lines each column has."""
    filled = np.zeros((samples[..., 0].size, *mask.shape), np.complex64)
    filled[:, mask] = samples.reshape(len(filled), -1)
    spectra = scipy.fft.fftn(filled, axes=range(1, filled.ndim), overwrite_x=True)
    power = np.square(np.abs(spectra), dtype=float).reshape(len(filled), -1)
    return float(np.linalg.norm(power, axis=1).sum())


class Columns(NamedTuple):
    """`y` has a row of samples for each column. The columns lie on a grid of `shape`."""

    y: Array
    shape: tuple[int, ...]
    transformed: tuple[int, ...]

    @classmethod
    def of(cls, samples: Array, mask: Array) -> "Columns":
        """From an array with the fully sampled axes first, and then the samples of the mask."""
        transformed = []
        for axis in range(samples.ndim - 1):
            # On one thread, since on ARM SciPy's rounding depends on how threads share the lines.
            spectrum = scipy.fft.fft(samples, axis=axis, norm="ortho")
            # Fast decay concentrates time data too, but leaves every line in every column.
            already = _spread(samples, axis) < _SPECTRUM_SPREAD_RATIO * _spread(spectrum, axis)
            if not (already and _peakedness(samples, mask) > _peakedness(spectrum, mask)):
                samples = spectrum
                transformed.append(axis)
        y = np.ascontiguousarray(samples).reshape(-1, samples.shape[-1])
        return cls(y, samples.shape[:-1], tuple(transformed))

    def restore(self, signals: Array) -> Array:
        """From a row for each column to the axes of `of`."""
        signals = signals.reshape(*self.shape, -1)
        return np.asarray(scipy.fft.ifftn(signals, None, self.transformed, "ortho", True))

    def _sharing(self, axis: int, width: float) -> Array:
        """The weights of a column and those on either side."""
        y = self.y.reshape(*self.shape, -1)
        reach = min(round(2 * width), (self.shape[axis] - 1) // 2)
        reach = reach if reach and are_alike(y, np.roll(y, 1, axis)) else 0
        return np.asarray(np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2))

    def neighbours(self) -> Neighbours:
        """Along the axes where columns resemble each other. The weights sum to one."""
        axes, numbers = range(len(self.shape)), np.arange(len(self.y)).reshape(self.shape or 1)
        sides = [
            self._sharing(axis, _SHARING_WIDTH_COLUMNS / math.sqrt(len(axes))) for axis in axes
        ] or [np.ones(1)]
        steps = itertools.product(*(np.arange(len(side)) - len(side) // 2 for side in sides))
        columns = np.stack([np.roll(numbers, step, range(len(step))).ravel() for step in steps], 1)
        weights = np.ravel(math.prod(np.ix_(*sides)))
        return Neighbours(columns, np.tile(weights / weights.sum(), (len(columns), 1)))
