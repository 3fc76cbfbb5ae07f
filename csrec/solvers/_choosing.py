"""Which candidate `recover` runs on each signal that a quick greedy fit did not settle."""

from collections.abc import Callable

import numpy as np

from csrec._types import Array
from csrec.solvers import _validation
from csrec.solvers._candidates import Answers, Candidate, Task
from csrec.solvers._problem import Problem

# An exact fit is trusted up to this share of the m atoms that would fit anything.
TRUSTED = 0.7
# A greedy finish from VAMP's last estimate may use this share.
_RESCUE = 0.4


def choose(
    task: Task, atoms: Array, problem: Problem, tick: Callable[[], object]
) -> tuple[Array, Array, Array, Array, int]:
    """(x, iterations, method, held-out error or NaN for a trusted fit) for each signal, and the
    number with no sparse answer."""
    count, m = task.y.shape[1], problem.system.shape[0]
    x, n_iter = np.zeros((problem.n, count), problem.dtype), np.zeros(count, np.intp)
    method, error, left = np.full(count, "", object), np.full(count, np.nan), np.arange(count)

    def accept(some: Array, answers: Answers, name: str, keep: Array | slice = slice(None)) -> None:
        x[:, some], n_iter[some], method[some] = answers.x[:, keep], answers.n_iter[keep], name

    # Near its limit, exact recovery needs every measurement, so it is tried before any is held out.
    if problem.m <= _validation.MANY and not task.known.noise:
        priors = (
            ("positive", "sparse") if task.known.nonneg else ("sparse", "two levels", "undamped")
        )
        attempts = [Candidate("vamp", prior) for prior in priors]
        attempts.insert(1, Candidate("subspace_pursuit", task.known.k or max(1, int(_RESCUE * m))))
        start = None
        for candidate in attempts:
            if left.size:
                answers = task.signals(left).run(candidate, start)
                trusted = answers.fit & (np.count_nonzero(answers.x, axis=0) <= TRUSTED * m)
                accept(left[trusted], answers, candidate.method, trusted)
                left, start = left[~trusted], answers.x[:, ~trusted]
                tick()
    unsupported = np.ones(len(left), bool)
    if left.size:
        if problem.m > 1:
            winners, error[left], unsupported = _validation.compare(
                task.signals(left), atoms[left], tick
            )
        else:
            winners, error[left] = [Candidate("subspace_pursuit", 1)] * len(left), 1
        for winner in dict.fromkeys(winners):
            some = left[[each == winner for each in winners]]
            accept(some, task.signals(some).run(winner, final=True), winner.method)
            tick()
    return x, n_iter, method, error, int(unsupported.sum())
