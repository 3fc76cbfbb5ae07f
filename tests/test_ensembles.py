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


@pytest.mark.parametrize(("shape", "axis"), [((32, 20), -1), ((32, 21), 0), ((9, 7, 12), 1)])
def test_line_mask(shape, axis):
    mask = ensembles.line_mask(shape, 18, axis=axis, center=4, centered=True, rng=0)
    lines = mask.all(axis)
    assert (lines.sum(), mask.sum()) == (18, 18 * shape[axis])
    assert lines[tuple(slice(size // 2 - 2, size // 2 + 2) for size in lines.shape)].all()
    with pytest.raises(ValueError, match="lines must"):
        ensembles.line_mask(shape, 3, axis=axis, center=4)


@pytest.mark.parametrize("golden", [False, True])
@pytest.mark.parametrize("shape", [(32, 20), (16, 20, 12)])
def test_spokes_cross_the_centre_in_every_direction(shape, golden):
    spokes = ensembles.radial_points(shape, 200, 8, golden=golden).reshape(200, 8, -1) / shape
    np.testing.assert_allclose(np.linalg.norm(spokes[:, 0], axis=1), 0.5)
    assert not spokes[:, 4].any()
    spread = 4 * len(shape) * spokes[:, 0].T @ spokes[:, 0] / 200
    np.testing.assert_allclose(spread, np.eye(len(shape)), atol=0.05)


def test_spirals_go_out_to_the_edge_at_an_even_pace():
    arms = ensembles.spiral_points((64, 64), 3).reshape(3, -1, 2)
    radius = np.linalg.norm(arms, axis=2)
    assert (np.diff(radius) > 0).all()
    np.testing.assert_allclose(radius[:, [0, -1]], [[0, 32]] * 3, atol=0.1)
    np.testing.assert_allclose(np.linalg.norm(np.diff(arms[:, 10:], axis=1), axis=2), 0.5, 0.03)
