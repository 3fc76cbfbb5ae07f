"""Planted tones, and least squares that is started from the truth."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from harness import Array

N = 1024


class Record(NamedTuple):
    t: Array
    y: Array
    frequencies: Array
    amplitudes: Array

    def error(self, signal: Array) -> float:
        """The relative energy of the error at all N times."""
        truth = waves(np.arange(N), self.frequencies) @ self.amplitudes
        return float(np.sum(np.abs(signal - truth) ** 2) / np.sum(np.abs(truth) ** 2))


def waves(t: Array, frequencies: Array) -> Array:
    return np.asarray(np.exp(2j * np.pi * np.outer(t, frequencies)))


def record(frequencies: Array, sizes: Array, noise: float, rng: np.random.Generator) -> Record:
    """From 128 of the times. `noise` is its standard deviation in a sample."""
    t = np.sort(rng.choice(N, 128, replace=False))
    amplitudes = sizes * np.exp(2j * np.pi * rng.random(len(sizes)))
    y = (
        waves(t, frequencies) @ amplitudes
        + noise * rng.standard_normal((128, 2)) @ [1, 1j] / 2**0.5
    )
    return Record(t, y, frequencies, amplitudes)


def eight(rng: np.random.Generator, noise_db: float = 40) -> Record:
    """Anywhere in the band, with heights from one to two."""
    sizes = rng.uniform(1, 2, 8)
    noise = float(np.linalg.norm(sizes)) * 10 ** (-noise_db / 20)
    return record(np.sort(rng.uniform(-0.5, 0.5, 8)), sizes, noise, rng)


def least_squares(given: Record, with_jacobian: bool = True) -> tuple[Array, Array]:
    """Frequencies and amplitudes, by SciPy from the truth."""
    k, t = len(given.frequencies), given.t

    def residual(p: Array) -> Array:
        return (waves(t, p[:k] / N) @ (p[k : 2 * k] + 1j * p[2 * k :]) - given.y).view(float)

    def jacobian(p: Array) -> Array:
        W = waves(t, p[:k] / N)
        slopes = (2j * np.pi / N * t)[:, None] * W * (p[k : 2 * k] + 1j * p[2 * k :])
        return np.ascontiguousarray(np.hstack([slopes, W, 1j * W]).T).view(float).T

    start = np.r_[N * given.frequencies, given.amplitudes.real, given.amplitudes.imag]
    options = {"jac": jacobian, "method": "lm"} if with_jacobian else {}
    p = scipy.optimize.least_squares(residual, start, **options).x
    return p[:k] / N, p[k : 2 * k] + 1j * p[2 * k :]
