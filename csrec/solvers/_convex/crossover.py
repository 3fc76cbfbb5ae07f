"""From a rough answer to real basis pursuit to the exact one, by the simplex method.

Unless a signal is sparse, that answer has as many atoms as A has rows. A first-order method soon
finds most of them, and then takes thousands of steps over the last few.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from csrec._core.convex import simplex
from csrec._runtime import costs, memory
from csrec._runtime.threads import interruptibly
from csrec._runtime.types import FLOAT64, Array
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.system import System
from csrec.solvers._convex.penalty import Penalty

# The tableau and the factors take about 64 m² bytes, which this many rows keep to 256 MiB.
_MAX_ROWS = 2048
# From this many rows a factorisation takes long enough to hold up Ctrl-C.
_INTERRUPTIBLE_ROWS = 1000
# A tableau has this many atoms outside the basis for each row. More make each pivot dearer, and
# fewer need more tableaux.
_NONBASIC_PER_ROW = 0.45
# It has at least this many, since a small one costs only Python's time.
_MIN_NONBASIC = 100
# A later tableau has twice as many as want to enter, if that is more, up to this many for each row.
_MAX_NONBASIC_PER_ROW = 1.5
# The primal-dual method goes on if this many tableaux have not settled it.
_MAX_TABLEAUX = 12
# A tableau is left after this many pivots for each row.
_MAX_PIVOTS_PER_ROW = 4
# One call of the kernel passes over about this many entries, so that Ctrl-C is prompt.
_ENTRIES_PER_CALL = 1 << 26
# The basis prefers atoms with large values. One that has none counts as this share of the largest.
_UNUSED_MERIT = 1e-7
# Values are moved from zero by about this share of the largest, so that ties cannot cause a cycle.
_PERTURBATION = 1e-12
# Where x must be positive, a negative value costs this many times the largest weight.
_NEGATIVE_COST = 1e3


def price(problem: Problem) -> float:
    """For one signal; infinite if it is too large or not covered."""
    system, (m, n) = problem.system, problem.system.shape
    plain = system.dtype.kind == "f" and problem.grouping is None and system.engine.is_matrix
    small = m <= _MAX_ROWS
    if not (plain and small and m < n and memory.can_spare(8 * m * m * FLOAT64.itemsize)):
        return np.inf
    # The factorisation takes 0.7 m³ multiply-adds, and the pivots about half as many. Python's
    # share is that of ten greedy steps.
    arithmetic = (0.7 * costs.LEVEL3 + 0.35) * m**3 + 10 * costs.GREEDY_STEP
    column = m if system.engine.has_columns else system.engine.cost
    return arithmetic + (1 + _NONBASIC_PER_ROW) * m * column


class Vertex(NamedTuple):
    """An x that fits y, and a dual point with its correlations."""

    x: Array
    theta: Array
    correlation: Array


def _solved_among(
    system: System, y: Array, atoms: Array, merit: Array, prices: Array, hint: Array, slack: float
) -> Vertex | None:
    """The best x on those atoms, if they span every y. It starts from atoms of high `merit`, and
    gives those without a value the signs in `hint`."""
    m, n = system.shape
    columns = system.columns(atoms[None], system.dtype)[0]
    factors = np.multiply(columns, merit[:, None], dtype=FLOAT64, order="F")
    task = functools.partial(simplex.factorise, factors)
    order = task() if m < _INTERRUPTIBLE_ROWS else interruptibly(task, system.work.checkpoint, 1)
    atoms, merit, first = atoms[order], merit[order], atoms[order[:m]]
    square = np.asfortranarray(factors[:m])
    if not (np.abs(square.diagonal()) > 100 * np.finfo(float).eps * merit[:m]).all():
        return None

    def solve(b: Array, lower: bool, trans: int) -> Array:
        return np.asarray(solve_triangular(square, b, trans, lower, lower, check_finite=False))

    tableau = system.work.array("tableau", (len(atoms) - m + 1, m), FLOAT64)
    np.divide(factors[m:], merit[m:, None], out=tableau[:-1])
    tableau[-1] = solve(solve(y, False, 1), True, 1)
    tableau *= merit[:m]
    nudge = _PERTURBATION * np.abs(tableau[-1]).max()
    sign = np.copysign(1.0, np.where(np.abs(tableau[-1]) > nudge, tableau[-1], hint[first]))
    x = sign * (np.abs(tableau[-1]) + nudge * np.random.default_rng(0).uniform(1, 2, m))
    prices, pivots = prices[atoms], max(_ENTRIES_PER_CALL // tableau.size, 1)
    for _ in range(-(-_MAX_PIVOTS_PER_ROW * m // pivots)):
        system.work.checkpoint()
        if simplex.pivot(
            tableau, atoms, prices, x, sign, slack, min(pivots, _MAX_PIVOTS_PER_ROW * m)
        ):
            break
    # θ follows from its correlations with the first basis, whose factors are at hand.
    pull = np.where(sign > 0, prices[:m, 0], -prices[:m, 1])
    wanted, values = np.zeros((2, n))
    wanted[atoms], values[atoms[:m]] = np.r_[pull, tableau[:-1] @ pull], tableau[-1]
    theta = solve(solve(wanted[first] * merit[:m], True, 0), False, 0).astype(system.dtype)
    correlation = system.backward(theta[None], np.empty((1, n), system.dtype))[0]
    return Vertex(values, theta, correlation)


def cross_over(
    system: System, penalty: Penalty, y: Array, near: Vertex, rtol: float
) -> Vertex | None:
    """For one signal. The caller must check the answer, which rounding may have spoiled."""
    (m, n), weights = system.shape, penalty.weights
    prices = np.stack([weights, weights], axis=1)
    if penalty.positive:
        prices[:, 1] = _NEGATIVE_COST * weights.max()
    found = None
    for _ in range(_MAX_TABLEAUX):
        ratio = np.where(weights > 0, penalty.sizes(near.correlation) * penalty.inverse, 1)
        if found is not None and ratio.max() <= 1 + rtol / 2:
            break
        wanting = 0 if found is None else np.count_nonzero(ratio > 1 + rtol / 2)
        outside = max(
            min(2 * wanting, _MAX_NONBASIC_PER_ROW * m), _NONBASIC_PER_ROW * m, _MIN_NONBASIC
        )
        count = min(m + int(outside), n)
        size = np.abs(near.x) / np.abs(near.x).max(initial=np.finfo(near.x.dtype).tiny)
        merit = size + _UNUSED_MERIT * (1 + np.minimum(ratio, 10) ** 4)
        atoms = np.sort(np.argpartition(np.where(size > 0, -np.inf, -ratio), count - 1)[:count])
        found = _solved_among(system, y, atoms, merit[atoms], prices, near.correlation, rtol / 10)
        if found is None or not np.isfinite(found.correlation).all():
            return None
        near = found
    return found
