"""The steps that choose values: least squares on a support, with or without signs."""

import itertools

import numpy as np

from csrec._core.linalg import sparse_vectors
from csrec._core.linalg.row_norms import inner
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._greedy.state import GreedyState

# A solve that only ranks atoms stops at this gradient, relative to the residual that it leaves
# and to the one that it starts from. Tighter ones recover no more signals. On a support of more
# than `LARGE_SUPPORT` atoms, twice the first takes no more iterations.
_ROUGH_RTOL, _ROUGH_FLOOR, LARGE_SUPPORT = 0.03, 0.01, 1000
# An estimate that leaves less than this share of the energy has usually found the whole support.
_COLLAPSE = 1e-3
# Single precision can refit while the residual is above this fraction of y.
_ROUGH_ABOVE = 0.05
# A nonnegative fit drops atoms one at a time this often, and after that all that are in the way.
# Dropped atoms of the groups that it holds are let back in at most the second number of times.
_CAREFUL_RETREATS, _MOST_RETURNS = 20, 10


def _rough_rtol(index: Array) -> float:
    return _ROUGH_RTOL * (2 if index.shape[1] > LARGE_SUPPORT else 1)


def correction(s: GreedyState, index: Array, proxy: Array) -> Array:
    """The least-squares fit of the residual on `index`, well enough to rank its entries."""
    rhs = sparse_vectors.gather(proxy, index)
    if s.rough:
        rhs = rhs.astype(s.system.rough_dtype, copy=False)
        equations = Equations(rhs, s.energy, _ROUGH_FLOOR, _rough_rtol(index))
    else:
        equations = Equations(rhs, s.energy, gradient_floor(rhs))
    step = s.lstsq.solve(index, equations)
    s.expected = s.energy - inner(step, rhs)
    return step.astype(s.y.dtype, copy=False)


def estimate(s: GreedyState, merged: Sparse, proxy: Array) -> Sparse:
    """The least-squares fit of y on a support that holds x, warm-started from x."""
    merged = merged.trimmed()
    if s.problem.nonneg or s.factor is not None:
        return refit(s, merged)
    return Sparse(merged.index, merged.value + correction(s, merged.index, proxy))


def refit(s: GreedyState, x: Sparse) -> Sparse:
    """The fit of y on the support of x, nonnegative if the problem is."""
    return _nonnegative_fit(s, x) if s.problem.nonneg else _free_fit(s, x)


def grown(s: GreedyState, atoms: Array) -> Sparse:
    """The fit on the support of x and these atoms."""
    return refit(s, s.x.merge(atoms).trimmed())


def _free_fit(s: GreedyState, x: Sparse) -> Sparse:
    if s.factor is not None:
        s.factor.hold(x.index)
        return s.factor.solve(s.correlation_at, x.width)
    rhs = s.correlation_at(x.index)
    if s.rough and (s.expected > _ROUGH_ABOVE**2 * s.y_energy).all():
        rhs = rhs.astype(s.system.rough_dtype, copy=False)
    equations = Equations(
        rhs,
        s.y_energy,
        gradient_floor(rhs),
        rtol=_rough_rtol(x.index) if s.rough else 0,
        start=x.value,
        likely_exact=bool(((s.expected > 0) & (s.expected < _COLLAPSE * s.energy)).all()),
    )
    return Sparse(x.index, s.lstsq.solve(x.index, equations).astype(s.y.dtype, copy=False))


def _nonnegative_fit(s: GreedyState, x: Sparse) -> Sparse:
    """After Lawson and Hanson: a positive fit on part of the support, no worse than x itself."""
    result = _retreat(s, x)
    if s.grouping is not None:
        # A pursuit finds a dropped atom again by itself, but not one of a group that it holds.
        members = s.grouping.members_of(x)
        for _ in range(_MOST_RETURNS):
            gradient = s.system.restrict(s.system.residual(s.y, result).rows, members)
            wider = result.merge(np.where(gradient > 100 * s.noise[:, None], members, -1)).trimmed()
            if (wider.counts == result.counts).all():
                break
            result = _retreat(s, wider)
    return result


def _retreat(s: GreedyState, x: Sparse) -> Sparse:
    """Go from x towards the unconstrained fit until a value reaches zero; drop it, and repeat."""
    for retreats in itertools.count():
        free = _free_fit(s, x)
        blocked = (free.value <= 0) & (free.index >= 0)
        if not blocked.any():
            break
        here = free.values_of(x)
        reach = np.where(blocked, here / np.where(here > 0, here - free.value, 1), np.inf)
        fraction = np.minimum(reach.min(axis=1, keepdims=True), 1)
        gone = blocked & ((reach <= fraction) | (retreats >= _CAREFUL_RETREATS))
        x = Sparse(free.index, np.maximum(here + fraction * (free.value - here), 0))
        x = x.where(~gone & (x.index >= 0))
    return free
