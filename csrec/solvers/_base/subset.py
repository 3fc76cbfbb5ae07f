"""Least squares on a few columns by QR in double precision, for when they are nearly dependent.

The normal equations, which every other fit uses, square the condition number.
"""

import numpy as np
import scipy.linalg

from csrec._runtime.types import Array
from csrec.solvers._base.system import System

# A factorisation may take this many multiply-adds, which is about a second's worth.
_MAX_WORK = 4e9
# Its columns may have this many entries, which is 128 MiB of real numbers.
_MAX_ENTRIES = 1 << 24
# A unit column within this many units of rounding of the span of the others depends on them.
_DEPENDENT_WITHIN = 30


def affordable(m: int, width: int) -> bool:
    return m * width * min(m, width) <= _MAX_WORK and m * width <= _MAX_ENTRIES


def nonnegative_fit(columns: Array, y: Array) -> Array | None:
    """SciPy's nonnegative least squares, or None if that does not converge."""
    import scipy.optimize

    if columns.size == 0:
        return np.zeros(columns.shape[1])
    try:
        return np.asarray(scipy.optimize.nnls(columns, y, maxiter=30 * columns.shape[1])[0])
    except RuntimeError:
        return None


def _back_substituted(R: Array, b: Array) -> Array:
    if b.size == 0:  # which SciPy 1.13 refuses
        return np.zeros(b.shape, np.result_type(R, b))
    return np.asarray(scipy.linalg.solve_triangular(R, b, check_finite=False))


class Subset:
    """The fit of some columns of y on the same `atoms`, from which dependent ones are left out."""

    def __init__(self, atoms: Array, columns: Array, y: Array, eps: float) -> None:
        """`columns` is A[:, atoms], and `eps` is the rounding with which it is known."""
        self._y, self._eps = y, eps
        lengths = np.linalg.norm(columns, axis=0)
        lengths[lengths == 0] = 1
        Q, R, order = scipy.linalg.qr(
            columns / lengths, mode="economic", pivoting=True, check_finite=False
        )
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT_WITHIN * eps))
        kept, self.Q = order[:rank], Q[:, :rank]
        self.atoms, self.columns = atoms[kept], columns[:, kept]
        # The pseudo-inverse of the columns is inverse @ Q^H.
        inverse = _back_substituted(R[:rank, :rank], np.eye(rank))
        self.inverse = inverse / lengths[kept, None]
        coordinates = self.Q.conj().T @ y
        self.values = _back_substituted(R[:rank, :rank], coordinates) / lengths[kept, None]
        self.residual = y - self.columns @ self.values
        self.misfit = float(np.linalg.norm(self.residual))

    @classmethod
    def of(cls, system: System, atoms: Array, y: Array) -> "Subset":
        """For signals that are the rows of y."""
        wide, eps = np.promote_types(y.dtype, float), float(np.finfo(y.dtype).eps)
        columns = system.columns(atoms[None], y.dtype)[0].T.astype(wide)
        return cls(atoms, columns, y.T.astype(wide), eps)

    def only(self, kept: Array) -> "Subset":
        return Subset(self.atoms[kept], self.columns[:, kept], self._y, self._eps)

    def joined(self, atoms: Array, columns: Array) -> "Subset":
        both = np.hstack([self.columns, columns])
        return Subset(np.r_[self.atoms, atoms], both, self._y, self._eps)

    def nonnegative(self) -> "Subset | None":
        """On the atoms of the best nonnegative fit to one real signal, if that is found."""
        values = nonnegative_fit(self.columns, self._y[:, 0])
        return None if values is None else self.only(values > 0)

    @property
    def amplification(self) -> Array:
        """The standard error of each value, for noise of unit variance."""
        return np.asarray(np.linalg.norm(self.inverse, axis=1))

    @property
    def losses(self) -> Array:
        """For each atom, the norm of what the fit would no longer explain without it."""
        return np.asarray(np.linalg.norm(self.values, axis=1) / self.amplification)

    def without_spare_atoms(self, slack: float, limit: float = np.inf) -> "Subset":
        """Drop the least useful atoms, while the misfit gains at most `slack` up to `limit`."""
        fit, limit = self, min(limit, self.misfit + slack)
        most = len(self.atoms)
        while most and (spare := int(np.count_nonzero(fit.losses <= slack))):
            count = min(most, spare)  # all at once if that works, and otherwise fewer
            smaller = fit.only(np.sort(np.argsort(fit.losses, kind="stable")[count:]))
            if smaller.misfit <= limit:
                fit = smaller
            else:
                most = count // 2
        return fit
