"""The convex problems as cone programs on the written-out matrix, for when iterating is too slow.

With A = U S V^H, the rows of V^H stand in for those of A. So dependent rows drop out, and the
conditioning of A appears only as a scaling of the rows, which the method does not mind.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from csrec._runtime import costs
from csrec._runtime.types import Array
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.subset import Subset, nonnegative_fit
from csrec.solvers._convex import cones
from csrec.solvers._convex.choice import Kind
from csrec.solvers._convex.penalty import Penalty

# A and the matrix of a program have at most this many entries, since there are several copies.
_MAX_ENTRIES = 1 << 23
# A solve may have at most this price, which is some ten seconds.
_MAX_PRICE = 1e11
# The method takes about this many steps, whatever the conditioning.
_USUAL_STEPS = 20
# Python's share of each step, as a price.
_STEP_OVERHEAD = 12 * costs.GREEDY_STEP
# Rounding x moves it only along directions whose singular value is above this.
_MIN_SINGULAR_VALUE = 1e-4
# An answer that misses sigma is mixed with the closest fit in these shares, of which the least that
# meets sigma costs the objective least.
_SHARES_OF_CLOSEST_FIT = (1e-6, 1e-4, 1e-2, 1)


def price(problem: Problem, kind: Kind) -> float:
    """Of solving one signal, or all joint ones; infinite if that is too large or not covered."""
    system, (m, n) = problem.system, problem.system.shape
    copies = (1 + (system.dtype.kind == "c")) * (min(problem.count, m, n) if problem.joint else 1)
    rows, columns = min(m, n) * copies, n * copies
    if kind == "box":
        rows, columns = columns + n, 2 * columns + n
    if problem.nonneg and problem.grouping is not None:
        return np.inf
    if not system.engine.is_matrix or max(m * n, rows * columns) > _MAX_ENTRIES:
        return np.inf
    step = costs.LEVEL3 * rows**2 * (columns / 2 + rows / 6) + _STEP_OVERHEAD
    total = (
        _USUAL_STEPS * step + m * system.engine.cost * (not system.engine.explicit) / problem.count
    )
    return total if total <= _MAX_PRICE else np.inf


class Candidate(NamedTuple):
    """An answer and a dual direction, one row a signal, and whether the method got to the end."""

    x: Array
    dual: Array
    converged: bool


class _Rows(NamedTuple):
    """The equations V^H z = b for z, which is x times the lengths of its columns."""

    s: Array
    Vh: Array
    b: Array


class Factorised:
    """A system and a penalty, written out in double precision."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        system, grouping, n = problem.system, problem.grouping, problem.n
        self.positive, self.checkpoint = penalty.positive, lambda: system.work.checkpoint()
        self.eps = float(np.finfo(system.dtype).eps)
        A = system.written_out().astype(np.promote_types(system.dtype, float), copy=False)
        labels = np.arange(n) if grouping is None else grouping.labels
        # The columns of a group share one length, since they share one norm.
        energy = np.bincount(labels, np.linalg.norm(A, axis=0) ** 2) / np.bincount(labels)
        self.lengths = np.sqrt(np.where(energy > 0, energy, 1))[labels]
        A /= self.lengths
        weights = penalty.per_entry(penalty.weights) / self.lengths
        free = np.isin(np.arange(n), penalty.free)
        weights[free] = 0
        # Atoms that cost nothing and have no sign are projected out, and fitted at the end.
        self.A, self.free = A, np.flatnonzero(free & (not self.positive))
        self.paid = np.flatnonzero((energy[labels] > 0) & ~np.isin(np.arange(n), self.free))
        first, self.labels = np.unique(labels[self.paid], return_index=True, return_inverse=True)[
            1:
        ]
        self.weights = weights[self.paid][first]
        self._typical = np.where(self.weights > 0, self.weights, self.weights.max(initial=0) or 1)
        self.free_span = self._fit(self.free, A[:, :0]).Q
        U, s, Vh = np.linalg.svd(self._paid_columns(), full_matrices=False)
        rank = np.count_nonzero(s > self.eps * np.sqrt(max(A.shape)) * s.max(initial=1))
        self.U, self.s, self.Vh = U[:, :rank], s[:rank], Vh[:rank]

    def _fit(self, atoms: Array, Y: Array) -> Subset:
        return Subset(atoms, self.A[:, atoms], Y, self.eps)

    def _beyond_free(self, Y: Array) -> Array:
        return Y - self.free_span @ (self.free_span.conj().T @ Y) if self.free.size else Y

    def candidates(self, kind: Kind, level: float, y: Array, rtol: float) -> Iterator[Candidate]:
        """Answers for the rows of y as one problem, from the sparsest to the most faithful."""
        Y = y.T.astype(self.A.dtype)
        target = self._beyond_free(Y)
        if kind == "lasso" and self.positive and not self.weights.any():
            # Nonnegative least squares, for which SciPy has a method that keeps all the digits.
            values = nonnegative_fit(self._paid_columns(), target[:, 0])
            if values is not None:
                residual = target[:, 0] - self._paid_columns() @ values
                yield Candidate(self._completed(values[:, None], Y), residual[None], True)
        coordinates = self.U.conj().T @ target
        # Along the faintest directions y is only rounding error, which x must not be made to fit.
        tail = np.sqrt(np.cumsum(np.linalg.norm(coordinates, axis=1)[::-1] ** 2))[::-1]
        needed = (tail > 30 * self.eps * np.linalg.norm(Y)) | (self.s > self.eps**0.5)
        U, s, coordinates = self.U[:, needed], self.s[needed], coordinates[needed]
        outside = target - U @ coordinates
        closest = None
        if kind == "ball":
            unreachable = float(np.linalg.norm(outside))
            too_far = unreachable > max(level, rtol * float(np.linalg.norm(Y)))
            level = _room_in_ball(level, unreachable, Y, self.eps, rtol)
            if too_far and len(s) == len(self.paid) and not self.positive:  # one x comes closest
                z = self.Vh.conj().T @ (coordinates / s[:, None])
                yield Candidate(self._completed(z, Y), np.zeros_like(y), True)
                return
            closest = self._closest_positive(target - outside) if self.positive else None
            if closest is not None and closest.misfit > max(
                level, 100 * self.eps * np.linalg.norm(Y)
            ):
                yield self._unproved(closest, Y)
                return
        if not coordinates.any():
            nothing = np.zeros((len(self.paid), Y.shape[1]), Y.dtype)
            x = self._completed(nothing, Y)
            yield Candidate(x, x if kind == "box" else outside.T, True)
            return
        # Joint signals may be mixed by any unitary matrix, so only their rank counts.
        _, strengths, mixing = np.linalg.svd(coordinates, full_matrices=False)
        mixing = mixing[strengths > self.eps * strengths[0]] if len(y) > 1 else np.eye(1)
        rows = _Rows(s, self.Vh[needed], coordinates @ mixing.conj().T / s[:, None])
        # The program's gap leaves room for rounding x, within what double precision can reach.
        solved = self._solve(kind, level, rows, float(np.clip(1e-3 * rtol, 1e-13, 1e-9)))
        z, dual = solved.z @ mixing, solved.nu @ mixing
        if kind == "box":
            dual = self._in_solver_units(dual)
        else:
            dual = U @ (dual / s[:, None])
            # θ is parallel to the residual, so it has its share of what A cannot reach.
            if kind == "lasso":
                dual = (level or 1) * dual + outside
            elif level:
                dual = dual + np.linalg.norm(dual) / level * outside
            dual = dual.T
        radius = level if kind == "ball" or (kind == "box" and level == 0) else None
        for sparser in self._roundings(z, solved.mu, target - outside, radius):
            yield Candidate(self._completed(sparser, Y), dual, solved.converged)
        if kind == "ball":  # in case none of those meets the constraint
            closest = closest or Subset(
                np.arange(len(self.paid)), self._paid_columns(), target, self.eps
            )
            # Rounding may have left z just outside, and then a little of that fit brings it in.
            nearest = self._unproved(closest, Y).x
            for share in _SHARES_OF_CLOSEST_FIT:
                x = (1 - share) * self._completed(z, Y) + share * nearest
                yield Candidate(x, dual, share == 1)

    def _paid_columns(self, some: Array | slice = slice(None)) -> Array:
        return self._beyond_free(self.A[:, self.paid[some]])

    def _closest_positive(self, target: Array) -> Subset | None:
        """The nonnegative least-squares fit, which tells whether any x meets the constraint."""
        values = nonnegative_fit(self._paid_columns(), target[:, 0])
        if values is None:
            return None
        atoms = np.flatnonzero(values)
        return Subset(atoms, self._paid_columns(atoms), target, self.eps)

    def _unproved(self, fit: Subset, Y: Array) -> Candidate:
        z = np.zeros((len(self.paid), Y.shape[1]), Y.dtype)
        z[fit.atoms] = np.maximum(fit.values, 0) if self.positive else fit.values
        return Candidate(self._completed(z, Y), np.zeros_like(Y.T), True)

    def _in_solver_units(self, z: Array) -> Array:
        x = np.zeros((z.shape[1], len(self.lengths)), self.A.dtype)
        x[:, self.paid] = z.T
        return np.asarray(x / self.lengths)

    def _completed(self, z: Array, Y: Array) -> Array:
        """x, with the free atoms fitted to what the others leave."""
        x = self._in_solver_units(z)
        if self.free.size:
            fit = self._fit(self.free, Y - self.A[:, self.paid] @ z)
            x[:, fit.atoms] = fit.values.T / self.lengths[fit.atoms]
        return x

    def _roundings(
        self, z: Array, mu: float, target: Array, radius: float | None
    ) -> Iterator[Array]:
        """The method leaves about mu of the objective in each term that should be zero. Drop those,
        and let the other atoms make up for them, so that the residual is still within any `radius`.
        """
        shares = self._typical * np.sqrt(np.bincount(self.labels, np.linalg.norm(z, axis=1) ** 2))
        image = self.U @ (self.s[:, None] * (self.Vh @ z))

        def on(atoms: Array, values: Array) -> Array:
            sparse = np.zeros_like(z)
            sparse[atoms] = np.maximum(values, 0) if self.positive else values
            return sparse

        for floor in np.sqrt(mu * shares.sum()), 1000 * mu, 10 * mu, -1:
            kept = np.flatnonzero((shares > floor)[self.labels])
            part = self._paid_columns(kept)
            if radius == 0 and len(kept) <= len(self.s):
                # An ill-conditioned A adds dust that is far above mu.
                fit = Subset(kept, part, target, self.eps)
                fit = fit.without_spare_atoms(30 * self.eps * float(np.linalg.norm(target)))
                yield on(fit.atoms, fit.values)
            inverse = np.linalg.pinv(part, _MIN_SINGULAR_VALUE)
            values = z[kept] + inverse @ (image - part @ z[kept])
            if radius:
                residual = target - part @ values
                towards = inverse @ residual
                reachable = float(np.linalg.norm(part @ towards)) ** 2
                inside = radius - 4 * self.eps * float(np.linalg.norm(values))
                excess = float(np.linalg.norm(residual)) ** 2 - inside**2
                if 0 < excess < reachable:
                    values += (1 - np.sqrt(1 - excess / reachable)) * towards
            yield on(kept, values)

    def _solve(self, kind: Kind, level: float, rows: _Rows, gap: float) -> "_Solved":
        count, is_complex = rows.b.shape[1], np.iscomplexobj(rows.Vh)
        copies = count * (1 + is_complex)

        def real_matrix(M: Array) -> Array:
            M = np.block([[M.real, -M.imag], [M.imag, M.real]]) if is_complex else M
            return np.kron(np.eye(count), M) if count > 1 else M

        def real_vector(Z: Array) -> Array:
            return np.asarray((np.vstack([Z.real, Z.imag]) if is_complex else Z).T.ravel())

        def from_real(v: Array) -> Array:
            parts = v.reshape(count, 1 + is_complex, -1)
            return np.asarray((parts[:, 0] + 1j * parts[:, 1] if is_complex else parts[:, 0]).T)

        limits = _limits(kind, level, rows, self.weights)
        K = np.vstack([rows.Vh, np.zeros((len(limits.columns) - len(rows.s), len(self.paid)))])
        b = np.vstack([rows.b, np.zeros((len(K) - len(rows.s), count))])
        K, D, radii = real_matrix(K), real_matrix(limits.columns), limits.radii
        # Each limit is a cone whose head is held at its radius by one more equation.
        own, extra = len(self.weights), len(radii)
        K, D = (np.vstack([M, np.zeros((extra, M.shape[1]))]) if extra else M for M in (K, D))
        held = np.eye(len(K), extra, extra - len(K))
        labels = own + np.tile(limits.labels, copies)
        if self.positive:
            head_columns, tail_columns = np.hstack([K, held]) if extra else K, D
        else:
            head_columns, tail_columns = held, np.hstack([K, D]) if extra else K
            labels = np.r_[np.tile(self.labels, copies), labels]
        softness = np.zeros(len(K))
        if kind == "lasso":
            softness[:] = np.tile((level or 1) / rows.s**2, copies)
        program = cones.ConeProgram(
            np.r_[self.weights, np.zeros(extra)],
            labels.astype(np.intp),
            head_columns,
            tail_columns,
            softness,
            np.r_[real_vector(b), radii],
        )
        # Each cone starts with an equal share of the objective at a lightly damped fit.
        damping = rows.s**2 / (rows.s**2 + (1e-4 * level if kind == "lasso" else 0))
        fitted = np.linalg.norm(rows.Vh.conj().T @ (damping[:, None] * rows.b), axis=1)
        typical = self._typical
        share = float(typical[self.labels] @ fitted) / len(typical) ** 0.5
        nu = np.r_[np.zeros(len(K) - extra), -share / radii]
        point = cones.solve(program, np.r_[share / typical, radii], nu, gap, self.checkpoint)
        z = from_real(point.heads[:own] if self.positive else point.tails[: K.shape[1]])
        nu = from_real(point.nu[: len(K) - extra])
        if kind == "box":
            nu = (
                limits.columns.conj().T @ nu
                if extra
                else rows.Vh.conj().T @ (nu / rows.s[:, None] ** 2)
            )
        return _Solved(z, nu, point.mu, point.converged)


class _Solved(NamedTuple):
    z: Array
    nu: Array
    mu: float
    converged: bool


class _Limits(NamedTuple):
    """Slack variables u with V^H z + columns @ u = b, of which each group is within its radius."""

    columns: Array
    labels: Array
    radii: Array


def _limits(kind: Kind, level: float, rows: _Rows, weights: Array) -> _Limits:
    rank, dtype = len(rows.s), rows.Vh.dtype
    if kind == "lasso" or level == 0:
        return _Limits(np.empty((rank, 0), dtype), np.empty(0, np.intp), np.empty(0))
    if kind == "ball":  # u is the residual, in the basis U
        return _Limits(
            np.diag(1 / rows.s).astype(dtype), np.zeros(rank, np.intp), np.array([level])
        )
    # u is A^H r, which further equations keep out of the null space of A.
    null = scipy.linalg.null_space(rows.Vh).conj().T
    columns = np.vstack([rows.Vh / rows.s[:, None] ** 2, null])
    return _Limits(columns, np.arange(len(weights)), level * weights)


def _room_in_ball(sigma: float, unreachable: float, Y: Array, eps: float, rtol: float) -> float:
    """The radius that is left for the part of y that A can reach. It is a little less than sigma
    allows, so that rounding x does not carry the residual outside."""
    radius = sigma - min(max(8 * eps * float(np.linalg.norm(Y)), 1e-3 * rtol * sigma), sigma / 2)
    return float(np.sqrt(max(radius**2 - unreachable**2, 0)))
