"""Total variation denoising of pictures, against the splitting method at a tight tolerance."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import normal

import csrec
from csrec._core.images.tv_sweeps import Variation
from csrec.solvers._analysis import splitting

pytestmark = pytest.mark.usefixtures("build")


def picture(rng, shape, dtype=float):
    blocks = sum(along > size // 3 for along, size in zip(np.indices(shape), shape, strict=True))
    return (blocks / 3 - 0.3 + 0.1 * normal(rng, shape, dtype)).astype(dtype)


def differences(x, axes):
    return np.stack([np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in axes])


def objective(A, y, x, lam, axes=None, isotropic=True):
    sizes = np.abs(differences(x.astype(complex), axes or range(x.ndim)))
    variation = (np.linalg.norm(sizes, axis=0) if isotropic else sizes).sum()
    return np.linalg.norm(A @ x.ravel() - y) ** 2 / 2 + lam * variation


def assert_proved(result, A, y, lam, nonneg=False, rtol=1e-3, **options):
    """The objective is true, and the gap bounds its distance from the least."""
    shape, wide = result.image.shape, y.astype(np.promote_types(y.dtype, float))
    value = objective(A, wide, result.image, lam, **options)
    best = csrec.total_variation(A, wide, lam, shape=shape, nonneg=nonneg, rtol=1e-6, **options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, 1e-5)
    assert 1 - best.objective / value - 1e-7 <= result.gap <= rtol
    assert not nonneg or result.x.min() >= 0


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((67, 71), np.float64, {}),
        ((67, 71), np.float32, {"nonneg": True}),
        ((7, 700), np.float64, {"isotropic": False}),
        ((67, 71), np.complex128, {}),
        ((67, 71), np.float64, {"rtol": 1e-4}),
        ((5000,), np.complex64, {}),
        ((9, 21, 23), np.float64, {}),
        ((9, 21, 23), np.complex64, {"isotropic": False}),
        ((40, 37, 3), np.float64, {"axes": (1, 0)}),
        ((67, 1, 71), np.float64, {}),
    ],
)
def test_sweeps_alone_reach_a_true_gap(rng, monkeypatch, shape, dtype, options):
    A, y = csrec.Diagonal(np.full(shape, 3)), 3 * picture(rng, shape, dtype).ravel()
    with monkeypatch.context() as patch:
        patch.delattr(splitting, "Descent")
        result = csrec.total_variation(A, y, 0.7, **options)
    assert result.x.dtype == dtype
    assert_proved(result, A, y, 0.7, **options)


@pytest.mark.parametrize("lam", [1e-30, 1e-9, 1e-4, 5, 1e3])
def test_any_lam_is_solved(rng, lam):
    A, y = csrec.Diagonal(np.ones((67, 71))), picture(rng, (67, 71)).ravel()
    result = csrec.total_variation(A, y, lam)
    assert result.status == "optimal"
    assert result.n_iter < 600
    best = csrec.total_variation(A, y, lam, rtol=1e-4, x0=y)
    assert objective(A, y, result.image, lam) <= 1.001 * best.objective + 1e-24


@pytest.mark.parametrize("shape", [(9, 12), (67, 71), (200, 150)])
def test_a_huge_lam_or_a_blank_picture_gives_the_mean(rng, shape):
    A, y = csrec.Diagonal(np.ones(shape)), picture(rng, shape).ravel()
    for given_y, lam in (y, 1e3), (y, 1e12), (0 * y + 0.7, 0.1):
        result = csrec.total_variation(A, given_y, lam)
        assert (result.status, result.n_iter < 100) == ("optimal", True)
        np.testing.assert_allclose(result.x, given_y.mean(), 1e-12)


def test_a_huge_lam_leaves_each_colour_its_own_mean(rng):
    colours = picture(rng, (40, 50, 3))
    A = csrec.Diagonal(np.ones(colours.shape))
    result = csrec.total_variation(A, colours.ravel(), 1e4, axes=(0, 1))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.image - colours.mean(axis=(0, 1)), 0, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_huge_lam_gives_the_best_constant_for_any_matrix(rng, dtype):
    A, y = normal(rng, (30, 80), dtype), normal(rng, 30, dtype)
    result = csrec.total_variation(A, y, 1e6, shape=(8, 10))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A.sum(1)[:, None], y)[0][0], 1e-5)


def test_two_looks_at_one_picture(rng):
    A = scipy.sparse.vstack([scipy.sparse.eye_array(67 * 71)] * 2, format="csr")
    y = np.ravel([picture(rng, (67, 71)) for _ in range(2)])
    assert_proved(csrec.total_variation(A, y, 0.1, shape=(67, 71)), A, y, 0.1)


def test_a_batch_with_a_zero_and_a_flat_picture(rng):
    A, y = csrec.Diagonal(np.ones((67, 71))), picture(rng, (67, 71)).ravel()
    result = csrec.total_variation(A, np.c_[y, 0 * y, 0 * y + 0.7], 0.1)
    assert (result.status == "optimal").all()
    np.testing.assert_allclose(result.x[:, 0], csrec.total_variation(A, y, 0.1).x, atol=1e-12)
    np.testing.assert_allclose(result.x[:, 1:], np.tile([0, 0.7], (len(y), 1)), atol=1e-12)


@settings(max_examples=60)
@given(st.data(), st.sampled_from([np.float32, np.complex64]), st.booleans(), st.integers(1, 4))
def test_sweeps_in_step_equal_whole_ones(data, dtype, isotropic, count):
    rng, lam = np.random.default_rng(0), 0.05
    shape = data.draw(st.lists(st.sampled_from([1, 2, 5, 37]), min_size=1, max_size=2))
    shape = (*shape, data.draw(st.sampled_from([1, 3, 40, 530])))
    axes = data.draw(st.lists(st.integers(0, len(shape) - 1), min_size=1, unique=True))
    noisy, paces = picture(rng, shape, dtype), rng.uniform(0.1, 0.5, (count, 3))

    x, ahead, dual = noisy, noisy, 0
    for sigma, tau, theta in paces:
        dual = dual + sigma * differences(ahead, axes)
        dual /= np.maximum((np.linalg.norm(dual, axis=0) if isotropic else np.abs(dual)) / lam, 1)
        pull = sum(np.diff(p, axis=axis, prepend=0) for p, axis in zip(dual, axes, strict=True))
        moved = (x + tau * (noisy + pull)) / (1 + tau)
        x, ahead = moved, moved + theta * (moved - x)

    flat = [noisy.ravel().view(np.float32).copy() for _ in range(3)]
    strides = [(shape[axis], noisy.strides[axis] // 4) for axis in axes]
    Variation(flat[0].size, strides, noisy.itemsize // 4, isotropic, False, lam).sweep(*flat, paces)
    np.testing.assert_allclose(flat[1].view(dtype), x.ravel(), atol=1e-5)
