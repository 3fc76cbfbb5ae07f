import numpy as np
import pytest
import scipy.sparse
from problems import assert_close, gaussian, normal

from csrec._core.linalg import (
    blas,
    dense_columns,
    gram_gather,
    normal_equations,
    row_norms,
    sparse_columns,
)
from csrec._core.transforms import sampled_fft

pytestmark = pytest.mark.usefixtures("build")


@pytest.mark.parametrize("n", [1, 7, 70, 5001])
def test_inner(rng, dtype, n):
    a, b = normal(rng, (2, 3, n), dtype)
    assert_close(row_norms.inner(a, b), (a.conj() * b).sum(axis=1).real, dtype)


def test_normalise_is_exact_at_the_ends_of_the_range():
    x = np.array([[3, -4.0], [0, 0], [5e-324, 0], [1.7e308, -1.7e308]])
    scaled = x.copy()
    exponent, norm = row_norms.normalise(scaled)
    np.testing.assert_array_equal(np.ldexp(scaled, exponent[:, None]), x)
    assert_close(norm, np.linalg.norm(scaled, axis=1))
    assert norm[0] == 5 / 8


@pytest.mark.parametrize(("count", "depth", "n"), [(96, 1, 32), (500, 64, 77), (1000, 128, 33)])
def test_matmul_of_small_depth(rng, count, depth, n):
    a, b = normal(rng, (count, depth), np.float32), normal(rng, (depth, n), np.float32)
    for form, operand in ("N", b), ("T", b.T.copy()):
        out = np.full((count, n), np.nan, np.float32)
        blas.matmul(a, operand, out, form)
        assert_close(out, a @ b, np.float32)


@pytest.mark.parametrize("count", [1, 5])
def test_matmul_and_gram(rng, dtype, count):
    a, b = normal(rng, (count, 9), dtype), normal(rng, (6, 9), dtype)
    out = np.full((count, 6), np.nan, dtype)
    for form, operand, expected in ("N", b.T.copy(), b.T), ("T", b, b.T), ("C", b, b.conj().T):
        blas.matmul(a, operand, out, form)
        assert_close(out, a @ expected)
    table = np.empty((1, 6, 6), dtype)
    blas.gram(b[None], table)
    gram_gather.mirror(table[0])
    assert_close(table[0], b.conj() @ b.T)


@pytest.mark.parametrize("layout", ["C", "F", "sparse"])
@pytest.mark.parametrize("m", [1, 13, 150])
def test_products_on_a_support(rng, dtype, layout, m):
    A = normal(rng, (m, 30), dtype) * (rng.random((m, 30)) < 0.7)
    index = rng.permuted(np.tile(np.arange(30), (2, 1)), axis=1)[:, :19].copy()
    index[1, 3:] = -1
    atoms = A.T[index] * (index >= 0)[..., None]
    value, r = normal(rng, index.shape, dtype), normal(rng, (2, m), dtype)
    image, products = np.empty_like(r), np.empty_like(value)
    if layout == "sparse":
        S = scipy.sparse.csc_array(A)
        parts = S.indptr.astype(np.intp), S.indices.astype(np.intp), S.data
        sparse_columns.encode(*parts, index, value, image)
        sparse_columns.restrict(*parts, r, index, products)
    else:
        stored, columns = np.asarray(A, order=layout).T, np.empty_like(atoms)
        dense_columns.encode(stored, index, value, image)
        products = dense_columns.restrict(stored, r, index)
        dense_columns.columns(stored, index, np.full(index.shape, 2.0), columns)
        assert_close(columns, 2 * atoms)
    assert_close(image, np.einsum("bkm,bk->bm", atoms, value))
    assert_close(products, np.einsum("bkm,bm->bk", atoms.conj(), r))


@pytest.mark.parametrize("shape", [(700,), (20, 35), (7, 10, 10)])
@pytest.mark.parametrize("lower", [False, True])
def test_gram_gathers(rng, dtype, shape, lower):
    column, at = normal(rng, 700, dtype), np.indices(shape).reshape(len(shape), -1)
    whole = column[np.ravel_multi_index(at[:, :, None] - at[:, None], shape, mode="wrap")]
    down = np.stack([rng.permutation(700)[:600] for _ in "ab"])
    down[1, 256:] = -1
    across = down if lower else down[::-1, :300].copy()
    expected = whole[down[:, :, None], across[:, None]]
    expected *= (down >= 0)[:, :, None] & (across >= 0)[:, None]
    first, second = np.full((2, *expected.shape), np.nan, dtype)
    gram_gather.circulant(column, np.cumprod(shape[::-1])[::-1].copy(), down, across, first, lower)
    gram_gather.stored(whole, down, across, second, lower)
    part = np.tril if lower else np.asarray
    np.testing.assert_array_equal(part(first), part(expected))
    np.testing.assert_array_equal(part(second), part(expected))


@pytest.mark.parametrize("width", [1, 6, 23, 67])
def test_normal_products_and_the_direct_solve(rng, dtype, width):
    A, p = gaussian(rng, 200, width, dtype), normal(rng, (1, width), dtype)
    G, out, active = A.conj().T @ A, np.empty_like(p), np.ones(1, np.uint8)
    lower = np.where(np.tri(width, dtype=bool), G, np.nan)[None]
    normal_equations.gram_product(lower, p, out, active)
    assert_close(out[0], G @ p[0])
    normal_equations.column_product(A.T.copy()[None], p, out, active)
    assert_close(out[0], G @ p[0])
    assert_close(normal_equations.direct(lower, out, 20)[0], p)


@pytest.mark.parametrize("width", [8, 60])
def test_direct_gives_dependent_columns_zero(rng, dtype, width):
    A, y = gaussian(rng, 200, width, dtype), normal(rng, 200, dtype)
    A[:, -4], A[:, -3], A[:, -2] = A[:, 0], 0, (A[:, 1] + A[:, 2]) / 2
    x = normal_equations.direct((A.conj().T @ A)[None], (A.conj().T @ y)[None], 20)[0][0]
    assert not x[-4:-1].any()
    assert_close(A @ x, A @ np.linalg.lstsq(A, y, rcond=1e-5)[0])


@pytest.mark.parametrize("conjugate", [True, False])
@pytest.mark.parametrize("dependent", [True, False])
def test_descend_converges_where_a_unit_step_would_not(rng, dtype, conjugate, dependent):
    A, y = gaussian(rng, 40, 16, dtype), normal(rng, 40, dtype)
    if dependent:
        A[:, 1] = A[:, 2] = A[:, 0]
    G = A.conj().T @ A
    assert np.linalg.norm(G, 2) > 2
    gradient = (A.conj().T @ y)[None]
    x, p, energy = np.zeros_like(gradient), gradient.copy(), np.array([np.vdot(y, y).real], float)
    floor, active = np.array([30 * np.finfo(dtype).eps], float), np.ones(1, np.uint8)
    for _ in range(2000):
        if not normal_equations.descend(
            x, gradient, p, p @ G.T, energy, floor, 0, active, conjugate
        ):
            break
    assert_close(A @ x[0], A @ np.linalg.lstsq(A, y, rcond=1e-5)[0])
    assert_close(energy, np.linalg.norm(y - A @ x[0], keepdims=True) ** 2, dtype)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_fourier_steps(rng, dtype):
    spectrum, weight = normal(rng, (1, 24), dtype), normal(rng, 3, dtype)
    out = np.empty((1, 3), dtype)
    sampled_fft.sample(spectrum, np.array([4, ~2, 4]), weight, out)
    assert_close(out[0], weight * [spectrum[0, 4], spectrum[0, 2].conj(), spectrum[0, 4]])
    total = np.zeros_like(spectrum)
    sampled_fft.spread(out, np.array([4, -1, 4]), weight, total, True)
    assert_close(total[0], np.eye(24)[4] * (weight * out[0].conj())[::2].sum())

    coarse, fine = normal(rng, (3, 2), dtype), normal(rng, (3, 4), dtype)
    expected = spectrum.reshape(3, 8).copy()
    expected[:, :7] *= (coarse[:, :, None] * fine[:, None]).reshape(3, 8)[:, :7]
    sampled_fft.twiddle(spectrum, 8, 7, coarse, fine)
    assert_close(spectrum.reshape(3, 8), expected)

    value, root = normal(rng, (2, 1, 2), complex)
    sampled_fft.first_pass(np.array([[5, 5]]), value, root, spectrum, 8, 3)
    sums = (value * root ** np.arange(3)[:, None]).sum(axis=1)
    assert_close(spectrum.reshape(3, 8), np.outer(sums, np.eye(8)[5]))
