"""The solvers that `recover` chooses among, each with at most one setting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csrec._result import FIT, Recovery
from csrec._types import Array
from csrec.operators._algebra.operator import Operator
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex.lasso import solve_lasso
from csrec.solvers._convex.penalty import penalty_for
from csrec.solvers._greedy.two_stage import in_two_stages
from csrec.solvers._vamp import priors
from csrec.solvers._vamp.solver import pass_messages

# Candidates are run no further than the differences between them need.
_LASSO_GAP, _LASSO_STEPS, _GREEDY_STEPS, _VAMP_STEPS = 1e-2, 100, 5, 400
# Beyond this many entries, an iteration is dear.
_LONG, _LONG_STEPS = 1 << 15, 30
PRIORS = {
    "sparse": priors.GENERAL,
    "two levels": priors.TWO_LEVELS,
    "undamped": replace(priors.TWO_LEVELS, fresh=1.0),
    "compressible": priors.COMPRESSIBLE,
    "positive": priors.POSITIVE,
}


class Candidate(NamedTuple):
    """`setting` is lam over its maximum, k, or the name of a prior."""

    method: str
    setting: float | int | str
    # For the lasso: whether each atom is weighted by its column's norm.
    normalised: bool = False


class Answers(NamedTuple):
    """Dense rows of x; whether each fits exactly; its iterations."""

    x: Array
    fit: Array
    n_iter: Array

    @classmethod
    def of(cls, result: Recovery) -> "Answers":
        return cls(result._entries.dense(), result._summary.code == FIT, result._summary.n_iter)


@dataclass(frozen=True)
class Task:
    """A problem, with what the caller said about it: k, and the norm of each signal's noise."""

    problem: Problem
    k: int | None
    noise: float | None

    def measure(self, x: Array) -> Array:
        """A @ x for rows of x."""
        return np.asarray((Operator(self.problem.engine) @ x.T).T)

    @cached_property
    def _correlation(self) -> Array:
        return np.asarray(np.abs(Operator(self.problem.engine).rmatmat(self.problem.y.T)).T)

    def signals(self, some: Array) -> "Task":
        return replace(self, problem=self.problem.with_signals(self.problem.y[some]))

    def rows(self, some: Array) -> "Task":
        """The same task on some of the measurements."""
        noise = self.noise and self.noise * math.sqrt(len(some) / self.problem.m)
        return Task(self.problem.of_rows(some), self.k, noise)

    def _steps(self, usual: int) -> int:
        return usual if self.problem.n <= _LONG else _LONG_STEPS

    def run(self, candidate: Candidate, start: Array | None = None, final: bool = False) -> Answers:
        if candidate.method == "subspace_pursuit":
            return self._greedy(int(candidate.setting), start, _GREEDY_STEPS * (4 if final else 1))
        if candidate.method == "lasso":
            answers = self._lasso(float(candidate.setting), candidate.normalised, start, final)
        else:
            answers = self._vamp(PRIORS[str(candidate.setting)])
        if self.k is not None and np.count_nonzero(answers.x, axis=1).max() > self.k:
            return self._greedy(self.k, answers.x, 1)
        return answers

    def _greedy(self, k: int, start: Array | None, steps: int) -> Answers:
        problem = self.problem.with_signals(self.problem.y, start)
        k = min(k, problem.m, problem.n)
        return Answers.of(in_two_stages(problem, Options(max_iter=steps), k, replace=k))

    def _lasso(self, share: float, normalised: bool, start: Array | None, final: bool) -> Answers:
        norms, y = self.problem.engine.column_norms() if normalised else None, self.problem.y
        weights = np.broadcast_to(1.0 if norms is None else norms, self.problem.n)
        weights = np.where(weights > 0, weights, weights.max() or 1)
        # Dividing each signal by its largest lam lets the whole batch share one.
        largest = (self._correlation / weights).max(axis=1, keepdims=True)
        largest = np.where(largest > 0, largest, 1).astype(y.real.dtype)
        start = None if start is None else start / largest
        problem = self.problem.for_convex().with_signals(y / largest, start)
        options = Options(
            rtol=_LASSO_GAP / (3 if final else 1),
            max_iter=self._steps(_LASSO_STEPS) * (4 if final else 1),
        )
        answers = Answers.of(solve_lasso(problem, options, penalty_for(problem, weights), share))
        return answers._replace(x=answers.x * largest)

    def _vamp(self, prior: priors.Prior) -> Answers:
        options = Options(max_iter=self._steps(_VAMP_STEPS))
        answers = Answers.of(pass_messages(self.problem.for_convex(), options, prior, self.noise))
        return answers._replace(x=np.maximum(answers.x, 0)) if self.problem.nonneg else answers
