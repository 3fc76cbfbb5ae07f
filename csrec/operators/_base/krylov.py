"""Iterations that need only products with a Hermitian matrix: conjugate gradients and Lanczos."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from csrec._core.linalg import normal_equations, row_norms
from csrec._runtime.types import Array, is_single

# (p, out, active): out = G p, at least on the rows that are marked active.
Hermitian: TypeAlias = Callable[[Array, Array, Array], object]
Checkpoint: TypeAlias = Callable[[], None]

# Lanczos stops when the next vector's norm is below this fraction of the largest diagonal entry so
# far. The Krylov subspace is then invariant, and further vectors would be mostly rounding error.
_LANCZOS_BREAKDOWN_RTOL = 1e-5


def gradient_floor(values: Array) -> float:
    """The relative gradient that counts as zero, in the precision of `values`."""
    return 2e-7 if is_single(values.dtype) else 1e-13


@dataclass(frozen=True, slots=True)
class Equations:
    """The normal equations G x = rhs of fitting some b, one a row. `energy` is ‖b‖².

    An iteration ends when ‖rhs − G x‖ ≤ max(rtol · ‖r‖, floor · ‖b‖), for the fit's residual r.
    """

    rhs: Array
    energy: Array
    floor: float
    rtol: float = 0.0
    start: Array | None = None
    # A hint that r will vanish, so that only the floor will end the iteration.
    likely_exact: bool = False

    def __getitem__(self, some: Array | slice) -> "Equations":
        start = None if self.start is None else self.start[some]
        return replace(self, rhs=self.rhs[some], energy=self.energy[some], start=start)

    def ordered(self, order: Array) -> "Equations":
        """With the unknowns of each row in that order."""
        start = None if self.start is None else np.take_along_axis(self.start, order, 1)
        return replace(self, rhs=np.take_along_axis(self.rhs, order, 1), start=start)


class Solution(NamedTuple):
    x: Array
    unconverged: Array


def iterate(
    G: Hermitian,
    equations: Equations,
    steps: int,
    checkpoint: Checkpoint = lambda: None,
    conjugate: bool = True,
) -> Solution:
    """Conjugate gradients, or else Richardson's iteration. G's diagonal should be near one."""
    rhs, energy = equations.rhs, equations.energy.copy()
    floor, rtol = equations.floor * np.sqrt(energy), equations.rtol
    gradient, x, image = rhs.copy(), np.zeros(rhs.shape, rhs.dtype), np.zeros(rhs.shape, rhs.dtype)
    if equations.start is not None:
        x[...] = equations.start
        G(x, image, np.ones(len(x), np.uint8))
        gradient -= image
        energy -= row_norms.inner(x, rhs + gradient)
    # What is left of the energy is known only to the rounding of what was subtracted.
    energy -= 100 * np.finfo(rhs.dtype).eps * equations.energy
    p, active = gradient.copy(), (row_norms.norms(gradient) > floor).view(np.uint8)
    for _ in range(steps):
        checkpoint()
        G(p, image, active)
        if not normal_equations.descend(
            x, gradient, p, image, energy, floor, rtol, active, conjugate
        ):
            break
    return Solution(x, active)


class Quadrature(NamedTuple):
    """A matrix's eigenvalues, as a few ascending `nodes` that occur in the proportions `shares`."""

    nodes: Array
    shares: Array

    @property
    def mean(self) -> float:
        return float(self.nodes @ self.shares)


def lanczos(
    G: Callable[[Array], Array], start: Array, steps: int, checkpoint: Checkpoint
) -> Quadrature:
    """A Gauss rule for the spectrum of a positive semidefinite G, seen from the row `start`.

    The largest node converges first, and from below, to the largest eigenvalue.
    """
    q = start / float(row_norms.norms(start)[0])
    before, diagonal, beside = np.zeros_like(q), [], [0.0]
    for _ in range(min(steps, q.shape[1])):
        checkpoint()
        image = G(q) - beside[-1] * before
        diagonal.append(float(row_norms.inner(q, image)[0]))
        image -= diagonal[-1] * q
        beside.append(float(row_norms.norms(image)[0]))
        if beside[-1] <= _LANCZOS_BREAKDOWN_RTOL * max(diagonal):
            break
        before, q = q, image / beside[-1]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1 : len(diagonal)])
    return Quadrature(np.maximum(nodes, 0), vectors[0] ** 2)
