"""Ways to take OMP's steps without a product with A for each. All choose the same atoms."""

from collections.abc import Callable

import numpy as np

from csrec._core import blas, omp, support
from csrec._core.rows import norms
from csrec._sparse import Sparse
from csrec._types import Array, real_view
from csrec.operators._matrix import FEW_SIGNALS
from csrec.operators._stored_gram import StoredGram
from csrec.solvers._factored import Factored
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._pursuit import Pursuit, Rules
from csrec.solvers._system import System

# Measured: Python's share of one step, in multiply-adds of a cached GEMV.
_STEP = 500_000
# A matrix of this many entries stays in cache, and one kernel call takes this many steps on it.
_CACHED, _STRIDE = 1 << 20, 64
# A shortlist pays on transforms this incoherent.
_INCOHERENT = 0.5
# Measured: the gaps between correlations narrow with k, so the list grows towards k / 2.
_SHORTEST_LIST, _LONGEST_LIST = 64, 768
# One call of the Gram kernel does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 28
# With every squared pivot above this, the normal equations lose too little to need refining.
_WELL_CONDITIONED = 0.01
# Measured: single precision repays its set-up on a block with this many signals and multiply-adds.
# It takes a copy of A for each worker, up to this many entries.
_SINGLE_SIGNALS, _SINGLE_WORK, _SINGLE_ENTRIES = 16, 1 << 22, 1 << 22
# Its correlations are trusted to this fraction of ‖y‖, about ten times their usual error.
_SINGLE_DOUBT = 2e-6


class _Striding(Factored):
    """A form whose step adds many atoms in one kernel call."""

    def to_explain(self, rounding: float) -> Array:
        """Kernels stop a little early, so that the true residual has the last word."""
        return np.asarray((1 - 30 * rounding) * self.y_norm**2 - self.tolerance**2)

    def stride_to(self, x: Sparse, residual: Array | None = None) -> None:
        counts, before = x.counts, self.x.counts
        self.move_to(x, residual)
        self.n_iter = counts
        self.halt((counts >= self.rules.k) | (counts == before))
        self.keep(self.norm <= self.best_norm)
        self.note_fits()


class Shortlisted(_Striding):
    """Follows only the strongest atoms, for as long as no other can have overtaken them."""

    def step(self) -> None:
        system, proxy, gram = self.system, self.correlation, self.system.gram(self.y.dtype)
        assert gram is not None
        if self.x.width:
            out = system.scratch("proxy", len(self), 1, system.rough_dtype)
            proxy = system.backward(self.residual, out)
        most = min(self.rules.k, self.rules.max_iter)
        width = min(max(min(most // 2, 4 * self.x.width), _SHORTEST_LIST), _LONGEST_LIST)
        self.reserve(min(self.x.width + _SHORTEST_LIST, most), most)
        shortlist = self.identify(proxy, width)
        weakest = np.abs(support.gather(proxy, shortlist)).min(axis=1)
        runner_up = weakest + 100 * np.finfo(proxy.dtype).eps * self.norm
        atoms = np.maximum(np.hstack([shortlist, self.x.index]), 0)  # padding's rows go unused
        G = np.empty((*atoms.shape, width), self.y.dtype)
        gram.block(atoms, shortlist, G, False)
        limits = runner_up, gram.coherence, self.to_explain(self.rounding), self.noise
        omp.shortlist_omp(self.L, self.held, self.correlation, shortlist, G, *limits)
        self.stride_to(self.solution(most).trimmed())


class GramSchmidt(_Striding):
    """Takes a few signals one at a time, on every column of a small matrix or on the contenders
    that a large one's screen lets through."""

    def step(self) -> None:
        if self.x.width:
            return super().step()
        system, most = self.system, min(self.rules.k, self.rules.max_iter)
        screened, dtype = system.screen(1) is not None, self.y.dtype
        Q, stride = system.scratch("orthonormal", most, 0, dtype), 1 if screened else _STRIDE
        if not screened:
            index = np.arange(system.shape[1])[None]
            atoms = system.columns(index, dtype)
        for b, r in enumerate(self.y.copy()):
            for first in range(0, most, stride):
                system.work.checkpoint()
                self.reserve(last := min(first + stride, most), most)
                if screened:
                    if first and self.peaks.given_up:  # later steps share their products
                        break
                    index = self._candidates(r[None])
                    atoms = system.columns(index, dtype)
                factor, limits = (self.L[b], self.held[b]), (self.noise[b], self.tolerance[b])
                if not omp.extend(*factor, first, last, Q, r, index[0], atoms[0], *limits):
                    break
        return self.stride_to(self.solution(most).trimmed())

    def _candidates(self, r: Array) -> Array:
        if (index := self.peaks.candidates(r)) is not None:
            return index
        out = self.system.scratch("proxy", 1, 1, r.dtype)
        return self.identify(self.system.backward(r, out), 1)


class OnGram(_Striding):
    """Runs whole solves on the Gram matrix. What that leaves unsettled goes on step by step."""

    def __init__(self, rules: Rules, advance: Callable[[Pursuit], None], signals: Signals):
        super().__init__(rules, advance, signals)
        self.least_pivot = np.zeros(len(self))

    def step(self) -> None:
        if self.x.width:
            self.least_pivot = np.zeros(len(self))
            return super().step()
        k = min(self.rules.k, self.rules.max_iter)
        (m, n), every = self.system.shape, slice(None)
        worth_it = len(self) >= _SINGLE_SIGNALS and len(self) * n * (m + k * k) >= _SINGLE_WORK
        if not worth_it or m * n > _SINGLE_ENTRIES or self.system.low_dtype == self.y.dtype:
            return self.stride_to(self._solve(k, every))
        residual = np.empty_like(self.y)
        x = self._solve(k, every, residual)
        unsure = (self.least_pivot == 0) | ((x.counts < k) & (norms(residual) > self.tolerance))
        if np.count_nonzero(unsure):
            again = self._solve(k, unsure)
            x, residual[unsure] = (
                x.replaced(unsure, again),
                self.system.residual(self.y[unsure], again)[0],
            )
        return self.stride_to(x.trimmed(), residual)

    def _solve(self, k: int, rows: Array | slice, residual: Array | None = None) -> Sparse:
        """Given room for the residual: in single precision, as far as each choice is certain."""
        system, y, gram = self.system, self.y[rows], self.system.gram(self.y.dtype)
        assert isinstance(gram, StoredGram)
        table, n = gram.table if residual is None else gram.single, system.shape[1]
        correlation = system.scratch("proxy", len(y), 1, table.dtype)
        to_explain = self.to_explain(float(np.finfo(table.dtype).eps))[rows]
        floor = self.noise[rows] if residual is None else _SINGLE_DOUBT * self.y_norm
        if residual is None:
            system.backward(y, correlation)
        else:
            atoms, single = system.work.kept.get_or_build("atoms", lambda: _unit_atoms(system))
            blas.matmul(y.astype(table.dtype), single, correlation, "C")
        state = system.work.array("omp", (omp.state_size(n, k, table.itemsize),), table.dtype)
        parts, size = [], max(1, _SLICE // (k * k * n))
        for first in range(0, len(y), size):
            system.work.checkpoint()
            some = slice(first, first + size)
            exact = () if residual is None else map(real_view, (atoms, y[some], residual[some]))
            limits = to_explain[some], floor[some]
            parts.append(omp.gram_omp(table, correlation[some], *limits, k, state, *exact))
        whole = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        index, value, self.least_pivot[rows] = whole
        return Sparse(index, value).trimmed()

    def inexact(self) -> Array:
        near_fit = self.best_norm < self.rounding**0.5 * self.y_norm
        return np.asarray(super().inexact() & (near_fit | (self.least_pivot < _WELL_CONDITIONED)))


def _unit_atoms(system: System) -> tuple[Array, Array]:
    """Every column as a row, in the precision of the system and in single precision."""
    atoms = system.columns(np.arange(system.shape[1])[None], system.dtype, "atoms")[0]
    single = system.work.array("single atoms", atoms.shape, system.low_dtype)
    single[...] = atoms
    return atoms, single


def choose(problem: Problem, k: int, watched: bool) -> tuple[type[Pursuit], float, int]:
    """The cheapest form for about k atoms, with the `passes` and `state` that it asks for."""
    engine, m = problem.system.engine, problem.system.shape[0]
    if problem.nonneg or problem.grouping is not None:
        return Factored, k, (k * problem.group_size) ** 2
    if engine.explicit:
        few = problem.count <= FEW_SIGNALS and not watched
        alone = few and (engine.cost <= _CACHED or problem.system.screen(1) is not None)
        # On the Gram matrix a step costs k n / 2 on average, where a product costs m n.
        saved = k * (problem.count * (1 - k / m) + (0 if alone else _STEP / engine.cost))
        engine.prepare(problem.dtype, 4 * saved, problem.workers)
        if isinstance(engine.gram(problem.dtype), StoredGram) and not watched:
            return OnGram, 0, 0
        if alone:
            return GramSchmidt, 0, k * k
    elif not watched:
        gram = engine.gram(problem.dtype)
        if gram is not None and gram.coherence < _INCOHERENT:
            return Shortlisted, 0, k * k
    return Factored, k, k * k
