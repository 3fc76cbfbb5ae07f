"""Ways to take OMP's steps without a product with A for each. All choose the same atoms."""

import abc
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from csrec._core import omp, support
from csrec._sparse import Sparse
from csrec._types import Array, DType
from csrec.operators._matrix import StoredGram
from csrec.solvers._factored import Factored
from csrec.solvers._lstsq import Equations, LeastSquares
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._pursuit import Pursuit, Rules
from csrec.solvers._system import System

_Listing: TypeAlias = tuple[Array, Array, Array, Array, float, float]

# Measured: Python's share of one step, in multiply-adds of a cached GEMV.
_STEP = 500_000
# Measured: a matrix with this many entries is read from memory, at a fraction of GEMM's speed,
# unless this many signals share each pass.
_UNCACHED, _FEW = 1 << 20, 8
# A shortlist pays on transforms this incoherent.
_INCOHERENT, _SHORTLIST = 0.5, 64
# Measured: of a rough fit on this many atoms, this share of those still to come is nearly all used.
_POOL, _AHEAD = 200, 0.6
# One call of the Gram kernel does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 28
# With every squared pivot above this, the normal equations lose too little to need refining.
_WELL_CONDITIONED = 0.01
# Measured: from this k, choosing in single precision saves more than the second fit costs. Its
# correlations are trusted to this fraction of ‖y‖, about ten times their usual error.
_SINGLE_FROM, _SINGLE_DOUBT = 14, 2e-6


class _Striding(Factored):
    """A form whose step adds many atoms in one kernel call."""

    def to_explain(self, rounding: float) -> Array:
        """Kernels stop a little early, so that the true residual has the last word."""
        return np.asarray((1 - 30 * rounding) * self.y_norm**2 - self.tolerance**2)

    def stride_to(self, x: Sparse) -> None:
        counts, before = x.counts, self.x.counts
        self.move_to(x)
        self.n_iter = counts
        self.halt((counts >= self.rules.k) | (counts == before))
        self.keep(self.norm <= self.best_norm)
        self.note_fits()


class _Listed(_Striding):
    """Takes many steps from each true proxy, on the Gram entries of some atoms."""

    def step(self) -> None:
        proxy = self.correlation
        if self.x.width:
            out = self.system.scratch("proxy", len(self), 1, self.system.rough_dtype)
            proxy = self.system.backward(self.residual, out)
        most = min(self.rules.k, self.rules.max_iter)
        self.reserve(min(self.x.width + _SHORTLIST, most), most)
        to_explain = self.to_explain(self.rounding)
        for b, listing in enumerate(self.listings(proxy)):
            given = self.L[b], self.held[b], self.correlation[b], *listing
            omp.shortlist_omp(*given, to_explain[b], self.noise[b])
        self.stride_to(self.solution(most).trimmed())

    @abc.abstractmethod
    def listings(self, proxy: Array) -> Iterator[_Listing]:
        """For each signal, the arguments of the kernel from `shortlist` to `coherence`."""


class Shortlisted(_Listed):
    """Follows only the strongest atoms, for as long as no other can have overtaken them."""

    def listings(self, proxy: Array) -> Iterator[_Listing]:
        gram = self.system.gram(self.y.dtype)
        assert gram is not None
        shortlist = self.identify(proxy, _SHORTLIST)
        weakest = np.abs(support.gather(proxy, shortlist)).min(axis=1)
        runner_up = weakest + 100 * np.finfo(proxy.dtype).eps * self.norm
        listed, held = (shortlist >= 0).sum(axis=1), self.x.counts
        # Every row of the gather must be a real atom; those that stand in for padding go unused.
        atoms = np.maximum(np.hstack([shortlist, self.x.index]), 0)
        G, row = np.empty((*atoms.shape, _SHORTLIST), self.y.dtype), np.arange(atoms.shape[1])
        gram.block(atoms, shortlist, G, False)
        for b in range(len(self)):
            rows = row[_SHORTLIST : _SHORTLIST + held[b]], row
            yield shortlist[b, : listed[b]], G[b], *rows, runner_up[b], gram.coherence


class Prefetched(_Listed):
    """Follows every atom, and gets the Gram rows of many likely ones from each GEMM."""

    def __init__(self, rules: Rules, advance: Callable[[Pursuit], None], signals: Signals):
        super().__init__(rules, advance, signals)
        self.store = _GramRows(self.system)

    def listings(self, proxy: Array) -> Iterator[_Listing]:
        store, to_come = self.store, self.rules.k - self.x.width
        # The atoms likely to come soon are the largest in a rough fit on the strongest.
        pool = self.x.merge(self.identify(proxy, min(_POOL, self.system.shape[0] // 4))).trimmed()
        equations = Equations(
            pool.index, support.gather(proxy, pool.index), self.norm**2, 0.1, 0.05
        )
        gain = self.rules.lstsq.solve(equations)
        gain[:, : self.x.width] = 0
        ahead = int(np.clip(_AHEAD * to_come, 6, _SHORTLIST))
        likely = Sparse(pool.index, gain).pick(self.identify(gain, min(ahead, to_come))).index
        store.fetch(np.union1d(self.identify(proxy, 2), likely))
        every = np.arange(self.system.shape[1])
        for atoms in self.x.index:
            yield every, store.table, store.row[atoms[atoms >= 0]], store.row, 0.0, 0.0


class _GramRows:
    """The rows of the Gram matrix that have been computed so far."""

    def __init__(self, system: System) -> None:
        self.system, self.count, n = system, 0, system.shape[1]
        self.row, self.table = np.full(n, -1, np.intp), np.empty((0, n), system.dtype)

    def fetch(self, atoms: Array) -> None:
        system, atoms = self.system, atoms[(atoms >= 0) & (self.row[atoms] < 0)]
        first, last = self.count, self.count + len(atoms)
        if last > len(self.table):
            table = system.scratch((self, last), 2 * last, 1, system.dtype)
            table[:first], self.table = self.table[:first], table
        new = system.backward(system.columns(atoms[None], system.dtype)[0], self.table[first:last])
        np.conjugate(new, out=new)
        self.row[atoms], self.count = np.arange(first, last), last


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
        if k < _SINGLE_FROM or self.system.low_dtype == self.y.dtype:
            return self.stride_to(self._solve(k, self.y.dtype))
        index = self._solve(k, self.system.low_dtype).index
        equations = Equations(index, self.system.restrict(self.y, index), self.y_norm**2, 0, 1e-9)
        x = Sparse(index, LeastSquares(self.system, "direct").solve(equations))
        unsure = x.counts < k
        if unsure.any():
            unsure[unsure] = (
                self.system.residual(self.y[unsure], x[unsure])[1] > self.tolerance[unsure]
            )
        if unsure.any():
            again = self.subset(unsure)
            x = x.replaced(unsure, again._solve(k, self.y.dtype))
            self.least_pivot[unsure] = again.least_pivot
        return self.stride_to(x)

    def _solve(self, k: int, dtype: DType) -> Sparse:
        """In a lower precision than y's, only as far as each choice is certain."""
        gram, system, low = (
            self.system.gram(self.y.dtype),
            self.system,
            dtype != self.y.dtype,
        )
        assert isinstance(gram, StoredGram)
        table, n = gram.single if low else gram.table, system.shape[1]
        correlation = system.backward(self.y, system.scratch("proxy", len(self), 1, dtype))
        to_explain = self.to_explain(float(np.finfo(dtype).eps))
        floor = _SINGLE_DOUBT * self.y_norm if low else self.noise
        # An odd number of cache lines a row keeps the rows from evicting each other.
        scratch = system.work.array("omp", (k + 1, 16 * (-(-n // 16) | 1)), dtype)
        parts, size = [], max(1, _SLICE // (k * k * n))
        for first in range(0, len(self), size):
            system.work.checkpoint()
            some = slice(first, first + size)
            given = correlation[some], to_explain[some], floor[some]
            parts.append(omp.gram_omp(table, *given, k, scratch, low))
        index, value, self.least_pivot = map(np.concatenate, zip(*parts, strict=True))
        return Sparse(index, value).trimmed()

    def inexact(self) -> Array:
        near_fit = self.best_norm < self.rounding**0.5 * self.y_norm
        return np.asarray(super().inexact() & (near_fit | (self.least_pivot < _WELL_CONDITIONED)))


def choose(problem: Problem, k: int, watched: bool) -> tuple[type[Pursuit], float, int]:
    """The cheapest form for about k atoms, with the `passes` and `state` that it asks for."""
    engine, m = problem.system.engine, problem.system.shape[0]
    if problem.nonneg or problem.grouping is not None:
        return Factored, k, (k * problem.group_size) ** 2
    if engine.explicit:
        # On the Gram matrix a step costs k n / 2 on average, where a product costs m n.
        saved = k * (problem.count * (1 - k / m) + _STEP / engine.cost)
        engine.prepare(problem.dtype, 4 * saved)
        if isinstance(engine.gram(problem.dtype), StoredGram) and not watched:
            return OnGram, 0, 0
        if engine.cost >= _UNCACHED and problem.count <= _FEW and k > 4 and not watched:
            return Prefetched, 0, k * k
    elif not watched:
        gram = engine.gram(problem.dtype)
        if gram is not None and gram.coherence < _INCOHERENT:
            return Shortlisted, 0, k * k
    return Factored, k, k * k
