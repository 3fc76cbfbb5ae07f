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

# The sizes and the streams of seeds are part of the file format (see docs/sketches.md), so saved
# sketches depend on them.

# The sketch is sized for s = k / eps² spikes, but for at least this many, since collisions would be
# too likely among fewer buckets.
_MIN_SPIKES = 24
# The identification sketch has the scales 1, 4, 16, ... up to s, and this is their ratio. A larger
# ratio makes fewer scales, and so a smaller sketch.
_SCALE_RATIO = 4
# Each scale hashes the keys in this many independent trials, the fewest in which two can outvote
# one.
_TRIALS = 3
# A trial has this many buckets for each of the s spikes, so that most have a bucket to themselves.
_BUCKETS_PER_SPIKE = 4
# The estimation sketch has at least this many real numbers for each of the s spikes. A fit has at
# most 6s unknowns, so it is always well overdetermined.
_WAVES_PER_SPIKE = 16
# The stream of seeds for the hashes of the identification sketch.
_IDENTIFICATION_STREAM = 1
# The stream of seeds for the frequencies of the estimation sketch.
_ESTIMATION_STREAM = 2

# The rest affect only decoding.

# A key becomes a candidate if this many trials at one scale point to it, which is a majority.
_MIN_VOTES = 2
# An iteration stalls if it leaves at least this share of the least residual norm so far.
_STALL_RATIO = 0.98
# Decoding stops after this many stalls in a row, so that one poor iteration is forgiven.
_MAX_STALLS = 2
# A limit on the iterations, which bounds the time where the residual keeps falling slowly.
_MAX_ITER = 200
# An entry is kept if it is over this many standard errors of the fit from zero. About 5% of the
# entries that are pure noise pass, and a higher bar would lose more of the small true ones.
_MIN_Z_SCORE = 2.0
# The fit uses Jacobi's iteration if each step multiplies its error by less than this. Where it
# would converge more slowly, or diverge, the fit uses conjugate gradients.
_MAX_JACOBI_RATE = 0.6
# A limit on the steps of either method. It is only a safeguard, as the fit is well conditioned.
_MAX_FIT_STEPS = 300
# The fit forms the Gram matrix of up to this many keys, which takes 32 MB. With more, each step
# encodes and correlates instead.
_MAX_GRAM_KEYS = 2000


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
        spikes = max(self._spikes, _MIN_SPIKES)
        scales = [_SCALE_RATIO**i for i in range(64) if _SCALE_RATIO**i <= spikes]
        stages = [(j, -(-_BUCKETS_PER_SPIKE * spikes // j), _TRIALS) for j in scales]
        self._tests = BitTests(self.n, stages, seeds(self.seed, _IDENTIFICATION_STREAM))
        count = math.isqrt(_WAVES_PER_SPIKE * spikes // 4 - 1) + 1
        self._waves = Waves(self.n, count, seeds(self.seed, _ESTIMATION_STREAM))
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
        while least > tolerance and stalls < _MAX_STALLS and n_iter < _MAX_ITER:
            merged = x.merge(self._identify(left_tests, tolerance / 4)).trimmed()
            change, noise = self._estimate(merged.index, left_waves)
            estimate = Sparse(merged.index, merged.value + change)
            x = largest(estimate, 2 * self._spikes, max(_MIN_Z_SCORE * noise, tolerance / 8))
            left_tests, left_waves = residual(x)
            norm, n_iter = float(np.linalg.norm(left_waves)), n_iter + 1
            stalls = 0 if norm < _STALL_RATIO * least else stalls + 1
            if norm < least:
                best, least = x, norm
        return best, least, n_iter

    def _identify(self, data: Array, floor: float) -> Array:
        """The keys that enough bit tests point to at some scale, as one row of a support."""
        found = Sparse.zeros(1, data.dtype)
        for scale in range(len(self._tests.stages)):
            votes = tally(self._tests.read(data, scale, floor)[0])
            found += votes.where(votes.value >= _MIN_VOTES).trimmed()
        return largest(found, 4 * max(self._spikes, _MIN_SPIKES), 0).index

    def _estimate(self, index: Array, data: Array) -> tuple[Array, float]:
        """The least-squares fit of the estimation sketch on `index`, and its standard error."""
        if index.size == 0:
            return np.zeros(index.shape), 0.0
        waves, factors = self._waves, self._waves.factors(index[0])
        normal, rhs = _normal(waves, factors), waves.correlate(factors, data)[None]
        equations = Equations(rhs, np.array([data @ data]), floor=1e-14, rtol=1e-3)
        fit = iterate(
            normal, equations, _MAX_FIT_STEPS, conjugate=not _jacobi_contracts(normal, rhs)
        ).x
        left = data.copy()
        waves.encode(factors, -fit[0], left)
        return fit, float(np.linalg.norm(left) / np.sqrt(waves.size - index.size))


def _normal(waves: Waves, factors: tuple[Array, Array]) -> Hermitian:
    if len(factors[0]) <= _MAX_GRAM_KEYS:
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
    return rate < _MAX_JACOBI_RATE
