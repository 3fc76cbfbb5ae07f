"""What convex solvers share: dense iterates, dual feasibility, and when to halt."""

import abc

import numpy as np

from csrec import _checks
from csrec._core import proximal, rows, support
from csrec._result import OPTIMAL, RUNNING, STATIONARY, STOPPED
from csrec._sparse import Sparse
from csrec._types import Array, as_real, real_view
from csrec.solvers._block import Block
from csrec.solvers._lstsq import Equations, LeastSquares, gradient_floor
from csrec.solvers._penalty import Penalty
from csrec.solvers._problem import Problem, Signals

# The default relative duality gap, in (single, double) precision.
_RTOL = (1e-4, 1e-6)
_MAX_ITER = 20_000


class Program:
    """The settings of one convex call."""

    def __init__(
        self, problem: Problem, weights: object, rtol: float | None, max_iter: int | None
    ) -> None:
        self.max_iter = _MAX_ITER if max_iter is None else _checks.integer("max_iter", max_iter, 1)
        self.problem, self.penalty = problem, Penalty(problem, weights)
        self.rtol = problem.by_precision(*_RTOL) if rtol is None else _checks.number("rtol", rtol)


def mix(*terms: tuple[Array | float, Array], out: Array | None = None) -> Array:
    """The sum of up to three blocks, each times a factor or one factor a row, in one pass."""
    first = terms[0][1]
    factors = np.zeros((len(first), 3), as_real(first.dtype))
    for i, (factor, _) in enumerate(terms):
        factors[:, i] = factor
    x, y, z = (real_view(terms[i % len(terms)][1]) for i in range(3))
    out = np.empty_like(first) if out is None else out
    proximal.mix(real_view(out), x, y, z, factors)
    return out


class Convex(Block):
    """A dense iterate `x`, and the `best` one by the solver's own measure of `merit`."""

    def __init__(self, program: Program, signals: Signals) -> None:
        super().__init__(program.problem, signals)
        self.program, self.penalty = program, program.penalty
        self.x = np.zeros((len(self), self.system.shape[1]), self.y.dtype)
        if signals.start is not None:
            signals.start.to_dense(self.x)
        self.best, self.merit = self.x, np.full(len(self), np.inf)
        # The verdicts since the merit last fell by 1%.
        self.stalls = np.zeros(len(self), np.intp)

    def inner(self, a: Array, b: Array) -> Array:
        """Re <a, b> for each signal, summed over joint ones."""
        return self.total(rows.inner(a, b))

    def apply(self, x: Array) -> Array:
        return self.system.forward(x, np.empty(self.y.shape, x.dtype))

    def adjoint(self, r: Array) -> Array:
        return self.system.backward(r, np.empty((len(r), self.system.shape[1]), r.dtype))

    def residual_of(self, x: Array) -> Array:
        return np.asarray(self.y - self.apply(x.astype(self.y.dtype, copy=False)))

    def solve_on(self, index: Array, rhs: Array, energy: Array) -> Array:
        """z with A_S^H A_S z = rhs; the shortest one, if S has more atoms than A has rows."""
        method = "auto" if index.shape[1] <= self.system.shape[0] else "cg"
        equations = Equations(index, rhs, energy, 0, gradient_floor(rhs))
        return LeastSquares(self.system, method, fold=False).solve(equations)

    def dual_direction(
        self, r: Array, correlation: Array, x: Array, free: Array
    ) -> tuple[Array, Array]:
        """(θ, A^H θ) near r, where θ is orthogonal to the atoms that cost nothing, as a dual
        point must be. If x is positive, it may instead point away from them."""
        if free.size == 0:
            return r, correlation
        tied = np.ones((len(r), len(free)), bool)
        if self.penalty.positive:
            tied = (x[:, free] > 0) | (correlation[:, free] > 0)
        while True:
            index = (
                Sparse(np.tile(free, (len(r), 1)), np.zeros(tied.shape)).where(tied).trimmed().index
            )
            fit = self.solve_on(index, support.gather(correlation, index), rows.inner(r, r))
            theta = r - self.system.encode(Sparse(index, fit))
            image = self.adjoint(theta)
            late = ~tied & (image[:, free].real > 0)
            if not late.any():
                return theta, image
            tied |= late

    def judge(self, gap: Array, merit: Array, idle: Array, x: Array | None = None) -> None:
        """Keep x if its `merit` is the lowest yet. Halt on a small relative `gap`, or if idle."""
        x, optimal = self.x if x is None else x, gap <= self.program.rtol
        better = (merit < self.merit) | optimal
        self.stalls = np.where(merit < 0.99 * self.merit, 0, self.stalls + 1)
        self.best = x if better.all() else np.where(better[:, None], x, self.best)
        self.merit = np.where(better, merit, self.merit)
        self.code[idle & (self.code == RUNNING)] = STATIONARY
        self.code[optimal] = OPTIMAL

    @abc.abstractmethod
    def look_again(self) -> None:
        """Judge the current iterate."""

    def _exported(self, x: Array) -> tuple[Sparse, Array]:
        sparse = Sparse.from_dense(x.astype(self.y.dtype, copy=False))
        return sparse, self.system.residual(self.y, sparse)[1]

    def iterate(self) -> tuple[Sparse, Array]:
        return self._exported(self.x)

    def answer(self) -> tuple[Sparse, Array]:
        if (self.code == STOPPED).any():  # perhaps between two verdicts
            code = self.code.copy()
            with np.errstate(all="ignore"):
                self.look_again()
            self.code = code
        return self._exported(self.best)
