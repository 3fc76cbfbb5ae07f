"""csrec's solvers as scikit-learn estimators. Needs the "estimators" extra."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import csrec
from csrec._result import Recovery
from csrec._runtime import checks, extras, pickling
from csrec._training import Samples
from csrec._types import Array, Matrix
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
        For solvers that take them. `lam` is scikit-learn's `alpha` times n_samples, or with
        `sample_weight` times the sum of the weights.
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

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Find the coefficients.

        Parameters
        ----------
        X : array_like or sparse array, shape (n_samples, n_features)
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array_like, shape (n_samples,), optional
            Multiplies each sample's squared error, so a weight of 2 counts as the sample twice.

        Returns
        -------
        self
        """
        kinds = {"accept_sparse": ["csc", "csr"], "multi_output": True, "y_numeric": True}
        X, targets = validate_data(self, X, y, dtype=_FLOATS, **kinds)
        samples = Samples.checked(X, targets, sample_weight)
        if self.solver == "recover":  # it holds samples out, so their order and their copies matter
            samples = samples.for_holding_out(self.k if checks.is_integer(self.k) else None)
        system = samples.least_squares(checks.flag("fit_intercept", self.fit_intercept))
        self.result_ = self._solve(system.A, system.y)
        self.coef_ = self.result_.x.T
        self.intercept_ = system.y_mean - self.coef_ @ system.x_mean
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
        """Check the dictionary against X. Nothing is learned, so `transform` works without this.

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
        self.components_ = np.array(self._checked_dictionary(n))
        return self

    def _checked_dictionary(self, n_features: int | None) -> Array:
        """The atoms for samples of that length. A given dictionary needs no length."""
        if self.dictionary is None:
            assert n_features is not None
            return np.asarray(csrec.DCT(n_features).H @ np.eye(n_features))
        atoms = checks.finite_array("dictionary", self.dictionary)
        if atoms.dtype.kind == "c":
            raise TypeError("dictionary must be real; the solvers themselves take complex ones")
        if atoms.ndim != 2 or n_features not in (None, atoms.shape[1]):
            wanted = f"(n_atoms, {n_features or 'n_features'})"
            raise ValueError(f"dictionary must have shape {wanted} to match X, got {atoms.shape}")
        return atoms

    def _atoms(self, n_features: int | None) -> Array:
        fitted = hasattr(self, "components_")
        return self.components_ if fitted else self._checked_dictionary(n_features)

    @property
    def _n_features_out(self) -> int:
        """For `get_feature_names_out`. The size of the default dictionary is known from `fit`."""
        return len(self.components_ if self.dictionary is None else self._atoms(None))

    def transform(self, X: ArrayLike) -> Matrix:
        """The code of each sample.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)

        Returns
        -------
        ndarray or CSR array, shape (n_samples, n_atoms)
        """
        samples = validate_data(self, X, dtype=_FLOATS, reset=False)
        atoms = self._atoms(samples.shape[1]).astype(samples.dtype, copy=False)
        result = self._solve(atoms.T, samples.T)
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
        # The default dictionary is square, so the codes tell its size.
        return np.asarray(X @ self._atoms(np.shape(X)[-1] if self.dictionary is None else None))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.requires_fit = False
        return tags
