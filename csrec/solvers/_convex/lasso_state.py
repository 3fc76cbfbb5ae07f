"""A descent on the lasso's objective, at a lam that its goal may keep changing."""

import abc
from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array, DType
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal, Rowwise
from csrec.solvers._base.system import Residual
from csrec.solvers._base.tracking import Stalls
from csrec.solvers._convex.duality import Direction, direction_near, lasso_gap
from csrec.solvers._convex.penalty import Penalty
from csrec.solvers._convex.state import STALL_GAIN, ConvexState, Measure, Program


class Review(NamedTuple):
    """How well the lasso is solved at the current lam."""

    direction: Direction
    gap: Array
    objective: Array
    # Whether rounding has ended the progress.
    idle: Array


class Goal(Rowwise, abc.ABC):
    """What the descent is for: the lasso itself, or the lam at which the residual is sigma."""

    # Whether lam is zero, which leaves every atom free.
    unpenalised = False

    @abc.abstractmethod
    def first_lam(self, s: "LassoState") -> Array:
        """This may also move the starting point, or finish some signals."""

    @abc.abstractmethod
    def judge(self, s: "LassoState", review: Review) -> None:
        """Pass a verdict on the iterate through `s.judge`, and perhaps set `s.lam`."""

    @abc.abstractmethod
    def measure(self, s: "LassoState", x: Array, residual: Residual, theta: Array) -> Measure:
        """See `ConvexState.measure`."""

    @abc.abstractmethod
    def program(self, s: "LassoState") -> Program:
        """See `ConvexState.program`."""


class LassoState(ConvexState):
    """A method gives `advance`, and calls `review` every so often."""

    goal: PerSignal[Goal]
    lam: PerSignal[Array]
    residual: PerSignal[Array]
    # A^H residual, for a method that keeps it up to date.
    correlation: PerSignal[Array]
    # The reviews at this lam since the gap fell, and since the objective did.
    gap_stalls: PerSignal[Stalls]
    objective_stalls: PerSignal[Stalls]

    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, goal: Goal, signals: Signals
    ) -> None:
        super().__init__(problem, options, penalty, signals)
        self.residual = self.y if signals.start is None else self.residual_of(self.x)
        self.goal = goal
        self.correlation = self.correlate_residual()
        self.watch_in(self.y.dtype)
        self.lam = goal.first_lam(self)
        self.review(self.residual, self.correlation)

    def watch_in(self, dtype: DType) -> None:
        """Start to count stalls afresh, for iterates in that precision."""
        unknown, rounding = np.full(len(self), np.inf), 10 * float(np.finfo(dtype).eps)
        self.gap_stalls = Stalls(unknown, STALL_GAIN, cumulative=True)
        self.objective_stalls = Stalls(unknown, rounding, cumulative=True)

    @property
    def free(self) -> Array:
        """The atoms that cost nothing."""
        return np.arange(self.problem.n) if self.goal.unpenalised else self.penalty.free

    @property
    def idle_reviews(self) -> Array:
        return np.minimum(self.gap_stalls.count, self.objective_stalls.count)

    def correlate_residual(self) -> Array:
        return self.correlate(self.residual, self.x, screened=not self.goal.unpenalised)

    def measure(self, x: Array, residual: Residual, dual: Array) -> Measure:
        return self.goal.measure(self, x, residual, dual)

    def program(self) -> Program:
        return self.goal.program(self)

    def review(self, r: Array, correlation: Array, patience: Array | float = np.inf) -> None:
        """Let the goal judge x, by a dual point near r. Rounding has taken over after `patience`
        reviews without progress."""
        lam, unpenalised = self.lam, self.goal.unpenalised
        direction = direction_near(self, r, correlation, self.x, self.free)
        gap, objective = lasso_gap(
            self, self.x, self.residual, 0 if unpenalised else lam, direction
        )
        self.gap_stalls.note(gap)
        self.objective_stalls.note(objective)
        self.goal.judge(self, Review(direction, gap, objective, self.idle_reviews >= patience))
        if self.lam is not lam:
            self.gap_stalls.restart(self.lam != lam)
            self.objective_stalls.restart(self.lam != lam)

    def look_again(self) -> None:
        self.review(self.residual, self.adjoint(self.residual))
