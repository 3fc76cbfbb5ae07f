"""The error of an answer that won on held-out measurements.

What it misses of those is partly their own noise, which is no error in x.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from csrec._runtime.types import Array
from csrec.solvers._auto import models
from csrec.solvers._auto.stepwise import Regression
from csrec.solvers._auto.task import Task
from csrec.solvers._evidence.estimate import Misses

# The rows beyond the rank of A show the noise's level to about a fifth if there are this many.
_MIN_SPARE_ROWS = 12
# The variance of what an answer lacks is sought among these multiples of the noise's, 2 dB apart.
_LACKING_VARIANCES = 10 ** np.arange(-3, 12, 0.2)
# The truth is taken to lie at least this far along the way to the furthest rival.
_MIN_DISPUTED_SHARE = 0.5
# The posterior may be sure of a zero that is wrong, so this share of the held-out estimate stands.
_MIN_HELD_OUT_SHARE = 0.3
# An entry of x adds this share of its square to the prior's variance. It was fitted to the same y,
# so with its whole square the posterior would only agree with it.
_OWN_VARIANCE_SHARE = 0.1


class HeldOut(NamedTuple):
    """How the winner did on one signal, whose `task` has the rows that were compared."""

    task: Task
    rows: Array
    # The residual at each of those while it was held out, and how much it stands for.
    before: Array
    weights: Array
    # How strongly an error in x shows in them, and the squared norm of x on unit columns.
    visibility: float
    energy: float
    # The relative distance to the furthest answer that did about as well.
    disputed: float

    def _relative(self, mean_square: float) -> float:
        # An error in x shows in each of the m measurements as it does in those held out.
        missed = self.task.problem.m * mean_square / self.visibility**2
        return math.sqrt(missed / max(missed / 2 + self.energy, 1e-300))

    def bound(self) -> float:
        """The error if none of the misses is noise, and the furthest rival is right."""
        miss = float(np.mean(np.abs(self.before) ** 2))
        return min(max(self._relative(miss), self.disputed), 1.0)

    def misses(self, x: Array) -> Misses:
        """Those of the x that was fitted to all the rows."""
        after = (self.task.problem.y - self.task.measure(x[None]))[0, self.rows]
        roots = np.sqrt(self.weights / self.weights.mean())
        return Misses.of(roots * self.before, roots * after)

    def error(self, misses: Misses) -> float:
        # With few rows for each unknown, many small entries of x would also pass for noise.
        m, n = self.task.problem.system.shape
        predicted = self._relative(misses.unseen + misses.noise * n / (m + n))
        # A rival that is as far away as x is long shows that neither of the two is near the truth.
        share = max(_MIN_DISPUTED_SHARE, self.disputed)
        return min(max(predicted, share * self.disputed), 1.0)


def with_spare_rows(task: Task, x: Array, held_out_error: float) -> float:
    """The error for one signal, mended if A is small and its rows beyond the rank show the noise.

    Held-out rows are then needed only for the directions that A does not measure at all.
    """
    problem = task.problem
    if not models.is_small(problem):
        return held_out_error
    reduced = models.Reduced.of(problem)
    regression = reduced.regression(task.system_rows()[0], problem.nonneg)
    if regression.measurements - reduced.rank < _MIN_SPARE_ROWS:
        return held_out_error
    unmeasured = max(math.sqrt(1 - reduced.rank / problem.n), _MIN_HELD_OUT_SHARE)
    return max(_posterior_error(reduced, regression, x), unmeasured * held_out_error)


def _posterior_error(reduced: models.Reduced, regression: Regression, x: Array) -> float:
    """Each true entry is taken to be Gaussian, with a variance that grows with x's own entry, plus
    a common one for what x lacks. The error is the expected distance from x under the posterior.
    Unlike a held-out miss, that sees the directions that A hardly measures.
    """
    spare = regression.measurements - reduced.rank
    noise, strengths = math.sqrt(regression.outside / spare), reduced.strengths
    x, gains = x / reduced.gains / noise, reduced.gains / reduced.gains.max()
    # Here y is the values along orthonormal directions, plus noise of 1 / strengths.
    directions, y = reduced.columns / strengths[:, None], regression.y / noise / strengths
    own = _OWN_VARIANCE_SHARE * np.abs(x) ** 2
    covariance = (directions * own) @ directions.conj().T + np.diag(strengths**-2)
    spreads, axes = scipy.linalg.eigh(covariance, check_finite=False)
    spreads = np.maximum(spreads, len(spreads) * np.finfo(float).eps * spreads[-1])
    directions, y = axes.conj().T @ directions, axes.conj().T @ y
    totals = spreads + _LACKING_VARIANCES[:, None]
    best = int((np.log(totals) + np.abs(y) ** 2 / totals).sum(axis=1).argmin())
    prior, inverse = own + _LACKING_VARIANCES[best], 1 / totals[best]
    mean = prior * ((y * inverse) @ directions.conj())
    variances = np.maximum(prior - prior**2 * (inverse @ np.abs(directions) ** 2), 0)
    error = gains**2 @ (np.abs(x - mean) ** 2 + variances)
    size = gains**2 @ (np.abs(mean) ** 2 + variances)
    return min(math.sqrt(error / size), 1.0)
