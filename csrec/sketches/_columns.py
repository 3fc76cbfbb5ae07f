"""The two kinds of measurement that sketches are made of.

Saved sketches depend on every number that this module derives from a seed.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from csrec._core.linalg import blas
from csrec._core.sketches import sketch_columns
from csrec._runtime.types import Array

# Python's integers do not wrap around, so SplitMix64's sums and products are cut to 64 bits.
_UINT64_MASK = 2**64 - 1
# `Waves` encodes this many keys in one matrix product, so that their factors stay in cache.
_WAVE_CHUNK_KEYS = 512
# `BitTests` adds this many keys at a time, so that they stay in cache while they are sorted by
# bucket.
_BIT_TEST_CHUNK_KEYS = 4096


def seeds(seed: int, stream: int) -> Iterator[int]:
    """SplitMix64, started at a place that depends on both numbers."""

    def mixed(z: int) -> int:
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & _UINT64_MASK
        z = (z ^ z >> 27) * 0x94D049BB133111EB & _UINT64_MASK
        return z ^ z >> 31

    state = mixed(seed) ^ mixed(stream)
    while True:
        state = state + 0x9E3779B97F4A7C15 & _UINT64_MASK
        yield mixed(state)


class BitTests:
    """Stages of trials. A trial hashes each key to a bucket of bit tests, with a random sign.

    A stage is (sifting width, noise-reduction width, trials). Its trials share the sifting hash.
    """

    def __init__(self, n: int, stages: Sequence[tuple[int, int, int]], source: Iterator[int]):
        self.n, self.width = n, 1 + (n - 1).bit_length()
        self._trials: list[list[tuple[int, ...]]] = []
        buckets = 0
        for sifting, noise, trials in stages:
            shared, size = next(source), sifting * noise
            firsts = range(buckets, buckets := buckets + trials * size, size)
            self._trials.append([(first, shared, sifting, next(source), noise) for first in firsts])
        self.size = buckets * self.width

    @cached_property
    def stages(self) -> list[Array]:
        return [np.array(trials, np.uint64) for trials in self._trials]

    @cached_property
    def _plan(self) -> Array:
        return np.concatenate(self.stages)

    def add(self, data: Array, keys: Array, values: Array) -> None:
        for start in range(0, len(keys), _BIT_TEST_CHUNK_KEYS):
            some = slice(start, start + _BIT_TEST_CHUNK_KEYS)
            sketch_columns.add(data.reshape(-1, self.width), self._plan, keys[some], values[some])

    def read(self, data: Array, stage: int, floor: float) -> tuple[Array, Array]:
        """What each bucket of each trial points to: (keys, values), with -1 for nothing."""
        return sketch_columns.read(data.reshape(-1, self.width), self.stages[stage], self.n, floor)

    def norm(self, data: Array) -> float:
        """An estimate of the signal's ℓ2 norm."""
        return float(np.linalg.norm(data[:: self.width]) / np.sqrt(len(self._plan)))


class Waves:
    """The DFT of length n at the frequencies a ± b, for a and b from two random lists.

    It is kept as the sums of (cos a or sin a) times (cos b or sin b), which is the same up to a
    rotation. A column is then an outer product, so that many keys are encoded by one GEMM.
    """

    def __init__(self, n: int, count: int, source: Iterator[int]) -> None:
        self.n, self.count, self.size, self._source = n, count, (2 * count) ** 2, source

    def draw(self) -> None:
        """Kept apart from the sizes, which a loader must check before anything is allocated."""
        lists = [[next(self._source) % self.n for _ in range(self.count)] for _ in "ab"]
        self._lists = [np.array([f, [(v << 64) // self.n for v in f]], np.uint64) for f in lists]

    def factors(self, keys: Array) -> tuple[Array, Array]:
        """(U, V): column i is np.outer(U[i], V[i]) / count, of unit length."""
        first, second = np.empty((2, len(keys), 2 * self.count))
        sketch_columns.waves(keys, self._lists[0], self.n, first)
        sketch_columns.waves(keys, self._lists[1], self.n, second)
        return first, second

    def add(self, data: Array, keys: Array, values: Array) -> None:
        for start in range(0, len(keys), _WAVE_CHUNK_KEYS):
            self.encode(
                self.factors(keys[start : start + _WAVE_CHUNK_KEYS]),
                values[start : start + _WAVE_CHUNK_KEYS],
                data,
            )

    def encode(self, factors: tuple[Array, Array], values: Array, data: Array) -> None:
        scaled = factors[0] * (values / self.count)[:, None]
        blas.add_outer(scaled, factors[1], data.reshape(2 * self.count, -1))

    def correlate(self, factors: tuple[Array, Array], data: Array) -> Array:
        image = np.empty_like(factors[0])
        blas.matmul(factors[0], data.reshape(2 * self.count, -1), image)
        return np.asarray(np.einsum("ij,ij->i", image, factors[1]) / self.count)

    def gram(self, factors: tuple[Array, Array]) -> Array:
        """The lower triangle of the columns' Gram matrix, shape (1, K, K)."""
        first, second = np.zeros((2, 1, len(factors[0]), len(factors[0])))
        blas.gram(factors[0][None] / self.count, first)
        blas.gram(factors[1][None], second)
        return np.asarray(np.multiply(first, second, out=first))
