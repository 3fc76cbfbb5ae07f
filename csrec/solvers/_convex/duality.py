"""Lower bounds from the dual problem. "optimal" always rests on one of these."""

from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms, sparse_vectors
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.block import mix
from csrec.solvers._base.system import Residual
from csrec.solvers._base.verdict import misfit
from csrec.solvers._convex.penalty import norm_units
from csrec.solvers._convex.state import ConvexState, Measure

# Keeps a ratio finite where its denominator is zero.
TINY = 1e-300


class Direction(NamedTuple):
    """A vector θ of which some multiple is feasible for the dual problem."""

    theta: Array
    # A^H θ, and its dual norm.
    correlation: Array
    peak: Array


def direction_near(
    s: ConvexState, r: Array, correlation: Array, x: Array, free: Array
) -> Direction:
    """A direction near r, given A^H r.

    It is orthogonal to the `free` atoms, which cost nothing. If x is positive, it may instead point
    away from them.
    """
    if free.size == 0:
        return Direction(r, correlation, s.penalty.dual_norm(correlation))
    tied = np.ones((len(r), len(free)), bool)
    if s.penalty.positive:
        tied = (x[:, free] > 0) | (correlation[:, free] > 0)
    while True:
        index = Sparse(np.tile(free, (len(r), 1)), np.zeros(tied.shape)).where(tied).trimmed().index
        fit = s.solve_on(index, sparse_vectors.gather(correlation, index), row_norms.inner(r, r))
        theta = r - s.system.encode(Sparse(index, fit))
        image = s.adjoint(theta)
        late = ~tied & (image[:, free].real > 0)
        if not late.any():
            return Direction(theta, image, s.penalty.dual_norm(image))
        tied |= late


def constrained_gap(size: Array, value: Array, peak: Array) -> Array:
    """The relative gap for the least norm under a constraint, at an x whose norm is `size`.

    The dual objective is homogeneous. So if a direction has that `value` and its correlations that
    `peak`, the direction divided by the peak is feasible, and bounds the norm from below.
    """
    bound = np.maximum(value, 0) / np.maximum(peak, TINY)
    return np.asarray(np.abs(size - bound) / np.maximum(size, TINY))


def ball_gap(s: ConvexState, size: Array, direction: Direction, sigma: Array) -> Array:
    """That gap under the constraint ‖y − Ax‖ ≤ sigma."""
    theta = direction.theta
    value = s.inner(s.y, theta.astype(s.y.dtype, copy=False)) - sigma * s.length(theta)
    return constrained_gap(size, value, direction.peak)


def measure_in_ball(
    s: ConvexState, x: Array, residual: Residual, theta: Array, sigma: Array, limit: Array
) -> Measure:
    """For basis pursuit, where a residual up to `limit` counts as meeting sigma."""
    size = s.penalty.norm(x)
    direction = direction_near(s, theta, s.correlate(theta, x), x, s.penalty.free)
    gap = np.where(size <= dust_in_norm(s), 0, ball_gap(s, size, direction, sigma))
    feasible = misfit(s, x, residual.norm) <= limit
    return Measure(
        norm_units(s.system).for_caller(size, s.exponent), np.where(feasible, gap, np.inf)
    )


def dust_in_norm(s: ConvexState) -> Array:
    """A penalty this small is rounding error in an x that costs nothing."""
    weights = s.penalty.weights
    return np.asarray(100 * s.eps * s.y_norm * weights.min(initial=1, where=weights > 0))


class LassoGap(NamedTuple):
    gap: Array
    objective: Array


def lasso_gap(
    s: ConvexState, x: Array, residual: Array, lam: Array | float, direction: Direction
) -> LassoGap:
    """The lasso's relative gap at x, in a form that does not cancel.

    A `lam` that is the number zero goes with a direction to which every atom is free.
    """
    scale = np.where(direction.peak > lam, lam / np.maximum(direction.peak, TINY), 1)
    if np.ndim(lam) == 0:
        scale[:] = 1
    cost = lam * s.penalty.norm(x)
    apart = mix((1, residual), (-scale, direction.theta))
    gap = s.inner(apart, apart) / 2 + cost - scale * s.inner(x, direction.correlation)
    objective = s.inner(residual, residual) / 2 + cost
    # An objective that is only rounding error has no relative accuracy to give.
    dust = (1000 * s.eps * s.y_norm) ** 2
    relative = np.where(objective <= dust, 0, np.abs(gap) / np.maximum(objective, TINY))
    return LassoGap(relative, objective)
