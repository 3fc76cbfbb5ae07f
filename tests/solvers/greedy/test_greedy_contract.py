"""What holds for every solver that is told k."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from problems import error, gaussian, normal, planted, spikes
from solver_list import assert_honest, solvers

import csrec


@solvers(lambda solver: solver.greedy)
def test_columns_of_any_length(solve, rng):
    A, x, _ = planted()
    lengths = 10 ** rng.uniform(-2, 2, 100)
    A *= lengths
    A[:, np.flatnonzero(x == 0)[0]] = 0
    for form in np.asarray, scipy.sparse.csr_array:
        solve.assert_recovers(solve(form(A), A @ (x / lengths), 4), x / lengths)


@solvers(lambda solver: solver.greedy)
def test_too_large_a_k_adds_no_atoms(solve, dtype):
    A, x, y = planted(dtype=dtype)
    solve.assert_recovers(solve(A, y, 8), x, dtype)


@solvers(lambda solver: solver.greedy)
def test_one_copy_of_a_duplicated_column_is_used(solve):
    A, x, y = planted()
    A = np.column_stack([A, A[:, np.abs(x).argmax()]])
    solve.assert_recovers(solve(A, y, 4), np.append(x, 0))


@solvers(lambda solver: solver.greedy)
@pytest.mark.parametrize("k", [0, -1, 2.5, True, 41, "4"])
def test_bad_k(solve, k):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=f"k must.*m = 40.*n = 100.*got {k!r}"):
        solve(A, y, k)


@solvers(lambda solver: solver.greedy)
@pytest.mark.parametrize("k", [19, 20, 21, 30, 60])
def test_hard_problems_end_honestly(solve, rng, k):
    A, x = gaussian(rng, 60, 200), np.sign(spikes(rng, 200, k))
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, A @ x, k)
    assert len(result.support) <= (2 * k if solve.name == "thresh_ii" else k)
    assert_honest(result, A, A @ x)
    assert (result.status == "fit") == (result.residual_norm <= 1e-10 * np.linalg.norm(A @ x))
    assert result.residual_norm < 0.6 * np.linalg.norm(A @ x)


@solvers(lambda solver: solver.greedy)
def test_an_unreachable_tolerance_stops_promptly(solve):
    A, x, y = planted(dtype=np.float32)
    result = solve(A, y, 4, rtol=1e-12)
    assert result.status == "stationary"
    assert result.n_iter < 60
    assert error(result.x, x) < 1e-4


@solvers(lambda solver: solver.greedy)
def test_noise_ends_at_the_least_squares_fit(solve, rng):
    A, x, y = planted(80, 100)
    y += 0.01 * normal(rng, 80)
    result = solve(A, y, 4)
    assert result.status == "stationary"
    assert set(result.support) >= set(np.flatnonzero(x))
    np.testing.assert_allclose(result.values, np.linalg.lstsq(A[:, result.support], y)[0], 1e-8)
    assert solve(A, y * 1e6, 4, atol=0.2e6).status == "fit"
    assert solve(A, y, 4, atol=100).n_iter == 0


@solvers(lambda solver: solver.greedy)
def test_the_best_iterate_is_returned(solve, rng):
    A, y, seen = gaussian(rng, 60, 200), normal(rng, 60), []
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, y, 20, callback=lambda current: seen.append(current.residual_norm))
    assert len(seen) == result.n_iter
    assert result.residual_norm <= min(seen) * (1 + 1e-9)


@solvers(lambda solver: solver.greedy and solver.takes("nonneg"))
@pytest.mark.parametrize("width", [2, 4])
def test_positive_spikes_under_overlapping_pulses(solve, rng, width):
    grid, places = np.arange(200), np.array([20, 55, 100, 130, 175])
    A = np.exp(-0.5 * ((grid[:, None] - grid) / width) ** 2)
    y = A[:, places] @ [1, 2, 1.5, 1, 1.2]
    y += 0.01 * np.linalg.norm(y) / 200**0.5 * normal(rng, 200)
    x = solve(A, y, 5, nonneg=True).x
    near = np.abs(grid[:, None] - places) <= 1
    assert x.min() >= 0
    assert (x @ near > 0.7).all()
    assert x[~near.any(axis=1)].sum() < 0.05 * x.sum()


@solvers(lambda solver: solver.greedy and solver.takes("x0"))
def test_a_warm_start_from_the_answer_takes_no_step(solve):
    A, x, y = planted(80, 100)
    assert solve(A * 5, y * 1e3, 4, x0=x * 200).n_iter == 0
