"""The solvers that `recover` chooses among, each with at most one setting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csrec._result import FIT, Recovery
from csrec._types import Array
from csrec.operators._algebra import Rows
from csrec.operators._engine import Engine
from csrec.operators._matrix import MatrixEngine
from csrec.operators._operator import Operator
from csrec.solvers import _vamp
from csrec.solvers._lasso import lasso
from csrec.solvers._problem import Problem
from csrec.solvers._two_stage import subspace_pursuit

# Candidates are run no further than the differences between them need.
_LASSO_GAP, _LASSO_STEPS, _GREEDY_STEPS, _VAMP_STEPS = 1e-2, 100, 5, 400
# Beyond this many entries, an iteration is dear.
_LONG, _LONG_STEPS = 1 << 15, 30
PRIORS = {
    "sparse": _vamp.GENERAL,
    "two levels": _vamp.TWO_LEVELS,
    "undamped": replace(_vamp.TWO_LEVELS, fresh=1.0),
    "compressible": _vamp.COMPRESSIBLE,
    "positive": _vamp.POSITIVE,
}


class Candidate(NamedTuple):
    """`setting` is lam over its maximum, k, or the name of a prior."""

    method: str
    setting: float | int | str
    # For the lasso: whether each atom is weighted by its column's norm.
    normalised: bool = False


class Answers(NamedTuple):
    """Dense columns of x; whether each fits exactly; its iterations."""

    x: Array
    fit: Array
    n_iter: Array

    @classmethod
    def of(cls, result: Recovery) -> "Answers":
        return cls(result.x.reshape(result._n, -1), result._code == FIT, result._n_iter)


@dataclass(frozen=True)
class Known:
    """What the caller said."""

    k: int | None
    # The norm of each signal's noise.
    noise: float | None
    nonneg: bool
    workers: int
    # False for a lone signal, whose transforms may then use the workers.
    batch: bool


@dataclass(frozen=True)
class Task:
    """Some signals, as columns."""

    engine: Engine
    y: Array
    known: Known

    @property
    def A(self) -> Operator:
        return Operator(self.engine)

    @cached_property
    def _correlation(self) -> Array:
        return np.asarray(np.abs(self.A.H @ self.y))

    def signals(self, some: Array) -> "Task":
        return replace(self, y=self.y[:, some])

    def rows(self, some: Array) -> "Task":
        """The same task on some of the measurements."""
        engine = self.engine
        part = (
            MatrixEngine(engine.matrix[some])
            if isinstance(engine, MatrixEngine)
            else Rows(engine, some)
        )
        noise = self.known.noise and self.known.noise * math.sqrt(len(some) / len(self.y))
        return Task(part, self.y[some], replace(self.known, noise=noise))

    def _steps(self, usual: int) -> int:
        return usual if self.engine.shape[1] <= _LONG else _LONG_STEPS

    def _given(self, columns: Array) -> Array:
        return columns if self.known.batch else columns[:, 0]

    def run(self, candidate: Candidate, start: Array | None = None, final: bool = False) -> Answers:
        if candidate.method == "subspace_pursuit":
            return self._greedy(int(candidate.setting), start, final)
        if candidate.method == "lasso":
            answers = self._lasso(float(candidate.setting), candidate.normalised, start, final)
        else:
            answers = self._vamp(PRIORS[str(candidate.setting)])
        crowded = (
            self.known.k is not None and np.count_nonzero(answers.x, axis=0).max() > self.known.k
        )
        return self._greedy(self.known.k or 1, answers.x, final, 1) if crowded else answers

    def _greedy(
        self, k: int, start: Array | None, final: bool, steps: int = _GREEDY_STEPS
    ) -> Answers:
        result = subspace_pursuit(
            self.A,
            self._given(self.y),
            min(k, *self.engine.shape),
            max_iter=4 * steps if final and steps > 1 else steps,
            x0=None if start is None else self._given(start),
            nonneg=self.known.nonneg,
            workers=self.known.workers,
        )
        return Answers.of(result)

    def _lasso(self, share: float, normalised: bool, start: Array | None, final: bool) -> Answers:
        norms = self.engine.column_norms() if normalised else None
        weights = np.broadcast_to(1.0 if norms is None else norms, self.engine.shape[1])
        weights = np.where(weights > 0, weights, weights.max() or 1)
        # Dividing each signal by its largest lam lets the whole batch share one.
        largest = (self._correlation / weights[:, None]).max(axis=0)
        largest = np.where(largest > 0, largest, 1).astype(self.y.real.dtype)
        result = lasso(
            self.A,
            self._given(self.y / largest),
            share,
            weights=weights,
            rtol=_LASSO_GAP / (3 if final else 1),
            max_iter=self._steps(_LASSO_STEPS) * (4 if final else 1),
            x0=None if start is None else self._given(start / largest),
            nonneg=self.known.nonneg,
            workers=self.known.workers,
        )
        answers = Answers.of(result)
        return answers._replace(x=answers.x * largest)

    def _vamp(self, prior: _vamp.Prior) -> Answers:
        y = self._given(self.y)
        problem = Problem(
            self.A, y, nonneg=self.known.nonneg, workers=self.known.workers, convex=True
        )
        steps = self._steps(_VAMP_STEPS)
        answers = Answers.of(_vamp.pass_messages(problem, prior, self.known.noise, max_iter=steps))
        return answers._replace(x=np.maximum(answers.x, 0)) if self.known.nonneg else answers
