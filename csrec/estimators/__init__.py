"""csrec's solvers as scikit-learn estimators. Needs the "estimators" extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import csrec
from csrec._runtime import checks, extras
from csrec._runtime.progress import trying, warn
from csrec._runtime.types import Array, Matrix
from csrec.estimators._bases import Solving, Versioned
from csrec.estimators._training import Samples

with extras.needing("estimators"):
    from sklearn.base import ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["DictionaryLearning", "SparseCoder", "SparseRegressor"]

_FLOATS = [np.float64, np.float32]
# The intercept is mended this many times for wild targets. Each leaves about a thousandth of its
# error.
_RECENTRINGS = 2


class SparseRegressor(RegressorMixin, Solving):  # type: ignore[misc]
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
    feature_names_in_ : ndarray
        The names of the columns, if X was a data frame.
    result_ : Recovery
        What the solver returned. "recover" sets wild targets aside, also from the intercept, and
        marks them in its `outliers`. Those have no row for a sample of zero weight.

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
        with trying() as messages:
            self.result_ = self._solve(system.A, system.y)
        # Wild targets have moved the mean, which leaves an offset in the residual of the rest.
        for _ in range(_RECENTRINGS if self.fit_intercept and np.any(self.result_.outliers) else 0):
            system = samples.recentred(system, self.result_.x, self.result_.outliers)
            with trying() as messages:
                self.result_ = self._solve(system.A, system.y)
        for message in messages:
            warn(message)
        self.coef_ = self.result_.x.T
        self.intercept_ = (system.y_mean - self.coef_ @ system.x_mean).astype(self.coef_.dtype)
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


class SparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Solving):  # type: ignore[misc]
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
        result = self._solve(
            self._prepared(self._atoms(samples.shape[1]), samples.dtype), samples.T
        )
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


class DictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Versioned):  # type: ignore[misc]
    """Learns a dictionary by `csrec.learn_dictionary`, and writes samples in it.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms; by default, that of the features.
    k, lam : int or float, optional
        At most one of them. Codes come from `omp` with k, and from `lasso` with lam, which is
        scikit-learn's `alpha`. By default k is a tenth of the features.
    nonneg : bool
        Keep the codes at or above zero, and the atoms too if the samples are.
    max_iter : int, optional
        The most rounds.
    sparse_output : bool
        Return a CSR array.
    workers : int, optional
        The cores to use; by default all.
    random_state : int or numpy.random.RandomState, optional

    Attributes
    ----------
    components_ : ndarray, shape (n_components, n_features)
        The atoms, one a row.
    error_ : ndarray
        The objective after each round.
    n_iter_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from csrec.estimators import DictionaryLearning
    >>> X = np.outer(np.arange(1, 20), [3, 4])
    >>> abs(DictionaryLearning(1, k=1, random_state=0).fit(X).components_).round(6)
    array([[0.6, 0.8]])
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        k: int | None = None,
        lam: float | None = None,
        nonneg: bool = False,
        max_iter: int | None = None,
        sparse_output: bool = False,
        workers: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.k, self.lam, self.nonneg = n_components, k, lam, nonneg
        self.max_iter, self.sparse_output = max_iter, sparse_output
        self.workers, self.random_state = workers, random_state

    def _settings(self, n_atoms: int) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in ("k", "lam", "nonneg", "workers")}
        if self.k is None and self.lam is None:
            settings["k"] = max(min(self.n_features_in_ // 10, n_atoms), 1)
        return {name: value for name, value in settings.items() if value is not None}

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the atoms.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
        y : object
            Ignored.

        Returns
        -------
        self
        """
        samples = validate_data(self, X, dtype=_FLOATS)
        n_atoms = self.n_features_in_ if self.n_components is None else self.n_components
        n_atoms = checks.integer("n_components", n_atoms, 1)
        seed = int(check_random_state(self.random_state).randint(2**31))
        found = csrec.learn_dictionary(
            samples.T, n_atoms, rng=seed, max_iter=self.max_iter, **self._settings(n_atoms)
        )
        self.components_, self.error_ = found.atoms.T, found.objectives
        self.n_iter_, self._n_features_out = len(found.objectives), n_atoms
        return self

    def transform(self, X: ArrayLike) -> Matrix:
        """The code of each sample.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)

        Returns
        -------
        ndarray or CSR array, shape (n_samples, n_components)
        """
        check_is_fitted(self)
        samples = validate_data(self, X, dtype=_FLOATS, reset=False)
        solver: Any = csrec.omp if self.lam is None else csrec.lasso
        A = self._prepared(self.components_, samples.dtype)
        result = solver(A, samples.T, **self._settings(len(self.components_)))
        return result.to_sparse().T if self.sparse_output else result.x.T

    def inverse_transform(self, X: Matrix) -> Array:
        """The samples that these codes stand for.

        Parameters
        ----------
        X : ndarray or sparse array, shape (n_samples, n_components)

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
