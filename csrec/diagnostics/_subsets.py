"""Properties of every subset of columns: exact when they can be counted, and otherwise bounds."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csrec._runtime import checks
from csrec._runtime.types import FLOAT64, Array, Matrix, Seed
from csrec.diagnostics._matrix import coherence, column_norms, columns, gram_rows, real_engine
from csrec.operators._algebra.operator import Operator, as_engine
from csrec.operators._base.engine import Engine
from csrec.operators._fourier.shift_gram import ShiftGram

# By default, all subsets are tried if that takes no more work than this. The unit is that of
# `_work`, about 10 ns, so this is about 2 seconds.
_MAX_DEFAULT_WORK = 2e8
# `exact=True` is refused above this much work, which is about 30 seconds.
_MAX_EXACT_WORK = 3e9
# The lower bound on the restricted isometry constant is sought from this many random supports, half
# for each end of the spectrum. More can only tighten the bound, at a cost in proportion.
_POWER_RESTARTS = 6
# Each of those searches ends when its support stops changing, or after this many steps in case it
# cycles.
_MAX_POWER_STEPS = 30


class Bounds(NamedTuple):
    """A quantity that is known to lie from `lower` to `upper`.

    Attributes
    ----------
    lower, upper : float
    exact : bool
        Whether the two are equal, so that either is the value itself.

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.Bounds(3, 5).exact
    False
    """

    lower: float
    upper: float

    @property
    def exact(self) -> bool:
        return self.lower == self.upper


def _work(n: int, size: int, rows: int) -> float:
    """The cost of a small decomposition for each subset, without forming a huge count."""
    logarithm = math.lgamma(n + 1) - math.lgamma(size + 1) - math.lgamma(n - size + 1)
    return math.exp(min(logarithm, 600)) * (150 + size * (rows + 20) * (1 + size / 8))


def _enumerate(exact: bool | None, work: float, what: str) -> bool:
    if exact is None:
        return work <= _MAX_DEFAULT_WORK
    if checks.flag("exact", exact) and work > _MAX_EXACT_WORK:
        raise ValueError(
            f"exact=True would try too many subsets of columns for {what}, "
            f"about {work / 1e8:.0e} seconds' worth; leave it out to get bounds"
        )
    return exact


def _subsets(n: int, size: int, rows: int) -> Iterator[Array]:
    every = itertools.combinations(range(n), size)
    while some := list(itertools.islice(every, 1 + (1 << 19) // (size * rows))):
        yield np.array(some)


def spark(A: Matrix, *, exact: bool | None = None) -> Bounds:
    """The size of the smallest set of dependent columns.

    y determines every k-sparse x just when the spark is above 2k. If all n columns are
    independent, it is n + 1.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator
    exact : bool, optional
        By default subsets are searched while that takes a few seconds. True searches them all, or
        refuses at once if that would take more than about a minute. False searches none.

    Returns
    -------
    Bounds
        Where the search did not finish, ``1 + 1 / coherence`` and ``m + 1`` bound it.

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.spark([[1, 0, 1], [0, 1, 1]])
    Bounds(lower=3, upper=3)
    """
    engine = real_engine(as_engine(A).balanced(FLOAT64)[0])
    m, n = engine.shape
    upper, costs = min(m, n) + 1, [_work(n, size, m) for size in range(1, min(m, n, 1000) + 1)]
    if exact:
        _enumerate(exact, sum(costs), f"the spark of a {m} by {n} matrix")
    norms, slack = column_norms(engine), 10 * max(m, n) * np.finfo(engine.precision or FLOAT64).eps
    if norms.min() == 0:
        return Bounds(1, 1)
    mu = coherence(engine) + slack
    lower = min(math.ceil(1 + 1 / mu), upper)
    affordable = [_enumerate(exact, work, "") for work in itertools.accumulate(costs)]
    while lower < upper and lower <= len(costs) and affordable[lower - 1]:
        atoms = columns(engine, np.arange(n)) / norms[:, None]
        smallest = (np.linalg.svd(atoms[s], compute_uv=False)[:, -1] for s in _subsets(n, lower, m))
        if any((values <= slack).any() for values in smallest):
            return Bounds(lower, lower)
        lower += 1
    return Bounds(lower, upper)


def restricted_isometry(
    A: Matrix, k: int, *, exact: bool | None = None, rng: Seed = None
) -> Bounds:
    """The least δ with ``(1 − δ)‖x‖² ≤ ‖Ax‖² ≤ (1 + δ)‖x‖²`` for every k-sparse x.

    A is taken as it is, so scale its columns to about unit length first.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator
    k : int
    exact : bool, optional
        By default every subset is tried if that takes a few seconds. True insists, or refuses at
        once if that would take more than about a minute. False gives bounds.
    rng : int or numpy.random.Generator, optional
        The source of the search for a lower bound.

    Returns
    -------
    Bounds
        If not exact: the worst subset that a search found, and Gershgorin's bound.

    Examples
    --------
    >>> import csrec
    >>> round(csrec.diagnostics.restricted_isometry([[1, 0, 0.6], [0, 1, 0.8]], 2).upper, 9)
    0.8
    """
    engine = real_engine(A)
    m, n = engine.shape
    k = checks.integer("k", k, 1, n, " (n)")
    if k == 1:
        return Bounds(*[float(np.abs(column_norms(engine) ** 2 - 1).max())] * 2)
    if _enumerate(exact, _work(n, k, k) + m * n * n / 50, f"k = {k} of n = {n}"):
        atoms = columns(engine, np.arange(n))
        excess = atoms.conj() @ atoms.T - np.eye(n)
        blocks = (excess[s[:, :, None], s[:, None]] for s in _subsets(n, k, k))
        return Bounds(*[max(float(np.abs(np.linalg.eigvalsh(each)).max()) for each in blocks)] * 2)
    lower = _worst_found(engine, k, np.random.default_rng(rng))
    return Bounds(lower, max(_gershgorin(engine, k), math.nextafter(lower, math.inf)))


def _gershgorin(engine: Engine, k: int) -> float:
    n, lengths = engine.shape[1], np.abs(column_norms(engine) ** 2 - 1)
    rows = gram_rows(engine, np.ones(n))
    if isinstance(engine.gram(engine.range(FLOAT64)), ShiftGram):
        rows = itertools.islice(rows, 1)  # every row holds the same numbers
    return max(
        float((lengths[index] + np.partition(sizes, n - k + 1)[:, n - k + 1 :].sum(axis=1)).max())
        for index, sizes in rows
    )


def _worst_found(engine: Engine, k: int, rng: np.random.Generator) -> float:
    """Truncated power iterations towards each end of the spectrum, from random supports."""
    A, n, worst = Operator(engine), engine.shape[1], 0.0
    for restart in range(_POWER_RESTARTS):
        end, support = -(restart % 2), rng.choice(n, k, replace=False)
        for _ in range(_MAX_POWER_STEPS):
            atoms = columns(engine, support)
            values, vectors = np.linalg.eigh(atoms.conj() @ atoms.T)
            worst = max(worst, float(np.abs(values - 1).max()))
            pull = np.abs(A.H @ (vectors[:, end] @ atoms))
            pull[support] = np.abs(vectors[:, end]) * abs(values[end] - values.mean())
            support, before = np.argpartition(-pull, k - 1)[:k], support
            if set(support) == set(before):
                break
    return worst
