"""Running a greedy algorithm: its step, then the halting rules."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from csrec._core.linalg.row_norms import norms
from csrec._results.recovery import Recovery
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._greedy.finishing import finish
from csrec.solvers._greedy.fitting import refit
from csrec.solvers._greedy.rules import Rules, most_atoms
from csrec.solvers._greedy.selection import gradient, prune, threshold
from csrec.solvers._greedy.state import GreedyState

# An algorithm is the function that moves a pursuit to its next iterate.
Advance: TypeAlias = Callable[["Pursuit"], None]

# A leap is a long gradient step out of a fixed point that does not fit y. Each is this many times
# as long as the last. Factors of 2 and 3 recover fewer signals.
_LEAP_GROWTH = 1.5


class Pursuit(GreedyState):
    # The sizes of a gradient step and of a leap.
    pace: PerSignal[Array]
    reach: PerSignal[Array]
    # Whether the last step ended at a fixed point, so that the next one is a leap.
    stuck: PerSignal[Array]

    def __init__(
        self, problem: Problem, options: Options, rules: Rules, advance: Advance, signals: Signals
    ) -> None:
        super().__init__(problem, options, rules, signals)
        self.advance = advance
        self.pace = self.reach = np.ones(len(self))
        self.stuck = np.zeros(len(self), bool)
        if signals.start is not None:
            self.move_to(prune(self, Sparse.from_dense(signals.start)))
            self.best.offer(self.x, self.norm)
            self.stalls.record = self.best.merit
        self.note_fits()

    def step(self) -> None:
        halting, before, stuck = self.rules.halting, self.residual, np.count_nonzero(self.stuck)
        leap = _leap(self[self.stuck]) if stuck else None
        if stuck < len(self):
            self.advance(self)
        if leap is not None:
            self.move_to(self.x.replaced(self.stuck, leap))
        self.best.offer(self.x, self.norm)
        self.stuck = self.stalls.note(self.norm)
        if np.count_nonzero(self.stuck):
            self.stuck &= self.pooled(norms(self.residual - before)) <= halting.settled * self.norm
            self.halt((self.stalls.count >= halting.patience) | (self.stuck & (halting.leap == 0)))
            self.reach = np.where(self.stuck, _LEAP_GROWTH * self.reach, self.reach)
        self.note_fits()

    def doubtful(self) -> Array | bool:
        """The signals whose values may not be the exact fit on their support."""
        return True

    def least_pivot(self) -> Array | float:
        """A bound on the squared sine between an atom and the others, in the fits so far."""
        return self.lstsq.least_pivot if self.factor is None else self.factor.least_pivot()

    def answer(self) -> Sparse:
        finish(self, self.doubtful(), self.least_pivot())
        return self.best.x


def _leap(s: Pursuit) -> Sparse:
    """Leave a fixed point that does not fit y, by a long gradient step and a fit."""
    return refit(s, threshold(s, gradient(s, s.rules.halting.leap), s.reach))


def pursue(
    problem: Problem,
    options: Options,
    rules: Rules,
    advance: Advance,
    form: type[Pursuit] = Pursuit,
) -> Recovery:
    """Run a greedy algorithm on every signal of the problem."""
    start = functools.partial(form, problem, options, rules, advance)
    state = most_atoms(problem, rules.k) ** 2 if rules.factored else 0
    return drive(problem, options, start, passes=rules.k, state=state)
