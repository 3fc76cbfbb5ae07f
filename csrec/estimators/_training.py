"""A regressor's weighted samples, and the plain least-squares system that they stand for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from csrec._runtime import checks
from csrec._runtime.types import Array, Matrix
from csrec.operators._matrix.sparse import CentredSparseEngine


class LeastSquaresSystem(NamedTuple):
    """‖y − Ax‖² is the weighted squared error of x, with the intercept y_mean − x_mean · x."""

    A: Matrix
    y: Array
    x_mean: Array
    y_mean: Any


@dataclass(frozen=True)
class Samples:
    """One a row, in one dtype. `weights` are positive, or None if they are all one."""

    X: Matrix
    targets: Array
    weights: Array | None

    @classmethod
    def checked(cls, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None) -> "Samples":
        """For an X that is checked already. Samples of zero weight are left out."""
        targets = checks.as_array("y", y).astype(X.dtype)
        if sample_weight is None:
            return cls(X, targets, None)
        weights = _weights(sample_weight, len(targets))
        if not weights.all():
            kept = np.flatnonzero(weights)
            X, targets, weights = X[kept], targets[kept], weights[kept]
        return cls(X, targets, None if (weights == 1).all() else weights)

    def for_holding_out(self, k: int | None) -> "Samples":
        """The same problem in a form that does not tell a weight from a repeated sample.

        Where there are no more distinct samples than features, any of them can be fitted exactly,
        and predicting a held-out copy proves nothing. So copies become one sample with their total
        weight, unless that leaves too few for k features. They are put in an order that their
        values decide.
        """
        count, n = self.X.shape
        # Equal samples have equal products with a fixed irregular vector. BLAS would round each
        # row according to its place.
        probe, targets = np.cos(np.arange(1, n + 1) ** 1.5), self.targets.reshape(count, -1)
        is_sparse = scipy.sparse.issparse(self.X)
        marks = self.X @ probe if is_sparse else np.einsum("ij,j->i", self.X, probe)
        order = np.lexsort((*targets.T, marks))
        is_new = np.r_[True, (np.diff(marks[order]) != 0) | np.diff(targets[order], axis=0).any(1)]
        if np.count_nonzero(is_new) > n:
            return self
        tied = np.flatnonzero(~is_new)
        differences = (self.X[order[tied]] != self.X[order[tied - 1]]).sum(axis=1)
        is_new[tied] = np.asarray(differences).ravel() > 0
        starts = np.flatnonzero(is_new)
        if (self.weights is None and len(starts) == count) or len(starts) < (k or 0):
            return self
        weights = np.ones(count) if self.weights is None else self.weights[order]
        first = order[starts]
        return Samples(self.X[first], self.targets[first], np.add.reduceat(weights, starts))

    def least_squares(self, intercept: bool) -> LeastSquaresSystem:
        X, targets = self.X, self.targets
        if not intercept:
            nothing = np.zeros(X.shape[1], X.dtype), 0 * targets[0]
            return LeastSquaresSystem(self._weighted(X), self._weighted(targets), *nothing)
        x_mean, y_mean = self._mean(X), self._mean(targets)
        A = self._centred_sparse(x_mean) if scipy.sparse.issparse(X) else self._centred(x_mean)
        return LeastSquaresSystem(A, self._weighted(_less(targets, y_mean)), x_mean, y_mean)

    def recentred(self, system: LeastSquaresSystem, x: Array, wild: Array) -> LeastSquaresSystem:
        """With the intercept at which x fits the samples that are not `wild`."""
        errors = self.targets - self.X @ x + system.x_mean @ x
        weights = ~wild if self.weights is None else (~wild.T * self.weights).T
        y_mean = np.average(errors, axis=0, weights=weights)
        return system._replace(y=self._weighted(_less(self.targets, y_mean)), y_mean=y_mean)

    def _mean(self, rows: Matrix) -> Any:
        """In double precision, since an offset may be far larger than the spread about it."""
        wide = np.promote_types(rows.dtype, float)
        if self.weights is None and not scipy.sparse.issparse(rows):
            return rows.mean(axis=0, dtype=wide)
        weights = np.ones(rows.shape[0]) if self.weights is None else self.weights
        return rows.T @ (weights / weights.sum())

    def _weighted(self, rows: Matrix) -> Matrix:
        """Each row times the square root of its weight."""
        if self.weights is None:
            return rows
        roots = np.sqrt(self.weights).astype(rows.dtype)
        if scipy.sparse.issparse(rows):
            return scipy.sparse.diags_array(roots) @ rows
        return (rows.T * roots).T

    def _centred(self, mean: Array) -> Matrix:
        centred = _less(self.X, mean)
        centred[:, np.ptp(self.X, axis=0) == 0] = 0  # or their rounding would count as a feature
        return self._weighted(centred)

    def _centred_sparse(self, mean: Array) -> Matrix:
        """The engine removes the means on the fly. That would cancel only in a column with no zero,
        which can lose its mean here and be no less sparse."""
        X, count = self.X.tocsc(), self.X.shape[0]
        if np.diff(X.indptr).max() >= count:
            (X := X.copy()).sum_duplicates()
            is_full = np.diff(X.indptr) == count
            places = is_full.repeat(np.diff(X.indptr))
            full = X.data[places].reshape(-1, count).T
            X.data[places] = (_less(full, mean[is_full]) * (np.ptp(full, axis=0) > 0)).T.ravel()
        weights = np.ones(count) if self.weights is None else self.weights
        return CentredSparseEngine(self._weighted(X), np.sqrt(weights / weights.sum()))


def _less(rows: Array, mean: Any) -> Array:
    """The difference is taken in the precision of the mean, and has that of the rows."""
    return np.asarray(np.subtract(rows, mean, out=np.empty_like(rows), casting="same_kind"))


def _weights(value: ArrayLike, count: int) -> Array:
    weights = checks.finite_array("sample_weight", value)
    if weights.dtype.kind == "c":
        raise TypeError(f"sample_weight must be real, got dtype {weights.dtype}")
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight must have shape ({count},) or (), got {weights.shape}")
    weights = np.broadcast_to(weights, count).astype(float)
    if weights.min() < 0:
        at = weights.argmin()
        raise ValueError(
            f"sample_weight must not be negative, but sample_weight[{at}] is {weights[at]}"
        )
    if not weights.any():
        raise ValueError("sample_weight must have a positive weight, but they are all zero")
    return weights
