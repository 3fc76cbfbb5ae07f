"""VAMP's linear step: solving (A A^H + t I) u = e, and the spectrum of A A^H."""

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array, as_real
from csrec.operators._base import krylov
from csrec.solvers._base.system import System

# Where A A^H is not factorised, this many Lanczos steps give a quadrature rule for its spectrum.
# VAMP needs only averages of smooth functions of the eigenvalues, for which few nodes suffice.
_LANCZOS_STEPS = 30
# The most conjugate gradient steps in one solve, which bounds the cost of an iteration where A is
# badly conditioned.
_MAX_CG_STEPS = 50
# Conjugate gradients stop at a residual of this fraction of ‖e‖. The solve can be rough, since the
# next iteration starts from the true residual.
_CG_RTOL = 1e-3


class LinearStep:
    """In closed form where A A^H can be factorised, and otherwise by conjugate gradients."""

    def __init__(self, system: System) -> None:
        self._system, self._factorised, m = system, system.row_spectrum(), system.shape[0]
        if self._factorised is not None:
            values = self._factorised.values
            self.spectrum = krylov.Quadrature(values, np.full(len(values), 1 / len(values)))
        else:
            signs = np.random.default_rng(0).choice([-1, 1], (1, m)).astype(system.dtype)
            self.spectrum = krylov.lanczos(
                self._outer, signs, _LANCZOS_STEPS, system.work.checkpoint
            )

    def _outer(self, u: Array) -> Array:
        """A A^H u"""
        inner = self._system.backward(u, self._system.scratch("inner", len(u), 1, u.dtype))
        return self._system.forward(inner, np.empty_like(u))

    def solve(self, e: Array, shift: Array) -> Array:
        """u, with one t in `shift` for each signal."""
        if self._factorised is not None:
            return self._factorised.solve(e, shift)
        real = as_real(e.dtype)
        # Scaled so that the eigenvalues are about one, as the iteration expects.
        size = (self.spectrum.mean + shift).astype(real)[:, None]

        def shifted(p: Array, out: Array, active: Array) -> None:
            np.divide(self._outer(p) + shift.astype(real)[:, None] * p, size, out=out)

        equations = krylov.Equations(e, row_norms.inner(e, e), _CG_RTOL)
        u = krylov.iterate(shifted, equations, _MAX_CG_STEPS, self._system.work.checkpoint).x
        return np.asarray(u / size)
