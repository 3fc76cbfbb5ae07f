"""The steps that choose values: least squares on a support, with or without signs."""

import itertools

import numpy as np

from csrec._core.linalg import sparse_vectors
from csrec._core.linalg.row_norms import inner
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._greedy.state import GreedyState

# A solve that only ranks atoms stops once its gradient ‖A_S^H r‖ is below this fraction of the
# residual norm ‖r‖ that it leaves. A tighter tolerance recovers no more signals.
_ROUGH_RTOL = 0.03
# It also stops once the gradient is below this fraction of the residual norm that it started from.
# This ends a nearly exact fit, whose ‖r‖ falls as fast as its gradient.
_ROUGH_FLOOR = 0.01
# On a support of more atoms than this, `_ROUGH_RTOL` is doubled, which costs the search no more
# iterations. The last fit is looser there too.
LARGE_SUPPORT = 1000
# An estimate that leaves less than this share of the residual's energy has usually found the whole
# support, so the next solve is planned as an exact fit.
_LIKELY_EXACT_ENERGY_RATIO = 1e-3
# A refit may use single precision while the expected ‖r‖ is above this fraction of ‖y‖. Its
# rounding errors are then small beside the residual.
_MIN_SINGLE_PRECISION_RESIDUAL = 0.05
# A nonnegative fit drops only the first atom to reach zero, as Lawson and Hanson do, for this many
# solves. After that it drops every atom whose value is not positive, to bound the solves.
_MAX_CAREFUL_RETREATS = 20
# With groups, a nonnegative fit lets dropped atoms of its groups back in and fits again, at most
# this many times in case it cycles.
_MAX_READMISSIONS = 10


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
    if s.rough and (s.expected > _MIN_SINGLE_PRECISION_RESIDUAL**2 * s.y_energy).all():
        rhs = rhs.astype(s.system.rough_dtype, copy=False)
    equations = Equations(
        rhs,
        s.y_energy,
        gradient_floor(rhs),
        rtol=_rough_rtol(x.index) if s.rough else 0,
        start=x.value,
        likely_exact=bool(
            ((s.expected > 0) & (s.expected < _LIKELY_EXACT_ENERGY_RATIO * s.energy)).all()
        ),
    )
    return Sparse(x.index, s.lstsq.solve(x.index, equations).astype(s.y.dtype, copy=False))


def _nonnegative_fit(s: GreedyState, x: Sparse) -> Sparse:
    """After Lawson and Hanson: a positive fit on part of the support, no worse than x itself."""
    result = _retreat(s, x)
    if s.grouping is not None:
        # A pursuit finds a dropped atom again by itself, but not one of a group that it holds.
        members = s.grouping.members_of(x)
        for _ in range(_MAX_READMISSIONS):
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
        gone = blocked & ((reach <= fraction) | (retreats >= _MAX_CAREFUL_RETREATS))
        x = Sparse(free.index, np.maximum(here + fraction * (free.value - here), 0))
        x = x.where(~gone & (x.index >= 0))
    return free
