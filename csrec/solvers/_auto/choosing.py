"""Which candidate `recover` runs on each signal that a quick greedy fit did not settle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._types import Array
from csrec.solvers._auto import validation
from csrec.solvers._auto.candidates import Answers, Candidate, Task

# An exact fit is trusted up to this share of the m atoms that would fit anything.
TRUSTED = 0.7
# A greedy finish from VAMP's last estimate may use this share.
_RESCUE = 0.4


class Chosen(NamedTuple):
    """For each signal: x as a row, and how it was found."""

    x: Array
    n_iter: Array
    method: Array
    # The held-out error, or NaN for a trusted fit.
    error: Array
    # Whether no sparse x predicts the held-out measurements.
    unsupported: Array


def choose(task: Task, atoms: Array, tick: Callable[[], object]) -> Chosen:
    """`atoms` is a rough count of the atoms that stand out in each signal."""
    problem = task.problem
    count, m = problem.count, problem.system.shape[0]
    x, n_iter = np.zeros((count, problem.n), problem.dtype), np.zeros(count, np.intp)
    method, error, left = np.full(count, "", object), np.full(count, np.nan), np.arange(count)

    def accept(some: Array, answers: Answers, name: str, keep: Array | slice = slice(None)) -> None:
        x[some], n_iter[some], method[some] = answers.x[keep], answers.n_iter[keep], name

    # Near its limit, exact recovery needs every measurement, so it is tried before any is held out.
    if problem.m <= validation.MANY and not task.noise:
        priors = ("positive", "sparse") if problem.nonneg else ("sparse", "two levels", "undamped")
        attempts = [Candidate("vamp", prior) for prior in priors]
        attempts.insert(1, Candidate("subspace_pursuit", task.k or max(1, int(_RESCUE * m))))
        start = None
        for candidate in attempts:
            if left.size:
                answers = task.signals(left).run(candidate, start)
                trusted = answers.fit & (np.count_nonzero(answers.x, axis=1) <= TRUSTED * m)
                accept(left[trusted], answers, candidate.method, trusted)
                left, start = left[~trusted], answers.x[~trusted]
                tick()
    unsupported = np.isin(np.arange(count), left)
    if left.size:
        if problem.m > 1:
            winners, error[left], unsupported[left] = validation.compare(
                task.signals(left), atoms[left], tick
            )
        else:
            winners, error[left] = [Candidate("subspace_pursuit", 1)] * len(left), 1
        for winner in dict.fromkeys(winners):
            some = left[[each == winner for each in winners]]
            accept(some, task.signals(some).run(winner, final=True), winner.method)
            tick()
    return Chosen(x, n_iter, method, error, unsupported)
