"""scikit-learn, PyLops and SciPy, with the real packages."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from problems import error, gaussian, normal, spikes
from sklearn import decomposition, linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import check_estimator

import csrec
from csrec.estimators import DictionaryLearning, SparseCoder, SparseRegressor


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressor(),
        SparseRegressor("lasso", lam=0.1, options={"rtol": 1e-12}),
        SparseCoder(),
        DictionaryLearning(max_iter=5),
        DictionaryLearning(3, lam=0.1, max_iter=5),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    assert {check["status"] for check in check_estimator(estimator)} <= {"passed", "skipped"}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_regressor_equals_scikit_learn(rng, form):
    X = normal(rng, (60, 90)) * (rng.random((60, 90)) < 0.5) + np.eye(90)[0]
    Y = X @ spikes(rng, 90, 5, count=2) + 0.1 * normal(rng, (60, 2)) + 7
    ours = SparseRegressor("lasso", lam=3, options={"rtol": 1e-10}).fit(form(X), Y)
    theirs = linear_model.Lasso(3 / 60, tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-6)


def test_pipeline_and_grid_search(rng):
    X = normal(rng, (90, 120))
    y = X @ spikes(rng, 120, 5) + 0.1 * normal(rng, 90)
    pipeline = make_pipeline(StandardScaler(), SparseRegressor("htp"))
    search = GridSearchCV(pipeline, {"sparseregressor__k": [2, 5, 20]}).fit(X, y)
    assert search.best_params_ == {"sparseregressor__k": 5}
    coded = make_pipeline(SparseCoder(), linear_model.LinearRegression())
    y = (csrec.DCT(8).H @ X[:, :8].T)[3]
    assert GridSearchCV(coded, {"sparsecoder__k": [1, 8]}).fit(X[:, :8], y).best_score_ > 0.999


def test_the_coder_equals_scikit_learn(rng):
    D, X = gaussian(rng, 20, 50).T, normal(rng, (30, 20))
    expected = decomposition.SparseCoder(D, transform_n_nonzero_coefs=4).transform(X)
    coder = SparseCoder(D, k=4, sparse_output=True).fit(X)
    np.testing.assert_allclose(coder.transform(X).toarray(), expected, atol=1e-10)
    np.testing.assert_allclose(
        coder.inverse_transform(coder.transform(X)), expected @ D, atol=1e-10
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"solver": "vstack"}, "solver must be one of"), ({"solver": "omp", "lam": 1}, "not take lam")]
    + [({"solver": "lasso"}, "needs lam")],
)
def test_bad_estimator_options(options, message):
    with pytest.raises(ValueError, match=message):
        SparseRegressor(**options).fit(np.eye(4), np.arange(4))


def test_a_pylops_operator_in_csrec(rng):
    rows = np.sort(rng.choice(1024, 300, replace=False))
    A = pylops.Restriction(1024, rows, dtype=complex) @ pylops.signalprocessing.FFT(1024)
    x = spikes(rng, 1024, 10, complex)
    for result in (
        csrec.cosamp(A, A @ x, 10),
        csrec.basis_pursuit(A, A @ x),
        csrec.recover(A, A @ x),
    ):
        assert error(result.x, x) < 1e-8


def test_a_csrec_operator_in_pylops_and_scipy(rng):
    A = csrec.PartialDCT(256, rng.choice(256, 100, replace=False), norm="ortho")
    x = spikes(rng, 256, 5)
    found = pylops.optimization.sparsity.omp(pylops.aslinearoperator(A), A @ x, niter_outer=5)[0]
    assert error(found, x) < 1e-4
    assert error(scipy.sparse.linalg.lsqr(A, A @ x)[0], A.H @ (A @ x)) < 1e-8
    assert scipy.sparse.linalg.svds(3 * A, 1, return_singular_vectors=False) == pytest.approx(3)


def test_sparse_and_dense_features_choose_the_same_atoms(rng):
    X = normal(rng, (60, 90)) * (rng.random((60, 90)) < 0.5)
    y = X @ spikes(rng, 90, 4) + 0.01 * normal(rng, 60)
    X[:, 0] = 0.1
    X *= np.geomspace(0.01, 100, 90)
    dense, sparse = (SparseRegressor("omp", k=4).fit(M, y) for M in (X, scipy.sparse.csr_array(X)))
    np.testing.assert_allclose(sparse.coef_, dense.coef_, atol=1e-8)


def test_a_complex_dictionary_is_refused():
    with pytest.raises(TypeError, match="must be real"):
        SparseCoder(np.fft.fft(np.eye(8))).fit(np.eye(8))


def test_pylops_operators_that_are_linear_only_over_the_reals(rng):
    F, x = pylops.signalprocessing.FFT(256, real=True), spikes(rng, 256, 4)
    A = pylops.Restriction(129, np.sort(rng.choice(129, 40, replace=False)), dtype=complex) @ F
    for result in csrec.cosamp(A, A @ x, 4), csrec.basis_pursuit(A, A @ x):
        assert result.x.dtype == float
        assert error(result.x, x) < 1e-8
    with pytest.raises(TypeError, match="linear over complex"):
        csrec.omp(pylops.Conj(5), np.ones(5), 1)


def test_every_shape_that_scipy_may_pass_is_checked(rng):
    A, X = csrec.RandomDemodulator(12, 3, rng=0), normal(rng, (2, 5, 12))
    np.testing.assert_allclose(A._matvec(X), X @ (A @ np.eye(12)).T, atol=1e-12)
    for call in A._rmatvec, A._matmat:
        with pytest.raises(ValueError, match="must have shape"):
            call(X)


def test_a_basis_applies_to_a_sparse_result():
    W, result = csrec.DCT(4), csrec.omp(np.eye(4), [2, 0, 0, 0], 1)
    np.testing.assert_allclose(W @ result.to_sparse(), np.ones(4))


@pytest.mark.parametrize("targets", [None, 2])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_sample_weights_equal_scikit_learn(rng, form, intercept, targets):
    X = normal(rng, (60, 90)) * (rng.random((60, 90)) < 0.5) + np.eye(90)[0]
    y = X @ spikes(rng, 90, 5, count=targets) + 7
    weights = rng.uniform(0, 5, 60) * (rng.random(60) < 0.8)
    X[weights > 0, 1] = 0.3  # constant where it counts
    lam, options = 0.05 * weights.sum(), {"rtol": 1e-12}
    ours = SparseRegressor("lasso", lam=lam, fit_intercept=intercept, options=options)
    theirs = linear_model.Lasso(0.05, fit_intercept=intercept, tol=1e-13, max_iter=10**5)
    ours.fit(form(X), y, sample_weight=weights)
    theirs.fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("solver", ["omp", "recover"])
def test_a_weight_counts_as_a_repeated_sample(rng, form, solver):
    X = normal(rng, (60, 90)) * (rng.random((60, 90)) < 0.5) * np.geomspace(0.1, 10, 90)
    X[:, 0] = 0.1
    y, weights = X @ spikes(rng, 90, 4) + 0.1 * normal(rng, 60), rng.integers(4, size=60)
    rows = rng.permutation(np.arange(60).repeat(weights))
    weighted = SparseRegressor(solver, k=4).fit(form(X), y, sample_weight=weights)
    repeated = SparseRegressor(solver, k=4).fit(form(X[rows]), y[rows])
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-8)


@pytest.mark.parametrize("weights", [[1, 1, 1], [1, -1, 1, 1], [1, np.nan, 1, 1], 0])
def test_bad_sample_weights(weights):
    with pytest.raises(ValueError, match="sample_weight must"):
        SparseRegressor().fit(np.eye(4), np.arange(4), sample_weight=weights)


def test_the_coder_needs_no_fit(rng):
    D, X = gaussian(rng, 20, 50).T, normal(rng, (30, 20))
    expected = decomposition.SparseCoder(D, transform_n_nonzero_coefs=2).transform(X)
    coder = SparseCoder(D, k=2)
    np.testing.assert_allclose(make_pipeline(coder).transform(X), expected, atol=1e-10)
    np.testing.assert_allclose(coder.inverse_transform(expected), expected @ D)
    assert len(coder.get_feature_names_out()) == 50
    np.testing.assert_allclose(SparseCoder().inverse_transform(SparseCoder(k=20).transform(X)), X)
    with pytest.raises(ValueError, match=r"\(n_atoms, 19\)"):
        coder.transform(X[:, 1:])


def test_sparse_codes_feed_liblinear(rng):
    X = normal(rng, (40, 6)) + np.repeat([-5, 5], 20)[:, None]
    labels, coder = X.sum(axis=1) > 0, SparseCoder(k=2, sparse_output=True)
    assert make_pipeline(coder, LinearSVC()).fit(X, labels).score(X, labels) == 1


def test_sparse_arrays_have_32_bit_indices_where_they_fit():
    batch = csrec.omp(np.eye(4), np.eye(4), 1)
    for array in batch.to_sparse(), csrec.ensembles.sparse_binary(9, 20, rng=0):
        assert array.indices.dtype == array.indptr.dtype == np.int32
    assert batch[0].to_sparse().coords[0].dtype == np.int32
    for n, kind in (2**31 - 1, np.int32), (2**40, np.int64):
        sketch = csrec.ChainingSketch(n, 2)
        sketch.update(n - 1)
        (index,) = sketch.recover().to_sparse().coords
        assert (index.dtype, index.tolist()) == (kind, [n - 1])


def test_a_coder_prepares_its_dictionary_once_and_notices_changes(rng, monkeypatch):
    built, dense = [], csrec.Dense
    monkeypatch.setattr(csrec, "Dense", lambda A: built.append(0) or dense(A))
    atoms = normal(rng, (30, 12))
    coder, X = SparseCoder(atoms, k=1), 2 * atoms[[3, 4]]
    for _ in range(3):
        assert coder.transform(X).argmax(axis=1).tolist() == [3, 4]
    assert len(built) == 1
    atoms[[3, 4]] = atoms[[4, 3]]
    assert coder.transform(X).argmax(axis=1).tolist() == [4, 3]


@pytest.mark.parametrize("penalty", [{"k": 2}, {"lam": 0.02}])
def test_a_learned_dictionary_gives_the_samples_back(rng, penalty):
    X = (normal(rng, (30, 15)) @ spikes(rng, 15, 2, count=600)).T
    model = DictionaryLearning(20, random_state=0, **penalty).fit(X)
    assert model.components_.shape == (20, 30)
    assert np.linalg.norm(model.inverse_transform(model.transform(X)) - X) < 0.1 * np.linalg.norm(X)


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_a_large_offset_in_single_precision_only_moves_the_intercept(rng, stored):
    X = (rng.random((200, 30)) < 0.3).astype("f")
    X[:, 0] = rng.integers(-8, 8, 200)
    y = (X[:, :3] @ [2, 3, -4] + 0.1 * rng.standard_normal(200)).astype("f")
    expected = SparseRegressor("lasso", lam=1).fit(X, y).coef_
    X[:, 0] += 1e7
    found = SparseRegressor("lasso", lam=1).fit(stored(X), y)
    np.testing.assert_allclose(found.coef_, expected, atol=1e-3)
    assert found.intercept_.dtype == np.float32
