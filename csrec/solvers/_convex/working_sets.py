"""The lasso on a sparse or a tall matrix, and along a path, for one signal at a time.

Products with all of A are the cost here. Each one both proves an answer, and shows which atoms must
join the working set. Along a path, several lams share it.
"""

import abc
from typing import NamedTuple

import numpy as np

from csrec import _entries
from csrec._core import active_set, blas, coordinate, rows, select
from csrec._result import OPTIMAL, Recovery, Summary
from csrec._runtime import memory
from csrec._runtime.progress import bar
from csrec._runtime.threads import limit_blas, run_all
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.operators._matrix.dense import MatrixEngine
from csrec.operators._matrix.sparse import SparseEngine
from csrec.operators._matrix.survey import is_tall
from csrec.solvers._base.driver import Part
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.system import System
from csrec.solvers._convex.duality import TINY
from csrec.solvers._convex.penalty import Penalty, norm_units
from csrec.solvers._convex.state import default_gap

# An atom joins from this share of its level, since it would often be needed next.
_NEARLY = 0.8
# All of a tall matrix's atoms join if this share of them might, unless it has more than that.
_MOST, _WIDEST = 0.6, 4096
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
_MOST_ROUNDS, _PATIENCE = 60, 4
# At most this many atoms may have no weight, as an intercept has none.
_MOST_FREE = 32
# One call of a kernel does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 28
# On a Gram matrix, an active-set method finishes what this many sweeps do not. Without one there
# are at most the second number.
_SWEEPS_BEFORE_PIVOTS, _MOST_SWEEPS = 100, 1000


class _Subproblem(abc.ABC):
    """The lasso on the `atoms` of a working set that only grows, with their values `x`."""

    # The fewest atoms that may join at once. Beyond that it is as many as are nonzero.
    fewest_new: int

    def __init__(self, system: System, y: Array, positive: bool) -> None:
        self.system, self.y, self.positive = system, y, positive
        self.atoms, self.x = np.empty(0, np.intp), np.empty(0, y.dtype)

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        """The correlations with every atom, and the residual, are those of x."""
        self.atoms, self.x = np.r_[self.atoms, new], np.r_[self.x, np.zeros(len(new), self.x.dtype)]

    def wants_everything(self, waiting: int) -> bool:
        """Whether all atoms should join at once, when so many more exceed their levels."""
        return False

    @abc.abstractmethod
    def solve(self, levels: Array, tolerance: Array) -> None: ...


class _OnResidual(_Subproblem):
    """For a sparse matrix, whose columns cost less than rows of its Gram matrix would."""

    fewest_new = 2000

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        super().add(new, correlation, residual)
        self._residual = residual.copy()

    def solve(self, levels: Array, tolerance: Array) -> None:
        engine, scale = self.system.engine, self.system.scale[self.atoms]
        assert isinstance(engine, SparseEngine)
        columns = engine.columns_in(self.y.dtype)
        entries = int(np.sum(columns.starts[self.atoms + 1] - columns.starts[self.atoms]))
        sweeps = min(max(_SLICE // (8 * entries + 1), 6), _MOST_SWEEPS)
        for _ in range(_MOST_SWEEPS // sweeps):
            self.system.work.checkpoint()
            state = self.atoms, scale, self.x, self._residual
            if coordinate.descend_sparse(
                *columns, *state, levels, tolerance, self.positive, sweeps
            ):
                break


class _OnGram(_Subproblem):
    fewest_new = 48

    def __init__(self, system: System, y: Array, positive: bool) -> None:
        super().__init__(system, y, positive)
        self._G, self._rows = np.empty((1, 0, 0), y.dtype), np.empty((0, len(y)), y.dtype)

    def wants_everything(self, waiting: int) -> bool:
        """All of a tall matrix costs less than copies of most of its columns would."""
        n = self.system.shape[1]
        return is_tall(self.system.shape) and _MOST * n < len(self.atoms) + waiting and n <= _WIDEST

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        n, engine, old = self.system.shape[1], self.system.engine, len(self.atoms)
        assert isinstance(engine, MatrixEngine)
        super().add(new, correlation, residual)
        if old < n == len(self.atoms) and self.wants_everything(0):
            # Every round starts from the true gradient, so a rough Gram matrix only adds a round.
            engine.prepare(rough := self.system.low_dtype, n, self.system.threads)
            self._G = np.empty((1, n, n), rough)
            stored = engine.gram(rough)
            assert stored is not None
            stored.submatrix(self.atoms[None], self.atoms[None], self._G, False)
            self._G = self._G.astype(self.y.dtype, copy=False)
        elif len(new):
            self._extend(new, old)
        self._gradient = correlation[self.atoms][None]

    def _extend(self, new: Array, old: int) -> None:
        size, dtype = len(self.atoms), self.y.dtype
        memory.require(2 * size * (size + len(self.y)) * dtype.itemsize, f"{size:,} atoms")
        if size > len(self._rows):
            kept, self._rows = self._rows[:old], np.empty((size + old, len(self.y)), dtype)
            self._rows[:old] = kept
        added, system = self._rows[old:size], self.system
        system.engine.columns(new[None], system.scale[new][None], added[None], system.work)
        G, beside = np.empty((1, size, size), dtype), np.empty((len(new), size), dtype)
        blas.matmul(added, self._rows[:size], beside, "C")
        G[:, :old, :old], G[0, old:], self._G = self._G, beside.conj(), G

    def solve(self, levels: Array, tolerance: Array) -> None:
        size, real = len(self.atoms), self.y.dtype.kind == "f"
        sweeps = min(_SWEEPS_BEFORE_PIVOTS if real else _MOST_SWEEPS, max(20, _SLICE // size**2))
        state = self._G, self.x[None], self._gradient, levels[None], tolerance.min(keepdims=True)
        if coordinate.descend(*state, self.positive, sweeps)[0] and real:
            pivots = min(10 * size, max(100, _SLICE // size**2))
            active_set.finish(
                self._G[0],
                self.x,
                self._gradient[0],
                levels,
                tolerance.min(),
                self.positive,
                pivots,
            )


def applies(problem: Problem, options: Options, penalty: Penalty) -> bool:
    system = problem.system
    stored = isinstance(system.engine, MatrixEngine | SparseEngine) and system.original is system
    few_free = len(penalty.free) <= (0 if penalty.positive else min(_MOST_FREE, problem.n - 1))
    plain = problem.grouping is None and few_free and options.callback is None
    return stored and plain and system.unit_columns


class _Waiting(NamedTuple):
    """Each outside atom's correlation over its weight, those that may join, and their least."""

    ratios: Array
    first: Array
    bar: float


class _Proof(NamedTuple):
    """For each of some answers."""

    residuals: Array
    correlations: Array
    norms: Array
    objectives: Array
    gaps: Array


class Descent:
    """Follows one signal of a problem through falling lams."""

    def __init__(self, problem: Problem, options: Options, penalty: Penalty, signal: int) -> None:
        self.problem, self.penalty, self.system = problem, penalty, problem.system
        self.signals = problem.load(slice(signal, signal + 1))
        self.rtol = options.rtol_or(default_gap(problem))
        self._most_rounds = min(options.max_iter_or(_MOST_ROUNDS), _MOST_ROUNDS)
        kind = _OnResidual if isinstance(self.system.engine, SparseEngine) else _OnGram
        self.inner = kind(self.system, self.signals.y[0], penalty.positive)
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
        self._residual, self._correlation = residual[0], self._correlate(residual)[0]
        if start is not None or self.penalty.free.size:
            used = np.flatnonzero([] if start is None else start[0])
            first = np.r_[self.penalty.free, np.setdiff1d(used, self.penalty.free)]
            self.inner.add(first, self._correlation, self._residual)
        if start is not None:
            self.inner.x[...] = start[0, self.inner.atoms]

    def _correlate(self, residuals: Array) -> Array:
        out = np.empty((len(residuals), self.problem.n), residuals.dtype)
        return self.system.backward(residuals, out)

    def _waiting(self) -> _Waiting:
        inner, ratios = self.inner, self.penalty.sizes(self._correlation) * self.penalty.inverse
        ratios[inner.atoms] = 0
        most = min(max(inner.fewest_new, int(np.count_nonzero(inner.x))), len(ratios))
        first = select.top_k(ratios[None], most)[0]
        return _Waiting(ratios, first[first >= 0], float(ratios[first].min()) * (first[-1] >= 0))

    def _widen(self, waiting: _Waiting, lam: float) -> int:
        """Let the atoms that are near that lam or beyond it join. Returns how many did."""
        new = waiting.first[waiting.ratios[waiting.first] > _NEARLY * lam]
        if self.inner.wants_everything(int(np.count_nonzero(waiting.ratios > lam))):
            new = np.setdiff1d(np.arange(self.problem.n), self.inner.atoms)
        self.inner.add(new, self._correlation, self._residual)
        return len(new)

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

    def _sparse(self, values: Array) -> Sparse:
        return (
            Sparse(np.tile(self.inner.atoms, (len(values), 1)), values).where(values != 0).trimmed()
        )

    def _prove(self, values: Array, lams: Array) -> _Proof:
        """It first corrects the values of free atoms, to which a dual point must be orthogonal."""
        atoms, y = self.inner.atoms, self.signals.y.repeat(len(values), axis=0)
        residuals, norms = self.system.residual(y, self._sparse(values))
        if free := len(self.penalty.free):
            values[:, :free] += residuals @ self._free_fit
            residuals, norms = self.system.residual(y, self._sparse(values))
        correlations = self._correlate(residuals)
        scale = lams / np.maximum(self.penalty.dual_norm(correlations), lams)
        costs = lams * (np.abs(values) * self.penalty.weights[atoms]).sum(axis=1)
        paired = rows.inner(values, np.ascontiguousarray(correlations[:, atoms]))
        objectives = norms**2 / 2 + costs
        excess = np.abs(((1 - scale) * norms) ** 2 / 2 + costs - scale * paired)
        return _Proof(
            residuals, correlations, norms, objectives, excess / np.maximum(objectives, TINY)
        )

    def _result(self, values: Array, proof: _Proof, rounds: int) -> Recovery:
        count, system = len(values), self.system
        exponent = self.signals.exponent.repeat(count)
        x = self._sparse(values)
        entries = _entries.store(
            x, self.problem.n, _entries.Units(system.scale, system.exponent, exponent)
        )
        with np.errstate(over="ignore", under="ignore"):
            summary = Summary(
                np.ldexp(proof.norms[:count], exponent),
                np.full(count, rounds),
                np.full(count, OPTIMAL, np.int8),
                objective=np.ldexp(proof.objectives[:count], 2 * exponent),
                gap=proof.gaps[:count],
            )
        return Recovery(_entries.smallest(entries), summary, self.problem.batch)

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
            crowded = isinstance(inner, _OnResidual) and waiting.bar > lams[0]
            closely = _SETTLED * _TIGHTER ** max(idle - 1, 0) * self.rtol
            values = self._solve(lams, _ROUGHLY if crowded else closely)
            proof = self._prove(values, lams)
            proved = int(np.cumprod(proof.gaps <= self.rtol).sum())
            # It goes on from the first that failed, or from the last.
            last = min(proved, len(lams) - 1)
            inner.x[...] = values[last]
            self._residual, self._correlation = proof.residuals[last], proof.correlations[last]
            if proved:
                return self._result(values[:proved], proof, rounds)
            if idle > _PATIENCE or not np.isfinite(proof.gaps[0]):
                break
        return None


def solve_each(problem: Problem, options: Options, penalty: Penalty, lam: float) -> list[Part]:
    """The signals that it can prove."""
    system = problem.system
    with limit_blas(system.threads), bar(options.progress, problem.count, "signal") as advance:

        def one(signal: int) -> Part | None:
            found = Descent(problem, options, penalty, signal).advance(np.array([lam]))
            advance(1)
            return None if found is None else Part(np.array([signal]), found)

        parts = run_all(one, range(problem.count), problem.workers, system.cancelled)
    system.release()
    return [part for part in parts if part]
