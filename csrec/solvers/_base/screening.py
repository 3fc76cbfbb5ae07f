"""The largest entries of A^H r, without a product with all of A."""

import numpy as np

from csrec._core.linalg import select, sparse_vectors
from csrec._runtime.types import Array
from csrec.operators._base.engine import Screen
from csrec.solvers._base.system import System

# A screen is given up once it has let too many atoms through this many times more often than not.
_MAX_NET_MISSES = 3


class Screening:
    """For one block. Where a method gives None, a full product is cheaper."""

    def __init__(self, system: System) -> None:
        self._system, self._misses = system, 0

    @property
    def given_up(self) -> bool:
        return self._misses >= _MAX_NET_MISSES

    def _screen(self, r: Array) -> Screen | None:
        return None if self.given_up else self._system.screen(len(r))

    def _contenders(
        self, screen: Screen, ranked: Array, error: Array, count: int, positive: bool
    ) -> Array | None:
        index = select.contenders(ranked, count, error, screen.most, positive)
        self._misses = self._misses + 1 if index is None else max(self._misses - 1, 0)
        if index is None or not screen.loose.size:
            return index
        return np.hstack([screen.loose[None].repeat(len(index), axis=0), index])

    def candidates(self, r: Array) -> Array | None:
        """A few atoms for each residual, among which is the most correlated."""
        screen = self._screen(r)
        return None if screen is None else self._contenders(screen, *screen.correlate(r), 1, False)

    def proxy(
        self,
        r: Array,
        count: int,
        held: Array,
        positive: bool,
        gain: Array | None = None,
        known: Array | None = None,
    ) -> Array | None:
        """A^H r, exact at `held` and at the `count` others that are largest, times any `gain`.

        The rest are approximate, but smaller than those. The entries at `held` may be `known`.
        """
        screen = self._screen(r)
        if screen is None or not 0 < count < screen.most:
            return None
        rough, error = screen.correlate(r)
        sparse_vectors.put(rough, held, None)
        ranked = rough
        if gain is not None:
            ranked, error = rough * gain.astype(rough.real.dtype), error * gain.max()
        doubtful = self._contenders(screen, ranked, error, count, positive)
        if doubtful is None:
            return None
        sparse_vectors.put(rough, held, self._system.restrict(r, held) if known is None else known)
        sparse_vectors.put(rough, doubtful, self._system.restrict(r, doubtful))
        return rough
