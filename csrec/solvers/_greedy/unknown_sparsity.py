"""StOMP when k is not known: a quick greedy try at an exact fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csrec._core.linalg.row_norms import norms
from csrec._results.recovery import FIT, Recovery
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.driver import Run
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._greedy.fitting import estimate, refit
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import Halting, Rules
from csrec.solvers._greedy.selection import above_bar, form_proxy

# StOMP's threshold for real and for complex data; about 1.2% of wrong atoms pass each.
THRESHOLD = {"f": 2.5, "c": 2.1}
# It fills at most this share of m, and starts with m over this many atoms.
_FULLEST, _FIRST_STAGE = 0.6, 8
# It gives up at a stage that cuts the residual by less than 15%.
_HALTING, _MOST_STAGES = Halting(patience=1, gain=0.15), 100
# It keeps the values that are this many standard errors from zero.
_SIGNIFICANT = 2.5


def _rules(problem: Problem) -> Rules:
    m, n = problem.system.shape
    return Rules(max(1, min(int(_FULLEST * m), n)), _MOST_STAGES, _HALTING)


def _stage(s: Pursuit, threshold: float | None = None) -> None:
    """A stage of StOMP, after which the atoms that chance would explain are dropped again."""
    m = s.system.shape[0]
    # A long signal would swamp the support with chance correlations: at most double it.
    most = min(s.rules.k, max(2 * s.x.width, m // _FIRST_STAGE, 4))
    level = THRESHOLD[s.y.dtype.kind] if threshold is None else threshold
    proxy, bar = form_proxy(s, most).copy(), level * s.norm / m**0.5
    x = estimate(s, s.x.merge(above_bar(s, proxy, bar, most, threshold is None)), proxy)
    chance = _SIGNIFICANT * np.sqrt(np.maximum(s.expected, 0) / max(m - x.width, 1))
    s.move_to(refit(s, x.where(np.abs(x.value) > chance[:, None]).trimmed()))


def search(problem: Problem, options: Options, threshold: float | None) -> Recovery:
    return pursue(problem, options, _rules(problem), lambda s: _stage(s, threshold))


class ExactFits(NamedTuple):
    x: Sparse
    # The signals that x fits. For the others it is zero.
    found: Array


def exact_fits(problem: Problem, y: Array, exponent: Array) -> ExactFits:
    """For use inside another solver and in its units: on each signal alone, with signs free."""
    plain = replace(problem, joint=False, nonneg=False, grouping=None)
    pursuit = Pursuit(plain, Options(), _rules(plain), _stage, Signals(y, exponent, norms(y)))
    x, found = Sparse.zeros(len(y), y.dtype), np.zeros(len(y), bool)
    for done in Run(pursuit, lambda block: block).complete():
        if (fit := done.code == FIT).any():
            fitted = done[fit]
            fitted.answer()
            x, found[fitted.ids] = x.replaced(fitted.ids, fitted.best.x), True
    return ExactFits(x, found)
