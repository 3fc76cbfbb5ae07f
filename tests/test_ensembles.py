import numpy as np
import pytest
import scipy.stats

from csrec import ensembles


@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "spherical"])
def test_dense_families(name):
    make = getattr(ensembles, name)
    A = make(200, 300, rng=0)
    assert A.shape == (200, 300)
    assert abs(A.mean()) < 1e-3
    assert 200 * A.var() == pytest.approx(1, abs=0.02)
    assert (np.ptp(np.linalg.norm(A, axis=0)) < 1e-12) == (name != "gaussian")
    assert (scipy.stats.kstest(200**0.5 * A.ravel(), "norm").pvalue > 0.01) == (name != "bernoulli")
    np.testing.assert_array_equal(A, make(200, 300, rng=np.random.default_rng(0)))
    with pytest.raises(MemoryError, match="GiB"):
        make(10**7, 10**7)


def test_sparse_binary_is_uniform_without_repeats():
    A = ensembles.sparse_binary(10, 20_000, ones=4, rng=0).toarray()
    assert set(A.ravel()) == {0, 1}
    assert (A.sum(axis=0) == 4).all()
    np.testing.assert_allclose(A.mean(axis=1), 0.4, atol=0.015)


@pytest.mark.parametrize("name", ["uniform_mask", "variable_density_mask", "poisson_gap_mask"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (50, 1), (50, 49), (50, 50), (1000, 100)])
def test_masks_have_exactly_m_samples(name, n, m):
    mask = getattr(ensembles, name)(n, m, rng=0)
    assert (mask.dtype, mask.shape, mask.sum()) == (bool, (n,), m)
    with pytest.raises(ValueError, match="m must"):
        getattr(ensembles, name)(n, n + 1)


def test_densities():
    mask = ensembles.variable_density_mask((64, 65), 800, rng=0)
    centered = ensembles.variable_density_mask((64, 65), 800, centered=True, rng=0)
    np.testing.assert_array_equal(centered, np.fft.fftshift(mask))
    assert mask[:4, :4].mean() > 0.9 > 0.1 > centered[:10, :10].mean()
    times = np.flatnonzero(ensembles.poisson_gap_mask(40_000, 8000, rng=0))
    gaps = np.diff(times) - 1
    middle, late = gaps[abs(times[:-1] - 13_333) < 2000], gaps[times[:-1] > 34_000]
    assert middle.mean() / late.mean() == pytest.approx(0.5, abs=0.05)  # sin(30 degrees)
    assert late.var() / late.mean() == pytest.approx(1, abs=0.2)
