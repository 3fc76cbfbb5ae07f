"""What convex solvers share: a dense iterate, the best one so far, and when to halt."""

import abc

import numpy as np

from csrec._result import OPTIMAL, RUNNING, STATIONARY, STOPPED
from csrec._types import Array
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._base.block import Block, Iterate
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.tracking import Best, Stalls
from csrec.solvers._convex.penalty import Penalty

# The default relative duality gap, in (single, double) precision.
GAP_RTOL = (1e-4, 1e-6)
_MAX_ITER = 20_000
# A verdict is a stall unless the merit falls by this fraction.
STALL_GAIN = 0.01


class ConvexState(Block):
    """The `best` iterate is chosen by a merit that each solver defines."""

    x: PerSignal[Array]
    best: PerSignal[Best[Array]]
    stalls: PerSignal[Stalls]

    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, signals: Signals
    ) -> None:
        super().__init__(problem, options, signals, _MAX_ITER)
        self.penalty, self.rtol = penalty, options.rtol_or(problem.by_precision(*GAP_RTOL))
        self.eps = float(np.finfo(self.y.dtype).eps)
        self.x = (
            np.zeros((len(self), problem.n), self.y.dtype)
            if signals.start is None
            else signals.start
        )
        unknown = np.full(len(self), np.inf)
        self.best, self.stalls = Best(self.x, unknown), Stalls(unknown, STALL_GAIN)

    def apply(self, x: Array) -> Array:
        return self.system.forward(x, np.empty((len(x), self.y.shape[1]), x.dtype))

    def adjoint(self, r: Array) -> Array:
        return self.system.backward(r, np.empty((len(r), self.system.shape[1]), r.dtype))

    def residual_of(self, x: Array) -> Array:
        return self.system.residual(self.y, x.astype(self.y.dtype, copy=False)).rows

    def solve_on(self, index: Array, rhs: Array, energy: Array) -> Array:
        """z with A_S^H A_S z = rhs; the shortest one, if S has more atoms than A has rows."""
        method = "auto" if index.shape[1] <= self.system.shape[0] else "cg"
        equations = Equations(rhs, energy, gradient_floor(rhs))
        return LeastSquares(self.system, method, fold=False).solve(index, equations)

    def judge(self, gap: Array, merit: Array, idle: Array, x: Array | None = None) -> None:
        """Keep x if its `merit` is the lowest yet. Halt on a small relative `gap`, or if idle."""
        optimal = gap <= self.rtol
        self.stalls.note(merit)
        self.best.keep((merit < self.best.merit) | optimal, self.x if x is None else x, merit)
        self.code[idle & (self.code == RUNNING)] = STATIONARY
        self.code[optimal] = OPTIMAL

    @abc.abstractmethod
    def look_again(self) -> None:
        """Judge the current iterate."""

    def iterate(self) -> Iterate:
        return self.with_residual(self.x)

    def answer(self) -> Iterate:
        if (self.code == STOPPED).any():  # perhaps between two verdicts
            code = self.code.copy()
            with np.errstate(all="ignore"):
                self.look_again()
            self.code = code
        return self.with_residual(self.best.x)
