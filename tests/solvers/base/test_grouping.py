"""Joint and block sparsity."""

import numpy as np
import pytest
from problems import accuracy, error, fit, gaussian, normal
from scipy.sparse.linalg import aslinearoperator

import csrec

SOLVERS = {
    "omp": csrec.omp,
    "cosamp": csrec.cosamp,
    "htp": csrec.htp,
    "basis_pursuit": lambda A, y, k, **options: csrec.basis_pursuit(A, y, **options),
    "denoising": lambda A, y, k, **o: csrec.basis_pursuit(A, y, 0.01, rtol=3e-3, **o),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


def assert_recovered(solve, result, X, dtype=float):
    assert set(np.ravel(result.status)) <= {"fit", "optimal"}
    assert error(result.x, X) < (0.02 if solve is SOLVERS["denoising"] else accuracy(dtype))


def rows(rng, n, k, count, dtype=float):
    X = np.zeros((n, count), dtype)
    X[rng.choice(n, k, replace=False)] = normal(rng, (k, count), dtype)
    return X


def test_joint_recovers_what_signals_alone_cannot(solve, rng, dtype):
    A, X = gaussian(rng, 45, 200, dtype), np.sign(rows(rng, 200, 16, 16, dtype))
    X[:, 3] = 0
    assert_recovered(solve, solve(A, A @ X, 16, joint=True), X, dtype)
    if dtype == np.float64:
        assert error(solve(A, A @ X, 16).x, X) > 0.1


@pytest.mark.parametrize("labelled", [False, True])
def test_blocks(solve, rng, dtype, labelled):
    A, labels = gaussian(rng, 70, 203, dtype), np.arange(203) // 8
    if labelled:
        labels = rng.integers(26, size=203) * 7 - 20
    chosen = np.stack([rng.choice(np.unique(labels), 2, replace=False) for _ in range(5)])
    X = normal(rng, (203, 5), dtype) * (labels[:, None, None] == chosen).any(axis=2)
    assert_recovered(solve, solve(A, A @ X, 2, groups=labels if labelled else 8), X, dtype)


def test_joint_blocks_that_are_nonnegative(solve, rng):
    A = csrec.PartialFourier(600, rng.choice(600, 300, replace=False))
    X = np.abs(normal(rng, (600, 3))) * np.isin(np.arange(600) // 5, [3, 50, 77])[:, None]
    assert_recovered(solve, solve(A, A @ X, 3, groups=5, joint=True, nonneg=True), X)


def test_joint_omp_is_simultaneous_omp(rng):
    A, Y = gaussian(rng, 30, 80), normal(rng, (30, 4)) * [1, 10, 0.1, 1]
    X, support = np.zeros((80, 4)), []
    for _ in range(9):
        support.append(np.linalg.norm(A.T @ (Y - A @ X), axis=1).argmax())
        X = np.transpose([fit(A, y, support) for y in Y.T])
    result = csrec.omp(A, Y, 9, joint=True)
    np.testing.assert_allclose(result.x, X, atol=1e-10)
    np.testing.assert_allclose(result.residual_norm, np.linalg.norm(Y - A @ X, axis=0))
    bar = 1.0001 * np.linalg.norm(Y - A @ X)
    assert csrec.omp(A, Y, atol=bar, joint=True).n_iter.tolist() == [9] * 4


def test_k_counts_groups(rng):
    A, y = gaussian(rng, 30, 80), normal(rng, 30)
    for solver in csrec.omp, csrec.cosamp, csrec.htp:
        assert np.bincount(solver(A, y, 3, groups=4).support // 4).tolist().count(4) == 3
    with pytest.raises(ValueError, match="20 groups"):
        csrec.omp(A, y, 21, groups=4)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("k", "count"), [(1, 1), (8, 8), (20, 50)])
def test_rank_aware_omp_needs_one_more_measurement_than_k(rng, dtype, k, count):
    A, X = (
        normal(rng, (k + 1, 150), dtype) * rng.uniform(0.2, 5, 150),
        rows(rng, 150, k, count, dtype),
    )
    for form in A, aslinearoperator(A):
        result = csrec.rank_aware_omp(form, A @ X, k)
        assert (result.status == "fit").all()
        assert error(result.x, X) < 1e-8


def test_rank_aware_omp_with_noise_and_low_rank(rng):
    A, X = gaussian(rng, 40, 150), rows(rng, 150, 12, 4) @ normal(rng, (4, 60))
    result = csrec.rank_aware_omp(A, A @ X + 1e-3 * normal(rng, (40, 60)), 12)
    assert (result.status == "stationary").all()
    assert error(result.x, X) < 1e-2
    assert error(csrec.rank_aware_omp(A, A @ X, 20).x, X) < 1e-8
