"""Chaining Pursuit."""

import numpy as np

from csrec._core.linalg import select
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.sketches._columns import BitTests, seeds
from csrec.sketches._sketch import Sketch, largest, tally

# The sizes and the stream of seeds are part of the file format (see docs/sketches.md), so saved
# sketches depend on them.

# Each pass hashes the keys in this many independent trials, and keeps those that a majority find.
_TRIALS = 5
# A trial has this many buckets for each spike of the pass's budget, so that most spikes have a
# bucket to themselves.
_BUCKETS_PER_SPIKE = 4
# A trial has at least this many buckets, so that collisions are rare under a small budget too.
_MIN_BUCKETS = 48
# Each pass's budget of spikes is the last one's divided by this, since a pass finds most of those
# that are left.
_BUDGET_DIVISOR = 8
# The stream of seeds for the hashes. HHS Pursuit has streams 1 and 2.
_SEED_STREAM = 3

# The rest affect only decoding.

# A round runs every pass once. From the third on, decoding stops at a round that leaves more than
# this share of the least residual norm so far.
_STALL_RATIO = 0.95
# A limit on the rounds, which bounds the time where the residual keeps falling slowly.
_MAX_ROUNDS = 100


def _budgets(k: int) -> list[int]:
    budgets = [k, -(-k // _BUDGET_DIVISOR)]
    while budgets[-1] > _BUDGET_DIVISOR:
        budgets.append(-(-budgets[-1] // _BUDGET_DIVISOR))
    return budgets


def measurements(n: int, k: int, seed: int) -> BitTests:
    stages = [(1, max(_BUCKETS_PER_SPIKE * b, _MIN_BUCKETS), _TRIALS) for b in _budgets(k)]
    return BitTests(n, stages, seeds(seed, _SEED_STREAM))


def chain(tests: BitTests, data: Array, k: int, tolerance: float) -> tuple[Sparse, float, int]:
    """(At most k spikes, the norm of what they leave, the passes made)."""

    def without(x: Sparse, data: Array) -> Array:
        tests.add(data, x.index[0], -x.value[0])
        return data

    x = best = Sparse.zeros(1, data.dtype)
    residual, least, passes = data.copy(), tests.norm(data), 0
    for _ in range(_MAX_ROUNDS):
        if least <= tolerance:
            break
        for stage, budget in enumerate(_budgets(k)):
            found = _agreed(*tests.read(residual, stage, tolerance / 4), 2 * budget)
            x, residual, passes = (x + found).trimmed(), without(found, residual), passes + 1
        # Pruning waits for the end, but the round is judged by what it would leave.
        pruned = largest(x, k, tolerance)
        norm, before = tests.norm(without(pruned, data.copy())), least
        if norm < least:
            best, least = pruned, norm
        if norm > _STALL_RATIO * before and passes > 2 * len(tests.stages):
            break
    return best, least, passes


def _agreed(keys: Array, values: Array, keep: int) -> Sparse:
    """The keys among the largest of most trials, each with the median of its values."""
    reports = Sparse(keys, values).pick(select.top_k(values, keep))
    votes = tally(reports.index)
    winners = votes.where(votes.value > _TRIALS / 2).trimmed()
    every = Sparse(np.repeat(winners.index, _TRIALS, 0), np.repeat(winners.value, _TRIALS, 0))
    reported = every.values_of(reports)
    ranked = np.sort(np.where(reported == 0, np.inf, reported), axis=0)
    count, column = winners.value[0].astype(np.intp), np.arange(winners.width)
    return Sparse(
        winners.index, (ranked[(count - 1) // 2, column] + ranked[count // 2, column])[None] / 2
    )


class ChainingSketch(Sketch):
    """A small linear sketch of a long signal, decoded by Chaining Pursuit.

    It is smaller and quicker to update than `HHSSketch`, and less accurate on signals that are
    not sparse. `recover` returns at most k entries. Sketches with the same parameters can be
    added and subtracted.

    Parameters
    ----------
    n : int
        The length of the signal, up to 2**63. Nothing of this size is ever made.
    k : int
        The number of heavy entries to recover.
    seed : int
        Decides the measurements, in the same way on every platform.

    References
    ----------
    Gilbert, Strauss, Tropp and Vershynin, "Algorithmic linear dimension reduction in the ℓ1 norm
    for sparse vectors", 2006.

    Examples
    --------
    >>> import csrec
    >>> sketch = csrec.ChainingSketch(2**32, 10)
    >>> sketch.update([7, 3_000_000_000, 7])
    >>> heavy = sketch.recover()
    >>> heavy.support.tolist(), heavy.values.tolist()
    ([7, 3000000000], [2.0, 1.0])
    """

    _KIND = 2

    def __init__(self, n: int, k: int, *, seed: int = 0) -> None:
        self._design(n, k, seed, 1.0, False)
        self._start()

    def _design(self, n: int, k: int, seed: int, eps: float, chaining: bool) -> None:
        self._describe(n, k, seed)
        self._tests = measurements(self.n, self.k, self.seed)
        self._parts = [self._tests]

    def _decode(self, data: Array, tolerance: float) -> tuple[Sparse, float, int]:
        return chain(self._tests, data, self.k, tolerance)
