"""A dense interior-point method for second-order cone programs.

It takes about twenty factorisations however badly the problem is conditioned. The steps are
Mehrotra's predictor and corrector under the scaling of Nesterov and Todd, as set out in
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from csrec._runtime.types import Array

# Five times the usual number of steps.
_MAX_STEPS = 100
# On a round cone, an error in direction costs only its square in the gap. This many last steps go
# back to the central path, where that error is as small as the gap itself.
_CENTRING_STEPS = 3
# A step goes this share of the way to the boundary.
_FRACTION_TO_BOUNDARY = 0.99
# A step that is shorter than this means that rounding has taken over.
_MIN_STEP_LENGTH = 1e-3
# The normal matrix is summed over about this many entries of K at a time, which stay in cache.
_CHUNK_ENTRIES = 1 << 18


class ConeProgram(NamedTuple):
    """Minimise cost @ head + ν @ (softness · ν) / 2, subject to K v + softness · ν = b.

    v is a head for each cone followed by all the tails, and no tail may be longer than its head. A
    cone with no tail is a number that is at least zero.
    """

    cost: Array
    # The cone of each entry of the tails.
    labels: Array
    # The columns of K for the last few heads, since the others have none, and for the tails.
    head_columns: Array
    tail_columns: Array
    softness: Array
    b: Array

    def apply(self, v: Array) -> Array:
        count = len(self.cost)
        heads = v[count - self.head_columns.shape[1] : count]
        return np.asarray(self.head_columns @ heads + self.tail_columns @ v[count:])

    def adjoint(self, nu: Array) -> Array:
        bare = np.zeros(len(self.cost) - self.head_columns.shape[1])
        return np.concatenate([bare, nu @ self.head_columns, nu @ self.tail_columns])


class ConePoint(NamedTuple):
    heads: Array
    tails: Array
    nu: Array
    # The duality gap, shared out among the cones, and whether that reached its tolerance.
    mu: float
    converged: bool


class _Cones:
    """The arithmetic of vectors that hold all the heads and then all the tails."""

    def __init__(self, count: int, labels: Array) -> None:
        self.count, self.labels = count, labels

    def split(self, a: Array) -> tuple[Array, Array]:
        return a[: self.count], a[self.count :]

    def total(self, tails: Array) -> Array:
        return np.bincount(self.labels, tails, self.count)

    def spread(self, values: Array) -> Array:
        """A value for each cone, at each of its entries."""
        return np.concatenate([values, values[self.labels]])

    def mirrored(self, a: Array) -> Array:
        return np.concatenate([a[: self.count], -a[self.count :]])

    def dot(self, a: Array, b: Array) -> Array:
        head, tail = self.split(a * b)
        return np.asarray(head + self.total(tail))

    def radius(self, a: Array) -> Array:
        """sqrt(head² − ‖tail‖²), which vanishes at the boundary."""
        head, tail = self.split(a)
        length = np.sqrt(self.total(tail * tail))
        return np.asarray(np.sqrt(head - length) * np.sqrt(head + length))

    def product(self, a: Array, b: Array) -> Array:
        """The Jordan product, which is zero for complementary a and b."""
        (a0, a1), (b0, b1) = self.split(a), self.split(b)
        return np.concatenate([self.dot(a, b), a0[self.labels] * b1 + b0[self.labels] * a1])

    def quotient(self, c: Array, a: Array) -> Array:
        """b with product(a, b) = c."""
        (a0, a1), head = self.split(a), self.dot(self.mirrored(a), c) / self.radius(a) ** 2
        tail = (c[self.count :] - head[self.labels] * a1) / a0[self.labels]
        return np.concatenate([head, tail])

    def boost(self, w: Array, a: Array) -> Array:
        """The hyperbolic rotation that takes each cone's axis to w, which has radius one."""
        (w0, w1), (a0, a1), head = self.split(w), self.split(a), self.dot(w, a)
        return np.concatenate([head, a1 + ((head + a0) / (1 + w0))[self.labels] * w1])

    def steepness(self, a: Array, direction: Array) -> float:
        """One over the step along the direction that takes a to the boundary."""
        radius = self.spread(self.radius(a))
        head, tail = self.split(self.boost(self.mirrored(a) / radius, direction / radius))
        return float((np.sqrt(self.total(tail * tail)) - head).max())


class _Step(NamedTuple):
    v: Array
    nu: Array
    slack: Array
    # The changes of v and of the slack where both are at the point `middle`.
    scaled_v: Array
    scaled_slack: Array


class _Newton:
    """The linearised conditions at one point. W, which `scale` applies, has W slack = W⁻¹ v."""

    def __init__(self, program: ConeProgram, cones: _Cones, v: Array, slack: Array) -> None:
        self.program, self.cones = program, cones
        radii = cones.radius(v), cones.radius(slack)
        unit_v, unit_slack = v / cones.spread(radii[0]), slack / cones.spread(radii[1])
        half_angle = np.sqrt((1 + cones.dot(unit_v, unit_slack)) / 2)
        self._w = (unit_v + cones.mirrored(unit_slack)) / cones.spread(2 * half_angle)
        self._gain = np.sqrt(radii[0] / radii[1])
        self.middle = self.scale(slack)
        self._solve = _factorised(self._normal_matrix())

    def scale(self, a: Array) -> Array:
        return np.asarray(self.cones.spread(self._gain) * self.cones.boost(self._w, a))

    def _normal_matrix(self) -> Array:
        """K W² K^T + diag(softness), where W² = gain² (2 w w^T − diag(1, −1, ..., −1))."""
        program, (w0, w1), labels = self.program, self.cones.split(self._w), self.cones.labels
        bare = self.cones.count - program.head_columns.shape[1]
        sizes = np.bincount(labels, minlength=self.cones.count)
        matrix = np.diag(program.softness)

        def add(columns: Array, factors: Array) -> None:
            step = max(1, _CHUNK_ENTRIES // len(matrix))
            for first in range(0, len(factors), step):
                part = columns[:, first : first + step] * factors[first : first + step]
                matrix[...] += part @ part.T

        # A cone that has a single column in K adds a multiple of that column's outer product.
        lone_tail = (sizes[labels] == 1) & (labels < bare)
        add(program.tail_columns, self._gain[labels] * np.sqrt(1 + 2 * w1**2 * lone_tail))
        if not sizes[bare:].any():
            add(program.head_columns, self._gain[bare:])
        wide = sizes > (np.arange(len(sizes)) < bare)
        if not wide.any():
            return matrix
        entries = wide[labels].nonzero()[0]
        members = scipy.sparse.csr_array(
            (w1[entries], (labels[entries], entries)), shape=(len(sizes), len(labels))
        )
        along = (members @ program.tail_columns.T).T
        if sizes[bare:].any():
            along[:, bare:] += program.head_columns * w0[bare:]
            heads = program.head_columns * self._gain[bare:]
            matrix -= heads @ heads.T
            wide[bare:] = True
        add(along[:, wide], 2**0.5 * self._gain[wide])
        return matrix

    def step(self, primal: Array, dual: Array, complement: Array) -> _Step:
        """The step that removes these residuals of the three conditions."""
        program, pull = self.program, self.cones.quotient(complement, self.middle)
        nu, slack = np.zeros_like(primal), dual
        for refinements_left in 2, 1, 0:
            scaled_slack = self.scale(slack)
            v = self.scale(pull - scaled_slack)
            if refinements_left:
                change = self._solve(primal - program.apply(v) - program.softness * nu)
                nu, slack = nu + change, slack - program.adjoint(change)
        return _Step(v, nu, slack, pull - scaled_slack, scaled_slack)

    def length(self, step: _Step, reach: float) -> float:
        steepest = max(
            self.cones.steepness(self.middle, d) for d in (step.scaled_v, step.scaled_slack)
        )
        return reach / max(steepest, reach)


def _factorised(matrix: Array) -> Callable[[Array], Array]:
    """Near the answer the matrix may be singular to rounding, and is then given a small ridge."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    for ridge in 0, 1e-14, 1e-11:
        ridged = matrix + np.diag(ridge * matrix.diagonal()) if ridge else matrix
        factor, failed = scipy.linalg.lapack.dpotrf(ridged)
        if not failed:
            return lambda rhs: scipy.linalg.lapack.dpotrs(factor, rhs)[0]
    raise np.linalg.LinAlgError


def solve(
    program: ConeProgram, heads: Array, nu: Array, rtol: float, checkpoint: Callable[[], None]
) -> ConePoint:
    """Start from these positive heads and multipliers, and go to a relative gap of `rtol`."""
    cones = _Cones(len(program.cost), program.labels)
    no_tails = np.zeros(len(program.labels))
    axis, cost = np.r_[np.ones(cones.count), no_tails], np.r_[program.cost, no_tails]
    v, slack = np.r_[heads, no_tails], cost - program.adjoint(nu)
    usual = float(v @ slack) / cones.count or 1
    slack[: cones.count] = np.where(slack[: cones.count] > 0, slack[: cones.count], usual / heads)
    # The share of the first residuals that is left.
    infeasible, converged = 1.0, False
    centrings = _CENTRING_STEPS * (np.bincount(program.labels, minlength=1).max() > 1)
    for _ in range(_MAX_STEPS):
        checkpoint()
        gap, objective = float(v @ slack), float(cost @ v + nu @ (program.softness * nu) / 2)
        converged = converged or (infeasible <= rtol and gap <= rtol * max(objective, rtol * usual))
        if converged and (centrings := centrings - 1) < 0:
            break
        try:
            newton = _Newton(program, cones, v, slack)
        except np.linalg.LinAlgError:
            break
        primal = program.b - program.apply(v) - program.softness * nu
        dual = cost - program.adjoint(nu) - slack
        complement = -cones.product(newton.middle, newton.middle)
        if converged:
            complement += gap / cones.count * axis
        else:
            predictor = newton.step(primal, dual, complement)
            target = (1 - newton.length(predictor, 1)) ** 3 * gap / cones.count
            complement += target * axis - cones.product(predictor.scaled_v, predictor.scaled_slack)
        step = newton.step(primal, dual, complement)
        length = newton.length(step, _FRACTION_TO_BOUNDARY)
        if not (length > _MIN_STEP_LENGTH * (infeasible <= 1e-3) and np.isfinite(step.v).all()):
            break
        v, nu, slack = v + length * step.v, nu + length * step.nu, slack + length * step.slack
        infeasible *= 1 - length
    return ConePoint(*cones.split(v), nu, float(v @ slack) / cones.count, converged)
