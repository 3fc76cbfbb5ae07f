"""Ways to take OMP's steps without a product with A for each. All choose the same atoms."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from csrec._core import blas, omp, support
from csrec._core.rows import norms
from csrec._runtime import costs
from csrec._sparse import Sparse
from csrec._types import Array, real_view
from csrec.operators._matrix.stored_gram import StoredGram
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import System
from csrec.solvers._greedy.factor import Factor
from csrec.solvers._greedy.pursuit import Pursuit
from csrec.solvers._greedy.selection import identify

# One kernel call takes this many steps on a matrix that stays in cache.
_STRIDE = 64
# A shortlist pays on transforms this incoherent.
_INCOHERENT = 0.5
# The gaps between correlations narrow with k, so the list grows towards k / 2 between these.
_SHORTEST_LIST, _LONGEST_LIST = 64, 768
# One call of the Gram kernel does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 28
# With every squared pivot above this, the normal equations lose too little to need refining.
_WELL_CONDITIONED = 0.01
# Single precision takes a copy of A for each worker, up to this many entries.
_SINGLE_ENTRIES = 1 << 22
# Its correlations are trusted to this fraction of ‖y‖, about ten times their usual error.
_SINGLE_DOUBT = 2e-6


class _Striding(Pursuit):
    """A form whose step adds many atoms in one kernel call."""

    factor: PerSignal[Factor]

    @property
    def most(self) -> int:
        """The most atoms to add, since each is an iteration."""
        return min(self.rules.k, self.max_iter)

    def solution(self) -> Sparse:
        return self.factor.solve(self.correlation_at, self.most).trimmed()

    def to_explain(self, rounding: float) -> Array:
        """Kernels stop a little early, so that the true residual has the last word."""
        return np.asarray((1 - 30 * rounding) * self.y_norm**2 - self.tolerance**2)

    def stride_to(self, x: Sparse, residual: Array | None = None) -> None:
        counts, before = x.counts, self.x.counts
        self.move_to(x, residual)
        self.n_iter = counts
        self.halt((counts >= self.rules.k) | (counts == before))
        self.best.keep(self.norm <= self.best.merit, self.x, self.norm)
        self.stalls.record = self.best.merit
        self.note_fits()


class Shortlisted(_Striding):
    """Follows only the strongest atoms, for as long as no other can have overtaken them."""

    def step(self) -> None:
        system, proxy, gram = self.system, self.correlation, self.system.gram(self.y.dtype)
        assert gram is not None
        if self.x.width:
            out = system.scratch("proxy", len(self), 1, system.rough_dtype)
            proxy = system.backward(self.residual, out)
        width = min(max(min(self.most // 2, 4 * self.x.width), _SHORTEST_LIST), _LONGEST_LIST)
        self.factor.reserve(min(self.x.width + _SHORTEST_LIST, self.most))
        shortlist = identify(self, proxy, width)
        weakest = np.abs(support.gather(proxy, shortlist)).min(axis=1)
        runner_up = weakest + 100 * np.finfo(proxy.dtype).eps * self.norm
        atoms = np.maximum(np.hstack([shortlist, self.x.index]), 0)  # padding's rows go unused
        G = np.empty((*atoms.shape, width), self.y.dtype)
        gram.submatrix(atoms, shortlist, G, False)
        omp.shortlist_omp(
            self.factor.L,
            self.factor.held,
            self.correlation,
            shortlist,
            G,
            runner_up,
            gram.coherence,
            self.to_explain(self.eps),
            self.noise,
        )
        self.stride_to(self.solution())


class GramSchmidt(_Striding):
    """Takes a few signals one at a time, on every column of a small matrix or on the contenders
    that a large one's screen lets through."""

    def step(self) -> None:
        if self.x.width:
            return super().step()
        system, most = self.system, self.most
        screened, dtype = system.screen(1) is not None, self.y.dtype
        Q, stride = system.scratch("orthonormal", most, 0, dtype), 1 if screened else _STRIDE
        if not screened:
            index = np.arange(system.shape[1])[None]
            atoms = system.columns(index, dtype)
        for b, r in enumerate(self.y.copy()):
            for first in range(0, most, stride):
                system.work.checkpoint()
                self.factor.reserve(last := min(first + stride, most))
                if screened:
                    if first and self.screening.given_up:  # later steps share their products
                        break
                    index = self._candidates(r[None])
                    atoms = system.columns(index, dtype)
                L, held = self.factor.L[b], self.factor.held[b]
                noise, tolerance = self.noise[b], self.tolerance[b]
                if not omp.extend(L, held, first, last, Q, r, index[0], atoms[0], noise, tolerance):
                    break
        return self.stride_to(self.solution())

    def _candidates(self, r: Array) -> Array:
        if (index := self.screening.candidates(r)) is not None:
            return index
        out = self.system.scratch("proxy", 1, 1, r.dtype)
        return identify(self, self.system.backward(r, out), 1)


class _Solved(NamedTuple):
    x: Sparse
    least_pivot: Array


class OnGram(_Striding):
    """Runs whole solves on the Gram matrix. What that leaves unsettled goes on step by step."""

    # The least squared pivot of each signal's solve, if that was one kernel call.
    pivot: PerSignal[Array | None] = None

    def step(self) -> None:
        if self.x.width:
            self.pivot = None
            return super().step()
        (m, n), k = self.system.shape, self.most
        many = len(self) >= costs.SINGLE_OMP_SIGNALS
        worth_it = many and len(self) * n * (m + k * k) >= costs.SINGLE_OMP_WORK
        if not worth_it or m * n > _SINGLE_ENTRIES or self.system.low_dtype == self.y.dtype:
            x, self.pivot = self._solve(slice(None))
            return self.stride_to(x)
        residual = np.empty_like(self.y)
        x, self.pivot = self._solve_in_single(residual)
        unsure = (self.pivot == 0) | ((x.counts < k) & (norms(residual) > self.tolerance))
        if np.count_nonzero(unsure):
            again, self.pivot[unsure] = self._solve(unsure)
            residual[unsure] = self.system.residual(self.y[unsure], again).rows
            x = x.replaced(unsure, again)
        return self.stride_to(x.trimmed(), residual)

    @property
    def _gram(self) -> StoredGram:
        gram = self.system.gram(self.y.dtype)
        assert isinstance(gram, StoredGram)
        return gram

    def _solve(self, rows: Array | slice) -> _Solved:
        y = self.y[rows]
        correlation = self.system.backward(y, self.system.scratch("proxy", len(y), 1, y.dtype))
        to_explain = self.to_explain(self.eps)[rows]
        return self._run_kernel(self._gram.table, correlation, to_explain, self.noise[rows])

    def _solve_in_single(self, residual: Array) -> _Solved:
        """Chooses in single precision for as long as each choice is certain. The values, and the
        `residual` that it writes, are in double."""
        system, table = self.system, self._gram.single
        atoms, single = system.work.kept.get_or_build("atoms", lambda: _unit_atoms(system))
        correlation = system.scratch("proxy", len(self), 1, table.dtype)
        blas.matmul(self.y.astype(table.dtype), single, correlation, "C")
        return self._run_kernel(
            table,
            correlation,
            self.to_explain(float(np.finfo(table.dtype).eps)),
            _SINGLE_DOUBT * self.y_norm,
            lambda some: map(real_view, (atoms, self.y[some], residual[some])),
        )

    def _run_kernel(
        self,
        table: Array,
        correlation: Array,
        to_explain: Array,
        floor: Array,
        in_double: Callable[[slice], Iterable[Array]] = lambda _: (),
    ) -> _Solved:
        k, n, work = self.most, len(table), self.system.work
        state = work.array("omp", (omp.state_size(n, k, table.itemsize),), table.dtype)
        parts, size = [], max(1, _SLICE // (k * k * n))
        for first in range(0, len(correlation), size):
            work.checkpoint()
            some = slice(first, first + size)
            parts.append(
                omp.gram_omp(
                    table,
                    correlation[some],
                    to_explain[some],
                    floor[some],
                    k,
                    state,
                    *in_double(some),
                )
            )
        whole = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        index, value, least_pivot = whole
        return _Solved(Sparse(index, value).trimmed(), least_pivot)

    def least_pivot(self) -> Array | float:
        return super().least_pivot() if self.pivot is None else self.pivot

    def doubtful(self) -> Array | bool:
        if self.pivot is None:
            return True
        near_fit = self.best.merit < self.eps**0.5 * self.y_norm
        return np.asarray(near_fit | (self.pivot < _WELL_CONDITIONED))


def _unit_atoms(system: System) -> tuple[Array, Array]:
    """Every column as a row, in the precision of the system and in single precision."""
    atoms = system.columns(np.arange(system.shape[1])[None], system.dtype, "atoms")[0]
    single = system.work.array("single atoms", atoms.shape, system.low_dtype)
    single[...] = atoms
    return atoms, single


class Choice(NamedTuple):
    """A form, with the `passes` and `state` that the driver should plan for."""

    form: type[Pursuit]
    passes: float = 0
    state: int = 0


def choose(problem: Problem, k: int, watched: bool) -> Choice:
    """The cheapest form for about k atoms. One that is `watched` must show every step."""
    engine, m = problem.system.engine, problem.system.shape[0]
    if problem.nonneg or problem.grouping is not None:
        return Choice(Pursuit, passes=k, state=(k * problem.group_size) ** 2)
    if engine.explicit:
        few = problem.count <= costs.FEW_SIGNALS and not watched
        cached = engine.cost <= costs.CACHED_ENTRIES
        alone = few and (cached or problem.system.screen(1) is not None)
        # On the Gram matrix a step costs k n / 2 on average, where a product costs m n.
        python = 0 if alone else costs.GREEDY_STEP / engine.cost
        saved = k * (problem.count * (1 - k / m) + python)
        engine.prepare(problem.dtype, 4 * saved, problem.workers)
        if isinstance(engine.gram(problem.dtype), StoredGram) and not watched:
            return Choice(OnGram)
        if alone:
            return Choice(GramSchmidt, state=k * k)
    elif not watched:
        gram = engine.gram(problem.dtype)
        if gram is not None and gram.coherence < _INCOHERENT:
            return Choice(Shortlisted, state=k * k)
    return Choice(Pursuit, passes=k, state=k * k)
