"""Simulated NMR data, and the soft thresholding that its users would run."""

import functools
from typing import NamedTuple

import harness as h
import numpy as np
import scipy.fft
from harness import Array

from csrec import ensembles


class Experiment(NamedTuple):
    """The last axis of `data` is fully sampled. `truth` has no noise, where that is known."""

    data: Array
    mask: Array
    truth: Array

    def snr(self, signal: Array) -> float:
        """With the measured samples as they are, as every method returns them."""
        return h.snr(np.where(self.mask, self.data, signal), self.truth)


class Peaks(NamedTuple):
    """A row of frequencies for each, in cycles a sample, and of decays over the whole axis."""

    heights: Array
    frequencies: Array
    decays: Array

    @classmethod
    def random(cls, count: int, axes: int, rng: np.random.Generator) -> "Peaks":
        """Their heights span 100 to 1."""
        heights = np.geomspace(1, 0.01, count) * np.exp(2j * np.pi * rng.random(count))
        decays = rng.uniform(0.5, 3) * rng.uniform(0.6, 1.5, (count, axes))
        decays[:, -1] = rng.uniform(2, 6, count)
        return cls(heights, rng.uniform(-0.45, 0.45, (count, axes)), decays)

    def waves(self, shape: tuple[int, ...]) -> list[Array]:
        """For each axis, a row for each peak."""
        rates = 2j * np.pi * self.frequencies - self.decays / shape
        return [np.exp(np.outer(r, np.arange(n))) for r, n in zip(rates.T, shape, strict=True)]

    def signal(self, shape: tuple[int, ...]) -> Array:
        waves = zip(self.heights, *self.waves(shape), strict=True)
        return np.asarray(sum(functools.reduce(np.multiply.outer, each) for each in waves))


def schedule(
    shape: tuple[int, ...], share: float, uniform: bool, rng: np.random.Generator
) -> Array:
    """A mask for all axes but the last. Unless it is uniform, it favours early times."""
    grid, m = shape[:-1], round(share * np.prod(shape[:-1]))
    if len(grid) == 1 and not uniform:
        return ensembles.poisson_gap_mask(grid[0], m, rng=rng)[:, None]
    lateness = sum(np.ix_(*(np.arange(size) / size for size in grid)))
    arrival = rng.exponential(size=grid) * np.exp(0 if uniform else 2 * lateness)
    arrival.flat[0] = 0
    return np.asarray(arrival <= np.sort(arrival, None)[m - 1])[..., None]


def simulate(
    peaks: Peaks, shape: tuple[int, ...], mask: Array, noise_db: float, rng: np.random.Generator
) -> Experiment:
    truth, noise = peaks.signal(shape), rng.standard_normal((*shape, 2)) @ [1, 1j]
    noise *= np.linalg.norm(truth) / np.linalg.norm(noise) * 10 ** (-noise_db / 20)
    return Experiment(truth + noise, mask, truth)


def ist(data: Array, mask: Array, last: float, steps: int = 100) -> Array:
    """Accelerated soft thresholding on a doubled grid, down to that share of the highest peak."""
    grid, axes = data.shape[:-1], tuple(range(1, data.ndim))
    inner, doubled = (slice(None), *map(slice, grid)), [2 * size for size in grid]
    known = (slice(None), *np.nonzero(mask[..., 0]))
    y = scipy.fft.fft(data[known[1:]].astype(np.complex64)).T
    x = np.zeros((len(y), *doubled), np.complex64)
    ahead, momentum, first = x, 1.0, None
    for step in range(steps):
        signal = scipy.fft.ifftn(ahead, axes=axes)
        signal[known] = y
        new = scipy.fft.fftn(signal, axes=axes, overwrite_x=True)
        size = np.abs(new)
        first = first or float(size.max())
        level = np.float32(first * last ** min((step + 1) / (0.8 * steps), 1))
        new *= 1 - level / np.maximum(size, level, out=size)
        before, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = new - x
        ahead *= np.float32((before - 1) / momentum)
        ahead += new
        x = new
    filled = np.moveaxis(scipy.fft.ifftn(x, axes=axes)[inner], 0, -1)
    return np.where(mask, data, scipy.fft.ifft(filled))


def best_ist(experiment: Experiment) -> tuple[float, Array]:
    """Climb a grid of last thresholds, a factor of two apart. Returns the best, and its signal."""
    run = functools.cache(lambda place: ist(experiment.data, experiment.mask, 2.0**-place))
    place = 8
    while place < 20:
        best = max((place, place - 1, place + 1), key=lambda near: experiment.snr(run(near)))
        if best == place:
            break
        place = best
    return 2.0**-place, run(place)
