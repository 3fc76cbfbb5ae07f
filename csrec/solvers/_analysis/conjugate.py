"""Conjugate gradients for a run of linear systems that change slowly."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.solvers._base.block import mix

Map: TypeAlias = Callable[[Array], Array]
# (x, out, factor): out += factor * P x
Penalty: TypeAlias = Callable[[Array, Array, float], object]


def shifted(shift: float) -> Penalty:
    """P = shift · I"""
    return lambda x, out, factor: mix((1, out), (factor * shift, x), out=out)


class Effort(NamedTuple):
    """A solve ends once it has cut the residual by a factor, or after some steps."""

    enough: float
    steps: int


class _Move(NamedTuple):
    direction: Array
    # A^H A times it.
    measured: Array


class ConjugateGradients:
    """Improves one signal's x towards the solution of (A^H A + P) x = b + pull, for b = A^H y.

    The pull and P may change between solves. Products with A^H A are the cost, so it keeps
    A^H (y - Ax) up to date, and first tries the last change in x, which needs none.
    """

    def __init__(self, normal: Map, b: Array, penalty: Penalty) -> None:
        self._normal, self._b, self._penalty = normal, b, penalty
        self.gradient: Array | None = None
        self._last: _Move | None = None

    def solve(
        self, x: Array, pull: Array, precondition: Map, effort: Effort, work: Workspace
    ) -> None:
        """x is what the last call left, unless `gradient` has been set since. `pull` is used up."""
        if self.gradient is None:
            self.gradient = self._b - self._normal(x) if x.any() else self._b.copy()
        residual = np.add(pull, self.gradient, out=pull)
        self._penalty(x, residual, -1)
        start, before = x.copy(), self.gradient.copy()
        if self._last is not None:
            self._follow(self._last, x, residual)
        direction = precondition(residual)
        energy = float(row_norms.inner(residual, direction)[0])
        enough = effort.enough**2 * energy
        for left in reversed(range(effort.steps)):
            work.checkpoint()
            moved = self._follow(_Move(direction, self._normal(direction)), x, residual)
            if not (moved and left and energy > 0):
                break
            turned = precondition(residual)
            last, energy = energy, float(row_norms.inner(residual, turned)[0])
            if energy <= enough:
                break
            direction = mix((1, turned), (energy / last, direction), out=turned)
        self._last = _Move(
            np.subtract(x, start, out=start), np.subtract(before, self.gradient, out=before)
        )

    def _follow(self, move: _Move, x: Array, residual: Array) -> bool:
        """Go to the best point along a direction. False if there is none."""
        assert self.gradient is not None
        image = move.measured.copy()
        self._penalty(move.direction, image, 1)
        if not (curvature := float(row_norms.inner(move.direction, image)[0])) > 0:
            return False
        length = float(row_norms.inner(move.direction, residual)[0]) / curvature
        mix((1, x), (length, move.direction), out=x)
        mix((1, self.gradient), (-length, move.measured), out=self.gradient)
        mix((1, residual), (-length, image), out=residual)
        return True
