"""Whole solves in one kernel call, against the step-by-step solvers and plain statements."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import DTYPES, accuracy, error, fit, gaussian, normal, planted, spikes
from scipy.optimize import linprog, nnls
from scipy.sparse.linalg import aslinearoperator

import csrec
from csrec.solvers._base import driver

GREEDY = [csrec.omp, csrec.cosamp, csrec.subspace_pursuit, csrec.htp]
# A callback needs every step, so it selects the general solver.
STEP_BY_STEP = {"callback": lambda _: None}


@pytest.fixture
def kernel_only(monkeypatch):
    """Calling it forbids the general solvers."""
    return lambda: monkeypatch.delattr(driver, "_cut")


def lasso_gap(A, y, lam, x, weights=1, nonneg=False):
    A, y, x = (each.astype(float) for each in (A, y, x))
    r = y - A @ x
    pulls = A.T @ r / weights
    dual = r * lam / max((pulls if nonneg else abs(pulls)).max(), lam)
    primal = r @ r / 2 + lam * np.sum(weights * abs(x))
    return (primal - y @ dual + dual @ dual / 2) / (primal or 1)


def awkward(rng, kind, m=16, n=48):
    A = normal(rng, (m, n))
    if kind == "copies":
        A[:, n // 2 :] = A[:, : n // 2] * rng.choice([-2, 1], n // 2)
    elif kind == "signs":
        A = np.sign(A)
    elif kind == "low rank":
        A = A[:, :5] @ normal(rng, (5, n))
    elif kind == "averages":
        A[:, 2:20] = (A[:, :18] + A[:, 1:19]) / 2
    elif kind == "zeros":
        A[:, ::3] = 0
    elif kind == "uneven":
        A *= 10 ** rng.uniform(-2, 2, n)
    return A


KINDS = ["plain", "copies", "signs", "low rank", "averages", "zeros", "uneven"]


@pytest.mark.parametrize("solver", GREEDY)
@pytest.mark.parametrize("count", [None, 3, 60, 150])
def test_the_kernel_alone_finds_planted_signals(solver, count, dtype, build, kernel_only):
    A, x, y = planted(80, 120, 4, dtype, count=count)
    kernel_only()
    result = solver(3 * A, y, 4)
    assert result.x.dtype == dtype
    assert np.all(result.status == "fit")
    assert error(result.x, x / 3) < accuracy(dtype)


@pytest.mark.parametrize("solver", GREEDY)
@pytest.mark.parametrize("count", [1, 100])
def test_with_noise_it_agrees_with_the_general_solver(rng, solver, count, dtype):
    A, _, Y = planted(48, 100, 5, dtype, seed=1, count=count)
    Y = (Y + 0.02 * normal(rng, Y.shape, dtype)).squeeze()
    quick, slow = solver(A, Y, 5), solver(A, Y, 5, **STEP_BY_STEP)
    assert np.array_equal(quick.status, slow.status)
    assert error(quick.x, slow.x) < accuracy(dtype)
    np.testing.assert_allclose(quick.residual_norm, np.linalg.norm(Y - A @ quick.x, axis=0), 1e-4)


def order_recursive(A, y, k):
    support = []
    for _ in range(k):
        others = np.setdiff1d(np.arange(A.shape[1]), support)
        left = [np.linalg.norm(y - A @ fit(A, y, [*support, j])) for j in others]
        support.append(others[np.argmin(left)])
    return fit(A, y, support)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("count", [1, 40])
def test_the_order_recursive_rule_takes_the_atom_that_leaves_least(rng, kind, form, count):
    A, Y = gaussian(rng, 12, 30, kind) + 0.3, normal(rng, (12, count), kind)
    A /= np.linalg.norm(A, axis=0)
    found = csrec.omp(form(A), Y, 6, order_recursive=True).x
    for j in range(0, count, 8):
        assert error(found[:, j], order_recursive(A, Y[:, j], 6)) < 1e-8


def test_nonnegative_omp_fits_its_support_best(rng, kernel_only):
    A, Y = abs(gaussian(rng, 20, 60)), abs(normal(rng, (20, 60)))
    slow = csrec.omp(A, Y, 4, nonneg=True, **STEP_BY_STEP)
    kernel_only()
    result = csrec.omp(A, Y, 4, nonneg=True)
    assert result.residual_norm.mean() < 1.01 * slow.residual_norm.mean()
    for y, one in zip(Y.T, result, strict=True):
        np.testing.assert_allclose(one.values, nnls(A[:, one.support], y)[0], atol=1e-9)


def test_a_choice_too_close_for_single_precision_is_still_right():
    A, Y = np.eye(8), np.zeros((8, 100))
    Y[2], Y[5] = 1, 1 + 1e-10
    assert all(one.support.tolist() == [5] for one in csrec.omp(A, Y, 1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("count", [1, 60])
def test_the_lasso_survives_ties_and_dependent_atoms(rng, kind, nonneg, count, kernel_only):
    A, weights = awkward(rng, kind), rng.choice([0.5, 1, 2], 48)
    Y = np.rint(2 * normal(rng, (16, count)))
    kernel_only()
    for lam in 3, 0.05:
        result = csrec.lasso(A, Y, lam, weights=weights, nonneg=nonneg)
        assert (result.status == "optimal").all()
        assert not nonneg or result.x.min() >= 0
        for y, x in zip(Y.T, result.x.T, strict=True):
            assert lasso_gap(A, y, lam, x, weights, nonneg) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nonneg", [False, True])
def test_basis_pursuit_equals_a_linear_program(rng, kind, nonneg):
    A, weights = awkward(rng, kind), rng.uniform(0.5, 2, 48)
    Y = A @ abs(spikes(rng, 48, 9, count=30))
    result = csrec.basis_pursuit(A, Y, weights=weights, nonneg=nonneg)
    assert (result.status == "optimal").all()
    signs = [1] if nonneg else [1, -1]
    for j in range(0, 30, 5):
        best = linprog(np.tile(weights, len(signs)), A_eq=np.kron(signs, A), b_eq=Y[:, j])
        assert weights @ abs(result.x[:, j]) == pytest.approx(best.fun, 1e-6)


@pytest.mark.parametrize("kind", ["plain", "copies", "signs", "averages"])
def test_basis_pursuit_within_sigma_is_a_lasso_on_the_boundary(rng, kind, kernel_only):
    A, Y = awkward(rng, kind), 3 * normal(rng, (16, 50))
    kernel_only()
    for y, x in zip(Y.T, csrec.basis_pursuit(A, Y, 2).x.T, strict=True):
        assert 2 - 1e-9 < np.linalg.norm(y - A @ x) <= 2
        assert lasso_gap(A, y, abs(A.T @ (y - A @ x)).max(), x) < 1e-6


@pytest.mark.parametrize("solver", [*GREEDY, csrec.lasso, csrec.basis_pursuit])
def test_one_small_call_has_the_checks_of_any_other(solver):
    A, _, y = planted()
    solver(A, y, 1)  # so that there is a recipe to remember
    with pytest.raises(ValueError, match="y"):
        solver(A, np.r_[np.nan, y[1:]], 1)
    with pytest.raises(ValueError, match="A"):
        solver(np.where(A > 0.4, np.inf, A), y, 1)
    with pytest.raises(ValueError, match="y"):
        solver(A, y[1:], 1)
    for bad in -1, True, "1":
        with pytest.raises((TypeError, ValueError)):
            solver(A, y, bad)
    with pytest.raises(ValueError, match="workers"):
        solver(A, y, 1, workers=0)


@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 5, 17]),
    st.sampled_from([1, 3, 8, 33]),
    st.sampled_from([(), (2,), (70,)]),
    st.sampled_from(DTYPES),
    st.sampled_from([*GREEDY, csrec.lasso]),
)
@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
def test_small_integers_in_any_layout_get_a_true_residual(seed, m, n, batch, dtype, solver):
    rng = np.random.default_rng(seed)
    A = np.rint(normal(rng, (2 * m, 3 * n), dtype))[::-2, ::3]
    y = np.rint(normal(rng, (2 * m, *batch), dtype))[::2]
    result = solver(A, y, min(m, n, 3))
    true = np.linalg.norm(y - A @ result.x, axis=0)
    np.testing.assert_allclose(result.residual_norm, true, atol=100 * accuracy(dtype))
    assert np.all(true <= np.linalg.norm(y, axis=0) * (1 + 1e-5))


@pytest.mark.parametrize(("rtol", "share"), [(1e-2, 2.9e-4), (1e-3, 2e-5), (1e-6, 2e-8)])
def test_a_small_sigma_is_not_taken_for_zero(rng, rtol, share):
    t, noise = np.linspace(0, 1, 30), normal(rng, 30)
    A = np.exp(-200 * (t[:, None] - t) ** 2)
    sigma = share * np.linalg.norm(y := A[:, 5] + A[:, 20])
    y += 0.99 * sigma * noise / np.linalg.norm(noise)
    assert abs(csrec.basis_pursuit(A, y, sigma, rtol=rtol).x).sum() <= 2 / (1 - rtol)


@pytest.mark.parametrize("solver", GREEDY)
def test_neighbours_on_a_fine_grid_are_told_apart(solver):
    A = np.exp(-10 * (np.linspace(0, 1, 50)[:, None] - np.linspace(0, 1, 5000)) ** 2)
    atoms = range(257, 5000, 600)
    assert [solver(A, A[:, j].copy(), 1).support.item() for j in atoms] == list(atoms)


@pytest.mark.parametrize("count", [1, 200])
def test_single_precision_at_a_tiny_lam_is_proved_in_double(rng, count):
    A, Y = gaussian(rng, 16, 24, np.float32), rng.uniform(0, 255, (16, count)).astype(np.float32)
    best = csrec.lasso(A.astype(float), Y.astype(float), 0.01).objective
    result = csrec.lasso(A, Y, 0.01)
    assert set(result.status) == {"optimal"}
    assert set(result.algorithm) <= {"pivoting", "working sets"}
    left = np.linalg.norm(Y - A @ result.x.astype(float), axis=0)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.residual_norm, left, 1e-6, 1e-4)
    np.testing.assert_allclose(left**2 / 2 + 0.01 * abs(result.x).sum(axis=0), best, 1e-4)
