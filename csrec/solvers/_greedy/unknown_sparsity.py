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

# StOMP's threshold in units of ‖r‖ / √m, by the kind of the dtype: real or complex. About 1.2% of
# wrong atoms pass each.
DEFAULT_THRESHOLD = {"f": 2.5, "c": 2.1}
# The support grows to at most this share of m. As it nears m, any atoms would fit y.
_MAX_SUPPORT_SHARE = 0.6
# The first stage takes at most m over this many atoms, and later stages at most double the support
# or fill it to that size. Chance correlations would swamp it otherwise.
_FIRST_STAGE_DIVISOR = 8
# The search gives up at the first stage that cuts the residual norm by less than 15%, since it is
# only a quick try.
_HALTING = Halting(patience=1, gain=0.15)
# The default limit on the stages. It is a safeguard: so many cuts of 15% leave 1e-7 of y.
_MAX_STAGES = 100
# After each fit, only the values over this many standard errors from zero are kept. A higher bar
# drops more of the wrong atoms, and more of the small true ones.
_MIN_Z_SCORE = 2.5


def _rules(problem: Problem) -> Rules:
    m, n = problem.system.shape
    return Rules(max(1, min(int(_MAX_SUPPORT_SHARE * m), n)), _MAX_STAGES, _HALTING)


def _stage(s: Pursuit, threshold: float | None = None) -> None:
    """A stage of StOMP, after which the atoms that chance would explain are dropped again."""
    m = s.system.shape[0]
    # A long signal would swamp the support with chance correlations: at most double it.
    most = min(s.rules.k, max(2 * s.x.width, m // _FIRST_STAGE_DIVISOR, 4))
    level = DEFAULT_THRESHOLD[s.y.dtype.kind] if threshold is None else threshold
    proxy, bar = form_proxy(s, most).copy(), level * s.norm / m**0.5
    x = estimate(s, s.x.merge(above_bar(s, proxy, bar, most, threshold is None)), proxy)
    chance = _MIN_Z_SCORE * np.sqrt(np.maximum(s.expected, 0) / max(m - x.width, 1))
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
