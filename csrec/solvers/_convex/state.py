"""What convex methods share: the best iterate so far, when to halt, and the last resort."""

import abc
import copy
from typing import Any, NamedTuple

import numpy as np

from csrec._results.recovery import OPTIMAL, RUNNING, STATIONARY, STOPPED
from csrec._runtime import costs
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array
from csrec.solvers._base.block import Certificate
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.screening import Screening
from csrec.solvers._base.system import Residual, System
from csrec.solvers._base.tracking import Best, Stalls
from csrec.solvers._convex import interior
from csrec.solvers._convex.certificate import Certifier, Gap, Goal
from csrec.solvers._convex.choice import INTERIOR_POINT

# A verdict is a stall unless the merit falls by this fraction.
STALL_GAIN = 0.01
# A method aims at this share of the tolerance, since the gap is measured once more at the end.
_AIM = 0.9
# A gap within this many units of rounding is as small as any method could make it.
_GAP_AT_ROUNDING = 300
# The interior-point method seldom proves a smaller gap than this.
_LEAST_INTERIOR_GAP = 1e-10
# Python's share of one step, as a price.
_STEP_OVERHEAD = 2 * costs.GREEDY_STEP


class _Standing(NamedTuple):
    """How good an answer that is not proved optimal is. An infeasible one has an infinite gap."""

    objective: float
    gap: float
    converged: bool

    @classmethod
    def of(cls, measured: Gap, converged: bool) -> "_Standing":
        return cls(float(measured.objective[0]), float(np.fmin(measured.gap[0], np.inf)), converged)

    def beats(self, other: "_Standing", rtol: float) -> bool:
        """The objective decides. A wide gap may only mean that the dual direction is poor."""
        if np.inf in (self.gap, other.gap):
            return (self.gap, other.converged) < (other.gap, self.converged)
        if abs(self.objective - other.objective) <= rtol * other.objective:
            return self.gap < other.gap / 2
        return self.objective < other.objective


class ConvexState(Certifier):
    """A method gives `advance`, which calls `judge` every so often, and `look_again`.

    The `best` iterate is chosen by a merit that each method defines. A signal that stalls, or has
    cost as much as the interior-point method would, is handed to that method, if A is small enough.
    """

    best: PerSignal[Best[Any]]
    # The dual direction that was found with the best x.
    dual: PerSignal[Array]
    stalls: PerSignal[Stalls]
    # Whether the interior-point method has had its turn.
    escalated: PerSignal[Array]
    # The price of the steps so far, for each signal.
    spent = 0.0

    def __init__(
        self,
        problem: Problem,
        options: Options,
        goal: Goal,
        signals: Signals,
        algorithm: str,
        x: Sparse | Array,
    ) -> None:
        super().__init__(problem, options, goal, signals)
        unknown = np.full(len(self), np.inf)
        self.best, self.stalls = Best[Any](x, unknown), Stalls(unknown, STALL_GAIN)
        self.aim, self.dual, self.escalated = _AIM * self.rtol, self.y, np.zeros(len(self), bool)
        self.algorithm = np.full(len(self), algorithm, object)
        self._budget = interior.price(problem, goal.kind) / (len(self) if self.joint else 1)

    def residual_of(self, x: Array) -> Array:
        return self.system.residual(self.y, x.astype(self.y.dtype, copy=False)).rows

    def dense(self, x: Sparse | Array) -> Array:
        """In the precision of the data."""
        if isinstance(x, Sparse):
            x = x.to_dense(np.empty((len(x.value), self.problem.n), x.value.dtype))
        return x.astype(self.y.dtype, order="C", copy=False)

    def judge(self, gap: Array, merit: Array, idle: Array, dual: Array, x: Sparse | Array) -> None:
        """Keep x if its `merit` is the lowest yet. Halt on a small relative `gap`, or if idle."""
        optimal = gap <= self.aim
        self.stalls.note(merit)
        self._keep((merit < self.best.merit) | optimal, x, dual, merit)
        self.code[idle & (self.code == RUNNING)] = STATIONARY
        self.code[optimal] = OPTIMAL

    def _keep(self, rows: Array, x: Sparse | Array, dual: Array, merit: Array) -> None:
        self.best.keep(rows, x, merit)
        self.dual = dual if rows.all() else np.where(rows[:, None], dual, self.dual)

    @abc.abstractmethod
    def advance(self) -> None:
        """Take a step of the method."""

    def look_again(self) -> None:
        """Judge the current iterate, for a method that does not do so at every step."""

    def step_price(self) -> float:
        """Of the last step on one signal, without Python's share."""
        return 2 * self.system.engine.cost

    def step(self) -> None:
        self.advance()
        self.spent += self.step_price() + _STEP_OVERHEAD / len(self)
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

    def _measured(self, x: Sparse | Array, dual: Array) -> Gap:
        x = self.dense(x)
        return self.measure(x, self.system.residual(self.y, x), self.dense(dual))

    def _escalate(self, rows: Array) -> None:
        """Solve one signal, or all joint ones, by the interior-point method."""
        part = self[rows]
        known = _Standing.of(part._measured(part.best.x, part.dual), converged=False)
        if known.gap <= max(_GAP_AT_ROUNDING * self.eps, _LEAST_INTERIOR_GAP):
            return
        factorised = self.system.shared(
            ("interior", self.penalty.weights.tobytes()),
            lambda: interior.Factorised(self.problem, self.penalty),
        )
        chosen = None
        for found in factorised.candidates(self.kind, float(part.level[0]), part.y, self.rtol):
            found = part.improved(found)
            standing = _Standing.of(part._measured(found.x, found.dual), found.converged)
            if standing.gap <= self.aim or standing.beats(known, self.rtol):
                chosen, known = found, standing
            if standing.gap <= self.aim:
                break
        if chosen is not None:
            x = np.zeros((len(self), self.problem.n), self.y.dtype)
            dual, is_sparse = self.dual.astype(self.y.dtype), isinstance(self.best.x, Sparse)
            x[rows], dual[rows] = chosen.x, chosen.dual
            self._keep(rows, Sparse.from_dense(x) if is_sparse else x, dual, np.zeros(len(self)))
            self.code[rows] = OPTIMAL if known.gap <= self.aim else STATIONARY
            self.credit(rows, INTERIOR_POINT)

    def improved(self, found: interior.Candidate) -> interior.Candidate:
        """A method may know a better dual direction for that x."""
        return found

    def credit(self, rows: Array, algorithm: str) -> None:
        """Name the method that gave these signals their answers."""
        assert self.algorithm is not None
        self.algorithm[rows] = algorithm

    def certify(self, system: System, x: Sparse | Array, residual: Residual) -> Certificate:
        auditor = self
        if system is not self.system:
            auditor = copy.copy(self)
            auditor.system, auditor.screening = system, Screening(system)
        with np.errstate(all="ignore"):
            return self.for_caller(auditor.measure(self.dense(x), residual, self.dense(self.dual)))


class DenseState(ConvexState):
    """For a first-order method, whose iterate `x` is dense and is not judged at every step."""

    x: PerSignal[Array]

    def __init__(
        self, problem: Problem, options: Options, goal: Goal, signals: Signals, algorithm: str
    ) -> None:
        start, shape = signals.start, (len(signals.y), problem.n)
        self.x = np.zeros(shape, signals.y.dtype) if start is None else start
        super().__init__(problem, options, goal, signals, algorithm, self.x)

    def iterate(self) -> Array:
        done = (self.code == OPTIMAL) | (self.code == STATIONARY)
        return self.dense(np.where(done[:, None], self.best.x, self.x))

    def answer(self) -> Array:
        if (self.code == STOPPED).any():  # perhaps between two verdicts
            code = self.code.copy()
            with np.errstate(all="ignore"):
                self.look_again()
            self.code = code
        return self.dense(self.best.x)
