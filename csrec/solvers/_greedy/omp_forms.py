"""Ways to take OMP's steps: without a product with A for each, or by the order-recursive rule."""

from typing import NamedTuple

import numpy as np

from csrec._core.greedy import stepwise_omp
from csrec._core.linalg import sparse_vectors
from csrec._core.linalg.row_norms import norms
from csrec._runtime import costs
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._greedy.factor import Factor
from csrec.solvers._greedy.fitting import grown
from csrec.solvers._greedy.pursuit import Pursuit
from csrec.solvers._greedy.selection import identify

# On a matrix that stays in cache, one kernel call takes this many steps. That hides Python's cost,
# and still returns often enough to notice Ctrl-C.
_STEPS_PER_CALL = 64
# A shortlist is used only below this coherence. At a higher one, the bound on the atoms outside the
# list grows so fast that few steps can be taken from it.
_MAX_SHORTLIST_COHERENCE = 0.5
# A shortlist has at least this many atoms. It grows towards k / 2 with the support, because the
# gaps between correlations narrow with k. A step also reserves room for this many more atoms.
_MIN_SHORTLIST = 64
# A shortlist has at most this many atoms, since every step gathers their Gram submatrix.
_MAX_SHORTLIST = 768


def add(s: Pursuit, atoms: Array) -> None:
    """Add an atom, or the atoms of a group, and fit y again."""
    s.move_to(grown(s, atoms))
    s.halt((s.x.counts if s.grouping is None else s.grouping.size(s.x)) >= s.rules.k)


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
        width = min(max(min(self.most // 2, 4 * self.x.width), _MIN_SHORTLIST), _MAX_SHORTLIST)
        self.factor.reserve(min(self.x.width + _MIN_SHORTLIST, self.most))
        shortlist = identify(self, proxy, width)
        weakest = np.abs(sparse_vectors.gather(proxy, shortlist)).min(axis=1)
        runner_up = weakest + 100 * np.finfo(proxy.dtype).eps * self.norm
        atoms = np.maximum(np.hstack([shortlist, self.x.index]), 0)  # padding's rows go unused
        G = np.empty((*atoms.shape, width), self.y.dtype)
        gram.submatrix(atoms, shortlist, G, False)
        stepwise_omp.shortlist_omp(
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
        Q = system.scratch("orthonormal", most, 0, dtype)
        stride = 1 if screened else _STEPS_PER_CALL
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
                if not stepwise_omp.extend(
                    L, held, first, last, Q, r, index[0], atoms[0], noise, tolerance
                ):
                    break
        return self.stride_to(self.solution())

    def _candidates(self, r: Array) -> Array:
        if (index := self.screening.candidates(r)) is not None:
            return index
        out = self.system.scratch("proxy", 1, 1, r.dtype)
        return identify(self, self.system.backward(r, out), 1)


class OrderRecursive(Pursuit):
    """Divides each correlation by its atom's distance from the span.

    The residual's last step lies along the span's newest direction, so the change in the proxy
    tells how much nearer that has brought every atom.
    """

    # The squares of those distances, and the last proxy and residual.
    distances: PerSignal[Array]
    last_proxy: PerSignal[Array]
    last_residual: PerSignal[Array]

    def step(self) -> None:
        proxy = self.system.backward(self.residual, np.empty_like(self.correlation))
        lengths = self.system.shared("column energy", self.system.column_energy)
        if self.x.width == 0:
            self.distances = np.tile(lengths, (len(self), 1))
        else:
            moved = norms(self.last_residual - self.residual)[:, None]
            self.distances = self.distances - np.abs((self.last_proxy - proxy) / moved) ** 2
        self.last_proxy, self.last_residual = proxy, self.residual
        apart = (self.distances > self.eps**0.5 * lengths) & (np.abs(proxy) > self.noise[:, None])
        gains = np.where(apart, np.abs(proxy) ** 2 / self.distances, 0)
        self.advance = lambda s: add(s, identify(s, gains, 1))
        super().step()


class Choice(NamedTuple):
    """A form, with the `passes` and `state` that the driver should plan for."""

    form: type[Pursuit]
    passes: float = 0
    state: int = 0


def choose(problem: Problem, k: int, watched: bool, order_recursive: bool = False) -> Choice:
    """The cheapest form for about k atoms. One that is `watched` must show every step."""
    engine = problem.system.engine
    if order_recursive:
        return Choice(OrderRecursive, passes=k, state=k * k + 4 * problem.n)
    if problem.nonneg or problem.grouping is not None:
        return Choice(Pursuit, passes=k, state=(k * problem.group_size) ** 2)
    if engine.explicit:
        few = problem.count <= costs.FEW_SIGNALS and not watched
        cached = engine.cost <= costs.CACHED_ENTRIES
        if few and (cached or problem.system.screen(1) is not None):
            return Choice(GramSchmidt, state=k * k)
    elif not watched:
        gram = engine.gram(problem.dtype)
        if gram is not None and gram.coherence < _MAX_SHORTLIST_COHERENCE:
            return Choice(Shortlisted, state=k * k)
    return Choice(Pursuit, passes=k, state=k * k)
