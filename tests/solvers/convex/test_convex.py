"""The convex solvers against linprog, scikit-learn and their optimality conditions."""

import warnings

import cvxpy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from problems import accuracy, error, gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso, MultiTaskLasso

import csrec
from csrec.solvers._base import problem
from csrec.solvers._convex import dantzig, fista, interior

# Each takes (A, y, a level from 0 to 1) and the options.
SOLVERS = {
    "lasso": lambda A, y, t, **o: csrec.lasso(A, y, t * peak(A, y), **o),
    "denoising": lambda A, y, t, **o: csrec.basis_pursuit(A, y, t * length(y), **o),
    "basis_pursuit": lambda A, y, t, **o: csrec.basis_pursuit(A, y, **o),
    "dantzig": lambda A, y, t, **o: csrec.dantzig(A, y, t * peak(A, y), **o),
}


def peak(A, y):
    return float(np.abs(aslinearoperator(A).H @ y).max(initial=0))


def length(y):
    return float(np.hypot.reduce(np.abs(y).astype(float), axis=0).max(initial=0))


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


# The algorithm that each form of A gets for a real lasso.
FORMS = {
    "matrix": "pivoting",
    "sparse": "working sets",
    "matrix-free": "fista",
    "interior": "interior point",
}


@pytest.fixture(params=FORMS)
def form(request, monkeypatch):
    """Turns a matrix into what runs each method. Only the last may use the interior-point one."""

    def convert(A):
        kinds = {"matrix": np.asarray, "sparse": scipy.sparse.csc_array}
        return kinds.get(request.param, aslinearoperator)(A)

    if request.param != "matrix":
        monkeypatch.setattr(problem, "_MAX_WRITTEN_ROWS", 0)
        monkeypatch.setattr(dantzig, "_MAX_PROGRAM_ATOMS", 0)
        price = 0 if request.param == "interior" else np.inf
        monkeypatch.setattr(interior, "price", lambda *_: price)
    convert.algorithm = FORMS[request.param]
    return convert


def linprog(A, y, weights, nonneg=False, lam=None):
    A, cost = (A, weights) if nonneg else (np.hstack([A, -A]), np.r_[weights, weights])
    if lam is None:
        return scipy.optimize.linprog(cost, A_eq=A, b_eq=y).fun
    return scipy.optimize.linprog(cost, np.vstack([A, -A]), np.r_[lam + y, lam - y]).fun


def assert_stationary(A, y, x, level, slack=1e-4):
    """A^H r is `level` times a subgradient of the ℓ1 norm at x."""
    c, level = A.conj().T @ (y - A @ x), level * np.ones(len(x))
    assert (np.abs(c) <= level + slack * level.max()).all()
    np.testing.assert_allclose(c[x != 0], (level * np.sign(x))[x != 0], atol=slack * level.max())


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.02])
def test_lasso_equals_scikit_learn(rng, form, share, nonneg):
    A, y = gaussian(rng, 40, 100) * rng.uniform(0.3, 3, 100), normal(rng, 40)
    lam = share * peak(A, y)
    peer = Lasso(lam / 40, fit_intercept=False, positive=nonneg, tol=1e-13, max_iter=10**6)
    result = csrec.lasso(form(A), y, lam, nonneg=nonneg, rtol=1e-9)
    assert (result.status, result.algorithm) == ("optimal", form.algorithm)
    np.testing.assert_allclose(result.x, peer.fit(A, y).coef_, atol=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_weighted_lasso_with_free_atoms(rng, form, dtype):
    A, y = gaussian(rng, 40, 100, dtype), normal(rng, 40, dtype)
    weights = rng.uniform(0.5, 2, 100) * (np.arange(100) % 20 > 0)
    result = csrec.lasso(form(A), y, 0.2, weights=weights, rtol=1e-9)
    assert result.status == "optimal"
    assert_stationary(A, y, result.x, 0.2 * weights)


def test_lasso_without_a_penalty_is_least_squares(rng, form):
    A, y = gaussian(rng, 50, 20), normal(rng, 50)
    for nonneg, expected in (False, np.linalg.lstsq(A, y)), (True, scipy.optimize.nnls(A, y)):
        result = csrec.lasso(form(A), y, 0, nonneg=nonneg, rtol=1e-12)
        assert result.status == "optimal"
        np.testing.assert_allclose(result.x, expected[0], atol=1e-5)


def test_a_support_that_fills_the_rank_and_coherent_atoms(rng):
    grid = np.arange(200)
    pulses = np.exp(-0.5 * ((grid[:, None] - grid) / 3) ** 2)
    for A in gaussian(rng, 80, 300), pulses:
        y = A[:, [20, 55, 100]].sum(axis=1) + 0.01 * normal(rng, len(A))
        assert_stationary(A, y, csrec.lasso(A, y, 1e-5).x, 1e-5)
        result = csrec.lasso(A, y, 1e-5, callback=id)  # step by step
        assert (result.status, result.n_iter < 30) == ("optimal", True)
        assert_stationary(A, y, result.x, 1e-5)


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("k", [4, 25])
def test_basis_pursuit_equals_linprog(rng, form, k, weighted, nonneg):
    A, x, _ = planted(30, 70, k)
    y, weights = (
        A @ np.abs(x),
        rng.choice([0, 1, 1, 2, 2, 3, 3, 9], 70) if weighted else np.ones(70),
    )
    result = csrec.basis_pursuit(form(A), y, weights=weights, nonneg=nonneg)
    assert result.status == "optimal"
    assert np.linalg.norm(A @ result.x - y) < 1e-8
    assert weights @ np.abs(result.x) == pytest.approx(linprog(A, y, weights, nonneg), 2e-6)
    assert not nonneg or result.x.min() >= 0


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_dantzig_equals_linprog(rng, form, share):
    A, _, y = planted(30, 70, 5)
    A *= rng.uniform(0.7, 1.4, 70)
    lam = share * peak(A, y)
    result = csrec.dantzig(form(A), y, lam)
    assert result.status == "optimal"
    assert peak(A, y - A @ result.x) <= lam * (1 + 1e-6)
    expected = linprog(A.T @ A, A.T @ y, np.ones(70), lam=lam)
    assert np.abs(result.x).sum() == pytest.approx(expected, 1e-5)


def test_complex_dantzig_and_basis_pursuit_against_a_polygon(rng):
    """A 64-gon stands in for each disc, which changes the optimum by about 0.1%."""
    A, y = gaussian(rng, 6, 12, complex), normal(rng, 6, complex)
    turns = np.exp(2j * np.pi * np.arange(64) / 64)
    wide = np.kron(A, turns)
    value = linprog(np.vstack([wide.real, wide.imag]), np.r_[y.real, y.imag], np.ones(768), True)
    assert np.abs(csrec.basis_pursuit(A, y).x).sum() == pytest.approx(value, 2e-3)
    faces = np.kron(A, turns).conj().T
    value = scipy.optimize.linprog(np.ones(768), -(faces @ wide).real, 0.4 - (faces @ y).real).fun
    assert np.abs(csrec.dantzig(A, y, 0.4).x).sum() == pytest.approx(value, 4e-3)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("share", [0.5, 0.05])
def test_denoising_meets_sigma_on_the_lasso_path(rng, form, dtype, share):
    A, y = gaussian(rng, 40, 100, dtype), normal(rng, 40, dtype)
    result = csrec.basis_pursuit(form(A), y, share * length(y))
    assert result.status == "optimal"
    assert 0.9999 < np.linalg.norm(y - A @ result.x) / (share * length(y)) <= 1
    assert_stationary(A, y, result.x, peak(A, y - A @ result.x), 1e-3)


def test_sigma_at_its_extremes(rng, form):
    A, x, y = planted()
    for x0 in None, x:
        result = csrec.basis_pursuit(form(A), y, 1.001 * length(y), x0=x0)
        assert (result.status, len(result.support)) == ("optimal", 0)
    for sigma in 1e-5, 1e-11:
        result = csrec.basis_pursuit(form(A), y, sigma)
        assert (result.status, result.residual_norm <= sigma) == ("optimal", True)
    tall, y = gaussian(rng, 30, 8), normal(rng, 30)
    for sigma in 0, 0.1:
        result = csrec.basis_pursuit(form(tall), y, sigma)
        assert result.status == "stationary"
        np.testing.assert_allclose(result.x, np.linalg.lstsq(tall, y)[0], atol=1e-3)


def test_exactly_sparse_signals_come_back(rng, dtype):
    A, x, _ = planted(dtype=dtype)
    F = csrec.PartialFourier(4096, rng.choice(4096, 400, replace=False), real=dtype.kind == "f")
    for operator, truth in (A, x), (F, spikes(rng, 4096, 30, dtype)):
        result = csrec.basis_pursuit(operator, operator @ truth)
        assert (result.status, result.x.dtype) == ("optimal", dtype)
        assert result.support.tolist() == np.flatnonzero(truth).tolist()
        assert error(result.x, truth) < accuracy(dtype)


def test_a_transform_reaches_the_matrix_answer_in_double_precision(rng):
    A = csrec.PartialDCT(1500, rng.choice(1500, 400, replace=False))
    y = A @ spikes(rng, 1500, 30) + normal(rng, 400)
    expected = csrec.lasso(A @ np.eye(1500), y, 50, rtol=1e-11).x
    np.testing.assert_allclose(csrec.lasso(A, y, 50, rtol=1e-11).x, expected, atol=1e-9)


def test_joint_lasso_equals_scikit_learn(rng):
    A, Y = gaussian(rng, 30, 80) * rng.uniform(0.5, 2, 80), normal(rng, (30, 4))
    peer = MultiTaskLasso(1 / 30, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(A, Y)
    result = csrec.lasso(A, Y, 1, joint=True, rtol=1e-10)
    assert (result.status == "optimal").all()
    np.testing.assert_allclose(result.x, peer.coef_.T, atol=1e-6)
    np.testing.assert_allclose(result.residual_norm, np.linalg.norm(Y - A @ result.x, axis=0))


@pytest.mark.parametrize("dtype", [float, complex])
def test_group_lasso_conditions(rng, dtype):
    A, y = gaussian(rng, 30, 80, dtype) * rng.uniform(0.5, 2, 80), normal(rng, 30, dtype)
    labels, weights = 10 * rng.permutation(np.arange(80) % 17), np.r_[0, rng.uniform(1, 2, 16)]
    prepared = csrec.Dense(A)
    csrec.omp(prepared, np.tile(y, (50, 1)).T, 5)  # leaves a Gram matrix of unit columns behind
    x = csrec.lasso(prepared, y, 0.7, groups=labels, weights=weights, rtol=1e-10).x
    c = A.conj().T @ (y - A @ x)
    assert 20 < np.count_nonzero(x) < 70
    for label, weight in zip(np.unique(labels), 0.7 * weights, strict=True):
        part = labels == label
        if size := np.linalg.norm(x[part]):
            np.testing.assert_allclose(c[part], weight * x[part] / size, atol=1e-5)
        assert np.linalg.norm(c[part]) <= weight + 1e-5


# What holds for every convex solver.


def test_each_dtype_is_kept(solve, form, dtype):
    A, x, y = planted(dtype=dtype)
    result = solve(form(A), y, 0.05)
    assert (result.status, result.x.dtype) == ("optimal", dtype)
    assert error(result.x, x) < 0.15
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x), abs=1e-5)


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1e-6), (1e-12, 1e12), (1e12, 1e-12), (1e-150, 1e-150), (1e250, 1)]
)
def test_units_do_not_matter(solve, form, a, b):
    A, _, y = planted()
    result = solve(form(A * a), y * b, 0.1)
    assert result.status == "optimal"
    assert error(result.x * (a / b), solve(A, y, 0.1).x) < 1e-4


def test_zero_measurements_and_zero_columns(solve, form):
    A, x, y = planted()
    A[:, np.flatnonzero(x == 0)[0]] = 0
    result = solve(form(A), np.zeros(40), 0.1)
    assert (result.status, len(result.support), result.n_iter) == ("optimal", 0, 0)
    assert error(solve(form(A), y, 0.01).x, x) < 0.05


def test_turning_the_phase_of_y_turns_x(solve, form):
    A, _, y = planted()
    assert error(solve(form(A), 1j * y, 0.1).x, 1j * solve(A, y, 0.1).x) < 1e-4


def test_warm_starts_agree(solve, form):
    A, x, y = planted()
    cold = solve(form(A), y, 0.1).x
    for x0 in cold.copy(), np.zeros(100), np.roll(x, 1):
        x0.flags.writeable = False
        assert error(solve(form(A), y, 0.1, x0=x0).x, cold) < 1e-4


def test_a_batch_equals_its_signals_for_any_workers(solve, form):
    A, _, Y = planted(count=130)
    Y *= 3 / np.linalg.norm(Y, axis=0)
    Y[:, 1], Y[:, 2] = 0, Y[:, 2] / 1e3
    one, two = (solve(form(A), Y, 0.1, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)
    assert (one.status == "optimal").all()
    level = 0.1 * (
        length(Y) / 3 if solve is SOLVERS["denoising"] else peak(A, Y) / peak(A, Y[:, 9])
    )
    assert error(one[9].x, solve(A, Y[:, 9], level).x) < 1e-4
    assert solve(form(A), Y[:, :0], 0.1).x.shape == (100, 0)


def test_an_unreachable_tolerance_stops_promptly(solve, form):
    A, x, y = planted(dtype=np.float32)
    result = solve(form(A), y, 0.05, rtol=1e-17)
    assert result.status == "stationary"
    assert result.n_iter < 1000
    assert error(result.x, x) < 0.15


@pytest.mark.parametrize("dtype", [float, np.complex64])
def test_the_search_for_sigma_stops_when_only_rounding_moves_lam(dtype):
    """Which problems do that depends on the processor, so there are many."""
    for seed in range(45):
        A, _, y = planted(dtype=dtype, seed=seed)
        result = csrec.basis_pursuit(A, y, 0.05 * length(y), rtol=1e-17, max_iter=1000)
        assert result.status in ("stationary", "optimal")
        assert result.gap < accuracy(dtype)


ITERATING = pytest.mark.parametrize("form", ["matrix", "sparse", "matrix-free"], indirect=True)


@ITERATING
def test_max_iter_and_callbacks(solve, form, rng):
    A, y, seen = gaussian(rng, 40, 100), normal(rng, 40), []
    with pytest.warns(csrec.ConvergenceWarning):
        result = solve(form(A), y, 0.01, max_iter=2, callback=seen.append)
    assert (result.status, result.n_iter, len(seen)) == ("max_iter", 2, 2)
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x))
    with warnings.catch_warnings(action="error"):
        assert solve(form(A), y, 0.01, callback=lambda _: next(iter(()))).status == "stopped"


@ITERATING
def test_a_stopped_solver_returns_what_it_has(form):
    """Also between two of its verdicts: the answer is as good as any iterate that was shown."""
    (A, _, y), objectives = planted(k=20), []

    def objective(result):
        return result.residual_norm**2 / 2 + 0.01 * np.abs(result.x).sum()

    def watch(result):
        objectives.append(objective(result))
        if result.n_iter == (7 if form.algorithm == "fista" else 1):
            raise StopIteration

    result = csrec.lasso(form(A), y, 0.01, callback=watch)
    assert result.status == "stopped"
    assert objective(result) == pytest.approx(objectives[-1], 1e-12)
    assert objectives[-1] < 0.5 * (y @ y / 2)


@pytest.mark.parametrize(
    "options",
    [{"lam": -1}, {"lam": np.nan}, {"weights": np.ones(3)}, {"weights": -np.ones(100)}]
    + [{"groups": 0}, {"groups": [1, 2]}, {"groups": np.ones(100)}, {"joint": "yes"}],
    ids=lambda options: next(iter(options)),
)
def test_bad_options(options):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        csrec.lasso(A, y, **{"lam": 1, **options})


@pytest.mark.parametrize(
    ("solve", "setting"), [(csrec.lasso, 0.1), (csrec.basis_pursuit, 0.1), (csrec.iht, 4)]
)
def test_a_warm_start_on_a_zero_column_is_dropped(rng, solve, setting):
    A = normal(rng, (30, 100))
    A[:, 0] = 0
    y = A[:, 1:4].sum(axis=1)
    result = solve(A, y, setting, x0=5 * np.eye(100)[0])
    assert result.status in ("fit", "optimal")
    np.testing.assert_allclose(result.x, solve(A, y, setting).x, atol=1e-5)


def test_an_operator_that_is_linear_only_over_the_reals_is_not_taken_for_a_matrix(rng):
    A = csrec.PartialFourier(32, rng.choice(32, 12, replace=False), real=True).H
    y = A @ spikes(rng, 12, 3, complex)
    result = csrec.lasso(A, y, 1e-2)
    assert result.status == "optimal"
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x))
    assert result.residual_norm < 0.01 * np.linalg.norm(y)


@pytest.mark.parametrize("kind", [float, complex])
def test_a_compressible_signal_is_finished_in_its_own_precision(rng, kind):
    A = gaussian(rng, 100, 700, kind) * np.geomspace(1, 1e-3, 100)[:, None]
    y = A @ (normal(rng, 700, kind) / np.arange(1, 701) ** 2)
    result = csrec.basis_pursuit(A, y, x0=np.zeros(700))
    x = cvxpy.Variable(700, complex=kind is complex)
    white = np.linalg.inv(np.linalg.cholesky(A @ A.conj().T))
    least = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(x)), [white @ A @ x == white @ y]).solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least, 1e-5)


@pytest.mark.parametrize("n", [2**10, 2**20])
@pytest.mark.parametrize(("lam", "searches"), [(2e-3, 0), (1e-5, 1)])
def test_the_search_for_a_sparse_start_does_not_depend_on_size(rng, monkeypatch, n, lam, searches):
    calls, search = [], fista.exact_fits
    monkeypatch.setattr(fista, "exact_fits", lambda *a: calls.append(0) or search(*a))
    A = csrec.PartialFourier(n, rng.choice(n, n // 2, replace=False), norm="ortho")
    with pytest.warns(csrec.ConvergenceWarning):
        csrec.lasso(A, normal(rng, n // 2), lam, max_iter=1)
    assert len(calls) == searches
