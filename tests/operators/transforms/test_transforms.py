import warnings

import numpy as np
import pytest
import pywt
import scipy.linalg
import scipy.signal
from problems import assert_close, normal

import csrec

pytestmark = pytest.mark.usefixtures("build")


@pytest.mark.parametrize("power", range(12))
def test_hadamard_at_every_size(rng, dtype, power):
    n = 2**power
    x = normal(rng, n, dtype)
    assert_close(csrec.PartialHadamard(n, np.arange(n)) @ x, scipy.linalg.hadamard(n) @ x)


@pytest.mark.parametrize("shape", [(256,), (8,), (32, 80), (16, 8, 24)], ids=str)
@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym5", "coif3"])
def test_wavelet_equals_pywavelets(rng, dtype, shape, wavelet):
    x = normal(rng, shape, dtype)
    with warnings.catch_warnings(action="ignore"):  # about boundary effects
        expected = pywt.coeffs_to_array(pywt.wavedecn(x, wavelet, "periodization", 3))[0]
    assert_close(csrec.Wavelet(shape, wavelet, 3).H @ x.ravel(), expected.ravel())


@pytest.mark.parametrize(
    "shape", [1, 2, 3, 101, (230, 180), (7, 1, 9), (5, 11, 13), (70, 3)], ids=str
)
def test_wavelet_is_orthonormal_at_any_size(rng, dtype, shape):
    for level in None, 0, int(np.max(shape) - 1).bit_length():
        W = csrec.Wavelet(shape, level=level)
        x, c = normal(rng, (2, W.shape[0], 2), dtype)
        assert_close(W @ (W.H @ x), x)
        assert_close(W.H @ (W @ c), c)
        assert_close(np.linalg.norm(W @ c, axis=0), np.linalg.norm(c, axis=0))


def test_an_image_of_odd_size_is_still_compressible():
    image = pywt.data.camera()[:230, :181].astype(float)
    energy = np.sort((csrec.Wavelet(image.shape).H @ image.ravel()) ** 2)
    assert energy[-image.size // 10 :].sum() > 0.999 * energy.sum()


@pytest.mark.parametrize(
    ("n", "taps", "mode"), [(40_000, 9, "same"), (5, 12, "same"), (1, 1, "full")]
)
def test_convolution_at_odd_sizes(rng, dtype, n, taps, mode):
    x, kernel = normal(rng, n, dtype), normal(rng, taps, dtype)
    assert_close(
        csrec.Convolution(n, kernel, mode=mode) @ x, scipy.signal.convolve(x, kernel, mode)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: csrec.PartialHadamard(12, [0]), "power of two"),
        (lambda: csrec.PartialHadamard(8, [0], order="gray"), "order"),
        (lambda: csrec.Wavelet(8, "bior2.2"), "orthogonal"),
        (lambda: csrec.Wavelet(8, "morl"), "wavelet must"),
        (lambda: csrec.Wavelet(8, level=4), "level"),
        (lambda: csrec.Wavelet((2, 2, 2, 2)), "three axes"),
        (lambda: csrec.Convolution((4, 4), [1, 2]), "2 axes"),
        (lambda: csrec.Convolution(2, [1, 2, 3], mode="valid"), "must fit"),
        (lambda: csrec.Convolution(4, [1, np.nan]), r"kernel\[1\] is nan"),
        (lambda: csrec.Diagonal([]), "empty"),
        (lambda: csrec.RandomDemodulator(4, 5), "m must"),
        (lambda: csrec.vstack([]), "one or more"),
        (lambda: csrec.vstack([np.eye(2), np.eye(3)]), r"\(3, 3\)"),
        (lambda: csrec.vstack(csrec.DCT(4)), "list"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("shape", [(1,), (2,), (13,), (5, 1, 9), (3, 7, 6)])
@pytest.mark.parametrize(("wavelet", "level"), [("haar", None), ("db4", None), ("sym6", 0)])
def test_the_undecimated_frame_is_tight_and_follows_shifts(rng, shape, wavelet, level):
    U, x = csrec.UndecimatedWavelet(shape, wavelet, level), rng.standard_normal(shape)
    bands = (U.H @ x.ravel()).reshape(-1, *shape)
    np.testing.assert_allclose(U @ bands.ravel(), x.ravel(), atol=1e-10)
    shifted = U.H @ np.roll(x, 1, -1).ravel()
    np.testing.assert_allclose(shifted, np.roll(bands, 1, -1).ravel(), atol=1e-12)


@pytest.mark.parametrize(("shape", "count"), [((13,), 5), ((3, 7, 6), 4), ((70, 70), 7)])
@pytest.mark.parametrize("level", [0, 2])
def test_the_undecimated_frame_on_a_batch_equals_its_signals(rng, dtype, shape, count, level):
    U = csrec.UndecimatedWavelet(shape, "db2", level)
    for A in U, U.H:
        X = normal(rng, (A.shape[1], count), dtype)
        np.testing.assert_array_equal(A @ X, np.column_stack([A @ x for x in X.T]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: csrec.Blockwise(np.eye(4), (5, 4), 2), "block must divide"),
        (lambda: csrec.Blockwise(np.eye(3), (4, 4), 2), "4 columns"),
        (lambda: csrec.hstack([np.eye(2), np.eye(3)]), "one height"),
        (lambda: csrec.Gradient(4, axes=()), "axes"),
        (lambda: csrec.UndecimatedWavelet(8, "bior2.2"), "orthogonal"),
    ],
)
def test_bad_imaging_operators(build, message):
    with pytest.raises(ValueError, match=message):
        build()
