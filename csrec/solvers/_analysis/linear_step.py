"""The linear step of the splitting method.

It is x = K⁻¹ (A^H y + Σ rho L^H s), for K = A^H A + Σ rho L^H L.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, DType, as_real
from csrec.operators._base.engine import Engine
from csrec.operators._base.multiplier import Multiplier, total
from csrec.solvers._analysis.conjugate import ConjugateGradients, Effort, Map, shifted
from csrec.solvers._analysis.probing import Likeness, likeness
from csrec.solvers._analysis.terms import Term
from csrec.solvers._base.block import mix
from csrec.solvers._base.system import System

# Up to this many unknowns, K is written out and its inverse is the preconditioner. That costs n
# products at first, and about n³ operations at every change of a rho.
_DIRECT_MAX_UNKNOWNS = 400
# The limit is higher for a stored matrix, which is cheap to write out and seldom like a multiplier.
_DIRECT_MAX_UNKNOWNS_STORED = 1100
# An iterative linear step ends at this reduction of its residual or after this many steps. It can
# be rough, since it starts from the last x and the next step corrects what it leaves.
_CG_EFFORT = Effort(0.3, 6)
# More steps are allowed if A^H A has huge eigenvalues that the preconditioner leaves out, since
# conjugate gradients must first find those.
_CG_EFFORT_WITH_OUTLIERS = Effort(0.3, 20)
# The first x for a stored matrix takes this fixed number of steps. Such a matrix may have a few
# huge eigenvalues, as one of zeros and ones has, and x shows nothing else until each has had a
# step.
_FIRST_CG_EFFORT = Effort(0, 5)
# The first x is (A^H A + shift)⁻¹ A^H y, where the mean eigenvalue of A^H A is one. If A^H A is a
# multiplier, the shift need only keep its weak frequencies from magnifying noise.
_EXACT_INVERSE_SHIFT = 0.05
# The shift is larger where the inverse is only approximate, so that its errors are not magnified.
_ROUGH_INVERSE_SHIFT = 0.5
# An engine's own A^H A leaves out the system's scale, and is used only while that is between this
# and its reciprocal. Further from one, the unscaled product could leave single precision's range.
_MAX_UNAPPLIED_SCALE = 2.0**30


class Normal:
    """scale² L^H L for an engine, and the forms of it that a linear step may want."""

    def __init__(self, engine: Engine, scale: float, grid: tuple[int, ...], dtype: DType) -> None:
        self.engine, self.scale, self.grid, self.dtype = engine, scale, grid, dtype

    def apply(self, x: Array, work: Workspace) -> Array:
        if 1 / _MAX_UNAPPLIED_SCALE < self.scale < _MAX_UNAPPLIED_SCALE:
            out = self.engine.normal(x, np.empty_like(x), work)
            return mix((self.scale**2, out), out=out)
        image = np.empty((len(x), self.engine.shape[0]), x.dtype)
        self.engine.forward(mix((self.scale, x)), image, work)
        return self.engine.backward(mix((self.scale, image)), np.empty_like(x), work)

    @functools.cached_property
    def exact(self) -> Multiplier | None:
        """The same map as a multiplier, if it is one. A random product detects a multiple of the
        identity that the engine does not declare."""
        if self.engine.multiplier:
            found = self.engine.multiplier.times(self.scale**2)
            uniform = np.ptp(found.gains) <= 1e-14 * found.gains.max()
            return Multiplier(float(found.gains.max())) if uniform else found
        if self.engine.shape[0] < self.engine.shape[1] or self.engine.nearest_multiplier():
            return None
        x = np.random.default_rng(0).standard_normal((1, self.engine.shape[1])).astype(self.dtype)
        image = self.apply(x, Workspace())
        gain = float(row_norms.inner(x, image)[0] / row_norms.inner(x, x)[0])
        same = row_norms.norms(image - gain * x) <= 20 * np.finfo(self.dtype).eps * row_norms.norms(
            image
        )
        return Multiplier(gain) if same else None

    @functools.cached_property
    def mean(self) -> float:
        """The mean eigenvalue."""
        return float((self.exact or self.near).gains.mean())

    @property
    def multiple_of_identity(self) -> float:
        """c if the map is c times the identity, and otherwise zero."""
        return float(self.exact.gains) if self.exact and self.exact.gains.ndim == 0 else 0.0

    @functools.cached_property
    def _likeness(self) -> Likeness:
        if known := self.engine.nearest_multiplier():
            known = known.times(self.scale**2)
            if known.grid == Multiplier(0.0, self.grid).grid:
                return Likeness(known)
        if known and known.grid is None:
            return Likeness(Multiplier(float(known.gains.mean())))
        normal = functools.partial(self.apply, work=Workspace())
        return likeness(normal, self.engine.shape[0], self.grid, self.dtype)

    @property
    def near(self) -> Multiplier:
        """A multiplier of frequencies that approximates the map."""
        return self._likeness.multiplier

    @property
    def probed(self) -> Multiplier | None:
        """The multiplier that probing gave, if `near` is not that."""
        return None if self.exact else self._likeness.probed

    @property
    def has_outliers(self) -> bool:
        """Whether it has some huge eigenvalues that `near` leaves out."""
        return not self.exact and self._likeness.has_outliers

    @functools.cached_property
    def matrix(self) -> Array:
        units, work = np.eye(self.engine.shape[1], dtype=self.dtype), Workspace()
        step = max(1, (1 << 20) // self.engine.shape[0])
        parts = [self.apply(some, work) for some in np.split(units, range(step, len(units), step))]
        return np.vstack(parts).T.astype(np.promote_types(self.dtype, float))


def first_estimate(system: System, data: Normal, y: Array, b: Array) -> Array:
    """Something like the minimum-norm x, for one signal with b = A^H y."""
    if data.exact:
        return data.exact.inverse(_EXACT_INVERSE_SHIFT).apply(b, np.empty_like(b), system.work)
    if system.engine.explicit:
        solver = ConjugateGradients(
            lambda x: data.apply(x, system.work), b, shifted(_ROUGH_INVERSE_SHIFT)
        )
        solver.solve(
            x := np.zeros_like(b), np.zeros_like(b), np.copy, _FIRST_CG_EFFORT, system.work
        )
        return x
    if (weights := system.engine.row_weights()) is not None:
        x = system.backward(y * weights.astype(as_real(y.dtype)), np.empty_like(b))
    else:
        x = data.near.inverse(_ROUGH_INVERSE_SHIFT).apply(b, np.empty_like(b), system.work)
    curvature = float(row_norms.inner(x, data.apply(x, system.work))[0])
    return mix((float(row_norms.inner(x, b)[0]) / curvature if curvature > 0 else 0, x), out=x)


class Normals(NamedTuple):
    """What the linear steps of all signals share. `each` has A^H A, and then each term's L^H L."""

    each: list[Normal]
    # Whether K is a multiplier.
    closed: bool
    # For a K that is factorised, the projection on the x that neither A nor any term sees.
    unseen: Array | None

    @classmethod
    def of(cls, system: System, data: Normal, transforms: Sequence[Engine]) -> "Normals":
        each = [data, *(Normal(L, 1.0, data.grid, data.dtype) for L in transforms)]
        closed = total(one.exact for one in each) is not None
        small = system.shape[1] <= (
            _DIRECT_MAX_UNKNOWNS_STORED if system.engine.explicit else _DIRECT_MAX_UNKNOWNS
        )
        if closed or not small or not all(one.engine.is_matrix for one in each):
            return cls(each, closed, None)
        seen = sum(one.matrix / (np.abs(one.matrix).max() or 1) for one in each)
        values, vectors = np.linalg.eigh(seen)
        blind = vectors[:, values <= 10 * np.finfo(data.dtype).eps * values[-1]]
        return cls(each, False, blind @ blind.conj().T)


class LinearStep(abc.ABC):
    """For one signal, where b = A^H y. `refresh` must follow every change of a rho."""

    # The over-relaxation that suits it, and the factor on the rho that a term asks for.
    pace, firmness = 1.8, 1.0
    # A step that is not exact works this many times as hard.
    effort = 1

    def __init__(self, normals: Normals, terms: Sequence[Term], b: Array, system: System) -> None:
        self.normals, self.terms, self.b, self.system = normals, terms, b, system

    @property
    def _factors(self) -> list[float]:
        return [1.0, *(term.rho for term in self.terms)]

    def _inverse_of(self, multipliers: Sequence[Multiplier | None]) -> Multiplier:
        """K⁻¹ from a multiplier for each of its parts. It is zero on K's null space."""
        pairs = zip(multipliers, self._factors, strict=True)
        K = total(each and each.times(factor) for each, factor in pairs)
        assert K is not None
        first = multipliers[0].gains if multipliers[0] else np.zeros(())
        if (seen := first > 1e-14 * first.max()).all():
            return K.inverse(0)
        seen = seen | (K.gains > first)
        return Multiplier(seen / np.where(seen, K.gains, 1), K.grid)

    def _pull(self, out: Array) -> Array:
        """out += Σ rho L^H s"""
        for term in self.terms:
            term.add_adjoint(term.s, out, term.rho, self.system.work)
        return out

    def gradient(self, x: Array) -> Array:
        """A^H (y - Ax)"""
        image = self.normals.each[0].apply(x, self.system.work)
        return np.subtract(self.b, image, out=image)

    @abc.abstractmethod
    def refresh(self) -> None: ...

    @abc.abstractmethod
    def precondition(self, r: Array) -> Array:
        """K⁻¹ r, or something like it."""

    @abc.abstractmethod
    def solve(self, x: Array) -> None:
        """Replace x, which the last call left or `gradient` has since seen, by the next."""


class ClosedForm(LinearStep):
    def refresh(self) -> None:
        exact = [each.exact for each in self.normals.each]
        self._inverse = self._inverse_of(exact)
        # Where A sees nothing b is only rounding error, which a small rho would magnify.
        assert exact[0] is not None
        measured, self._from_data = exact[0].gains > 1e-14 * exact[0].gains.max(), None
        if not measured.all():
            masked = Multiplier(self._inverse.gains * measured, self._inverse.grid)
            self._from_data = masked.apply(self.b, np.empty_like(self.b), self.system.work)

    def precondition(self, r: Array) -> Array:
        return self._inverse.apply(r, np.empty_like(r), self.system.work)

    def solve(self, x: Array) -> None:
        x[...] = self.b if self._from_data is None else 0
        self._inverse.apply(self._pull(x), x, self.system.work)
        if self._from_data is not None:
            x += self._from_data


class Iterative(LinearStep):
    """A few steps of preconditioned conjugate gradients from the last x."""

    # Over-relaxation magnifies its errors, and a larger rho conditions K better.
    pace, firmness = 1.5, 2.5

    def __init__(self, normals: Normals, terms: Sequence[Term], b: Array, system: System) -> None:
        super().__init__(normals, terms, b, system)

        def penalty(x: Array, out: Array, factor: float) -> None:
            for term in terms:
                term.add_normal(x, out, factor * term.rho, system.work)

        self._solver = ConjugateGradients(
            lambda x: normals.each[0].apply(x, system.work), b, penalty
        )

    def gradient(self, x: Array) -> Array:
        self._solver.gradient = super().gradient(x)
        return self._solver.gradient.copy()

    def refresh(self) -> None:
        each, unseen = self.normals.each, self.normals.unseen
        if unseen is None:
            inverse = self._inverse_of([one.near for one in each])
            self._inverse: Map = lambda r: inverse.apply(r, np.empty_like(r), self.system.work)
            return
        K = sum(factor * one.matrix for factor, one in zip(self._factors, each, strict=True))
        size, dtype = float(np.abs(K).max()) or 1.0, self.b.dtype
        # Rounding leaves A^H A a little indefinite.
        slack = 4 * float(np.finfo(as_real(dtype)).eps) * math.sqrt(len(unseen))
        shift = slack * (float(np.linalg.norm(each[0].matrix)) + 1e-3 * size)
        matrix = np.linalg.inv(K + size * unseen + shift * np.eye(len(unseen))).T.astype(dtype)
        self._inverse = lambda r: r @ matrix

    def precondition(self, r: Array) -> Array:
        return self._inverse(r)

    def solve(self, x: Array) -> None:
        probed = self.normals.unseen is None
        usual = (
            _CG_EFFORT_WITH_OUTLIERS if probed and self.normals.each[0].has_outliers else _CG_EFFORT
        )
        effort = Effort(usual.enough / math.sqrt(self.effort), usual.steps * self.effort)
        pull = self._pull(np.zeros_like(x))
        self._solver.solve(x, pull, self.precondition, effort, self.system.work)
