"""csrec's solvers as scikit-learn estimators. Needs the "estimators" extra."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

import csrec
from csrec._result import Recovery
from csrec._runtime import checks, extras, pickling
from csrec._types import Array, Matrix
from csrec.operators._algebra.composites import Product
from csrec.operators._algebra.operator import as_engine
from csrec.solvers._base.docstrings import SOLVER_NAMES

with extras.needing("estimators"):
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["SparseCoder", "SparseRegressor"]

_VERSION_KEY = "_csrec_pickle_version"
_FLOATS = [np.float64, np.float32]


class _Solving(BaseEstimator):  # type: ignore[misc]
    """Calls a solver by name, with those of the estimator's parameters that are set."""

    solver: str
    options: dict[str, Any] | None

    def _function(self) -> Callable[..., Recovery]:
        name = checks.choice("solver", self.solver, sorted(SOLVER_NAMES))
        return getattr(csrec, name)  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _VERSION_KEY: pickling.VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickling.check_version(state.pop(_VERSION_KEY, 0))
        super().__setstate__(state)

    def _solve(self, A: Matrix, y: Array) -> Recovery:
        function, given = self._function(), dict(self.options or {})
        given |= {
            p: getattr(self, p) for p in ("k", "lam", "sigma") if getattr(self, p) is not None
        }
        if self.nonneg:
            given["nonneg"] = self.nonneg
        accepted = inspect.signature(function).parameters
        if unknown := [name for name in given if name not in accepted]:
            raise ValueError(f"solver {self.solver!r} does not take {', '.join(unknown)}")
        if "lam" in accepted and "lam" not in given:
            raise ValueError(f"solver {self.solver!r} needs lam, got None")
        needs_k = "k" in accepted and self.solver != "recover"
        if needs_k and not (self.solver == "omp" and {"atol", "rtol"} & set(given)):
            given.setdefault("k", max(1, min(A.shape[1] // 10, A.shape[0])))
        return function(A, y, **{"workers": self.workers, **given})


class SparseRegressor(RegressorMixin, _Solving):  # type: ignore[misc]
    """Linear regression with sparse coefficients, by any csrec solver.

    Parameters
    ----------
    solver : str
        The name of a solver, such as "recover", "omp" or "lasso".
    k : int, optional
        For solvers that take it. Those that need it default to a tenth of the features.
    lam, sigma : float, optional
        For solvers that take them. `lam` is n_samples times scikit-learn's `alpha`.
    nonneg : bool
        Keep the coefficients at or above zero.
    fit_intercept : bool
        Centre the data first. A sparse X is centred implicitly.
    workers : int, optional
        The cores to use; by default all.
    options : dict, optional
        Further keyword arguments for the solver.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray
    result_ : Recovery
        What the solver returned.

    Examples
    --------
    >>> import numpy as np
    >>> from csrec.estimators import SparseRegressor
    >>> X = np.random.default_rng(0).standard_normal((40, 100))
    >>> SparseRegressor().fit(X, 2 * X[:, 7] + 5).coef_.nonzero()
    (array([7]),)
    """

    def __init__(
        self,
        solver: str = "recover",
        *,
        k: int | None = None,
        lam: float | None = None,
        sigma: float | None = None,
        nonneg: bool = False,
        fit_intercept: bool = True,
        workers: int | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.solver, self.k, self.lam, self.sigma, self.nonneg = solver, k, lam, sigma, nonneg
        self.fit_intercept, self.workers, self.options = fit_intercept, workers, options

    def fit(self, X: Matrix, y: ArrayLike) -> Self:
        """Find the coefficients.

        Parameters
        ----------
        X : array_like or sparse array, shape (n_samples, n_features)
        y : array_like, shape (n_samples,) or (n_samples, n_targets)

        Returns
        -------
        self
        """
        kinds = {"accept_sparse": ["csc", "csr"], "multi_output": True, "y_numeric": True}
        X, targets = validate_data(self, X, y, dtype=_FLOATS, **kinds)
        targets = checks.as_array("y", targets).astype(X.dtype)
        x_mean, y_mean = np.zeros(X.shape[1], X.dtype), 0 * targets[0]
        if checks.flag("fit_intercept", self.fit_intercept):
            x_mean, y_mean = np.asarray(X.mean(axis=0)).ravel(), targets.mean(axis=0)
            X = _centred(X, x_mean)
        self.result_ = self._solve(X, targets - y_mean)
        self.coef_ = self.result_.x.T
        self.intercept_ = y_mean - self.coef_ @ x_mean
        return self

    def predict(self, X: Matrix) -> Array:
        """The targets for X.

        Parameters
        ----------
        X : array_like or sparse array, shape (n_samples, n_features)

        Returns
        -------
        ndarray, shape (n_samples,) or (n_samples, n_targets)
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_FLOATS, accept_sparse=["csc", "csr"], reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags


def _centred(X: Matrix, mean: Array) -> Matrix:
    if not scipy.sparse.issparse(X):
        centred = X - mean
        centred[:, np.ptp(X, axis=0) == 0] = 0  # or their rounding error would count as a feature
        return centred
    # [X, 1] @ [I; -mean] keeps both factors sparse.
    wide = scipy.sparse.hstack([X, np.ones((X.shape[0], 1), X.dtype)])
    tall = scipy.sparse.vstack([scipy.sparse.eye_array(len(mean), dtype=X.dtype), -mean[None]])
    entries = X.tocoo(copy=True)
    entries.sum_duplicates()
    column, n = entries.col, len(mean)
    energy = np.bincount(column, (entries.data - mean[column].astype(float)) ** 2, n)
    energy = energy + (X.shape[0] - np.bincount(column, minlength=n)) * mean.astype(float) ** 2
    # What is left of a constant feature is rounding error.
    energy[energy <= X.shape[0] * (100 * np.finfo(X.dtype).eps * mean) ** 2] = 0
    return Product(as_engine(wide), as_engine(tall), np.sqrt(energy))


class SparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Solving):  # type: ignore[misc]
    """Writes each sample as a sparse combination of a dictionary's atoms.

    Parameters
    ----------
    dictionary : array_like, shape (n_atoms, n_features), optional
        One atom a row, as in scikit-learn. By default, the orthonormal cosine basis.
    solver : str
        The name of a solver, such as "omp" or "lasso".
    k : int, optional
        For solvers that take it. Those that need it default to a tenth of the atoms.
    lam, sigma : float, optional
        For solvers that take them.
    nonneg : bool
        Keep the codes at or above zero.
    sparse_output : bool
        Return a CSR array.
    workers : int, optional
        The cores to use; by default all.
    options : dict, optional
        Further keyword arguments for the solver.

    Attributes
    ----------
    components_ : ndarray, shape (n_atoms, n_features)
        The dictionary.

    Examples
    --------
    >>> from csrec.estimators import SparseCoder
    >>> SparseCoder([[1, 0], [0, 1], [1, 1]], k=1).fit_transform([[3.0, 3.0]]).round(9)
    array([[0., 0., 3.]])
    """

    def __init__(
        self,
        dictionary: ArrayLike | None = None,
        solver: str = "omp",
        *,
        k: int | None = None,
        lam: float | None = None,
        sigma: float | None = None,
        nonneg: bool = False,
        sparse_output: bool = False,
        workers: int | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.dictionary, self.solver, self.k, self.lam = dictionary, solver, k, lam
        self.sigma, self.nonneg, self.sparse_output = sigma, nonneg, sparse_output
        self.workers, self.options = workers, options

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Check the dictionary against X. Nothing is learned.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
        y : object
            Ignored.

        Returns
        -------
        self
        """
        n = validate_data(self, X, dtype=_FLOATS).shape[1]
        self._function()
        atoms = csrec.DCT(n).H @ np.eye(n) if self.dictionary is None else self.dictionary
        self.components_ = np.array(checks.finite_array("dictionary", atoms))
        if self.components_.dtype.kind == "c":
            raise TypeError("dictionary must be real; the solvers themselves take complex ones")
        if self.components_.shape[1:] != (n,):
            shape = self.components_.shape
            raise ValueError(f"dictionary must have shape (n_atoms, {n}) to match X, got {shape}")
        self._n_features_out = len(self.components_)
        return self

    def transform(self, X: ArrayLike) -> Matrix:
        """The code of each sample.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)

        Returns
        -------
        ndarray or CSR array, shape (n_samples, n_atoms)
        """
        check_is_fitted(self)
        samples = validate_data(self, X, dtype=_FLOATS, reset=False)
        result = self._solve(self.components_.astype(samples.dtype, copy=False).T, samples.T)
        return result.to_sparse().T if self.sparse_output else result.x.T

    def inverse_transform(self, X: Matrix) -> Array:
        """The samples that these codes stand for.

        Parameters
        ----------
        X : ndarray or sparse array, shape (n_samples, n_atoms)

        Returns
        -------
        ndarray, shape (n_samples, n_features)
        """
        check_is_fitted(self)
        return np.asarray(X @ self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
