"""A quick greedy try at an exact fit, when k is unknown."""

import copy

import numpy as np

from csrec._core.rows import norms
from csrec._result import FIT
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._pursuit import Pursuit, Rules
from csrec.solvers._stagewise import THRESHOLD, above_bar

# It fills at most this share of m, and starts with m over this many atoms.
_FULLEST, _FIRST_STAGE = 0.6, 8
# It gives up at a stage that cuts the residual by less than this.
_GAIN = 0.15
# It keeps the values that are this many standard errors from zero.
_SIGNIFICANT = 2.5


def rules_for(problem: Problem, rtol: float | None = None, atol: float = 0.0) -> Rules:
    m, n = problem.system.shape
    return Rules(problem, max(1, min(int(_FULLEST * m), n)), rtol, atol, patience=1, gain=_GAIN)


def stage(s: Pursuit) -> None:
    """A stage of StOMP, after which the atoms that chance would explain are dropped again."""
    m = s.system.shape[0]
    # A long signal would swamp the support with chance correlations: at most double it.
    most = min(s.rules.k, max(2 * s.x.width, m // _FIRST_STAGE, 4))
    proxy, bar = s.proxy(most).copy(), THRESHOLD[s.y.dtype.kind] * s.norm / m**0.5
    x = s.estimate(s.x.merge(above_bar(s, proxy, bar, most, True)).trimmed(), proxy)
    chance = _SIGNIFICANT * np.sqrt(np.maximum(s.expected, 0) / max(m - x.width, 1))
    s.move_to(s.refit(x.where(np.abs(x.value) > chance[:, None]).trimmed()))


def sparse_fit(problem: Problem, signals: Signals) -> tuple[Sparse, Array]:
    """For use inside another solver, on each signal alone with signs free: (x, which it fits)."""
    plain = copy.copy(problem)
    plain.joint = plain.nonneg = False
    plain.grouping = None
    s = Pursuit(
        rules_for(plain), stage, Signals(signals.y, signals.exponent, norms(signals.y), None)
    )
    x, fitted = Sparse.zeros(len(s), problem.dtype), np.zeros(len(s), bool)
    while True:
        running, done = s.split()
        if done is not None and (fit := done.code == FIT).any():
            x, fitted[done.ids[fit]] = x.replaced(done.ids[fit], done.subset(fit).answer()[0]), True
        if running is None:
            return x, fitted
        problem.system.work.checkpoint()
        (s := running).step()
