"""Working sets on coherent columns, with every option, against a duality gap in NumPy."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
from problems import error, gaussian, normal, spikes

import csrec
from csrec.estimators import SparseRegressor
from csrec.solvers._base import problem
from csrec.solvers._convex import held, interior

SHAPES = {"wide": (40, 300), "tall": (400, 60), "sparse": (300, 400)}


@pytest.fixture(autouse=True)
def _unaided(monkeypatch):
    monkeypatch.setattr(interior, "price", lambda *_: np.inf)
    monkeypatch.setattr(problem, "_MAX_WRITTEN_ROWS", 0)


def coherent(rng, name, dtype=float):
    """Neighbouring columns have a correlation of 0.99, or when sparse share their rows."""
    m, n = SHAPES[name]
    A = scipy.signal.lfilter([0.14], [1, -0.99], normal(rng, (m, n), dtype), axis=1)
    if name == "sparse":
        A *= (rng.random((m, n // 10)) < 0.05).repeat(10, axis=1)
    return A * rng.uniform(0.5, 2, n)


def sizes(X, labels):
    return np.sqrt(np.bincount(labels, (np.abs(X) ** 2).sum(axis=1)))


def lasso_gap(A, Y, X, lam, labels, weights, nonneg=False):
    """The columns of Y are joint. Groups of weight zero are projected out of the dual point."""
    Y, X, paid = Y.reshape(len(A), -1), X.reshape(A.shape[1], -1), weights > 0
    R, free = Y - A @ X, A[:, ~paid[labels]]
    theta = R - free @ np.linalg.lstsq(free, R)[0]
    pull = A.conj().T @ theta
    peak = (sizes(np.maximum(pull, 0) if nonneg else pull, labels)[paid] / weights[paid]).max()
    theta = theta * min(1, lam / peak)
    primal = np.linalg.norm(R) ** 2 / 2 + lam * weights @ sizes(X, labels)
    return 1 - (np.vdot(theta, Y).real - np.linalg.norm(theta) ** 2 / 2) / primal


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("kind", ["real", "complex", "nonneg", "intercept"])
@pytest.mark.parametrize(("size", "count"), list(itertools.product([1, 4], [1, 3])))
def test_every_option_at_a_small_lam(rng, name, kind, size, count):
    A = coherent(rng, name, complex if kind == "complex" else float)
    (m, n), nonneg = A.shape, kind == "nonneg"
    labels = rng.permutation(n) // size if name == "tall" and size > 1 else np.arange(n) // size
    weights = rng.uniform(0.5, 2, n // size)
    if kind == "intercept":
        A, weights[labels[0]] = A + 30 * (A != 0), 0
        A[:, 0] = 1
    Y = A @ np.abs(spikes(rng, n, 8, count=count)) + 0.05 * normal(rng, (m, count), A.dtype)
    given = {"weights": weights, "nonneg": nonneg, "joint": count > 1, "callback": id}
    given |= {"groups": labels} if size > 1 else {}
    stored = scipy.sparse.csc_array(A) if name == "sparse" else A
    result = csrec.lasso(stored, Y, 0.02, **given)
    assert set(result.algorithm) == {"working sets"}
    assert (set(result.status), result.n_iter.max() < 20) == ({"optimal"}, True)
    assert lasso_gap(A, Y, result.x, 0.02, labels, weights, nonneg) < 1.1e-6
    assert not nonneg or result.x.min() >= 0
    # The same answer, found from its residual.
    sigma = np.linalg.norm(result.residual_norm)
    again = csrec.basis_pursuit(stored, Y, sigma, **given)
    assert set(again.status) == {"optimal"}
    assert np.linalg.norm(Y - A @ again.x) <= sigma
    assert again.objective[0] == pytest.approx(weights @ sizes(result.x, labels), 1e-5)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_a_path_with_an_intercept(rng, name, size, dtype):
    A = coherent(rng, name, np.promote_types(dtype, float)).astype(dtype)
    A[:, 0], (m, n) = 1, A.shape
    y = A @ spikes(rng, n, 8, dtype) + normal(rng, m, dtype) + 5
    labels, weights = np.arange(n) // size, 1.0 * (np.arange(n // size) > 0)
    stored = scipy.sparse.csc_array(A) if name == "sparse" else A
    path = csrec.lasso_path(stored, y, weights=weights, groups=labels)
    A, y, X = (each.astype(complex) for each in (A, y, path.x))
    assert {each.status for each in path} == {"optimal"}
    assert not X[size:, 0].any()
    norms = [each.residual_norm for each in path]
    np.testing.assert_allclose(norms, np.linalg.norm(y[:, None] - A @ X, axis=0), 1e-5)
    for lam, x in zip(path.lams[::9], X.T[::9], strict=True):
        assert lasso_gap(A, y, x, lam, labels, weights) < (1e-3 if dtype is np.float32 else 1.1e-6)


def test_one_group_is_ridge_regression(rng):
    A, y = coherent(rng, "tall", complex), normal(rng, 400, complex)
    x = np.linalg.solve(A.conj().T @ A + 3 * np.eye(60), A.conj().T @ y)
    assert error(csrec.lasso(A, y, 3 * np.linalg.norm(x), groups=60, rtol=1e-13).x, x) < 1e-6


@pytest.mark.parametrize("joint", [False, True])
def test_groups_at_a_lam_that_leaves_almost_no_residual(rng, joint):
    A, Y = gaussian(rng, 40, 100), normal(rng, (40, 3))
    result = csrec.lasso(A, Y, 1e-7, groups=5, joint=joint)
    least = csrec.basis_pursuit(A, Y, groups=5, joint=joint).objective
    assert (set(result.status), result.n_iter.max() < 10) == ({"optimal"}, True)
    np.testing.assert_allclose(result.objective, 1e-7 * least, 1e-5)


@pytest.mark.parametrize("groups", [None, 3])
def test_a_sigma_just_above_least_squares_with_dependent_dummies(rng, groups):
    """The residual hardly changes with lam there, and each factor's columns add up to one."""
    A = np.hstack([np.eye(6)[rng.integers(6, size=500)] for _ in range(20)])
    y = A @ spikes(rng, 120, 10) + normal(rng, 500)
    sigma = (1 + 1e-5) * np.linalg.norm(y - A @ np.linalg.lstsq(A, y)[0])
    result = csrec.basis_pursuit(A, y, sigma, groups=groups, callback=id)
    assert (result.status, result.n_iter < 15) == ("optimal", True)
    assert np.linalg.norm(y - A @ result.x) <= sigma


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("shape", [(100, 20), (3000, 100)])
def test_weights_of_zero_give_least_squares(rng, shape, projected, monkeypatch):
    monkeypatch.setattr(held, "_MAX_PROJECTION_WORK", 1e9 * projected)
    A, y = normal(rng, shape), normal(rng, shape[0])
    result = csrec.lasso(A, y, 1, weights=np.zeros(shape[1]))
    assert result.status == "optimal"
    assert error(result.x, np.linalg.lstsq(A, y)[0]) < 1e-9


def test_nearly_equal_free_columns_are_projected_out(rng):
    A, free = normal(rng, (200, 75)), np.arange(75) < 15
    A[:, free] = A[:, :1] + 1e-7 * A[:, free]
    y, Q = A @ spikes(rng, 75, 20) + normal(rng, 200), np.linalg.qr(A[:, free])[0]
    path = csrec.lasso_path(A, y, weights=~free)
    rest = csrec.lasso_path(A[:, ~free] - Q @ (Q.T @ A[:, ~free]), y - Q @ (Q.T @ y))
    assert {each.status for each in path} == {"optimal"}
    np.testing.assert_allclose(path.lams, rest.lams, 1e-6)
    assert error(path.x[~free], rest.x) < 1e-5


@pytest.mark.parametrize("n", [500, 1400])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_nonnegative_least_squares_equals_scipy(rng, n, noise, monkeypatch):
    if not noise:  # a Gram matrix cannot resolve an exact fit on such columns
        monkeypatch.undo()
    grid = np.linspace(0, 1, 200)[:, None]
    A = np.exp(-0.5 * ((grid - rng.random(n)) / rng.uniform(0.02, 0.1, n)) ** 2)
    Y = A @ np.abs(spikes(rng, n, 6, count=4)) + noise * normal(rng, (200, 4))
    result = csrec.lasso(A, Y, 0, nonneg=True)
    least = [scipy.optimize.nnls(A, y, maxiter=50 * n)[1] for y in Y.T]
    assert result.x.min() == 0
    np.testing.assert_allclose(result.residual_norm, least, 1e-6, 1e-11)
    assert set(result.status) == {"optimal"}


def test_nonnegative_omp_on_every_atom_is_one_kernel_call(rng, monkeypatch):
    A, Y = np.abs(normal(rng, (200, 8))), normal(rng, (200, 50)) + 0.2
    monkeypatch.delattr("csrec.solvers._base.driver._cut")
    expected = np.transpose([scipy.optimize.nnls(A, y)[0] for y in Y.T])
    assert error(csrec.omp(A, Y, 8, nonneg=True).x, expected) < 1e-9


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [None, {"weights": np.arange(400) > 3}, {"groups": 4}])
def test_the_intercept_of_a_sparse_regressor(rng, weighted, options):
    X = np.abs(coherent(rng, "sparse"))
    y, weights = X @ spikes(rng, 400, 8) + normal(rng, 300) + 9, rng.uniform(1, 3, 300)
    sparse, dense = (
        SparseRegressor("lasso", lam=0.5, options=(options or {}) | {"rtol": 1e-10}).fit(
            each, y, weights if weighted else None
        )
        for each in (scipy.sparse.csr_array(X), X)
    )
    assert (sparse.result_.algorithm, sparse.result_.status) == ("working sets", "optimal")
    assert error(sparse.predict(X), dense.predict(X)) < 1e-6
