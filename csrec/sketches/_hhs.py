"""HHS Pursuit."""

import math
from typing import Any

import numpy as np

from csrec._core.linalg import normal_equations
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations, Hermitian, iterate
from csrec.sketches import _chaining
from csrec.sketches._columns import BitTests, Waves, seeds
from csrec.sketches._sketch import Sketch, largest, tally

# These counts are part of the file format. The design is for at least this many spikes. Each
# scale is this many times the last, and has this many trials of this many buckets a spike. The
# estimation sketch has this many real numbers a spike.
_LEAST_SPIKES, _SCALE_STEP, _TRIALS, _BUCKETS_PER_SPIKE, _WAVES_PER_SPIKE = 24, 4, 3, 4, 16
_IDENTIFICATION, _ESTIMATION = 1, 2

# A key needs this many votes at one scale.
_VOTES = 2
# An iteration must leave no more than this share of the residual, at least every other time.
_PROGRESS, _PATIENCE, _MOST_ITERATIONS = 0.98, 2, 200
# An entry must stand this many standard errors above the estimation noise.
_SIGNIFICANT = 2.0
# Jacobi's iteration is used while its error shrinks by about this factor a step.
_CONTRACTION, _MOST_STEPS = 0.6, 300
_LARGEST_GRAM = 2000


class HHSSketch(Sketch):
    """A small linear sketch of a long signal, decoded by HHS Pursuit.

    `recover` takes time that depends on k and log n only. It returns at most ``2 k / eps**2``
    entries, and aims at an ℓ2 error within ``eps / √k`` times the ℓ1 norm of all but the k
    largest. Sketches with the same parameters can be added and subtracted.

    Parameters
    ----------
    n : int
        The length of the signal, up to 2**63. Nothing of this size is ever made.
    k : int
        The number of heavy entries to recover.
    eps : float
        Above 0 and at most 1. The size grows as ``k / eps**2``.
    seed : int
        Decides the measurements, in the same way on every platform.
    chaining : bool
        Also keep a `ChainingSketch`, whose answer gives HHS Pursuit its start.

    References
    ----------
    Gilbert, Strauss, Tropp and Vershynin, "One sketch for all: fast algorithms for compressed
    sensing", 2007.

    Examples
    --------
    >>> import csrec
    >>> today, yesterday = csrec.HHSSketch(2**32, 10), csrec.HHSSketch(2**32, 10)
    >>> today.update([7, 3_000_000_000], [1500, 40])
    >>> yesterday.update([7, 99], [1500, 300])
    >>> change = (today - yesterday).recover()
    >>> change.support.tolist(), change.values.round(6).tolist()
    ([99, 3000000000], [-300.0, 40.0])
    """

    _KIND = 1

    def __init__(
        self, n: int, k: int, *, eps: float = 1.0, seed: int = 0, chaining: bool = False
    ) -> None:
        self._design(n, k, seed, eps, chaining)
        self._start()

    @property
    def eps(self) -> float:
        """The accuracy that the sketch is sized for."""
        return self._eps

    @property
    def chaining(self) -> bool:
        """Whether Chaining Pursuit runs first."""
        return self._chaining

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | {"eps": self.eps, "chaining": self.chaining}

    def _design(self, n: int, k: int, seed: int, eps: float, chaining: bool) -> None:
        self._describe(n, k, seed)
        self._eps = checks.number("eps", eps, positive=True)
        self._chaining = checks.flag("chaining", chaining)
        if self.eps > 1:
            raise ValueError(f"eps must be above 0 and at most 1, got {eps!r}")
        self._spikes = math.ceil(min(self.k / self.eps / self.eps, self.n))
        spikes = max(self._spikes, _LEAST_SPIKES)
        scales = [_SCALE_STEP**i for i in range(64) if _SCALE_STEP**i <= spikes]
        stages = [(j, -(-_BUCKETS_PER_SPIKE * spikes // j), _TRIALS) for j in scales]
        self._tests = BitTests(self.n, stages, seeds(self.seed, _IDENTIFICATION))
        count = math.isqrt(_WAVES_PER_SPIKE * spikes // 4 - 1) + 1
        self._waves = Waves(self.n, count, seeds(self.seed, _ESTIMATION))
        self._parts = [self._tests, self._waves]
        if chaining:
            self._chain = _chaining.measurements(self.n, self.k, self.seed)
            self._parts.append(self._chain)

    def _decode(self, data: Array, tolerance: float) -> tuple[Sparse, float, int]:
        tests, waves, *rest = self._split(data)

        def residual(x: Sparse) -> tuple[Array, Array]:
            """Re-encode, and subtract from the original sketch."""
            left = tests.copy(), waves.copy()
            self._tests.add(left[0], x.index[0], -x.value[0])
            self._waves.add(left[1], x.index[0], -x.value[0])
            return left

        x = best = Sparse.zeros(1, data.dtype)
        if self.chaining:
            x = best = _chaining.chain(self._chain, rest[0], self.k, tolerance)[0]
        left_tests, left_waves = residual(x)
        least, stalls, n_iter = float(np.linalg.norm(left_waves)), 0, 0
        while least > tolerance and stalls < _PATIENCE and n_iter < _MOST_ITERATIONS:
            merged = x.merge(self._identify(left_tests, tolerance / 4)).trimmed()
            change, noise = self._estimate(merged.index, left_waves)
            estimate = Sparse(merged.index, merged.value + change)
            x = largest(estimate, 2 * self._spikes, max(_SIGNIFICANT * noise, tolerance / 8))
            left_tests, left_waves = residual(x)
            norm, n_iter = float(np.linalg.norm(left_waves)), n_iter + 1
            stalls = 0 if norm < _PROGRESS * least else stalls + 1
            if norm < least:
                best, least = x, norm
        return best, least, n_iter

    def _identify(self, data: Array, floor: float) -> Array:
        """The keys that enough bit tests point to at some scale, as one row of a support."""
        found = Sparse.zeros(1, data.dtype)
        for scale in range(len(self._tests.stages)):
            votes = tally(self._tests.read(data, scale, floor)[0])
            found += votes.where(votes.value >= _VOTES).trimmed()
        return largest(found, 4 * max(self._spikes, _LEAST_SPIKES), 0).index

    def _estimate(self, index: Array, data: Array) -> tuple[Array, float]:
        """The least-squares fit of the estimation sketch on `index`, and its standard error."""
        if index.size == 0:
            return np.zeros(index.shape), 0.0
        waves, factors = self._waves, self._waves.factors(index[0])
        normal, rhs = _normal(waves, factors), waves.correlate(factors, data)[None]
        equations = Equations(rhs, np.array([data @ data]), floor=1e-14, rtol=1e-3)
        fit = iterate(
            normal, equations, _MOST_STEPS, conjugate=not _jacobi_contracts(normal, rhs)
        ).x
        left = data.copy()
        waves.encode(factors, -fit[0], left)
        return fit, float(np.linalg.norm(left) / np.sqrt(waves.size - index.size))


def _normal(waves: Waves, factors: tuple[Array, Array]) -> Hermitian:
    if len(factors[0]) <= _LARGEST_GRAM:
        G = waves.gram(factors)
        return lambda p, out, active: normal_equations.gram_product(G, p, out, active)

    def normal(p: Array, out: Array, active: Array) -> None:
        image = np.zeros(waves.size)
        waves.encode(factors, p[0], image)
        out[0] = waves.correlate(factors, image)

    return normal


def _jacobi_contracts(normal: Hermitian, like: Array) -> bool:
    """A few power steps on I − G tell how fast Jacobi's iteration would converge, if at all."""
    error, image, rate = np.cos(np.arange(like.size)[None] ** 1.5), np.empty_like(like), 1.0
    for _ in range(6):
        error /= np.linalg.norm(error) or 1
        normal(error, image, np.ones(1, np.uint8))
        error -= image
        rate = float(np.linalg.norm(error))
    return rate < _CONTRACTION
