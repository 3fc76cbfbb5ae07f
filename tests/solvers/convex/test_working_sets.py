"""The lasso and basis pursuit with noise, for a few signals on a stored matrix."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import error, gaussian, normal, spikes

import csrec
from csrec.solvers._convex import interior
from csrec.solvers._convex.held import WorkingSet

# Too large for a whole solve in one kernel call.
M, N = 200, 1400
MATRICES = {
    "gaussian": lambda rng: gaussian(rng, M, N),
    "fortran": lambda rng: np.asfortranarray(gaussian(rng, M, N)),
    "complex": lambda rng: gaussian(rng, M, N, complex),
    "screened": lambda rng: gaussian(rng, 300, 3600),
    "unequal columns": lambda rng: gaussian(rng, M, N) * rng.uniform(0.5, 2, N),
    "nearly square": lambda rng: gaussian(rng, 600, 500),
    "sparse": lambda rng: scipy.sparse.csc_array(
        gaussian(rng, 600, 3000) * (rng.random((600, 3000)) < 0.03)
    ),
}
COHERENT = {
    "zeros and ones": lambda rng: rng.integers(0, 2, (M, N)).astype(float),
    "smooth rows": lambda rng: scipy.signal.lfilter([1], [1, -0.99], normal(rng, (M, N))),
}


def measured(rng, A, noise=0.05, nonneg=False):
    m, n = A.shape
    signs = 1 if nonneg else rng.choice([-1, 1], n)
    y, noisy = A @ (rng.permutation(np.arange(1.0, n + 1) ** -1.3) * signs), normal(rng, m, A.dtype)
    sigma = noise * float(np.linalg.norm(y))
    return (y + sigma * noisy / np.linalg.norm(noisy)).astype(A.dtype), sigma


def peak(A, r, weights=1, nonneg=False):
    correlation = A.conj().T @ r
    return np.max((correlation if nonneg else np.abs(correlation)) / weights)


def assert_least_in_ball(A, y, sigma, result, weights=1, nonneg=False):
    """By weak duality, with the residual of x itself."""
    r, size = y - A @ result.x, np.sum(weights * np.abs(result.x))
    bound = (np.vdot(r, y).real - sigma * np.linalg.norm(r)) / peak(A, r, weights, nonneg)
    assert result.status == "optimal"
    assert np.linalg.norm(r) <= sigma
    assert size - bound <= 1.01e-6 * size
    assert result.objective == pytest.approx(size, rel=1e-10)
    assert result.residual_norm == pytest.approx(np.linalg.norm(r), rel=1e-10)


def assert_solves_lasso(A, y, lam, result, weights=1, nonneg=False):
    r = y - A @ result.x
    objective = np.linalg.norm(r) ** 2 / 2 + lam * np.sum(weights * np.abs(result.x))
    theta = r * min(1, lam / peak(A, r, weights, nonneg))
    bound = np.vdot(theta, y).real - np.linalg.norm(theta) ** 2 / 2
    assert result.status == "optimal"
    assert objective - bound <= 1.01e-6 * objective
    assert result.objective == pytest.approx(objective, rel=1e-10)


def solve_both(A, y, sigma, weights=None, nonneg=False):
    given = {"weights": 1 if weights is None else weights, "nonneg": nonneg}
    result = csrec.basis_pursuit(A, y, sigma, weights=weights, nonneg=nonneg)
    assert_least_in_ball(A, y, sigma, result, **given)
    lam = peak(A, y - A @ result.x, **given)
    assert_solves_lasso(A, y, lam, csrec.lasso(A, y, lam, weights=weights, nonneg=nonneg), **given)
    return result


@pytest.fixture
def unaided(monkeypatch):
    monkeypatch.setattr(interior, "price", lambda *_: np.inf)


@pytest.mark.usefixtures("unaided")
@pytest.mark.parametrize("name", MATRICES)
def test_incoherent_columns_need_no_gram_matrix(rng, name):
    A = MATRICES[name](rng)
    solve_both(A, *measured(rng, A, 0.1))


@pytest.mark.usefixtures("unaided")
@pytest.mark.parametrize("name", ["gaussian", "screened"])
def test_weights_and_signs(rng, name):
    A = MATRICES[name](rng)
    weights = rng.uniform(0.7, 1.5, A.shape[1])
    assert solve_both(A, *measured(rng, A, 0.15, nonneg=True), weights, True).x.min() == 0


@pytest.mark.parametrize("name", COHERENT)
def test_coherent_columns_are_finished_by_the_general_solver(rng, name):
    A = COHERENT[name](rng)
    solve_both(A, *measured(rng, A, 0.01))


@pytest.mark.usefixtures("unaided")
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_with_little_noise(rng, dtype):
    """In its own precision, rounding would hide the correlations."""
    A = gaussian(rng, M, N, dtype)
    y, wide = A[:, :20] @ normal(rng, 20, dtype), A.astype(np.promote_types(dtype, float))
    sigma = 1e-3 * float(np.linalg.norm(y))
    y += normal(rng, M, dtype) * (sigma / (M * (1 + np.iscomplexobj(y))) ** 0.5)
    result, exact = csrec.basis_pursuit(A, y, sigma), solve_both(wide, y.astype(wide.dtype), sigma)
    assert (result.status, result.x.dtype) == ("optimal", dtype)
    assert max(np.linalg.norm(y - each @ result.x) for each in (A, wide)) <= sigma
    assert np.abs(result.x).sum() <= (1 + 1e-4) * exact.objective
    lam = peak(wide, y - wide @ exact.x)
    x = csrec.lasso(A, y, lam).x.astype(wide.dtype)
    least = exact.residual_norm**2 / 2 + lam * exact.objective
    assert np.linalg.norm(y - wide @ x) ** 2 / 2 + lam * np.abs(x).sum() <= (1 + 1e-4) * least


@pytest.mark.usefixtures("unaided")
def test_a_batch_in_single_precision_with_little_noise(rng):
    A, X = gaussian(rng, 520, 1000, np.float32), spikes(rng, 1000, 15, np.float32, count=10)
    Y, sigma = A @ X + 3e-4 * normal(rng, (520, 10), np.float32), 3e-4 * 520**0.5
    for batch in csrec.basis_pursuit(A, Y, 1.1 * sigma), csrec.lasso(A, Y, 1e-3):
        assert all(each.status == "optimal" for each in batch)
        assert error(batch.x, X) < 3e-3


def test_a_start_at_the_answer_takes_fewer_rounds(rng):
    A = gaussian(rng, M, N)
    y, sigma = measured(rng, A)
    cold = csrec.basis_pursuit(A, y, sigma)
    warm = csrec.basis_pursuit(A, y, sigma, x0=cold.x)
    assert_least_in_ball(A, y, sigma, warm)
    assert warm.n_iter <= 2 < cold.n_iter


def test_signals_of_a_batch_end_in_their_own_ways(rng):
    A = gaussian(rng, M, N)
    y, sigma = measured(rng, A)
    Y = np.column_stack([y, 0 * y, 0.01 * y, 1000 * y, -y])
    batch = csrec.basis_pursuit(A, Y, sigma, workers=1)
    assert not batch.x[:, 1:3].any()
    for j in 0, 3, 4:
        assert_least_in_ball(A, Y[:, j], sigma, batch[j])
    np.testing.assert_array_equal(csrec.basis_pursuit(A, Y, sigma, workers=2).x, batch.x)


@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
def test_a_sigma_that_no_x_meets(rng):
    A, y = gaussian(rng, 700, 400), normal(rng, 700)
    least = np.linalg.norm(y - A @ np.linalg.lstsq(A, y)[0])
    result = csrec.basis_pursuit(A, y, 0.9 * least)
    assert result.status == "stationary"
    assert result.residual_norm == pytest.approx(least, rel=1e-6)


@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
@settings(max_examples=60)
@given(
    st.tuples(st.integers(1, 30), st.integers(1, 60)),
    st.sampled_from([1, 1e-100, 1e100]),
    st.sampled_from([1e-3, 0.1, 0.999, 1, 2, 1e200]),
    st.sampled_from([0, 1, 1e6]),
    st.sampled_from([1, 1e8]),
    st.integers(0, 2**32),
)
def test_any_small_problem_agrees_with_the_general_solver(shape, unit, share, start, spread, seed):
    """A small matrix comes here if it is complex, and a callback rules that out."""
    rng = np.random.default_rng(seed)
    A, y = normal(rng, shape, complex), unit * normal(rng, shape[0], complex)
    x0 = start * unit * normal(rng, shape[1], complex) * (np.arange(shape[1]) < shape[0])
    options = {"weights": spread ** rng.random(shape[1]), "x0": x0 if start else None}
    levels = np.linalg.norm(y), peak(A, y, options["weights"])
    for solver, level in zip((csrec.basis_pursuit, csrec.lasso), levels, strict=True):
        found = solver(A, y, share * level, **options)
        general = solver(A, y, share * level, callback=lambda result: None, **options)
        if general.status == "optimal":
            assert found.status == "optimal"
            assert found.objective == pytest.approx(general.objective, rel=3e-6, abs=0)


def objective(A, y, x, lam, weights=1.0, labels=None):
    x = x.astype(float)
    sizes = np.abs(x) if labels is None else np.sqrt(np.bincount(labels, x**2))
    return np.sum((y - A.astype(float) @ x) ** 2) / 2 + lam * np.sum(weights * sizes)


def smooth_spectra(rng, m, n):
    """Nearly equal columns, as near-infrared spectra have."""
    grid, (centres, widths) = np.linspace(0, 1, n), rng.random((2, 25, 1))
    bands = np.exp(-(((grid - centres) / (0.1 + 0.3 * widths)) ** 2))
    return 3 + rng.random((m, 25)) @ bands / 10 + 1e-5 * normal(rng, (m, n))


def test_sparse_columns_that_are_cheap_to_sweep_get_no_gram_matrix(rng, monkeypatch):
    A = scipy.sparse.random_array((20_000, 4000), density=1e-3, rng=rng, format="csc")
    y = normal(rng, 20_000)
    monkeypatch.setattr(WorkingSet, "form_gram", None)
    result = csrec.lasso(A, y, 0.05 * np.abs(A.T @ y).max())
    assert result.status == "optimal"
    assert len(result.support) > 3000


def test_the_active_set_method_gets_past_many_copies_of_its_atoms(rng, monkeypatch):
    """Words that occur in the same few documents make such copies."""
    half = scipy.sparse.random_array((3000, 1000), density=0.01, rng=rng, format="csc")
    A, y = scipy.sparse.hstack([half, half], format="csc"), normal(rng, 3000)
    lam, price = 0.01 * np.abs(A.T @ y).max(), WorkingSet.gram_price
    monkeypatch.setattr(
        WorkingSet, "gram_price", lambda *given, **named: 0 * price(*given, **named)
    )
    alone = csrec.lasso(half, y, lam, rtol=1e-10)
    result = csrec.lasso(A, y, lam, x0=np.tile(alone.x / 2, 2) * rng.uniform(0.5, 1.5, 2000))
    assert (result.status, result.algorithm) == ("optimal", "working sets")
    assert result.objective == pytest.approx(alone.objective, rel=1e-6)


@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
def test_tiny_weights_on_a_tall_and_nearly_singular_matrix(rng):
    A, y, weights = smooth_spectra(rng, 215, 100), normal(rng, 215), np.ones(100)
    weights[::5] = 0
    least = csrec.lasso(A, y, 0.01, weights=weights).objective
    result = csrec.lasso(A, y, 0.01, weights=weights + 1e-12, callback=id)
    assert result.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
def test_nearly_equal_free_columns_in_single_precision_are_all_used(rng):
    A, y = smooth_spectra(rng, 215, 100).astype("f"), normal(rng, 215).astype("f")
    weights = np.arange(100) >= 20
    least = csrec.lasso(A.astype(float), y.astype(float), 1, weights=weights).objective
    x = csrec.lasso(A, y, 1, weights=weights).x
    assert objective(A, y, x, 1, weights) == pytest.approx(least, rel=2e-3)


def test_groups_in_units_of_their_own_with_a_free_one(rng):
    labels, weights = np.arange(60) // 4, np.arange(15) > 0
    A, y = rng.random((100, 60)), rng.random(100)
    plain = csrec.lasso(A, y, 0.3, weights=weights, groups=4, nonneg=True)
    units = np.r_[10.0 ** np.array([-15, -5, 0, 10]), np.ones(56)]
    result = csrec.lasso(A * units, y, 0.3, weights=weights, groups=labels, nonneg=True)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)


def test_a_stall_far_from_a_proof_draws_a_warning(rng):
    A, y = smooth_spectra(rng, 215, 100).astype("f"), normal(rng, 215).astype("f")
    with pytest.warns(csrec.ConvergenceWarning, match="ill-conditioned"):
        assert csrec.lasso(A, y, 1e-6).status == "stationary"
