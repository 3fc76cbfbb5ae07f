import numpy as np
import pytest
import scipy.stats
from problems import accuracy, assert_close, error, fit, gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator

import csrec
from csrec._core.vamp import mixture_denoiser
from csrec.solvers._base.problem import Problem
from csrec.solvers._vamp.linear_step import LinearStep


def test_the_denoiser_is_bayes_rule(rng, dtype):
    r, mean = normal(rng, (1, 50), dtype), np.array([[0, 0, 1]], dtype)
    weight, variance = np.array([[[0.6, 0.1, 0.3], [0.2, 0.4, 0.4]]]), np.array([[0, 4, 0.2]])
    parts = 2 if dtype.kind == "c" else 1
    d, deviation = r.T - mean, np.sqrt((variance + 0.3) / parts)
    density = scipy.stats.norm.pdf(d.real, 0, deviation) * scipy.stats.norm.pdf(
        d.imag, 0, deviation
    ) ** (parts - 1)
    member = np.repeat(weight[0], [20, 30], axis=0) * density
    member /= member.sum(axis=1, keepdims=True)
    gain = variance / (variance + 0.3)
    first = (member * (mean + gain * d)).sum(axis=1)
    second = (member * (np.abs(mean + gain * d) ** 2 + 0.3 * gain)).sum()
    expected = (
        first,
        second - np.vdot(first, first).real,
        np.add.reduceat(member, [0, 20]),
        (member * d).sum(axis=0),
        (member * np.abs(d) ** 2).sum(axis=0),
    )
    found = mixture_denoiser.denoise(r, np.array([0.3]), np.array([20, 50]), weight, mean, variance)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours[0], theirs, dtype)


def operators(rng):
    A = gaussian(rng, 300, 900, complex)
    return {
        "factorised": A,
        "cg": aslinearoperator(A),
        "orthogonal rows": csrec.PartialFourier(900, rng.choice(900, 300, replace=False)),
        "real x": csrec.PartialFourier(900, rng.choice(900, 300, replace=False), real=True),
    }


@pytest.mark.parametrize("name", ["factorised", "cg", "orthogonal rows", "real x"])
def test_each_linear_step(rng, name):
    A, x = operators(rng)[name], spikes(rng, 900, 70, float if name == "real x" else complex)
    system = Problem.checked(A, A @ x, convex=True).system
    M = system.columns(np.arange(900)[None], system.dtype)[0].T.copy()
    outer, linear, e = M @ M.conj().T, LinearStep(system), normal(rng, (1, len(M)), system.dtype)
    expected = np.linalg.solve(outer + 0.5 * np.eye(len(M)), e[0])
    assert error(linear.solve(e, np.array([0.5]))[0], expected) < 1e-2
    assert linear.spectrum.mean == pytest.approx(outer.trace().real / len(M), 0.1)
    result = csrec.vamp(A, A @ x)
    assert (result.status, len(result.support)) == ("fit", 70)
    assert error(result.x, x) < 1e-8


def test_dtypes_units_and_batches(dtype):
    A, X, Y = planted(60, 150, 8, dtype, count=120)
    Y[:, 1] = X[:, 1] = 0
    one, two = (csrec.vamp(A * 1e-12, Y * 1e12, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)
    assert (one.x.dtype, set(one.status)) == (dtype, {"fit"})
    assert error(one.x, X * 1e24) < accuracy(dtype)


def test_far_beyond_the_l1_limit(rng):
    A, X = (
        gaussian(rng, 250, 1000),
        normal(rng, (1000, 20)) * (spikes(rng, 1000, 100, count=20) != 0),
    )
    assert np.mean(csrec.vamp(A, A @ X).status == "fit") >= 0.8


def test_with_noise_it_is_nearly_the_oracle(rng):
    A, x, y = planted(200, 600, 25)
    y += 0.02 * normal(rng, 200)
    result = csrec.vamp(A, y)
    assert result.status == "stationary"
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x))
    assert error(result.x, x) < 1.5 * error(fit(A, y, np.flatnonzero(x)), x)


def test_a_coherent_dictionary_ends_finite_and_honest(rng):
    grid = np.arange(200)
    A = np.exp(-0.5 * ((grid[::2, None] - grid) / 6) ** 2)
    y = A @ spikes(rng, 200, 6) + 0.01 * normal(rng, 100)
    result = csrec.vamp(A, y)
    assert result.status == "stationary"
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ result.x))
    assert result.residual_norm < np.linalg.norm(y)


def test_each_prior_gains_on_its_own_kind_of_signal(rng):
    A = gaussian(rng, 150, 500)
    decaying = normal(rng, 500) / np.arange(1, 501)
    plain, banded = (csrec.vamp(A, A @ decaying, prior=p).x for p in ("sparse", "compressible"))
    assert error(banded, decaying) < 0.8 * error(plain, decaying)
    signs = np.sign(spikes(rng, 500, 44))
    assert error(csrec.vamp(A, A @ signs, prior="two_levels").x, signs) < 1e-6


def test_a_given_noise_level_denoises(rng):
    x, noise = spikes(rng, 400, 10), 0.1 * normal(rng, 400)
    result = csrec.vamp(np.eye(400), x + noise, noise=float(np.linalg.norm(noise)))
    assert error(result.x, x) < 0.3 * error(x + noise, x)


@pytest.mark.parametrize("options", [{"prior": "flat"}, {"damping": 1}, {"noise": -1}])
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        csrec.vamp(np.eye(3), np.ones(3), **options)
