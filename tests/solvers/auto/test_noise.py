"""`recover` on noise that is not faint and white, against fits that were told the truth."""

import numpy as np
import pictures
import pytest
import scipy.sparse
from problems import error, fit, gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator

import csrec
from csrec.estimators import SparseRegressor

FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


def spoilt(rng, y, size):
    """A hundredth of the readings are off by about that many times the spread of y."""
    wild = rng.permutation(len(y)) < len(y) // 100
    jumps = rng.choice([-1, 1], len(y)) * rng.uniform(1, 2, len(y))
    return (y + wild * jumps * size * y.std()).astype(y.dtype), wild


def again(result, A, y):
    return getattr(csrec, result.method)(A, y, **result.settings).x


@pytest.mark.parametrize("shape", [(200, 600), (500, 30)])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("size", [0.5, 1e4])
def test_wild_readings_are_set_aside(rng, dtype, shape, noise, size):
    A, x, y = planted(*shape, 8, dtype)
    tame = y + noise * y.std() * normal(rng, len(y), dtype)
    y, wild = spoilt(rng, tame, size)
    result = csrec.recover(A, y)
    np.testing.assert_array_equal(result.outliers, wild)
    assert result.x.dtype == dtype
    assert error(result.x, fit(A[~wild], y[~wild], np.flatnonzero(x))) < 1e-4 + noise / 10
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x), 1e-4)
    assert result.status == "stationary"
    np.testing.assert_array_equal(again(result, A, y), result.x)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_a_batch_has_its_own_wild_readings_in_any_units(rng, form, scale):
    A, X, Y = planted(200, 400, 6, count=3)
    wild = np.zeros(Y.shape, bool)
    Y[:, 1], wild[:, 1] = spoilt(rng, Y[:, 1], 5)
    Y[:, 2] += 1e-3 * normal(rng, 200)
    result = csrec.recover(form(A * scale**0.5), Y * scale)
    np.testing.assert_array_equal(result.outliers, wild)
    np.testing.assert_array_equal(result[1].outliers, wild[:, 1])
    assert error(result.x[:, :2] / scale**0.5, X[:, :2]) < 1e-8
    assert [method == "recover" for method in result.method] == [False, True, False]


def test_spikes_in_fourier_samples(rng):
    A, x = csrec.PartialFourier(2048, rng.choice(2048, 400, replace=False)), spikes(rng, 2048, 20)
    y, wild = spoilt(rng, A @ x, 3)
    result = csrec.recover(A, y)
    np.testing.assert_array_equal(result.outliers, wild)
    assert error(result.x, x) < 1e-8


@pytest.mark.parametrize("sampling", ["lines", "symmetric", "radial"])
def test_a_low_frequency_is_not_taken_for_a_wild_reading(sampling):
    picture = pictures.measure("coffee", sampling, 64)
    assert not csrec.recover(picture.A, picture.y).outliers.any()


def test_no_noise_means_that_every_reading_is_kept(rng):
    A, _, y = planted(500, 30, 8)
    assert not csrec.recover(A, spoilt(rng, y, 2)[0], noise=0).outliers.any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("told", [False, True])
def test_error_bars_give_weighted_least_squares(rng, form, told):
    A, x, y = planted(150, 300, 5)
    bars = rng.lognormal(0, 1, 150)
    y = y + (noise := 0.003 * bars * normal(rng, 150))
    options = {"noise": np.linalg.norm(noise)} if told else {}
    result = csrec.recover(form(A), y, uncertainty=1e9 * bars, **options)
    weighted = fit(A / bars[:, None], y / bars, np.flatnonzero(x))
    assert error(result.x, x) < 2 * error(weighted, x)
    assert told or error(result.x, weighted) < 1e-6
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x))
    np.testing.assert_array_equal(again(result, form(A), y), result.x)


@pytest.mark.parametrize("each", [False, True])
def test_infinite_uncertainty_leaves_a_reading_out(rng, dtype, each):
    A, X, Y = planted(80, 200, 4, dtype, count=3)
    missing = rng.random((80, 3 if each else 1)) < 0.2
    bars = np.where(missing, np.inf, 1)
    result = csrec.recover(A, np.where(missing, np.nan, Y), uncertainty=bars)
    assert result.x.dtype == dtype
    assert error(result.x, X) < 1e-4
    assert result.status.tolist() == ["fit"] * 3
    assert not result.outliers.any()


def test_equal_error_bars_change_nothing(rng):
    A, _, y = planted()
    y = y + 0.02 * normal(rng, 40)
    plain, told = csrec.recover(A, y), csrec.recover(A, y, uncertainty=3)
    assert plain.method == told.method
    np.testing.assert_array_equal(plain.x, told.x)
    assert csrec.recover(A, np.empty((40, 0)), uncertainty=np.arange(1, 41)).x.shape == (100, 0)


@pytest.mark.parametrize("bars", [0, -1, np.nan, np.ones(7), np.inf, 1j])
def test_bad_error_bars(bars):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match="uncertainty"):
        csrec.recover(A, y, uncertainty=bars)


def test_counts_are_weighted_by_their_variance(rng):
    A, x = rng.lognormal(0, 1.5, (1000, 1)) * rng.random((1000, 12)) ** 3, rng.uniform(20, 40, 12)
    y, roots = rng.poisson(A @ x).astype(float), np.sqrt(A @ x)
    weighted, plain = fit(A / roots[:, None], y / roots, np.arange(12)), fit(A, y, np.arange(12))
    result = csrec.recover(A, y)
    assert error(result.x, weighted) < 0.3 * error(plain, weighted)
    assert not result.outliers.any()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sort_by", ["nothing", "target", "feature"])
def test_a_noisy_regression_is_trusted_in_any_order(seed, sort_by):
    rng = np.random.default_rng(seed)
    A, x = normal(rng, (600, 17)), normal(rng, 17)
    y = A @ x + (1.15 + seed % 2 / 2) * np.linalg.norm(x) * normal(rng, 600)
    order = np.argsort({"nothing": np.arange(600), "target": y, "feature": A[:, 0]}[sort_by])
    result = csrec.recover(A[order], y[order])  # a warning would be an error
    assert 0.5 < result.error_estimate / error(result.x, x) < 2


@pytest.mark.parametrize("shape", [(400, 20), (300, 600)])
def test_a_drift_that_no_column_describes_gets_a_warning(rng, shape):
    A = gaussian(rng, *shape)
    y = A @ spikes(rng, shape[1], 5)
    with pytest.warns(csrec.ConvergenceWarning, match="not like noise"):
        csrec.recover(A, y + 0.3 * y.std() * np.sin(np.linspace(0, 9, len(y))))


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_wild_targets_do_not_move_the_intercept(rng, form, noise):
    X, x = normal(rng, (400, 20)) + 3, spikes(rng, 20, 4)
    y = X @ x + 7 + noise * normal(rng, 400)
    y[:4] += 100
    model = SparseRegressor().fit(form(X), y)
    tame = fit(np.c_[X, np.ones(400)][4:], y[4:], np.r_[np.flatnonzero(x), 20])
    np.testing.assert_allclose(np.r_[model.coef_, model.intercept_], tame, atol=1e-4)
    assert np.flatnonzero(model.result_.outliers).tolist() == [0, 1, 2, 3]
