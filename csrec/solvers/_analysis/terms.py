"""The terms of a penalty, as the splitting method sees them."""

import abc
import math
from typing import NamedTuple

import numpy as np

from csrec._core.images import tv_splitting
from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, real_view
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._base.block import mix
from csrec.solvers._base.bounds import Bounds

# The statistics that set rho are taken on about this many evenly spaced entries of Lx. They need
# only be rough, and so need not cost a pass over a large picture.
_SAMPLED_ENTRIES = 1 << 14


class Penalised(NamedTuple):
    """lam ‖Lx‖₁, as the caller asked for it. `isotropic` is for a gradient."""

    lam: float
    L: Engine
    isotropic: bool = False
    # Whether neighbouring rows of a real L are the parts of one complex row.
    paired: bool = False


class Standing(NamedTuple):
    """The whole objective at some x, and its relative gap."""

    objective: float
    gap: float


class Survey(NamedTuple):
    """How a term stands at some x, where p is its dual variable and z its own copy of Lx."""

    value: float
    # The value less <p, Lx>, which is zero at the optimum.
    slack: float
    # The ℓ2 norm of Lx.
    size: float


class Term(abc.ABC):
    """One signal's state for a term g(Lx): w, and s = 2 prox(w) - w for the prox of g / rho.

    The dual variable p = rho (w - s) / 2 is a subgradient of g at z = prox(w), whatever w is.
    """

    def __init__(self, L: Engine, lam: float, x: Array, work: Workspace) -> None:
        self.L, self.lam, self.rho = L, lam, 1.0
        self.parts = 1 + (x.dtype.kind == "c")
        self.w = self.transform(x, work).copy()
        self.s = np.empty_like(self.w)
        self._seen: tuple[Array, Array] | None = None

    def evenness(self) -> float:
        """Before `begin`: the usual entry of Lx, over its root mean square."""
        return 1.0

    def begin(self, rho: float, start: Array | None, work: Workspace) -> None:
        """Without a start z is zero, so that the first step smooths."""
        self.rho = rho
        if start is None:
            self.w.fill(0)
            self.s.fill(0)
        else:
            self.w[...] = self.s[...] = self.transform(start, work)
            self.advance(start, 0, work)

    def transform(self, x: Array, work: Workspace) -> Array:
        return self.L.forward(x, work.array("transform", (1, self.L.shape[0]), x.dtype), work)

    def add_adjoint(self, v: Array, out: Array, factor: float, work: Workspace) -> None:
        back = self.L.backward(v, work.array("adjoint", out.shape, out.dtype), work)
        mix((1, out), (factor, back), out=out)

    def add_normal(self, x: Array, out: Array, factor: float, work: Workspace) -> None:
        image = self.L.normal(x, work.array("adjoint", out.shape, out.dtype), work)
        mix((1, out), (factor, image), out=out)

    def add_dual(self, out: Array, factor: float, work: Workspace) -> None:
        """out += factor * L^H p"""
        twice = work.array("transform", self.w.shape, self.w.dtype)
        self.add_adjoint(np.subtract(self.w, self.s, out=twice), out, factor * self.rho / 2, work)

    def wanted_rho(self) -> float | None:
        """‖Δp‖ / ‖Δz‖ since the last call, which is the rho that weighs the dual and the primal
        change equally. None at the first call, or if both are only rounding error."""
        some = slice(None, None, self.w.shape[1] // _SAMPLED_ENTRIES | 1)
        w, s = (
            each[:, some].astype(np.promote_types(each.dtype, float)) for each in (self.w, self.s)
        )
        before, self._seen = self._seen, (self.rho * (w - s), w + s)
        if before is None:
            return None
        dual, primal = (
            float(row_norms.norms(a - b)[0]) for a, b in zip(self._seen, before, strict=True)
        )
        # A move that is only rounding error tells nothing.
        rounding = 10 * float(np.finfo(self.w.dtype).eps * row_norms.norms(w)[0])
        if max(dual / self.rho, primal) <= 10 * rounding:
            return None
        return max(dual, self.rho * rounding) / max(primal, rounding)

    def rescale(self, rho: float) -> None:
        """Change rho, keeping z and p."""
        ratio, self.rho = self.rho / rho, rho
        same, other = (1 + ratio) / 2, (1 - ratio) / 2
        before = self.w
        self.w = mix((same, before), (other, self.s))
        mix((other, before), (same, self.s), out=self.s)

    @property
    def level(self) -> float:
        limits = np.finfo(self.w.dtype)
        return min(max(self.lam / self.rho, float(limits.tiny)), float(limits.max) / 4)

    @abc.abstractmethod
    def advance(self, x: Array, pace: float, work: Workspace) -> None:
        """Move w by `pace` times Lx - z, and reflect it."""

    def survey(self, x: Array, work: Workspace) -> Survey:
        return self._survey(self.transform(x, work), 1)

    def _survey(self, v: Array, components: int) -> Survey:
        v, w, s = (real_view(each).reshape(components, -1) for each in (v, self.w, self.s))
        norm, inner, energy = tv_splitting.survey(v, w, s, self.parts)
        value = self.lam * norm
        return Survey(value, max(value - self.rho * inner / 2, 0), math.sqrt(energy))


class SparseTerm(Term):
    """lam ‖Lx‖₁ for any L."""

    def evenness(self) -> float:
        """A frame holds most of a picture's energy in a few coarse coefficients."""
        sizes = np.abs(self.w[0, :: self.w.shape[1] // _SAMPLED_ENTRIES | 1]).astype(float)
        return float(sizes.mean() / math.sqrt(np.mean(sizes**2))) if sizes.any() else 1.0

    def advance(self, x: Array, pace: float, work: Workspace) -> None:
        v, w, s = (real_view(each)[0] for each in (self.transform(x, work), self.w, self.s))
        tv_splitting.advance(v, w, s, self.parts, self.level, pace)


class VariationTerm(Term):
    """Total variation. Its L always wraps around, which makes L^H L a multiplier: for a reflecting
    boundary, the differences across the edge are there but cost nothing."""

    L: GradientEngine

    def __init__(
        self, gradient: GradientEngine, isotropic: bool, lam: float, x: Array, work: Workspace
    ) -> None:
        self.gradient, self.isotropic = gradient, isotropic
        super().__init__(gradient.periodic, lam, x, work)
        self._sizes, self._steps = np.array(gradient.strides(x), np.intp).T.copy()

    def add_adjoint(self, v: Array, out: Array, factor: float, work: Workspace) -> None:
        self.L.add_adjoint(v, out, factor)

    def add_normal(self, x: Array, out: Array, factor: float, work: Workspace) -> None:
        self.L.add_adjoint(self.transform(x, work), out, factor)

    def advance(self, x: Array, pace: float, work: Workspace) -> None:
        w, s = (real_view(each).reshape(len(self._sizes), -1) for each in (self.w, self.s))
        options = self.parts, self.isotropic, self.gradient.wrap, self.level, pace
        tv_splitting.advance_gradient(real_view(x)[0], w, s, self._sizes, self._steps, *options)

    def survey(self, x: Array, work: Workspace) -> Survey:
        v = self.gradient.forward(x, work.array("transform", self.w.shape, x.dtype), work)
        return self._survey(v, len(self._sizes) if self.isotropic else 1)


class BoxTerm(Term):
    """The constraint low ≤ x ≤ high, in the solver's units."""

    def __init__(self, box: Bounds, x: Array, work: Workspace) -> None:
        super().__init__(DiagonalEngine(1, x.shape[1]), 0, x, work)
        self.box = box.rounded(x.dtype)

    def advance(self, x: Array, pace: float, work: Workspace) -> None:
        mix((1 - pace / 2, self.w), (-pace / 2, self.s), (pace, x), out=self.w)
        mix((2, self.box.clip(self.w, self.s)), (-1, self.w), out=self.s)

    def survey(self, x: Array, work: Workspace) -> Survey:
        """The slack is <p, z − x>, since no point of the box lies further along p than z does."""
        apart = self.box.clip(self.w) - x
        slack = self.rho * float(row_norms.inner(apart, self.w - self.s)[0]) / 2
        return self._survey(x, 1)._replace(slack=abs(slack))


def term_for(asked: Penalised, lam: float, x: Array, work: Workspace) -> Term:
    """`lam` is in the solver's units."""
    if isinstance(asked.L, GradientEngine):
        return VariationTerm(asked.L, asked.isotropic, lam, x, work)
    term = SparseTerm(asked.L, lam, x, work)
    term.parts += asked.paired
    return term
