"""What holds for every solver. A new one joins SOLVERS."""

import functools
import inspect
import warnings

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse
from problems import accuracy, error, gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator

import csrec

SOLVERS = {
    "cosamp": csrec.cosamp,
    "cosamp cg": functools.partial(csrec.cosamp, lstsq="cg"),
    "omp": csrec.omp,
    "ompr": csrec.ompr,
    "htp": csrec.htp,
    "iht": csrec.iht,
    "subspace_pursuit": csrec.subspace_pursuit,
    "two_stage": csrec.two_stage,
    "stomp": csrec.stomp,
    "romp": csrec.romp,
    "dthresh": csrec.dthresh,
    "thresh_ii": csrec.thresh_ii,
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


def accepting(option):
    """Runs a test on the solvers that take `option`."""
    names = [name for name, f in SOLVERS.items() if option in inspect.signature(f).parameters]
    return pytest.mark.parametrize("solve", names, indirect=True)


def assert_exact(result, x, dtype=float):
    assert result.status == "fit"
    assert result.support.tolist() == np.flatnonzero(x).tolist()
    assert error(result.x, x) < accuracy(dtype)


def assert_honest(result, A, y, rtol=1e-10):
    assert np.isfinite(result.x).all()
    residual = np.linalg.norm(y - A @ result.x)
    assert result.residual_norm == pytest.approx(residual, abs=1e-11 * np.linalg.norm(y))
    assert (result.status == "fit") == (result.residual_norm <= rtol * np.linalg.norm(y))


@pytest.mark.usefixtures("build")
def test_each_dtype_is_kept(solve, dtype):
    A, x, y = planted(dtype=dtype)
    result = solve(A, y, 4)
    assert result.x.dtype == dtype
    assert_exact(result, x, dtype)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(512,), (16, 32)], ids=str)
def test_fourier(solve, rng, shape, real):
    A = csrec.PartialFourier(shape, rng.choice(512, 200), real=real)
    for dtype in (np.float32, np.float64) if real else (np.complex64, np.complex128):
        x = spikes(rng, 512, 6, dtype)
        result = solve(A, A @ x, 6)
        assert result.x.dtype == dtype
        assert_exact(result, x, dtype)


def test_columns_of_any_length(solve, rng):
    A, x, _ = planted()
    lengths = 10 ** rng.uniform(-2, 2, 100)
    A *= lengths
    A[:, np.flatnonzero(x == 0)[0]] = 0
    for form in np.asarray, scipy.sparse.csr_array:
        assert_exact(solve(form(A), A @ (x / lengths), 4), x / lengths)


@pytest.mark.parametrize(
    ("dtype", "a", "b"),
    [(float, 1, 1e-12), (float, 1, 1e12), (float, 1e-3, 1), (float, 1e3, 1), (float, 1e-12, 1e12)]
    + [(float, 1e-300, 1e-300), (complex, 1e300, 1e290)]
    + [(np.float32, 1, 1e-4), (np.float32, 1e12, 1e-12), (np.complex64, 1e-25, 1e-30)],
)
def test_units_do_not_matter(solve, dtype, a, b):
    A, x, y = planted(dtype=dtype)
    for form in np.asarray, scipy.sparse.csc_array, aslinearoperator:
        assert_exact(solve(form(A * a), y * b, 4), x * (b / a), dtype)


def test_a_matrix_of_zeros_and_ones_does_not_diverge(solve, rng):
    A, x = rng.random((40, 100)) < 0.5, spikes(rng, 100, 4)
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, A @ x, 4)
    assert_honest(result, A, A @ x)
    assert result.residual_norm < np.linalg.norm(A @ x)


def test_zero_measurements(solve):
    assert (result := solve(planted()[0], np.zeros(40), 4)).status == "fit"
    assert result.x.tolist() == [0] * 100
    assert result.n_iter == result.residual_norm == len(result.support) == 0


def test_too_large_a_k_adds_no_atoms(solve, dtype):
    A, x, y = planted(dtype=dtype)
    assert_exact(solve(A, y, 8), x, dtype)


def test_one_copy_of_a_duplicated_column_is_used(solve):
    A, x, y = planted()
    A = np.column_stack([A, A[:, np.abs(x).argmax()]])
    assert_exact(solve(A, y, 4), np.append(x, 0))


@pytest.mark.parametrize("k", [0, -1, 2.5, True, 41, "4"])
def test_bad_k(solve, k):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=f"k must.*m = 40.*n = 100.*got {k!r}"):
        solve(A, y, k)


@pytest.mark.parametrize(
    "options",
    [{"rtol": -1}, {"rtol": np.nan}, {"atol": "0"}, {"max_iter": 0}, {"max_iter": 1.5}]
    + [{"workers": 0}, {"workers": 1.5}, {"workers": -(10**6)}, {"callback": 3}, {"progress": 2}],
    ids=str,
)
def test_bad_options_are_named(solve, options):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        solve(A, y, 4, **options)


def test_the_batch_axis_is_kept_and_never_guessed(solve):
    A, X, Y = planted(k=2, count=40)
    for count in 0, 1, 40:
        result = solve(A, Y[:, :count], 2)
        assert result.x.shape == (100, count)
        assert result.status.shape == result.n_iter.shape == result.residual_norm.shape == (count,)
        np.testing.assert_allclose(result.x, X[:, :count], atol=1e-8)
    with pytest.raises(ValueError, match=r"y\.T"):
        solve(A, Y[:, :7].T, 2)


def test_any_container_gives_the_same_answer(solve, rng, tmp_path):
    A, x = rng.choice([-3, 3], (60, 100)), np.rint(2 * spikes(rng, 100, 4))
    y = (A @ x).astype(int)
    np.save(tmp_path / "A.npy", A.astype(float))
    unaligned = np.frombuffer(b"\0" + A.astype(float).tobytes(), offset=1).reshape(A.shape)
    for same in [
        A,
        A.tolist(),
        np.load(tmp_path / "A.npy", mmap_mode="r"),
        np.asfortranarray(A, float),
        A[::-1, ::-1].astype(float)[::-1, ::-1],
        A.astype(">f8"),
        unaligned,
        np.ma.array(A),
        pd.DataFrame(A),
        scipy.sparse.csr_matrix(A),
        scipy.sparse.coo_array(A),
        csrec.Dense(A),
        aslinearoperator(A),
        pylops.MatrixMult(A.astype(float)),
    ]:
        assert_exact(solve(same, y, 4), x)
    frozen = y.astype(float)
    frozen.flags.writeable = False
    for same in y.tolist(), pd.Series(y), y.astype(">f8"), y[::-1].copy()[::-1], frozen:
        assert_exact(solve(A, same, 4), x)


@pytest.mark.parametrize("k", [19, 20, 21, 30, 60])
def test_hard_problems_end_honestly(solve, rng, k):
    A, x = gaussian(rng, 60, 200), np.sign(spikes(rng, 200, k))
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, A @ x, k)
    assert len(result.support) <= (2 * k if solve is csrec.thresh_ii else k)
    assert_honest(result, A, A @ x)
    assert result.residual_norm < 0.6 * np.linalg.norm(A @ x)


def test_real_matrix_with_complex_measurements(solve, rng):
    A, x, _ = planted()
    for z in 1j * x, np.exp(0.7j) * x, spikes(rng, 100, 4, complex):
        for form in np.asarray, scipy.sparse.csr_array, aslinearoperator:
            assert_exact(solve(form(A), A @ z, 4), z)


def test_an_unreachable_tolerance_stops_promptly(solve):
    A, x, y = planted(dtype=np.float32)
    result = solve(A, y, 4, rtol=1e-12)
    assert result.status == "stationary"
    assert result.n_iter < 60
    assert error(result.x, x) < 1e-4


def test_noise_ends_at_the_least_squares_fit(solve, rng):
    A, x, y = planted(80, 100)
    y += 0.01 * normal(rng, 80)
    result = solve(A, y, 4)
    assert result.status == "stationary"
    assert set(result.support) >= set(np.flatnonzero(x))
    np.testing.assert_allclose(result.values, np.linalg.lstsq(A[:, result.support], y)[0], 1e-8)
    assert solve(A, y * 1e6, 4, atol=0.2e6).status == "fit"
    assert solve(A, y, 4, atol=100).n_iter == 0


@accepting("x0")
def test_warm_starts(solve, rng):
    A, x, y = planted(80, 100)
    assert solve(A * 5, y * 1e3, 4, x0=x * 200).n_iter == 0
    for x0 in np.zeros(100), np.roll(x, 1), normal(rng, 100), np.full(100, 1e300):
        x0.flags.writeable = False
        assert_exact(solve(A, y, 4, x0=x0), x)
    with pytest.raises(ValueError, match=r"x0 must have shape \(100,\)"):
        solve(A, y, 4, x0=y)


def test_a_bad_entry_is_named_by_position(solve):
    A, _, Y = planted(count=8)
    with pytest.raises(ValueError, match=r"y\[2, 1\] is masked"):
        solve(A, np.ma.masked_equal(Y, Y[2, 1]), 4)
    Y[3, 5] = np.nan
    with pytest.raises(ValueError, match=r"y\[3, 5\] is nan \(signal 5\).*Subsample"):
        solve(A, Y, 4)
    A[7, 9] = np.inf
    for form in np.asarray, np.asfortranarray, scipy.sparse.csr_array:
        with pytest.raises(ValueError, match=r"A\[7, 9\] is inf"):
            solve(form(A), Y[:, 0], 4)


@pytest.mark.parametrize("kind", ["dense", "fourier"])
def test_a_batch_is_the_same_for_any_workers_and_with_a_callback(solve, rng, kind):
    A, n, count = gaussian(rng, 40, 100), 100, 900
    if kind == "fourier":
        A, n, count = csrec.PartialFourier(2048, rng.choice(2048, 120, replace=False)), 2048, 40
    Y = A @ spikes(rng, n, 4, count=count)
    Y[:, ::3] += 0.01 * normal(rng, Y[:, ::3].shape)
    Y[:, 1] = 0
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        one, two = solve(A, Y, 4, workers=1), solve(A, Y, 4, workers=2)
        watched = solve(A, Y, 4, workers=2, callback=lambda _: None)
    for name in "x", "residual_norm", "n_iter", "status":
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    np.testing.assert_allclose(watched.x, one.x, atol=1e-8)
    for j in 0, 1, 2, count - 1:
        assert_honest(one[j], A, Y[:, j])
        np.testing.assert_allclose(one[j].x, solve(A, Y[:, j], 4).x, atol=1e-8)


def test_max_iter_warns_once_and_a_callback_stops(solve):
    A, _, Y = planted(60, 200, 14, count=5)
    if solve is csrec.thresh_ii:  # its default would fill all 2k places at once
        solve = functools.partial(solve, delta=1.1)
    with pytest.warns(csrec.ConvergenceWarning, match="max_iter=1") as caught:
        result = solve(A, Y, 14, max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert "max_iter" in result.status
    assert result.n_iter.max() == 1

    def stop(current):
        assert_honest(current, A, Y[:, 0])
        raise StopIteration

    stopped = solve(A, Y[:, 0], 14, callback=stop)
    assert (stopped.status, stopped.n_iter) == ("stopped", 1)


def test_the_best_iterate_is_returned(solve, rng):
    A, y, seen = gaussian(rng, 60, 200), normal(rng, 60), []
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, y, 20, callback=lambda current: seen.append(current.residual_norm))
    assert len(seen) == result.n_iter
    assert result.residual_norm <= min(seen) * (1 + 1e-9)


@accepting("nonneg")
def test_nonneg(solve, rng, dtype):
    A, x, _ = planted(dtype=dtype)
    result = solve(A, A @ np.abs(x), 4, nonneg=True)
    assert result.x.dtype == x.real.dtype
    assert_exact(result, np.abs(x), dtype)
    Y = normal(rng, (40, 20), dtype)
    result = solve(A, Y, 8, nonneg=True)
    assert result.x.min() == 0 < result.x.max()
    np.testing.assert_allclose(result.residual_norm, np.linalg.norm(Y - A @ result.x, axis=0), 1e-5)


@accepting("nonneg")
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
