"""Basis pursuit without noise: the least penalty among the x with Ax = y."""

from typing import NamedTuple

import numpy as np

from csrec._core.linalg import blas, dense_columns, row_norms, sparse_vectors
from csrec._results.recovery import OPTIMAL, RUNNING, STATIONARY
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.tracking import Best
from csrec.solvers._convex import crossover, interior
from csrec.solvers._convex.certificate import Goal
from csrec.solvers._convex.choice import GREEDY_FIT, PRIMAL_DUAL, SIMPLEX
from csrec.solvers._convex.primal_dual import PrimalDual
from csrec.solvers._convex.whitening import Whitening, whitening_of
from csrec.solvers._greedy.unknown_sparsity import exact_fits

# The search for a dual certificate pins the atoms that exceed this share of their bound at it.
_PINNED_SHARE = 0.8
# It does so at most this many times, since each takes a product and a least-squares solve.
_MAX_PINNINGS = 6
# The primal-dual iterate is first rounded to an exact fit at this gap.
_FIRST_ROUNDING_GAP = 1e-2
# That is tried again each time that the gap has fallen by this factor.
_ROUNDING_FACTOR = 0.3
# The whitened copy in single precision serves down to this gap, where its rounding begins to show.
_SINGLE_PRECISION_GAP = 3e-5
# It serves for at most this many steps, in case the rounding shows sooner.
_MAX_SINGLE_PRECISION_STEPS = 1000
# The simplex method takes over from this gap on, once the steps have cost as much as it will.
_CROSSOVER_GAP = 1e-2
# That is for a support of more than this share of the rows, which is not worth rounding.
_FULL_SUPPORT = 0.8
# Among the ties of a sparser support that method is slow, so it waits this many times as long.
_SPARSE_CROSSOVER_DELAY = 12


class _Candidate(NamedTuple):
    x: Array
    theta: Array
    gap: Array


class Noiseless(PrimalDual):
    """Tries to certify a greedy fit, and otherwise iterates from it."""

    # Residuals are measured against this, and must come within rtol of it.
    yardstick: PerSignal[Array]
    # The gap at which the iterate is next rounded to an exact fit.
    round_at: PerSignal[Array]
    # Whether the simplex method has yet to have its turn.
    may_cross: PerSignal[Array]
    whitening: Whitening
    rounded_atoms: Array | None = None

    def __init__(self, problem: Problem, options: Options, goal: Goal, signals: Signals) -> None:
        """A sigma that is not zero must be too small to matter to the gap."""
        super().__init__(problem, options, goal, signals, PRIMAL_DUAL)
        self.yardstick = self.level / self.rtol if goal.level else self.y_norm
        self.round_at = np.full(len(self), _FIRST_ROUNDING_GAP)
        self.crossing_price = crossover.price(problem)
        self.may_cross = np.full(len(self), self.crossing_price < np.inf)
        self.best.x, self.code[self.y_norm == 0] = np.zeros_like(self.x), OPTIMAL

    def forward(self, x: Array) -> Array:
        if (atoms := self.rounded_atoms) is None:
            return self.whitening.apply(self.apply(x))
        out = np.empty((len(x), atoms.shape[1]), atoms.dtype)
        if len(x) == 1 and (used := x[0].nonzero()[0]).size:
            dense_columns.encode(atoms, used[None], x.take(used, axis=1).astype(atoms.dtype), out)
        else:
            blas.matmul(x.astype(atoms.dtype), atoms, out)
        return out.astype(x.dtype, copy=False)

    def backward(self, nu: Array) -> Array:
        if (atoms := self.rounded_atoms) is None:
            return self.adjoint(self.whitening.adjoint(nu))
        out = np.empty((len(nu), len(atoms)), atoms.dtype)
        blas.matmul(nu.astype(atoms.dtype), atoms, out, "C")
        return out.astype(nu.dtype, copy=False)

    def advance(self) -> None:
        if self.n_iter[0] == 1:
            return self._shortcut()
        if not self.begun:
            self.whitening = self.system.shared("whitening", lambda: whitening_of(self.system))
            self.rounded_atoms = self.whitening.atoms
            b = self.whitening.apply(self.y)
            self.begin(b, np.zeros_like(b), self.whitening.norm)
        if (
            self.best.merit.min() < _SINGLE_PRECISION_GAP
            or self.n_iter[0] > _MAX_SINGLE_PRECISION_STEPS
        ):
            self.rounded_atoms = None
        return super().advance()

    def _misfit(self, x: Array) -> Array:
        return np.asarray(self.length(self.residual_of(x)) / self.yardstick)

    def _gap(self, x: Array, theta: Array, correlation: Array) -> Array:
        """The relative duality gap of x, by the best multiple of θ that is feasible."""
        return self.ball_gap(x, self.direction_near(theta, correlation, x)).gap

    def improved(self, found: interior.Candidate) -> interior.Candidate:
        """On an ill-conditioned A the method's θ is so long that its rounding spoils the proof."""
        x, theta = (each.astype(self.y.dtype, order="C") for each in (found.x, found.dual))
        if (known := self._gap(x, theta, self.adjoint(theta)))[0] <= self.aim:
            return found
        shortest = self._certify(x, np.zeros_like(theta), _MAX_PINNINGS)
        return found._replace(dual=shortest.theta) if shortest.gap[0] < known[0] else found

    def _shortcut(self) -> None:
        """Fit greedily, and look for the shortest θ that proves that fit optimal."""
        fits = exact_fits(self.problem, self.y, self.exponent)
        x = np.where(fits.found[:, None], fits.x.to_dense(np.empty_like(self.x)), self.x)
        if self.penalty.positive:
            x = np.maximum(x, 0)
        self.x, gap = x, self._misfit(x)
        hopeful = gap <= self.aim
        gap[~hopeful], theta = np.maximum(gap[~hopeful], 1), np.zeros_like(self.y)
        if hopeful.any():
            part = self[hopeful]
            certified = part._certify(part.x, np.zeros_like(part.y), _MAX_PINNINGS)
            gap[hopeful], theta[hopeful] = np.maximum(gap[hopeful], certified.gap), certified.theta
        self.credit(fits.found & (gap <= self.aim), GREEDY_FIT)
        self.verdict(gap, theta)

    def _certify(self, x: Array, theta: Array, rounds: int) -> _Candidate:
        """Move θ as little as makes A^H θ a subgradient at x."""
        weights = self.penalty.per_entry(self.penalty.weights)
        sizes = self.penalty.sizes(x)
        pinned = (x != 0) | ((weights == 0) & (not self.penalty.positive))
        wanted = np.where(x != 0, x * (weights / sizes), 0).astype(x.dtype)
        correlation = self.adjoint(theta) if theta.any() else np.zeros_like(x)
        best = Best(theta, np.ones(len(x)))
        for _ in range(rounds):
            index = Sparse.from_dense(pinned).index
            if index.shape[1] > self.system.shape[0]:
                break
            rhs = sparse_vectors.gather(wanted, index) - sparse_vectors.gather(correlation, index)
            change = Sparse(index, self.solve_on(index, rhs, row_norms.inner(rhs, rhs)))
            theta = theta + self.system.encode(change)
            correlation = self.adjoint(theta)
            best.offer(theta, self._gap(x, theta, correlation))
            if (best.merit <= self.aim).all():
                break
            sizes = self.penalty.sizes(correlation)
            late = ~pinned & (sizes > _PINNED_SHARE * weights)
            wanted[late] = correlation[late] * (_PINNED_SHARE * weights / sizes)[late]
            pinned |= late
        return _Candidate(x, best.x, best.merit)

    def look_again(self) -> None:
        if not self.begun:
            return
        theta, x = self.whitening.adjoint(self.nu), self.x.copy()
        few = len(self) == 1 and self.system.engine.explicit
        residual = self.system.residual(self.y, Sparse.from_dense(x) if few else x).rows
        misfit, correlation = self.length(residual) / self.yardstick, self.backward(self.nu)
        gap = np.maximum(self._gap(x, theta, correlation), misfit)
        full = np.count_nonzero(x, axis=1) > _FULL_SUPPORT * self.system.shape[0]
        due = gap <= np.maximum(np.where(full & self.may_cross, 0, self.round_at), self.aim)
        if due.any() and self.rounded_atoms is not None:  # a proof needs the true products
            correlation = self.adjoint(theta)
            gap = np.maximum(self._gap(x, theta, correlation), misfit)

        def adopt(signals: Array, exact: _Candidate) -> None:
            chosen = signals[proved := exact.gap <= self.aim]
            x[chosen], theta[chosen], gap[chosen] = (each[proved] for each in exact)

        if (signals := np.flatnonzero(due)).size:
            self.round_at = np.where(due, _ROUNDING_FACTOR * gap, self.round_at)
            adopt(signals, self[due]._rounded(residual[due], theta[due], correlation[due]))
        elif self.n_iter[0] % 100 == 0:
            self._give_up_if_infeasible(residual, misfit)
        if self.spent >= self.crossing_price:
            ready = full | (self.spent >= _SPARSE_CROSSOVER_DELAY * self.crossing_price)
            due = self.may_cross & ready & (self.aim < gap) & (gap <= _CROSSOVER_GAP)
            self.may_cross = self.may_cross & ~due
            for signal in np.flatnonzero(due):
                one = np.arange(len(self)) == signal
                adopt(np.flatnonzero(one), self[one]._crossed(theta[one], correlation[one]))
                self.credit(one & (gap <= self.aim), SIMPLEX)
        self.verdict(gap, theta, x)

    def _crossed(self, theta: Array, correlation: Array) -> _Candidate:
        """The simplex method's answer for a lone signal."""
        near = crossover.Vertex(self.x[0], theta[0], correlation[0])
        with limit_blas(1):
            found = crossover.cross_over(self.system, self.penalty, self.y[0], near, self.aim)
        if found is None:
            return _Candidate(self.x, theta, np.full(1, np.inf))
        x, theta = self._without_dust(found.x[None].astype(self.x.dtype)), found.theta[None]
        gap = self._gap(x, theta, found.correlation[None])
        return _Candidate(x, theta, np.maximum(gap, self._misfit(x)))

    def _without_dust(self, values: Array) -> Array:
        dust = self.eps**0.7 * self.y_norm[:, None]
        return np.where(
            (values.real if self.penalty.positive else np.abs(values)) <= dust, 0, values
        )

    def _rounded(self, residual: Array, theta: Array, correlation: Array) -> _Candidate:
        """The exact fit on the support of x that is nearest to it."""
        x = Sparse.from_dense(self.x)
        energy = row_norms.inner(residual, residual)
        x.value = x.value + self.solve_on(x.index, self.system.restrict(residual, x.index), energy)
        x.value = self._without_dust(x.value)
        exact = x.to_dense(np.empty_like(self.x))
        best, misfit = Best(theta, self._gap(exact, theta, correlation)), self._misfit(exact)
        if ((misfit <= self.aim) & (best.merit > self.aim)).any():
            certified = self._certify(exact, theta, 1)
            best.offer(certified.theta, certified.gap)
        return _Candidate(exact, best.x, np.maximum(best.merit, misfit))

    def _give_up_if_infeasible(self, residual: Array, misfit: Array) -> None:
        """A residual that no atom can reduce proves that no x fits."""
        pull = self.penalty.sizes(self.backward(self.whitening.apply(residual))).max(axis=1)
        stuck = pull <= 100 * self.eps**0.7 * self.yardstick * misfit
        stuck = (self.total(~stuck) == 0) & (misfit > self.aim) & (self.code == RUNNING)
        self.best.merit, self.code[stuck] = np.where(stuck, np.inf, self.best.merit), STATIONARY
