"""What convex solvers share: a dense iterate, the best one so far, and when to halt."""

import abc
import copy
from typing import NamedTuple

import numpy as np

from csrec._results.recovery import OPTIMAL, RUNNING, STATIONARY, STOPPED
from csrec._runtime import costs
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._base.block import Block, Certificate
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.screening import Screening
from csrec.solvers._base.system import Residual, System
from csrec.solvers._base.tracking import Best, Stalls
from csrec.solvers._convex import interior
from csrec.solvers._convex.penalty import Penalty

# The default relative duality gap, in (single, double) precision.
GAP_RTOL = (1e-4, 1e-6)
_MAX_ITER = 20_000
# A verdict is a stall unless the merit falls by this fraction.
STALL_GAIN = 0.01
# A solver aims at this share of the tolerance, since the gap is measured once more at the end.
_AIM = 0.9
# A gap within this many units of rounding is as small as any method could make it.
_AT_ROUNDING = 300
# Python's share of a step is that of this many greedy steps.
_PYTHON_STEPS = 2


def default_gap(problem: Problem) -> float:
    return max(problem.by_precision(*GAP_RTOL), problem.fit_rtol)


class Measure(NamedTuple):
    """The objective in the caller's units, and the relative gap: infinite if x is not feasible."""

    objective: Array
    gap: Array


class Program(NamedTuple):
    kind: interior.Kind
    # lam or sigma for each signal, in the solver's units.
    levels: Array
    unpenalised: bool = False


class ConvexState(Block):
    """A method gives `advance`, and a problem gives `measure` and `program`.

    The `best` iterate is chosen by a merit that each solver defines. A signal that stalls, or has
    cost as much as the interior-point method would, is handed to that method, if A is small enough.
    """

    x: PerSignal[Array]
    best: PerSignal[Best[Array]]
    # The dual direction that was found with the best x.
    dual: PerSignal[Array]
    stalls: PerSignal[Stalls]
    # Whether the interior-point method has had its turn.
    escalated: PerSignal[Array]
    # The price of the steps so far, for each signal.
    spent = 0.0

    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, signals: Signals
    ) -> None:
        super().__init__(problem, options, signals, _MAX_ITER)
        self.penalty, self.rtol = penalty, options.rtol_or(default_gap(problem))
        self.x = (
            np.zeros((len(self), problem.n), self.y.dtype)
            if signals.start is None
            else signals.start
        )
        unknown = np.full(len(self), np.inf)
        self.best, self.stalls = Best(self.x, unknown), Stalls(unknown, STALL_GAIN)
        self.aim, self.dual, self.escalated = _AIM * self.rtol, self.y, np.zeros(len(self), bool)

    def apply(self, x: Array) -> Array:
        return self.system.forward(x, np.empty((len(x), self.y.shape[1]), x.dtype))

    def adjoint(self, r: Array) -> Array:
        return self.system.backward(r, np.empty((len(r), self.system.shape[1]), r.dtype))

    def correlate(self, r: Array, x: Array, screened: bool = True) -> Array:
        """A^H r. If `screened`, it is exact only where a duality gap at x depends on it."""
        penalty, found = self.penalty, None
        plain = screened and not penalty.free.size and self.problem.grouping is None
        if plain and self.system.screen(len(self)) is not None:
            held = Sparse.from_dense(x).index
            found = self.screening.proxy(r, 1, held, penalty.positive, penalty.inverse)
        return self.adjoint(r) if found is None else found

    def residual_of(self, x: Array) -> Array:
        return self.system.residual(self.y, x.astype(self.y.dtype, copy=False)).rows

    def solve_on(self, index: Array, rhs: Array, energy: Array) -> Array:
        """z with A_S^H A_S z = rhs; the shortest one, if S has more atoms than A has rows."""
        method = "auto" if index.shape[1] <= self.system.shape[0] else "cg"
        equations = Equations(rhs, energy, gradient_floor(rhs))
        return LeastSquares(self.system, method, fold=False).solve(index, equations)

    def judge(
        self, gap: Array, merit: Array, idle: Array, dual: Array, x: Array | None = None
    ) -> None:
        """Keep x if its `merit` is the lowest yet. Halt on a small relative `gap`, or if idle."""
        optimal = gap <= self.aim
        self.stalls.note(merit)
        self._keep((merit < self.best.merit) | optimal, self.x if x is None else x, dual, merit)
        self.code[idle & (self.code == RUNNING)] = STATIONARY
        self.code[optimal] = OPTIMAL

    def _keep(self, rows: Array, x: Array, dual: Array, merit: Array) -> None:
        self.best.keep(rows, x, merit)
        self.dual = dual if rows.all() else np.where(rows[:, None], dual, self.dual)

    @abc.abstractmethod
    def advance(self) -> None:
        """Take a step of the method, and `judge` every so often."""

    @abc.abstractmethod
    def look_again(self) -> None:
        """Judge the current iterate."""

    @abc.abstractmethod
    def measure(self, x: Array, residual: Residual, dual: Array) -> Measure:
        """What the dual direction proves about x. It relies on nothing that the method knows."""

    @abc.abstractmethod
    def program(self) -> Program:
        """The problem, for the interior-point method."""

    def step_price(self) -> float:
        """Of one step on one signal, without Python's share."""
        return 2 * self.system.engine.cost

    def step(self) -> None:
        self.advance()
        if self.n_iter[0] == 1:
            price = interior.price(self.problem, self.program().kind)
            self._budget = price / (len(self) if self.joint else 1)
        self.spent += self.step_price() + _PYTHON_STEPS * costs.GREEDY_STEP / len(self)
        due = self.code == STATIONARY
        if self.spent >= self._budget:
            due |= self.code == RUNNING
        if self._budget < np.inf and np.count_nonzero(due := due & ~self.escalated):
            self.escalated = self.escalated | due
            each = [due] if self.joint else np.flatnonzero(due)[:, None] == np.arange(len(due))
            # It takes turns between NumPy's BLAS and SciPy's, whose idle threads would compete.
            with limit_blas(1):
                for rows in each:
                    self._escalate(rows)

    def _measured(self, x: Array, dual: Array) -> Measure:
        x, dual = (each.astype(self.y.dtype, order="C", copy=False) for each in (x, dual))
        return self.measure(x, self.system.residual(self.y, x), dual)

    def _escalate(self, rows: Array) -> None:
        """Solve one signal, or all joint ones, by the interior-point method."""
        part = self[rows]
        known = float(part._measured(part.best.x, part.dual).gap[0])
        if known <= _AT_ROUNDING * self.eps:
            return
        kind, levels, unpenalised = part.program()
        factorised = self.system.shared(
            ("interior", unpenalised, self.penalty.weights.tobytes()),
            lambda: interior.Factorised(self.problem, self.penalty, unpenalised),
        )
        chosen, least = None, np.inf
        for found in factorised.candidates(kind, float(levels[0]), part.y, self.rtol):
            found = part.improved(found)
            gap = float(np.fmin(part._measured(found.x, found.dual).gap[0], np.inf))
            if chosen is None or gap < least / 2 or (least == np.inf and not chosen.converged):
                chosen, least = found, gap
            if gap <= self.aim:
                chosen, least = found, gap
                break
        assert chosen is not None
        if least <= self.aim or (least <= known and (chosen.converged or least < known == np.inf)):
            x, dual = np.zeros_like(self.y, shape=self.x.shape), self.dual.astype(self.y.dtype)
            x[rows], dual[rows] = chosen.x, chosen.dual
            self._keep(rows, x, dual, np.zeros(len(self)))
            self.code[rows] = OPTIMAL if least <= self.aim else STATIONARY

    def improved(self, found: interior.Candidate) -> interior.Candidate:
        """A problem may know a better dual direction for that x."""
        return found

    def iterate(self) -> Array:
        done = (self.code == OPTIMAL) | (self.code == STATIONARY)
        return np.where(done[:, None], self.best.x, self.x).astype(self.y.dtype, copy=False)

    def answer(self) -> Array:
        if (self.code == STOPPED).any():  # perhaps between two verdicts
            code = self.code.copy()
            with np.errstate(all="ignore"):
                self.look_again()
            self.code = code
        return self.best.x.astype(self.y.dtype, copy=False)

    def certify(self, system: System, x: Sparse | Array, residual: Residual) -> Certificate:
        if isinstance(x, Sparse):
            x = x.to_dense(np.empty((len(self), self.problem.n), self.y.dtype))
        auditor = self
        if system is not self.system:
            auditor = copy.copy(self)
            auditor.system, auditor.screening = system, Screening(system)
        with np.errstate(all="ignore"):
            measure = auditor.measure(x, residual, self.dual.astype(self.y.dtype, copy=False))
        return Certificate(measure.objective, np.fmin(measure.gap, np.inf), self.rtol)
