"""Badly conditioned problems, and operators that are not what they seem."""

import warnings

import gallery
import numpy as np
import optimality
import pytest
import pywt
import scipy.sparse
from problems import error, gaussian, normal, planted, spikes
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from solver_list import assert_honest, solvers

import csrec
from csrec.operators._algebra import adjoint_check

FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


def nearly_adjoint(rng):
    """Gaussian measurements of a biorthogonal synthesis, whose inverse stands for its adjoint."""
    M, options = gaussian(rng, 100, 256), {"wavelet": "bior2.2", "mode": "periodization"}

    def forward(c):
        return M @ pywt.waverec(np.split(c.ravel(), [32, 64, 128]), **options)

    def backward(r):
        return np.concatenate(pywt.wavedec(M.T @ r.ravel(), level=3, **options))

    return LinearOperator(M.shape, forward, backward, dtype=float)


@solvers()
def test_a_wrong_adjoint_is_repaired(rng, solve):
    A, x = nearly_adjoint(rng), spikes(rng, 256, 4)
    result = solve(A, A @ x, 4)
    assert_honest(result, A, A @ x)
    solve.assert_recovers(result, x)


def test_an_adjoint_that_is_a_factor_off_is_repaired_at_any_size(monkeypatch):
    monkeypatch.setattr(adjoint_check, "_MAX_REPAIR_COLUMNS", 0)
    M, x, y = planted()
    A = LinearOperator(M.shape, M.dot, lambda r: M.T @ r / 100, dtype=float)
    assert error(csrec.basis_pursuit(A, y).x, x) < 1e-8


@solvers()
def test_a_wrong_adjoint_beyond_repair_is_named(rng, solve, monkeypatch):
    monkeypatch.setattr(adjoint_check, "_MAX_REPAIR_COLUMNS", 0)
    A, x = nearly_adjoint(rng), spikes(rng, 256, 4)
    limit = {"max_iter": 50} if solve.takes("max_iter") else {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve(A, A @ x, 4, **limit)
    assert any("not the adjoint" in str(each.message) for each in caught)
    assert result.status != "optimal"
    assert_honest(result, A, A @ x)


@pytest.mark.parametrize("left", [csrec.Dense, np.asarray])
@pytest.mark.parametrize("seed", range(20))
def test_a_column_that_is_only_rounding_is_zero(seed, left):
    rng = np.random.default_rng(seed)
    M = rng.permuted(np.tile([1.0, -1.0], (48, 50)), axis=1)
    A = left(M) @ csrec.DCT((10, 10))
    y = A @ spikes(rng, 100, 16) + 0.05 * normal(rng, 48)
    assert csrec.omp(A, y, 16).x[0] == 0


def test_a_single_precision_factor_does_not_lower_the_precision_of_y(rng):
    M, basis, x = gaussian(rng, 60, 128, np.float32), csrec.DCT(128), spikes(rng, 128, 5)
    result = csrec.omp(csrec.Dense(M) @ basis, M.astype(float) @ (basis @ x), 5)
    assert result.status == "fit"
    assert error(result.x, x) < 1e-12


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("nonneg", [False, True])
def test_lasso_on_uncentred_features(rng, form, nonneg):
    A = gallery.uncentred_features(rng, 300, 15)
    y = A @ (normal(rng, 15) / A.std(axis=0).clip(0.01)) + normal(rng, 300)
    y += 2000 - y.mean()
    # At a condition number of a million, rounding alone can leave a gap of 1e-6.
    result = csrec.lasso(form(A), y, 0.3, rtol=1e-5, nonneg=nonneg)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimality.objective("lasso", A, y, result.x, 0.3))
    assert optimality.is_optimal("lasso", A, y, result.x, 0.3, 1e-6, nonneg)


@pytest.fixture(scope="module")
def lorenz():
    """The second equation of the system, among the 56 monomials up to degree five."""
    A, x = gallery.monomials(gallery.lorenz(), 5), np.zeros(56)
    x[[1, 2, 6]] = 28, -1, -1
    return A, x


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "solver", [csrec.basis_pursuit, csrec.recover, lambda A, y: csrec.omp(A, y, 56)]
)
def test_the_terms_of_a_polynomial_library(lorenz, form, solver):
    A, x = lorenz
    result = solver(form(A), A @ x)
    assert result.status in ("fit", "optimal")
    assert result.support.tolist() == [1, 2, 6]
    assert error(result.x, x) < 1e-8


@pytest.mark.parametrize("level", [1e-6, 1e-3, 1e-2])
@pytest.mark.parametrize("seed", range(4))
def test_the_terms_of_a_polynomial_library_in_noise(lorenz, level, seed):
    A, x = lorenz
    y = A @ x + level * (A @ x).std() * normal(np.random.default_rng(seed), len(A))
    assert csrec.recover(A, y).support.tolist() == [1, 2, 6]


def test_a_joint_lasso_with_a_tiny_lam(rng):
    A, X = gaussian(rng, 100, 220), np.zeros((220, 2))
    X[rng.choice(220, 10, replace=False)] = normal(rng, (10, 2))
    result = csrec.lasso(A, A @ X, 1e-9, joint=True)
    assert np.count_nonzero(np.abs(result.x) > 1e-7) == 20
    assert error(result.x, X) < 1e-7
    assert set(result.status) == {"optimal"}
    assert result.n_iter.max() < 100


@pytest.mark.parametrize("name", ["lasso", "basis_pursuit", "dantzig"])
def test_the_gap_bounds_how_far_the_objective_is_from_the_least(rng, name):
    A, y = gaussian(rng, 60, 150), normal(rng, 60)
    solver, level = getattr(csrec, name), 0.3
    least = optimality.objective(name, A, y, optimality.solve(name, A, y, level), level)
    for rtol in 1e-1, 1e-3, 1e-6:
        result = solver(A, y, level, rtol=rtol)
        assert result.objective == pytest.approx(optimality.objective(name, A, y, result.x, level))
        assert (result.objective - least) / result.objective - 1e-7 <= result.gap <= rtol
    batch = solver(A, np.c_[y, 0 * y], level)
    np.testing.assert_allclose(batch.objective, [least, 0], 1e-5)
    assert batch[0].gap == batch.gap[0]
    assert (csrec.omp(A, y, 3).objective, csrec.omp(A, y, 3).gap) == (None, None)
