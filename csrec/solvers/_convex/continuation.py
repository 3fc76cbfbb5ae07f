"""The lasso, and basis pursuit with noise, for a few signals on a stored matrix.

lam falls as the working set grows, so the set never has to fit what atoms outside it explain, and
a few sweeps over its columns solve each stage. Coherent columns take many, so there the general
solver goes on from the last x.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from csrec._core.linalg import row_norms
from csrec._results.recovery import Recovery
from csrec._runtime import costs, memory
from csrec._runtime.types import FLOAT64, Array, is_single, with_precision
from csrec.operators._matrix.survey import is_tall
from csrec.solvers._base.driver import General, completed
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex import working_sets
from csrec.solvers._convex.duality import TINY, constrained_gap
from csrec.solvers._convex.penalty import Penalty, norm_units
from csrec.solvers._convex.state import default_gap
from csrec.solvers._convex.subproblems import OnDenseColumns, OnResidual
from csrec.solvers._convex.working_sets import PATIENCE, Descent, Proof

# While more atoms wait than may join, lam stays above this share of the best that is left out.
_BELOW_THE_REST = 0.7
# A stage is solved to this share of how far the newcomers exceed lam, and at least to the second.
_OF_EXCESS, _ROUGHEST = 0.03, 0.05
# In the search for sigma, to this share of how far the residual is from it, in logarithms.
_OF_MISS = 0.1
# The search takes at most this many steps on one working set, and never takes the residual to be
# flatter in lam than the second number, in logarithms.
_MOST_SECANTS, _FLATTEST = 30, 0.02
# A sigma within this many rounding errors of ‖y‖ leaves no room to aim inside it.
_DOUBT = 100


def _needs_widening(problem: Problem, options: Options, level: float) -> bool:
    """Whether single precision would hide the gap, on a matrix that repays a call a signal."""
    if not is_single(problem.dtype) or problem.system.engine.cost <= costs.WHOLE_CONVEX_ENTRIES:
        return False
    rounding = float(np.finfo(problem.dtype).eps) * float(problem.norms().max())
    return rounding > options.rtol_or(default_gap(problem)) * level


def applies(problem: Problem, options: Options, penalty: Penalty, level: float) -> bool:
    """`level` is about how far the last residual will correlate with a unit atom in use."""
    shape, engine = problem.system.shape, problem.system.engine
    if not (problem.count and working_sets.applies(problem, options, penalty)) or penalty.free.size:
        return False
    # Otherwise a batch is better off sharing its products.
    if problem.count > costs.FEW_SIGNALS and not _needs_widening(problem, options, level):
        return False
    if not engine.explicit:
        return True
    wide = with_precision(problem.dtype, FLOAT64)
    table = OnDenseColumns.room_for(shape) * problem.m * wide.itemsize
    sparse_start = problem.x0 is None or np.count_nonzero(problem.x0, axis=1).max() <= problem.m
    return sparse_start and not is_tall(shape) and memory.can_spare(table)


class _Continuation(Descent, abc.ABC):
    # In single precision, rounding would hide the correlations at a small lam.
    on_dense, widened = OnDenseColumns, True
    inner: OnResidual

    @abc.abstractmethod
    def _wanted(self, lam: float) -> float:
        """The best guess at the last lam, if the residual is that of this one."""

    @abc.abstractmethod
    def _settle(self, lam: float, lowest: float, share: float) -> float:
        """Solve on the working set from that lam, to that share. Returns the lam at the end."""

    @abc.abstractmethod
    def _judged(self, proof: Proof) -> Proof:
        """The problem's own objective and gap, from the lasso's proof for x."""

    def run(self) -> Recovery | None:
        """The answer, or None if it cannot prove one."""
        inner, idle = self.inner, 0
        lam = float(self.penalty.dual_norm(self._correlation[None])[0])
        if not (lam > 0 and 0 < self._wanted(lam) < (np.inf if inner.atoms.size else lam)):
            return None
        for rounds in range(1, self._most_rounds + 1):
            waiting, wanted = self._waiting(), self._wanted(lam)
            idle = 0 if self._widen(waiting, wanted) else idle + 1
            lowest = max(_BELOW_THE_REST * waiting.bar, TINY)
            lam = max(wanted, lowest)
            excess = float(waiting.ratios.max()) / lam - 1
            share = max(self._closely(idle), min(_OF_EXCESS * excess, _ROUGHEST))
            lam = self._settle(lam, lowest, share)
            if not inner.settled:
                break
            proof = self._judged(self._prove(inner.x[None], np.array([self._wanted(lam)])))
            if proof.gaps[0] <= self.rtol:
                return self._result(inner.x[None], proof, rounds)
            if idle > PATIENCE:
                break
            self._residual, self._correlation = proof.residuals[0], proof.correlations[0]
        return None

    def _rounding(self) -> float:
        """How far the residual may move once x is rounded, and A @ x summed in another way."""
        eps = float(np.finfo(self.problem.dtype).eps)
        return 2 * eps * float(self.signals.norm[0] + np.linalg.norm(self.inner.x))

    def reached(self) -> Array:
        """The last x, in the caller's units."""
        return np.asarray(self._stored(self.inner.x[None]).dense()[0])


def solve(
    problem: Problem, options: Options, begin: Callable[[int], _Continuation], general: General
) -> Recovery:
    """`begin` is given the number of a signal. `general` finishes those that are not proved."""
    starts: dict[int, Array] = {}

    def one(signal: int) -> Recovery | None:
        descent = begin(signal)
        found = descent.run()
        if found is None and descent.inner.x.any():
            starts[signal] = descent.reached()
        return found

    parts = working_sets.solve_each(problem, options, one)
    # A limit on the steps is not to be spent twice.
    if starts and options.max_iter is None:
        x0 = np.zeros((problem.count, problem.n), problem.dtype)
        if problem.x0 is not None:
            x0[...] = problem.x0
        x0[list(starts)] = list(starts.values())
        problem = replace(problem, x0=x0)
    return completed(problem, options, parts, general)


class ToLam(_Continuation):
    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, signal: int, lam: float
    ) -> None:
        super().__init__(problem, options, penalty, signal)
        self._lam = float(norm_units(self.system).level(lam, self.signals.exponent)[0])

    def _wanted(self, lam: float) -> float:
        return self._lam

    def _settle(self, lam: float, lowest: float, share: float) -> float:
        self._solve(np.array([lam]), share)
        return lam

    def _judged(self, proof: Proof) -> Proof:
        lost = self._rounding() ** 2 / 2 / np.maximum(proof.objectives, TINY)
        return proof._replace(gaps=proof.gaps + lost)


class ToSigma(_Continuation):
    """The secants that find lam need no product with A, since the descent keeps the residual."""

    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, signal: int, sigma: float
    ) -> None:
        super().__init__(problem, options, penalty, signal)
        with np.errstate(over="ignore", under="ignore"):
            self._sigma = float(np.ldexp(sigma, -self.signals.exponent[0]))
        self._misfit = float(row_norms.norms(self._residual[None])[0])

    def run(self) -> Recovery | None:
        zero_may_do = self._sigma + _DOUBT * self._rounding() >= self.signals.norm[0]
        return None if zero_may_do else super().run()

    def _wanted(self, lam: float) -> float:
        """The residual falls at most in proportion to lam, so this does not overshoot."""
        return lam * self._sigma / max(self._misfit, TINY)

    def _size(self) -> float:
        return float(np.abs(self.inner.x) @ self.penalty.weights[self.inner.atoms])

    def _settle(self, lam: float, lowest: float, share: float) -> float:
        sigma, slope, miss = self._sigma, 1.0, 1.0
        last_lam = last_misfit = math.nan
        for _ in range(_MOST_SECANTS):
            accuracy = max(share, min(_OF_MISS * abs(miss), _ROUGHEST))
            self._solve(np.array([lam]), accuracy)
            misfit = self._misfit = max(self.inner.misfit, TINY)
            # Aim inside the constraint, by as much as a share of the gap can pay for.
            margin = max(self.rtol / 4 * self._size() * lam / sigma, 2 * self._rounding())
            margin = min(margin / sigma, _ROUGHEST)
            miss = math.log(sigma * (1 - margin) / misfit)
            near = max(margin / 2, share if share > self.rtol else 0)
            arrived = accuracy <= share and abs(miss) < near
            if arrived or (miss < 0 and lam <= lowest) or not self.inner.settled:
                break
            if abs(moved := math.log(lam / last_lam)) > 5 * accuracy:
                slope = min(max(math.log(misfit / last_misfit) / moved, _FLATTEST), 1)
            last_lam, last_misfit = lam, misfit
            lam = max(lam * math.exp(min(max(miss / slope, -1), 1)), lowest)
        return lam

    def _judged(self, proof: Proof) -> Proof:
        size = np.array([self._size()])
        value = row_norms.inner(self.inner.y[None], proof.residuals) - self._sigma * proof.norms
        with np.errstate(over="ignore"):  # at an x of zero
            gap = constrained_gap(size, value, self.penalty.dual_norm(proof.correlations))
        inside = proof.norms + self._rounding() <= self._sigma
        return proof._replace(objectives=size, gaps=np.where(inside, gap, np.inf))

    def _for_caller(self, objectives: Array, exponent: Array) -> Array:
        return norm_units(self.system).for_caller(objectives, exponent)
