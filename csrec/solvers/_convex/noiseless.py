"""Basis pursuit without noise: the least penalty among the x with Ax = y."""

from typing import NamedTuple

import numpy as np

from csrec._core import rows, support
from csrec._result import OPTIMAL, RUNNING, STATIONARY
from csrec._sparse import Sparse
from csrec._types import Array, as_real, as_single
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import Residual, System
from csrec.solvers._base.tracking import Best
from csrec.solvers._convex import interior
from csrec.solvers._convex.duality import ball_gap, direction_near, dust_in_norm, measure_in_ball
from csrec.solvers._convex.penalty import Penalty
from csrec.solvers._convex.primal_dual import PrimalDual
from csrec.solvers._convex.state import Measure, Program
from csrec.solvers._greedy.unknown_sparsity import exact_fits

# A certificate pins the atoms that violate it at this fraction of their bound, this many times.
_PINNED, _ROUNDS = 0.8, 6
# The primal-dual iterate is first rounded to an exact fit at this gap, and then each time the
# gap has fallen by this factor.
_FIRST_ROUNDING, _NEXT_ROUNDING = 1e-2, 0.3
# A stored matrix with entries in this range is whitened once and rounded to single precision. That
# copy serves down to this gap, for at most so many steps.
_ROUGH_ENTRIES, _ROUGH_GAP, _ROUGH_STEPS = range(1 << 16, (1 << 22) + 1), 3e-5, 1000


class _Whitening:
    """W with orthonormal rows in WA, where that is cheap, and otherwise the identity.

    The iteration runs on WA x = Wy, and so does not mind how ill-conditioned A is.
    """

    def __init__(self, system: System) -> None:
        (m, n), self._spectrum = system.shape, system.row_spectrum()
        if self._spectrum is not None:
            values = self._spectrum.values
            floor = 10 * m * np.finfo(system.dtype).eps * values.max()
            kept = values > (0 if self._spectrum.vectors is None else floor)
            self._gains = (kept / np.sqrt(np.where(kept, values, 1))).astype(as_real(system.dtype))
            if self._spectrum.vectors is not None and kept.sum() < min(m, n):
                self._spectrum = None
        # The norm of WA.
        self.norm = 1.0 if self._spectrum is not None else system.spectral_norm() or 1.0

    def rounded_atoms(self, system: System) -> Array | None:
        """The columns of WA, as rows. Its own rows are orthonormal, so rounding does no harm."""
        (m, n), spectrum = system.shape, self._spectrum
        if (
            spectrum is None
            or spectrum.vectors is None
            or not system.engine.explicit
            or m * n not in _ROUGH_ENTRIES
        ):
            return None
        atoms = system.columns(np.arange(n)[None], system.dtype)[0]
        return self.apply(atoms).astype(as_single(system.dtype), order="C")

    def apply(self, r: Array) -> Array:
        return r if self._spectrum is None else self._spectrum.to_eigenbasis(r) * self._gains

    def adjoint(self, nu: Array) -> Array:
        return nu if self._spectrum is None else self._spectrum.from_eigenbasis(nu * self._gains)


class _Candidate(NamedTuple):
    x: Array
    theta: Array
    gap: Array


class Noiseless(PrimalDual):
    """Tries to certify a greedy fit, and otherwise iterates from it."""

    sigma: PerSignal[Array]
    # Residuals are measured against this, and must come within rtol of it.
    yardstick: PerSignal[Array]
    # The gap at which the iterate is next rounded to an exact fit.
    round_at: PerSignal[Array]
    whitening: _Whitening
    rounded_atoms: Array | None = None

    def __init__(
        self, problem: Problem, options: Options, penalty: Penalty, sigma: float, signals: Signals
    ) -> None:
        """A `sigma` that is not zero must be too small to matter to the gap."""
        super().__init__(problem, options, penalty, signals)
        self.sigma = self.in_units(sigma)
        self.yardstick = self.sigma / self.rtol if sigma else self.y_norm
        self.round_at = np.full(len(self), _FIRST_ROUNDING)
        self.best.x, self.code[self.y_norm == 0] = np.zeros_like(self.x), OPTIMAL

    def forward(self, x: Array) -> Array:
        if (atoms := self.rounded_atoms) is not None:
            return np.asarray(x.astype(atoms.dtype) @ atoms, x.dtype)
        return self.whitening.apply(self.apply(x))

    def backward(self, nu: Array) -> Array:
        if (atoms := self.rounded_atoms) is not None:
            return np.asarray((nu.astype(atoms.dtype).conj() @ atoms.T).conj(), nu.dtype)
        return self.adjoint(self.whitening.adjoint(nu))

    def advance(self) -> None:
        if self.n_iter[0] == 1:
            return self._shortcut()
        if not self.begun:
            self.whitening = _Whitening(self.system)
            if not self.problem.frugal:
                self.rounded_atoms = self.system.shared(
                    "whitened", lambda: self.whitening.rounded_atoms(self.system)
                )
            b = self.whitening.apply(self.y)
            self.begin(b, np.zeros_like(b), self.whitening.norm)
        if self.best.merit.min() < _ROUGH_GAP or self.n_iter[0] > _ROUGH_STEPS:
            self.rounded_atoms = None
        return super().advance()

    def _misfit(self, x: Array) -> Array:
        return np.asarray(self.length(self.residual_of(x)) / self.yardstick)

    def _gap(self, x: Array, theta: Array, correlation: Array) -> Array:
        """The relative duality gap of x, by the best multiple of θ that is feasible."""
        size = self.penalty.norm(x)
        direction = direction_near(self, theta, correlation, x, self.penalty.free)
        return np.where(size <= dust_in_norm(self), 0, ball_gap(self, size, direction, self.sigma))

    def measure(self, x: Array, residual: Residual, dual: Array) -> Measure:
        return measure_in_ball(self, x, residual, dual, self.sigma, self.rtol * self.yardstick)

    def program(self) -> Program:
        return Program("ball", self.sigma)

    def improved(self, found: interior.Candidate) -> interior.Candidate:
        """On an ill-conditioned A the method's θ is so long that its rounding spoils the proof."""
        x, theta = (each.astype(self.y.dtype, order="C") for each in (found.x, found.dual))
        if (known := self._gap(x, theta, self.adjoint(theta)))[0] <= self.aim:
            return found
        shortest = self._certify(x, np.zeros_like(theta), _ROUNDS)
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
            certified = part._certify(part.x, np.zeros_like(part.y), _ROUNDS)
            gap[hopeful], theta[hopeful] = np.maximum(gap[hopeful], certified.gap), certified.theta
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
            rhs = support.gather(wanted, index) - support.gather(correlation, index)
            change = Sparse(index, self.solve_on(index, rhs, rows.inner(rhs, rhs)))
            theta = theta + self.system.encode(change)
            correlation = self.adjoint(theta)
            best.offer(theta, self._gap(x, theta, correlation))
            if (best.merit <= self.aim).all():
                break
            sizes = self.penalty.sizes(correlation)
            late = ~pinned & (sizes > _PINNED * weights)
            wanted[late] = correlation[late] * (_PINNED * weights / sizes)[late]
            pinned |= late
        return _Candidate(x, best.x, best.merit)

    def look_again(self) -> None:
        if not self.begun:
            return
        theta = self.whitening.adjoint(self.nu)
        correlation, residual = self.adjoint(theta), self.residual_of(self.x)
        misfit = self.length(residual) / self.yardstick
        x, gap = self.x, np.maximum(self._gap(self.x, theta, correlation), misfit)
        due = gap <= np.maximum(self.round_at, self.aim)
        if due.any():
            self.round_at = np.where(due, _NEXT_ROUNDING * gap, self.round_at)
            exact = self[due]._rounded(residual[due], theta[due], correlation[due])
            proved = exact.gap <= self.aim
            chosen, x, theta = np.flatnonzero(due)[proved], x.copy(), theta.copy()
            x[chosen], theta[chosen], gap[chosen] = (each[proved] for each in exact)
        elif self.n_iter[0] % 100 == 0:
            self._give_up_if_infeasible(residual, misfit)
        self.verdict(gap, theta, x)

    def _rounded(self, residual: Array, theta: Array, correlation: Array) -> _Candidate:
        """The exact fit on the support of x that is nearest to it."""
        x = Sparse.from_dense(self.x)
        energy = rows.inner(residual, residual)
        x.value = x.value + self.solve_on(x.index, self.system.restrict(residual, x.index), energy)
        dust = self.eps**0.7 * self.y_norm[:, None]
        x.value[(x.value.real if self.penalty.positive else np.abs(x.value)) <= dust] = 0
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
