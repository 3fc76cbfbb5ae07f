"""Basis pursuit without noise: the least penalty among the x with Ax = y."""

import threading

import numpy as np

from csrec._core import blas, rows, support
from csrec._result import OPTIMAL, RUNNING, STATIONARY
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.solvers._convex import Program
from csrec.solvers._primal_dual import PrimalDual
from csrec.solvers._problem import Signals
from csrec.solvers._quick import sparse_fit
from csrec.solvers._system import MOST_FACTORISED_ROWS, System

# A certificate pins the atoms that violate it at this fraction of their bound, this many times.
_PINNED, _ROUNDS = 0.8, 6
# The primal-dual iterate is first rounded to an exact fit at this gap, and then each time the
# gap has fallen by this factor.
_FIRST_ROUNDING, _NEXT_ROUNDING = 1e-2, 0.3


class Rowspace:
    """W with orthonormal rows in WA, where that is cheap: the iteration then runs on WA x = Wy,
    however ill-conditioned A is. It is built when the first signal needs it."""

    def __init__(self, system: System) -> None:
        self.system, self._lock = system, threading.Lock()
        self._map: Array | None = None
        self.norm = 0.0

    def prepare(self) -> None:
        with self._lock:
            if self.norm:
                return
            system, (m, n) = self.system, self.system.shape
            if (energy := system.row_energy()) is not None:
                self._map = np.where(energy > 0, 1 / np.sqrt(energy), 0) * np.ones(m)
            elif system.engine.explicit and m <= MOST_FACTORISED_ROWS:
                values, vectors = system.row_spectrum
                kept = values > 10 * m * np.finfo(system.dtype).eps * values.max()
                if kept.sum() >= min(m, n):
                    self._map = np.ascontiguousarray(
                        vectors[:, kept] / np.sqrt(values[kept])
                    ).conj()
            self.norm = 1.0 if self._map is not None else system.spectral_norm or 1.0

    def whiten(self, r: Array, adjoint: bool = False) -> Array:
        """W r, or W^H r."""
        if self._map is None:
            return r
        if self._map.ndim == 1:
            return np.asarray(np.multiply(r, self._map, dtype=r.dtype, casting="same_kind"))
        out = np.empty((len(r), self._map.shape[0 if adjoint else 1]), r.dtype)
        blas.matmul(r, self._map, out, "C" if adjoint else "N")
        return out


class Interpolation(PrimalDual):
    """Tries to certify a greedy fit, and otherwise iterates from it."""

    def __init__(
        self, program: Program, rowspace: Rowspace, sigma: float, signals: Signals
    ) -> None:
        """A `sigma` that is not zero must be too small to matter to the gap."""
        super().__init__(program, signals)
        self.sigma = self.in_units(sigma)
        # Residuals are measured against this, and must come within rtol of it.
        self.yardstick = self.sigma / program.rtol if sigma else self.y_norm
        self.rowspace, self.running = rowspace, False
        self.round_at = np.full(len(self), _FIRST_ROUNDING)
        self.best, self.code[self.y_norm == 0] = np.zeros_like(self.x), OPTIMAL

    def forward(self, x: Array) -> Array:
        return self.rowspace.whiten(self.apply(x))

    def backward(self, nu: Array) -> Array:
        return self.adjoint(self.rowspace.whiten(nu, adjoint=True))

    def step(self) -> None:
        if self.running:
            return super().step()
        if self.n_iter[0] == 1:
            return self._shortcut()
        self.rowspace.prepare()
        b, self.running = self.rowspace.whiten(self.y), True
        self.begin(b, np.zeros_like(b), self.rowspace.norm)
        return super().step()

    def _misfit(self, x: Array) -> Array:
        residual = self.residual_of(x)
        return np.sqrt(self.inner(residual, residual)) / self.yardstick

    def _gap(self, x: Array, theta: Array, correlation: Array) -> Array:
        """The relative duality gap of x, by the best multiple of θ that is feasible."""
        theta, correlation = self.dual_direction(theta, correlation, x, self.penalty.free)
        size, peak = self.penalty.norm(x), self.penalty.dual_norm(correlation)
        bound = self.inner(self.y, theta) - self.sigma * np.sqrt(self.inner(theta, theta))
        bound = np.maximum(bound, 0) / np.maximum(peak, 1e-300)
        dust = (
            100
            * np.finfo(x.dtype).eps
            * self.y_norm
            * self.penalty.weights.min(initial=1, where=self.penalty.weights > 0)
        )
        return np.where(size <= dust, 0, np.abs(size - bound) / np.maximum(size, 1e-300))

    def _shortcut(self) -> None:
        """Fit greedily, and look for the shortest θ that proves that fit optimal."""
        signals = Signals(self.y, self.exponent, self.y_norm, None)
        fit, fitted = sparse_fit(self.program.problem, signals)
        x = np.where(fitted[:, None], fit.to_dense(np.empty_like(self.x)), self.x)
        if self.penalty.positive:
            x = np.maximum(x, 0)
        self.x, gap = x, self._misfit(x)
        hopeful = gap <= self.program.rtol
        gap[~hopeful] = np.maximum(gap[~hopeful], 1)
        if hopeful.any():
            part = self.subset(hopeful)
            gap[hopeful] = np.maximum(
                gap[hopeful], part._certify(part.x, np.zeros_like(part.y), _ROUNDS)
            )
        self.verdict(gap)

    def _certify(self, x: Array, theta: Array, rounds: int) -> Array:
        """The gap of x, after moving θ as little as makes A^H θ its subgradient."""
        weights = self.penalty.per_atom(self.penalty.weights)
        sizes = self.penalty.sizes(x)
        pinned = (x != 0) | ((weights == 0) & (not self.penalty.positive))
        wanted = np.where(x != 0, x * (weights / sizes), 0).astype(x.dtype)
        correlation, gap = self.adjoint(theta) if theta.any() else np.zeros_like(x), np.ones(len(x))
        for _ in range(rounds):
            index = Sparse.from_dense(pinned).index
            if index.shape[1] > self.system.shape[0]:
                break
            rhs = support.gather(wanted, index) - support.gather(correlation, index)
            theta = theta + self.system.encode(
                Sparse(index, self.solve_on(index, rhs, rows.inner(rhs, rhs)))
            )
            correlation = self.adjoint(theta)
            gap = np.fmin(gap, self._gap(x, theta, correlation))
            if (gap <= self.program.rtol).all():
                break
            sizes = self.penalty.sizes(correlation)
            late = ~pinned & (sizes > _PINNED * weights)
            wanted[late] = correlation[late] * (_PINNED * weights / sizes)[late]
            pinned |= late
        return gap

    def look_again(self) -> None:
        if not self.running:
            return
        theta = self.rowspace.whiten(self.nu, adjoint=True)
        correlation, residual = self.adjoint(theta), self.residual_of(self.x)
        misfit = np.sqrt(self.inner(residual, residual)) / self.yardstick
        x, gap = self.x, np.maximum(self._gap(self.x, theta, correlation), misfit)
        due = gap <= np.maximum(self.round_at, self.program.rtol)
        if due.any():
            self.round_at = np.where(due, _NEXT_ROUNDING * gap, self.round_at)
            exact, exact_gap = self.subset(due)._rounded(
                residual[due], theta[due], correlation[due]
            )
            proved = exact_gap <= self.program.rtol
            chosen, x = np.flatnonzero(due)[proved], x.copy()
            x[chosen], gap[chosen] = exact[proved], exact_gap[proved]
        elif self.n_iter[0] % 100 == 0:
            self._give_up_if_infeasible(residual, misfit)
        self.verdict(gap, x)

    def _rounded(self, residual: Array, theta: Array, correlation: Array) -> tuple[Array, Array]:
        """The exact fit on the support of x that is nearest to it, and its gap."""
        x = Sparse.from_dense(self.x)
        energy = rows.inner(residual, residual)
        x.value = x.value + self.solve_on(x.index, self.system.restrict(residual, x.index), energy)
        dust = np.finfo(self.y.dtype).eps ** 0.7 * self.y_norm[:, None]
        x.value[(x.value.real if self.penalty.positive else np.abs(x.value)) <= dust] = 0
        exact = x.to_dense(np.empty_like(self.x))
        gap, misfit = self._gap(exact, theta, correlation), self._misfit(exact)
        if ((misfit <= self.program.rtol) & (gap > self.program.rtol)).any():
            gap = np.fmin(gap, self._certify(exact, theta, 1))
        return exact, np.maximum(gap, misfit)

    def _give_up_if_infeasible(self, residual: Array, misfit: Array) -> None:
        """A residual that no atom can reduce proves that no x fits."""
        white = self.rowspace.whiten(residual)
        pull = self.penalty.sizes(self.backward(white)).max(axis=1)
        stuck = pull <= 100 * np.finfo(self.y.dtype).eps ** 0.7 * self.yardstick * misfit
        stuck = (self.total(~stuck) == 0) & (misfit > self.program.rtol) & (self.code == RUNNING)
        self.merit[stuck], self.code[stuck] = np.inf, STATIONARY
