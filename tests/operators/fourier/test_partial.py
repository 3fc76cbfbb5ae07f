import itertools

import numpy as np
import pytest
from problems import assert_close, error, normal, spikes

import csrec

SHAPES = [(1,), (2,), (15,), (64,), (6, 9), (7, 1, 40), (4, 33, 34), (3, 2, 5, 4)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("norm", ["backward", "ortho", "forward"])
def test_every_option_matches_numpy(rng, shape, norm):
    n = np.prod(shape)
    rows = rng.integers(n, size=n + 3)
    for inverse, centered, real in itertools.product([False, True], repeat=3):
        options = {"inverse": inverse, "centered": centered, "real": real}
        A = csrec.PartialFourier(shape, rows, norm=norm, **options)
        x, r = normal(rng, shape, float if real else complex), normal(rng, n + 3, complex)
        transform = np.fft.ifftn if inverse else np.fft.fftn
        full = transform(np.fft.ifftshift(x) if centered else x, norm=norm)
        expected = (np.fft.fftshift(full) if centered else full).ravel()[rows]
        assert_close(A @ x.ravel(), expected)
        pairing = np.vdot(r, expected)
        assert np.vdot(A.H @ r, x) == pytest.approx(pairing.real if real else pairing)


@pytest.mark.parametrize("n", [2**17, 3 * 5 * 7 * 11 * 13 * 17, 131_101])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_long_signals(rng, n, dtype):
    rows = rng.choice(n, 600, replace=False)
    A, x = csrec.PartialFourier(n, rows), normal(rng, n, dtype)
    assert_close(A @ x, np.fft.fft(x)[rows])
    spectrum = np.zeros(n, complex)
    spectrum[rows] = x[:600]
    assert_close(A.H @ x[:600], n * np.fft.ifft(spectrum))
    sparse = spikes(rng, n, 10, dtype)
    assert error(csrec.cosamp(A, np.fft.fft(sparse)[rows], 10).x, sparse) < 1e-5


def test_a_mask_is_read_in_c_order_and_copied(rng):
    mask, x = np.asfortranarray(rng.random((8, 6)) < 0.5), normal(rng, (8, 6))
    A, expected = csrec.PartialFourier(mask.shape, mask, effort="measure"), np.fft.fft2(x)[mask]
    mask[:] = True
    assert_close(A @ x.ravel(), expected)


@pytest.mark.parametrize(
    ("shape", "samples", "options", "message"),
    [
        (8, [1, 8], {}, r"samples\[1\] is 8"),
        (8, [-1], {}, r"samples\[0\] is -1"),
        (8, [], {}, "at least one"),
        (8, [0.5], {}, "integers"),
        ((2, 4), np.ones((4, 2), bool), {}, r"\(2, 4\), got \(4, 2\)"),
        ((2, 4), np.ones((2, 4), int), {}, "astype"),
        (0, [0], {}, "shape"),
        (2.5, [0], {}, "shape"),
        ((), [0], {}, "shape"),
        (8, [0], {"norm": "unitary"}, "norm must be one of"),
        (8, [0], {"real": "yes"}, "real must be"),
    ],
)
def test_bad_arguments(shape, samples, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csrec.PartialFourier(shape, samples, **options)


def test_real_means_real():
    A = csrec.PartialFourier(8, [1, 2], real=True)
    with pytest.raises(ValueError, match="x must be real"):
        A @ np.full(8, 1j)
    with pytest.raises(TypeError, match="real operator"):
        A @ csrec.PartialFourier(8, np.arange(8))


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GiB"):
        csrec.cosamp(csrec.PartialFourier(2**44, [0, 1]), [1, 2], 1)
