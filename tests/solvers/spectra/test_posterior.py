"""The compiled posterior against the same formulas in NumPy."""

import numpy as np
import pytest
from problems import error, normal

from csrec._runtime.memory import Workspace
from csrec.solvers._spectra import posterior
from csrec.solvers._spectra.posterior import Neighbours, Posterior, Schedule


def prepared(rng, times, m, dtype):
    mask = rng.permutation(np.arange(np.prod(times)) < m).reshape(times)
    gains = rng.uniform(0.5, 1.5, (11, m)) * (rng.random((11, m)) < 0.9)
    found = Posterior(Schedule(mask), normal(rng, (11, m), dtype), gains, Workspace())
    found.prior[...] = rng.random(found.prior.shape) ** 8
    return found


def by_formula(found, column, noise):
    sizes, prior = found.schedule.sizes, found.prior[column].astype(float)
    units = np.eye(len(prior)).reshape(-1, *sizes)
    waves = np.fft.ifftn(units, axes=range(1, units.ndim), norm="forward")
    waves = waves[(slice(None), *map(slice, found.schedule.times))].reshape(len(prior), -1).T
    A = found.gains[column, :, None] * waves[found.schedule.samples]
    inverse = np.linalg.inv(A * prior @ A.conj().T + noise * np.eye(len(A)))
    mean = prior * (A.conj().T @ inverse @ found.y[column].view(found.signal.dtype))
    return np.abs(mean) ** 2, prior * np.sum(A.conj() * (inverse @ A), axis=0).real, waves @ mean


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(("times", "m"), [((3,), 1), ((9,), 2), ((20,), 7), ((6, 5), 12)])
def test_by_factors(rng, times, m, dtype):
    found, noise = prepared(rng, times, m, dtype), rng.uniform(0.05, 0.2, 11)
    found.solve(noise)
    for c in range(11):
        for ours, theirs in zip(
            (*found.evidence[c], found.signal[c]), by_formula(found, c, noise[c]), strict=True
        ):
            np.testing.assert_allclose(
                ours, theirs, 2000 * np.finfo(dtype).eps, 500 * np.finfo(dtype).eps
            )


@pytest.mark.parametrize(("times", "m"), [((100,), 40), ((12, 10), 50)])
def test_by_gradients(rng, monkeypatch, times, m):
    for name in "_CR_COST_FACTOR", "_ALWAYS_FACTORISE_COST", "_CR_ENERGY_TOL":
        monkeypatch.setattr(posterior, name, 1e-20)
    found = prepared(rng, times, m, complex)
    found.solve(np.full(11, 0.5))
    power, share, signal = by_formula(found, 3, 0.5)
    assert not found.factorised
    assert max(error(found.evidence[3, 0], power), error(found.signal[3], signal)) < 1e-8
    assert error(found.evidence[3, 1], share) < 0.35  # these are only a mean field's


def test_the_update(rng):
    found = prepared(rng, (3, 4), 5, complex)
    found.evidence[...] = rng.random(found.evidence.shape)
    neighbours = Neighbours(rng.integers(11, size=(11, 3)), rng.random((11, 3)))
    found.update(neighbours, 0.3, 0.5, np.arange(11))
    sums = np.einsum("cn,cnek->eck", neighbours.weights, found.evidence[neighbours.columns])
    sums = sums.reshape(2, 11, 6, 8)
    for axis in 2, 3:
        sums = sums + 0.3 * (np.roll(sums, 1, axis) + np.roll(sums, -1, axis))
    expected = np.arange(11)[:, None] + 0.5 * (sums[0] / sums[1]).reshape(11, -1)
    np.testing.assert_allclose(found.prior, expected)
