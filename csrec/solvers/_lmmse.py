"""VAMP's linear step: solving (A A^H + t I) u = e, and the spectrum of A A^H."""

import numpy as np
import scipy.linalg

from csrec._core import blas, rows
from csrec._types import Array, as_real
from csrec.solvers._lstsq import Equations, iterate
from csrec.solvers._system import MOST_FACTORISED_ROWS, System

_QUADRATURE_STEPS, _CG_STEPS, _CG_TOLERANCE = 30, 50, 1e-3


class Linear:
    """Closed-form for orthogonal rows, one factorisation for a matrix, and otherwise CG.

    A A^H has the eigenvalues `nodes`, in the proportions `shares`; under CG that is an estimate.
    """

    def __init__(self, system: System) -> None:
        self.system, m = system, system.shape[0]
        self._vectors, self._exact, energy = None, True, system.row_energy()
        if energy is not None:
            self.nodes = np.atleast_1d(energy)
        elif system.engine.explicit and m <= MOST_FACTORISED_ROWS:
            values, vectors = system.row_spectrum
            self.nodes, self._vectors = values.astype(float), np.ascontiguousarray(vectors.conj())
        else:
            self._exact = False
            self.nodes, self.shares = self._quadrature()
            return
        self.shares = np.full(len(self.nodes), 1 / len(self.nodes))

    def _outer(self, u: Array, out: Array) -> Array:
        inner = self.system.backward(u, self.system.scratch("inner", len(u), 1, u.dtype))
        return self.system.forward(inner, out)

    def _quadrature(self) -> tuple[Array, Array]:
        """Lanczos from a random vector gives a Gauss rule for the spectrum."""
        m, dtype = self.system.shape[0], self.system.dtype
        q = (np.random.default_rng(0).choice([-1, 1], (1, m)) / np.sqrt(m)).astype(dtype)
        before, diagonal, beside = np.zeros_like(q), [], [0.0]
        for _ in range(min(_QUADRATURE_STEPS, m)):
            self.system.work.checkpoint()
            image = self._outer(q, np.empty_like(q)) - beside[-1] * before
            diagonal.append(float(rows.inner(q, image)[0]))
            image -= diagonal[-1] * q
            beside.append(float(np.linalg.norm(image)))
            if beside[-1] <= 1e-5 * max(diagonal):
                break
            before, q = q, image / beside[-1]
        nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1 : len(diagonal)])
        return np.maximum(nodes, 0), vectors[0] ** 2

    def solve(self, e: Array, shift: Array) -> Array:
        """u, with one t in `shift` for each signal."""
        real = as_real(e.dtype)
        if self._exact:
            factor = (1 / (self.nodes + shift[:, None])).astype(real)
            if self._vectors is None:
                return np.asarray(e * factor)
            turned, out = np.empty_like(e), np.empty_like(e)
            blas.matmul(e, self._vectors, turned)
            blas.matmul(turned * factor, self._vectors, out, "C")
            return out
        # Scaled so that the eigenvalues are about one, as the iteration expects.
        size = (self.nodes @ self.shares + shift).astype(real)[:, None]

        def normal(p: Array, out: Array, active: Array) -> None:
            self._outer(p, out)
            out += shift.astype(real)[:, None] * p
            out /= size

        equations = Equations(e[:, :0], e, rows.inner(e, e), 0, _CG_TOLERANCE)
        u = iterate(equations, normal, _CG_STEPS, True, self.system.work.checkpoint)[0]
        return np.asarray(u / size)
