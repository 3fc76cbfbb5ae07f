"""What a dual direction proves about an x. "optimal" always rests on this.

The formulas are those of `_core/convex/certificate.pxd`, which whole solves use too.
"""

from typing import NamedTuple

import numpy as np

from csrec._core.convex import certificate
from csrec._core.linalg import row_norms, sparse_vectors
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._base.block import Block, Certificate
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import Residual
from csrec.solvers._base.verdict import misfit
from csrec.solvers._convex.choice import Kind
from csrec.solvers._convex.penalty import Penalty, norm_units

# The default relative duality gap, in single and in double precision.
GAP_RTOL = (1e-4, 1e-6)
# Keeps a ratio finite where its denominator is zero.
TINY = 1e-300
# The default limit on the steps. First-order methods on a hard problem need thousands.
_MAX_ITER = 20_000


def default_gap(problem: Problem) -> float:
    return max(problem.by_precision(*GAP_RTOL), problem.fit_rtol)


class Goal(NamedTuple):
    """A convex problem. `level` is the caller's lam or sigma, for all signals or for each."""

    kind: Kind
    level: float | Array
    penalty: Penalty


class Direction(NamedTuple):
    """A vector θ of which some multiple is feasible for the dual problem."""

    theta: Array
    # A^H θ, and its dual norm.
    correlation: Array
    peak: Array


class Gap(NamedTuple):
    """The objective in the solver's units, and the relative gap: infinite if x is not feasible."""

    objective: Array
    gap: Array


class Certifier(Block):
    """A block of signals with a goal. It can judge any x, whichever method found that."""

    # lam or sigma, in the solver's units.
    level: PerSignal[Array]

    def __init__(self, problem: Problem, options: Options, goal: Goal, signals: Signals) -> None:
        super().__init__(problem, options, signals, _MAX_ITER)
        self.kind, self.penalty = goal.kind, goal.penalty
        self.rtol = options.rtol_or(default_gap(problem))
        if goal.kind == "ball":
            self.level = self.in_units(goal.level)
        elif len(goal.penalty.free) == problem.n:  # least squares, in which lam plays no part
            self.level = np.ones(len(self))
        else:
            self.level = norm_units(self.system).level(goal.level, self.exponent)

    def apply(self, x: Array) -> Array:
        return self.system.forward(x, np.empty((len(x), self.y.shape[1]), x.dtype))

    def adjoint(self, r: Array) -> Array:
        return self.system.backward(r, np.empty((len(r), self.system.shape[1]), r.dtype))

    def solve_on(self, index: Array, rhs: Array, energy: Array) -> Array:
        """z with A_S^H A_S z = rhs; the shortest one, if S has more atoms than A has rows."""
        method = "auto" if index.shape[1] <= self.system.shape[0] else "cg"
        equations = Equations(rhs, energy, gradient_floor(rhs))
        return LeastSquares(self.system, method, fold=False).solve(index, equations)

    def direction_near(self, r: Array, correlation: Array, x: Array) -> Direction:
        """A direction near r, given A^H r.

        It is orthogonal to the atoms that cost nothing. If x is positive, it may instead point
        away from them.
        """
        penalty, free, theta, image = self.penalty, self.penalty.free, r, correlation
        tied = np.zeros((len(r), len(free)), bool)
        while free.size:
            slack = certificate.ORTHOGONAL_WITHIN * np.finfo(r.dtype).eps * self.length(theta)
            pull = image[:, free].real if penalty.positive else np.abs(image[:, free])
            if not (late := ~tied & (pull > slack[:, None])).any():
                break
            # The atoms in use come first, since most others are late only for their sake.
            used = ~tied & ((x[:, free] != 0) | (not penalty.positive))
            tied |= np.where(used.any(axis=1, keepdims=True), used, late)
            if penalty.positive and tied.sum(axis=1).min() >= r.shape[1]:  # nothing would be left
                return Direction(0 * r, 0 * correlation, np.zeros(len(r)))
            index = Sparse(np.tile(free, (len(r), 1)), np.zeros(tied.shape)).where(tied).trimmed()
            rhs = sparse_vectors.gather(correlation, index.index)
            fit = self.solve_on(index.index, rhs, row_norms.inner(r, r))
            theta = r - self.system.encode(Sparse(index.index, fit))
            image = self.adjoint(theta)
        return Direction(theta, image, penalty.dual_norm(image))

    def _as_problems(self, rows: Array, like: Array) -> Array:
        """Joint signals as one long row, in the dtype of `like`."""
        rows = np.ascontiguousarray(rows, like.dtype)
        return rows.reshape(1, -1) if self.joint else rows

    def lasso_gap(self, x: Sparse | Array, r: Array, lam: Array, direction: Direction) -> Gap:
        theta, correlation, peak = direction
        if isinstance(x, Sparse):
            pairing = self.inner(x.value, sparse_vectors.gather(correlation, x.index))
        else:
            pairing = self.inner(x, correlation)
        r, theta = self._as_problems(r, theta), self._as_problems(theta, theta)
        size, rounding = self.penalty.norm(x), self.eps * self.y_norm
        both = certificate.lasso(size, peak, pairing, lam, r, theta, rounding)
        return Gap(*both.repeat(len(self) // len(r), axis=1))

    def ball_gap(self, x: Sparse | Array, direction: Direction) -> Gap:
        """As if the residual were within sigma."""
        theta, size, weights = direction.theta, self.penalty.norm(x), self.penalty.weights
        y, theta = self._as_problems(self.y, theta), self._as_problems(theta, theta)
        gap = certificate.ball(size, direction.peak, self.level, y, theta)
        # A norm this small is rounding error in an x that costs nothing.
        dust = 100 * self.eps * self.y_norm * weights.min(initial=1, where=weights > 0)
        return Gap(size, np.where(size <= dust, 0, gap))

    def gap_of(self, x: Sparse | Array, residual: Residual, direction: Direction) -> Gap:
        """For the goal. A sigma of zero is met by a residual of up to rtol times the norm of y."""
        if self.kind == "lasso":
            return self.lasso_gap(x, residual.rows, self.level, direction)
        size, gap = self.ball_gap(x, direction)
        limit = np.where(self.level > 0, self.level, self.rtol * self.y_norm)
        feasible = misfit(self, x, residual.norm) <= limit
        # The residual of x = 0 is y itself, which has no rounding error.
        feasible |= (self.y_norm <= limit) & ~(x.value if isinstance(x, Sparse) else x).any(axis=1)
        return Gap(size, np.where(feasible, gap, np.inf))

    def measure(self, x: Array, residual: Residual, theta: Array) -> Gap:
        """What θ proves about x. This relies on nothing that a method knows."""
        correlation, penalty = None, self.penalty
        if not penalty.free.size and self.problem.grouping is None and self.system.screen(len(x)):
            held = Sparse.from_dense(x).index
            correlation = self.screening.proxy(theta, 1, held, penalty.positive, penalty.inverse)
        correlation = self.adjoint(theta) if correlation is None else correlation
        return self.gap_of(x, residual, self.direction_near(theta, correlation, x))

    def for_caller(self, found: Gap) -> Certificate:
        with np.errstate(over="ignore", under="ignore"):
            if self.kind == "lasso":
                objective = np.ldexp(found.objective, 2 * self.exponent)
            else:
                objective = norm_units(self.system).for_caller(found.objective, self.exponent)
        return Certificate(objective, np.fmin(found.gap, np.inf), self.rtol)
