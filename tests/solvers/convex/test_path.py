"""The lasso on working sets, at one lam and along a path, against scikit-learn and its own gap."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from problems import DTYPES, error, normal, spikes
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model

import csrec


def gap(A, y, lam, x):
    r = y - A @ x.astype(np.promote_types(x.dtype, float))
    dual = r * lam / max(abs(A.conj().T @ r).max(), lam)
    primal = np.vdot(r, r).real / 2 + lam * abs(x).sum(dtype=float)
    return (primal - np.vdot(y, dual).real + np.vdot(dual, dual).real / 2) / (primal or 1)


def regression(rng, m, n, dtype=float, density=1):
    A = normal(rng, (m, n), dtype) * rng.uniform(0.3, 3, n).astype(np.finfo(dtype).dtype)
    A *= rng.random((m, n)) < density * rng.uniform(0, 2, n) ** (density < 1)
    return A, A @ spikes(rng, n, min(m, n) // 8, dtype) + 0.1 * normal(rng, m, dtype)


@pytest.mark.parametrize("form", ["csc_array", "csr_matrix", "coo_array"])
@pytest.mark.parametrize("share", [0.3, 0.01])
def test_a_sparse_matrix_needs_no_general_solver(rng, dtype, form, share):
    A, y = regression(rng, 300, 2500, dtype, 0.02)
    lam = share * float(abs(A.conj().T @ y).max())
    result = csrec.lasso(getattr(scipy.sparse, form)(A), y, lam)
    assert (result.status, result.x.dtype) == ("optimal", dtype)
    assert gap(A, y, lam, result.x) < (2e-4 if dtype.char in "fF" else 1e-6)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("share", [0.3, 1e-4])
@pytest.mark.parametrize("nonneg", [False, True])
def test_a_tall_matrix_equals_scikit_learn(rng, order, share, nonneg):
    A, y = regression(rng, 4000, 100)
    lam = share * abs(A.T @ y).max()
    peer = linear_model.Lasso(lam / 4000, fit_intercept=False, tol=1e-13, positive=nonneg)
    result = csrec.lasso(np.asarray(A, order=order), y, lam, nonneg=nonneg, rtol=1e-10)
    assert error(result.x, peer.fit(A, y).coef_) < 1e-6


def test_repeated_entries_of_a_sparse_matrix_add_up_and_stay(rng):
    A = scipy.sparse.csc_array(
        (normal(rng, 400), rng.integers(20, size=400), np.arange(0, 401, 10))
    )
    before, y = A.copy(), normal(rng, 20)
    assert gap(A.toarray(), y, 0.5, csrec.lasso(A, y, 0.5).x) < 1e-6
    assert np.array_equal(A.indices, before.indices)
    assert np.array_equal(A.data, before.data)


@pytest.mark.parametrize("shape", [(30, 80), (200, 1500), (3000, 100)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_the_default_path_equals_scikit_learns(rng, shape, form):
    A, y = regression(rng, *shape)
    path = csrec.lasso_path(form(A), y)
    np.testing.assert_allclose(path.lams, abs(A.T @ y).max() * np.geomspace(1, 0.01, 100))
    expected = linear_model.lasso_path(A, y, alphas=path.lams / shape[0], tol=1e-10, max_iter=10**5)
    assert error(path.x, expected[1]) < 1e-3
    assert not path[0].support.size
    for lam, one in zip(path.lams, path, strict=True):
        assert one.status == "optimal"
        assert gap(A, y, lam, one.x) < 1e-6


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    "options", [{"nonneg": True}, {"groups": 4}, {"weights": np.arange(40.0) % 3}], ids=list
)
def test_a_path_with_options_equals_single_solves(rng, form, options):
    A, y = regression(rng, 60, 40)
    path = csrec.lasso_path(form(A), y, [1, 30, 0, 8, 8], rtol=1e-10, **options)
    assert path.lams.tolist() == [30, 8, 8, 1, 0]
    for lam, one in zip(path.lams, path, strict=True):
        assert error(one.x, csrec.lasso(A, y, lam, rtol=1e-10, **options).x) < 1e-4


def test_the_default_path_begins_where_only_free_atoms_are_left(rng):
    A, y = regression(rng, 60, 40)
    path = csrec.lasso_path(A, y, weights=np.arange(40) >= 2)
    assert abs(path.x[2:, 0]).max() < 1e-5 < abs(path.x[2:, 1]).max()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(path)).x, path.x)


@pytest.mark.parametrize("lams", [[], [-1], [np.nan], [[1, 2]], [1j], "auto"], ids=str)
def test_bad_lams_are_named(lams):
    with pytest.raises((TypeError, ValueError), match="lams"):
        csrec.lasso_path(np.eye(2), [1, 2], lams)


def test_a_path_is_for_one_signal():
    with pytest.raises(ValueError, match="one signal"):
        csrec.lasso_path(np.eye(2), np.eye(2))


@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 7, 30]),
    st.sampled_from([1, 3, 20]),
    st.sampled_from(DTYPES),
    st.sampled_from([np.asarray, scipy.sparse.csc_array]),
)
def test_any_small_path_is_optimal(seed, m, n, dtype, form):
    rng = np.random.default_rng(seed)
    A, y = np.rint(0.7 * normal(rng, (m, n), dtype)), np.rint(normal(rng, m, dtype))
    path = csrec.lasso_path(form(A), y, [2, 1, 0.3])
    assert max(gap(A, y, lam, x) for lam, x in zip(path.lams, path.x.T, strict=True)) < 2e-4


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_an_intercept_needs_no_general_solver(rng, form):
    A, y = regression(rng, 4000, 100)
    A, y, lams = A + 0.5, y + 7, np.geomspace(3000, 30, 20)
    A[:, 60] = 1
    path = csrec.lasso_path(form(A), y, lams, weights=np.arange(100) != 60)
    for lam, x in zip(lams, path.x.T, strict=True):
        assert abs(np.mean(y - A @ x)) < 1e-10
        assert gap(A - A.mean(axis=0), y - y.mean(), lam, x * (np.arange(100) != 60)) < 1e-6
