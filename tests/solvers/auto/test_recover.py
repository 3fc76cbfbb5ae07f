import numpy as np
import pytest
import pywt
import scipy.sparse
from problems import accuracy, error, fit, gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator

import csrec
from csrec._runtime import costs
from csrec.solvers._auto import folds
from csrec.solvers._base import driver
from csrec.solvers._base.problem import Problem


def tuned_lasso(A, y, x):
    top = np.abs(aslinearoperator(A).H @ y).max()
    fits = (
        csrec.lasso(A, y, top * share, rtol=1e-2).x for share in 10.0 ** -np.arange(1, 4.1, 0.5)
    )
    return min(error(each, x) for each in fits)


def test_an_easy_problem_takes_the_cheap_path(dtype):
    A, x, y = planted(dtype=dtype)
    for form in np.asarray, scipy.sparse.csr_array, aslinearoperator:
        result = csrec.recover(form(A * 1e6), y * 1e-6)
        method = "omp" if form is np.asarray else "stomp"
        assert (result.method, result.status, result.x.dtype) == (method, "fit", dtype)
        assert result.support.tolist() == np.flatnonzero(x).tolist()
        assert max(error(result.x, x * 1e-12), result.error_estimate) < accuracy(dtype)
    assert "method='stomp'" in repr(result)
    assert csrec.omp(A, y, 4).method is None


def test_a_batch_chooses_for_each_signal(rng):
    A, X = gaussian(rng, 250, 1000), np.zeros((1000, 4))
    X[:, 0], X[:, 2] = spikes(rng, 1000, 10), spikes(rng, 1000, 95) * normal(rng, 1000)
    X[:, 3] = rng.permutation(np.arange(1.0, 1001) ** -1.2) * np.sign(normal(rng, 1000))
    result = csrec.recover(A, A @ X, workers=1)
    assert result.status.tolist() == ["fit", "fit", "fit", "stationary"]
    assert result.method.tolist() == ["omp", "omp", "omp", "vamp"]
    assert error(result.x[:, :3], X[:, :3]) < 1e-8
    assert error(result[3].x, X[:, 3]) < tuned_lasso(A, A @ X[:, 3], X[:, 3])
    assert result[3].error_estimate == pytest.approx(error(result[3].x, X[:, 3]), 0.4)
    np.testing.assert_allclose(
        result.residual_norm, np.linalg.norm(A @ (X - result.x), axis=0), atol=1e-9
    )
    assert csrec.recover(A, X[:250, :0]).x.shape == (1000, 0)


def test_a_batch_of_many_blocks_is_the_same_for_any_workers(rng, monkeypatch):
    monkeypatch.setattr(costs, "LEAST_BLOCK_BYTES", 1)
    monkeypatch.setattr(costs, "GEMM_ROWS", 3)
    A, _, Y = planted(count=12)
    Y[:, 3:] += 0.02 * normal(rng, (40, 9))
    assert len(driver._cut(Problem.checked(A, Y[:, 3:]), 0)) > 2
    one, two = (csrec.recover(A, Y, workers=workers) for workers in (1, 2))
    assert len(set(one.status)) > 1
    for name in "x", "method", "error_estimate", "residual_norm", "n_iter":
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))


def test_a_problem_is_prepared_once_for_each_set_of_rows(rng, monkeypatch):
    built, build = [], Problem._build_system
    monkeypatch.setattr(Problem, "_build_system", lambda self: built.append(0) or build(self))
    A, _, y = planted()
    csrec.recover(A, y + 0.02 * normal(rng, 40))
    assert len(built) <= 2 * (1 + folds._MAX_FOLDS)  # for greedy and for convex candidates


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_noise_and_what_the_caller_knows(rng, dtype, scale):
    A, x, y = planted(120, 400, 10, dtype)
    noise = 0.02 * normal(rng, 120, dtype)
    y, oracle = (y + noise) * scale, error(fit(A, y + noise, np.flatnonzero(x)), x)
    told = {"nothing": {}, "k": {"k": 10}, "noise": {"noise": scale * float(np.linalg.norm(noise))}}
    for name, options in told.items():
        result = csrec.recover(A, y, **options)
        assert result.x.dtype == dtype
        assert error(result.x, x * scale) < 2 * oracle
        assert name != "k" or len(result.support) <= 10
        assert (result.status == "fit") == (result.residual_norm <= options.get("noise", 0))


def test_positive_spikes_under_overlapping_pulses(rng):
    grid, places = np.arange(200), np.array([20, 55, 100, 130, 175])
    A = np.exp(-0.5 * ((grid[:, None] - grid) / 4) ** 2)
    x = csrec.recover(A, A[:, places].sum(axis=1) + 0.004 * normal(rng, 200), nonneg=True).x
    assert x.min() >= 0
    assert (x @ (np.abs(grid[:, None] - places) <= 1) > 0.8).all()


def test_variable_density_is_noticed():
    image, W = pywt.data.camera()[::8, ::8] / 255, csrec.Wavelet((64, 64))
    mask = csrec.ensembles.variable_density_mask(image.shape, 1200, rng=0)
    A, x = csrec.PartialFourier(image.shape, mask) @ W, W.H @ image.ravel()
    assert error(csrec.recover(A, A @ x).x, x) < 1.12 * tuned_lasso(A, A @ x, x)


def test_pure_noise_gets_a_warning(rng):
    A, Y = gaussian(rng, 150, 600), normal(rng, (150, 2))
    Y[:, 1] = A[:, 7]
    with pytest.warns(csrec.ConvergenceWarning, match="1 of 2 signals") as caught:
        result = csrec.recover(A, Y)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.error_estimate[0] > 0.8


@pytest.mark.parametrize("options", [{"k": 0}, {"noise": -1}, {"nonneg": 1}, {"progress": 1}])
def test_bad_options(options):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        csrec.recover(A, y, **options)


@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
def test_rows_that_leave_a_column_subnormal():
    A = np.exp(-100 * (np.array([[0], [1]]) - np.linspace(0, 1, 9)) ** 2).astype(np.float32)
    assert np.isfinite(csrec.recover(A, np.float32([1, 0.5])).x).all()
