"""csrec's operators in the hands of NumPy, SciPy and PyLops."""

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from problems import assert_close, normal

import csrec

DFT, COSINES = np.fft.fft(np.eye(8)), scipy.fft.idct(np.eye(8), axis=0, norm="ortho")
F = csrec.PartialFourier(8, [1, 2, 5], real=True)
LINEAR = {
    "weights": (csrec.Diagonal([1, 2, 3]), np.diag([1.0, 2, 3])),
    "basis": (csrec.DCT(8), COSINES),
    "wide": (csrec.PartialFourier(8, [1, 2, 5]), DFT[[1, 2, 5]]),
    "tall": (csrec.PartialFourier(8, [1, 2, 5]).H, DFT[[1, 2, 5]].conj().T),
    "one row": (csrec.Subsample(8, [3]), np.eye(8)[[3]]),
    "one column": (csrec.Subsample(8, [3]).H, np.eye(8)[:, [3]]),
}
REAL_X = {
    "real": (F, DFT[[1, 2, 5]]),
    "real product": (2j * F @ csrec.DCT(8), 2j * DFT[[1, 2, 5]] @ COSINES),
    "real stack": (csrec.vstack([F + F, COSINES]), np.vstack([2 * DFT[[1, 2, 5]], COSINES])),
}


@pytest.mark.parametrize("name", LINEAR)
def test_pylops_takes_an_operator_as_its_matrix(rng, name):
    A, M = LINEAR[name]
    wrapped, (m, n) = pylops.aslinearoperator(A), M.shape
    X, R = normal(rng, (n, 2)), normal(rng, (m, 2))
    assert_close(wrapped @ X, M @ X)
    assert_close(wrapped.H @ R, M.conj().T @ R)
    assert_close(wrapped.todense(), M)
    assert_close((pylops.MatrixMult(M, dtype=M.dtype) + A) @ X[:, 0], 2 * M @ X[:, 0])
    assert_close(pylops.VStack([wrapped, wrapped]) @ X[:, 0], np.tile(M @ X[:, 0], 2))
    assert pylops.utils.dottest(wrapped, complexflag=3 * (M.dtype.kind == "c"))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("name", LINEAR | REAL_X)
def test_a_matrix_on_the_left_gives_the_whole_product(rng, name, rows, kind):
    A, M = (LINEAR | REAL_X)[name]
    left = normal(rng, (rows, len(M)), kind)
    for form in np.asarray, np.ndarray.tolist, scipy.sparse.csr_array, scipy.sparse.coo_matrix:
        assert_close(form(left) @ A, left @ M)
    for form in np.asarray, scipy.sparse.coo_array:
        assert_close(form(left[0]) @ A, left[0] @ M)


def test_a_matrix_on_the_left_keeps_its_precision_and_is_checked():
    assert (np.eye(3, dtype=np.float32) @ F).dtype == np.complex64
    with pytest.raises(ValueError, match=r"\(B, 3\), got \(2, 2\)"):
        np.eye(2) @ F


@pytest.mark.parametrize(
    ("shape", "hint"),
    [
        ((4, 6), r"try y\.ravel\(\)"),
        ((2, 3, 4), r"try y\.ravel\(\)"),
        ((4, 6, 5), r"ravel .* y\.reshape\(24, -1\)"),
        ((5, 4, 6), r"ravel .* y\.reshape\(-1, 24\)\.T"),
        ((8, 6), r"A @ y\.ravel\(\)"),
        ((1, 24), r"try y\.T"),
    ],
)
def test_an_image_as_y_is_pointed_to_ravel(shape, hint):
    with pytest.raises(ValueError, match=hint):
        csrec.recover(csrec.Subsample((8, 6), np.arange(24)), np.ones(shape))


def test_an_image_as_x_is_pointed_to_ravel():
    with pytest.raises(ValueError, match=r"x\.ravel\(\)"):
        csrec.DCT((4, 6)) @ np.ones((4, 6))
