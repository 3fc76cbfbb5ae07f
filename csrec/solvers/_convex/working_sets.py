"""The lasso on a stored matrix, by a working set that only grows, for one signal at a time.

Products with all of A are the cost here. Each one both proves an answer, and shows which atoms must
join the working set. Along a path, several lams share it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms, select
from csrec._results import storage
from csrec._results.recovery import OPTIMAL, Recovery, Summary
from csrec._runtime.progress import bar
from csrec._runtime.threads import limit_blas, run_all
from csrec._runtime.types import FLOAT64, Array, with_precision
from csrec.operators._matrix.dense import MatrixEngine
from csrec.operators._matrix.sparse import SparseEngine
from csrec.solvers._base.driver import Part
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex.duality import TINY
from csrec.solvers._convex.penalty import Penalty, norm_units
from csrec.solvers._convex.state import default_gap
from csrec.solvers._convex.subproblems import OnGram, OnSparseColumns, Subproblem

# An atom joins from this share of its level, since it would often be needed next.
_NEARLY = 0.8
# Up to so many lams share a product: those above the second share of the first, and any more that
# the working set has room for.
_ABREAST, _LEAST_SHARE = 48, 0.6
# Their residuals and correlations have at most this many entries.
_MOST_ENTRIES = 1 << 22
# A sweep ends the descent if it moves no gradient by this share of rtol times its level. That is
# made smaller by the second factor whenever it proves too little.
_SETTLED, _TIGHTER = 0.3, 0.03
# While more atoms wait than may join, it ends at this share of lam.
_ROUGHLY = 0.01
# An answer that takes more products than the first, or more of the second in a row that add no
# atom, is left to the general solver.
_MOST_ROUNDS, PATIENCE = 60, 4
# At most this many atoms may have no weight, as an intercept has none.
_MOST_FREE = 32


def applies(problem: Problem, options: Options, penalty: Penalty) -> bool:
    system = problem.system
    stored = isinstance(system.engine, MatrixEngine | SparseEngine) and system.original is system
    few_free = len(penalty.free) <= (0 if penalty.positive else min(_MOST_FREE, problem.n - 1))
    plain = problem.grouping is None and few_free and options.callback is None
    return stored and plain and system.unit_columns


class Waiting(NamedTuple):
    """Each outside atom's correlation over its weight, those that may join, and their least."""

    ratios: Array
    first: Array
    bar: float


class Proof(NamedTuple):
    """For each of some answers."""

    residuals: Array
    correlations: Array
    norms: Array
    objectives: Array
    gaps: Array


class Descent:
    """Follows one signal of a problem through falling lams."""

    on_dense: type[Subproblem] = OnGram
    # Whether it works in double precision, whatever that of the data.
    widened = False

    def __init__(self, problem: Problem, options: Options, penalty: Penalty, signal: int) -> None:
        self.problem, self.penalty, self.system = problem, penalty, problem.system
        self.signals = problem.load(slice(signal, signal + 1))
        self.rtol = options.rtol_or(default_gap(problem))
        self._most_rounds = min(options.max_iter_or(_MOST_ROUNDS), _MOST_ROUNDS)
        sparse = isinstance(self.system.engine, SparseEngine)
        kind = OnSparseColumns if sparse else self.on_dense
        dtype = with_precision(problem.dtype, FLOAT64) if self.widened else problem.dtype
        self.inner = kind(
            self.system, self.signals.y[0].astype(dtype, copy=False), penalty.positive
        )
        self._move_to(self.signals.start)
        # Free atoms come first in the working set. This gives their fit to a residual.
        free, system = penalty.free[None], self.system
        if free.size:
            columns = np.empty((*free.shape, system.shape[0]), problem.dtype)
            system.engine.columns(free, system.scale[free], columns, system.work)
            self._free_fit = np.linalg.pinv(columns[0])

    def _move_to(self, start: Array | None) -> None:
        y = self.signals.y
        residual = y if start is None else self.system.residual(y, start).rows
        residual = residual.astype(self.inner.y.dtype, copy=False)
        self._residual, self._correlation = residual[0], self._correlate(residual)[0]
        if start is not None or self.penalty.free.size:
            used = np.flatnonzero([] if start is None else start[0])
            first = np.r_[self.penalty.free, np.setdiff1d(used, self.penalty.free)]
            self.inner.add(first, self._correlation, self._residual)
        if start is not None:
            self.inner.x[...] = start[0, self.inner.atoms]

    def _correlate(self, residuals: Array) -> Array:
        return self.inner.correlations(residuals, self.penalty.inverse)

    def _waiting(self) -> Waiting:
        inner, ratios = self.inner, self.penalty.sizes(self._correlation) * self.penalty.inverse
        ratios[inner.atoms] = 0
        most = min(
            max(inner.fewest_new, int(inner.growth * np.count_nonzero(inner.x))), len(ratios)
        )
        first = select.top_k(ratios[None], most)[0]
        return Waiting(ratios, first[first >= 0], float(ratios[first].min()) * (first[-1] >= 0))

    def _widen(self, waiting: Waiting, lam: float) -> int:
        """Let the atoms that are near that lam or beyond it join. Returns how many did."""
        new = waiting.first[waiting.ratios[waiting.first] > _NEARLY * lam]
        if self.inner.wants_everything(int(np.count_nonzero(waiting.ratios > lam))):
            new = np.setdiff1d(np.arange(self.problem.n), self.inner.atoms)
        new = new[: self.inner.room - len(self.inner.atoms)]
        self.inner.add(new, self._correlation, self._residual)
        return len(new)

    def _closely(self, idle: int) -> float:
        """The share to solve to, after so many rounds in a row that added no atom."""
        return _SETTLED * _TIGHTER ** max(idle - 1, 0) * self.rtol

    def _solve(self, lams: Array, share: float) -> Array:
        """A row of values for each lam, each to that share of the levels."""
        inner, weights = self.inner, self.penalty.weights[self.inner.atoms]
        sizes = np.where(weights > 0, weights, 1 / self.penalty.inverse.max())
        values = np.zeros((len(lams), len(weights)), inner.x.dtype)
        rounding = float(np.finfo(values.dtype).eps * self.signals.norm[0]) / 2
        for lam, row in zip(lams.tolist(), values if values.size else (), strict=False):
            inner.solve(lam * weights, np.maximum(share * lam * sizes, rounding))
            row[...] = inner.x
        return values

    def _prove(self, values: Array, lams: Array) -> Proof:
        """It first corrects the values of free atoms, to which a dual point must be orthogonal."""
        atoms, (residuals, norms) = self.inner.atoms, self.inner.residuals(values)
        if free := len(self.penalty.free):
            values[:, :free] += residuals @ self._free_fit
            residuals, norms = self.inner.residuals(values)
        correlations = self._correlate(residuals)
        scale = lams / np.maximum(self.penalty.dual_norm(correlations), lams)
        costs = lams * (np.abs(values) * self.penalty.weights[atoms]).sum(axis=1)
        paired = row_norms.inner(values, np.ascontiguousarray(correlations[:, atoms]))
        objectives = norms**2 / 2 + costs
        excess = np.abs(((1 - scale) * norms) ** 2 / 2 + costs - scale * paired)
        return Proof(
            residuals, correlations, norms, objectives, excess / np.maximum(objectives, TINY)
        )

    def _stored(self, values: Array) -> storage.Entries:
        """Rows of values, in the caller's units."""
        exponent = self.signals.exponent.repeat(len(values))
        units = storage.Units(self.system.scale, self.system.exponent, exponent)
        x = self.inner.sparse(values.astype(self.problem.dtype, copy=False))
        return storage.store(x, self.problem.n, units)

    def _result(self, values: Array, proof: Proof, rounds: int) -> Recovery:
        count, entries = len(values), self._stored(values)
        exponent = self.signals.exponent.repeat(count)
        with np.errstate(over="ignore", under="ignore"):
            summary = Summary(
                np.ldexp(proof.norms[:count], exponent),
                np.full(count, rounds),
                np.full(count, OPTIMAL, np.int8),
                objective=self._for_caller(proof.objectives[:count], exponent),
                gap=proof.gaps[:count],
            )
        return Recovery(storage.smallest(entries), summary, self.problem.batch)

    def _for_caller(self, objectives: Array, exponent: Array) -> Array:
        return np.asarray(np.ldexp(objectives, 2 * exponent))

    def advance(self, lams: Array) -> Recovery | None:
        """The answers for the first few of the caller's lams, or None if it cannot prove one."""
        lams = norm_units(self.system).level(
            lams[: max(min(_ABREAST, _MOST_ENTRIES // sum(self.system.shape)), 1)],
            self.signals.exponent,
        )
        inner, idle, waiting = self.inner, 0, self._waiting()
        lams = lams[lams >= min(_LEAST_SHARE * lams[0], waiting.bar)]
        for rounds in range(1, self._most_rounds + 1 if lams[0] > 0 else 0):
            waiting = waiting if rounds == 1 else self._waiting()
            idle = 0 if self._widen(waiting, float(lams[-1])) else idle + 1
            crowded = isinstance(inner, OnSparseColumns) and waiting.bar > lams[0]
            values = self._solve(lams, _ROUGHLY if crowded else self._closely(idle))
            proof = self._prove(values, lams)
            proved = int(np.cumprod(proof.gaps <= self.rtol).sum())
            # It goes on from the first that failed, or from the last.
            last = min(proved, len(lams) - 1)
            inner.x[...] = values[last]
            self._residual, self._correlation = proof.residuals[last], proof.correlations[last]
            if proved:
                return self._result(values[:proved], proof, rounds)
            if idle > PATIENCE or not np.isfinite(proof.gaps[0]):
                break
        return None


def solve_each(
    problem: Problem, options: Options, solve: Callable[[int], Recovery | None]
) -> list[Part]:
    """The signals that `solve`, which is given the number of one, can prove."""
    system = problem.system
    with limit_blas(system.threads), bar(options.progress, problem.count, "signal") as advance:

        def one(signal: int) -> Part | None:
            found = solve(signal)
            advance(1)
            return None if found is None else Part(np.array([signal]), found)

        parts = run_all(one, range(problem.count), problem.workers, system.cancelled)
    system.release()
    return [part for part in parts if part]
