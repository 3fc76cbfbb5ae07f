"""A matrix W that makes the rows of WA orthonormal.

An iteration on WA x = Wy does not mind how ill-conditioned A is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from csrec._core.linalg import blas
from csrec._runtime.types import Array, DType, as_real, as_single
from csrec.operators._base.row_spectrum import RowSpectrum
from csrec.solvers._base.system import System

# A stored matrix with entries in this range is whitened once and rounded to single precision.
_ROUNDED_ENTRIES = range(1 << 16, (1 << 23) + 1)
# Cholesky's method serves while the condition number of A A^H, times the rounding, is under this.
_MAX_WHITENING_ERROR = 2e-3
# It holds up Ctrl-C, so it may take at most this many multiply-adds.
_MAX_CHOLESKY_WORK = 1 << 33
# Whitening by eigenvectors goes in pieces of this many, for the same reason.
_PIECE_WORK = 1 << 31


class Whitening(NamedTuple):
    """A row r becomes `r @ turn * gains`, where None stands for the identity."""

    turn: Array | None = None
    gains: Array | None = None
    # The norm of WA.
    norm: float = 1.0
    # The columns of WA as rows, in single precision. Being well conditioned, they lose little.
    atoms: Array | None = None

    def apply(self, r: Array) -> Array:
        r = self._turned(r, "N")
        return r if self.gains is None else np.asarray(r * self.gains)

    def adjoint(self, nu: Array) -> Array:
        return self._turned(nu if self.gains is None else nu * self.gains, "C")

    def _turned(self, block: Array, form: str) -> Array:
        if self.turn is None:
            return block
        out = np.empty_like(block)
        blas.matmul(block, self.turn, out, form)
        return out


def _by_cholesky(system: System, dtype: DType) -> Whitening | None:
    """Worked out in that precision, if A is conditioned well enough for it."""
    A = system.columns(np.arange(system.shape[1])[None], dtype)[0].T
    (rank_k,) = get_blas_funcs(["herk" if dtype.kind == "c" else "syrk"], [A])
    (trmm,) = get_blas_funcs(["trmm"], [A])
    potrf, pocon, trtri = get_lapack_funcs(["potrf", "pocon", "trtri"], [A])
    lower = rank_k(1, A, lower=True)
    sizes = np.abs(lower)
    norm = float((sizes.sum(axis=0) + sizes.sum(axis=1) - sizes.diagonal()).max())
    factor, failed = potrf(lower, lower=True, overwrite_a=True)
    if failed or not pocon(factor, norm, uplo="L")[0] * _MAX_WHITENING_ERROR > np.finfo(dtype).eps:
        return None
    system.work.checkpoint()
    W = trtri(factor, lower=True, overwrite_c=True)[0]
    atoms = trmm(1, W, A, lower=True, overwrite_b=True).T
    return Whitening(
        W.T.astype(system.dtype), None, 1 + _MAX_WHITENING_ERROR, atoms.astype(as_single(dtype))
    )


def _by_spectrum(system: System, spectrum: RowSpectrum) -> Whitening | None:
    (m, n), values = system.shape, spectrum.values
    floor = 10 * m * np.finfo(system.dtype).eps * values.max()
    kept = values > (0 if spectrum.vectors is None else floor)
    if spectrum.vectors is not None and kept.sum() < min(m, n):
        return None
    gains = kept / np.sqrt(np.where(kept, values, 1))
    return Whitening(spectrum.vectors, gains.astype(as_real(system.dtype)))


def whitening_of(system: System) -> Whitening:
    """The identity, where no other is affordable."""
    (m, n), single = system.shape, as_single(system.dtype)
    rounded = system.engine.explicit and m * n in _ROUNDED_ENTRIES
    if rounded and m < n and m * m * n <= _MAX_CHOLESKY_WORK:
        for dtype in dict.fromkeys([single, system.dtype]):
            if (found := _by_cholesky(system, dtype)) is not None:
                return found
    spectrum = system.row_spectrum()
    found = None if spectrum is None else _by_spectrum(system, spectrum)
    if found is None:
        return Whitening(norm=system.spectral_norm() or 1.0)
    if not rounded or found.turn is None:
        return found
    atoms = np.empty((n, m), single)
    for some in np.array_split(np.arange(n), -(-m * m * n // _PIECE_WORK)):
        system.work.checkpoint()
        atoms[some] = found.apply(system.columns(some[None], system.dtype)[0])
    return found._replace(atoms=atoms)
