"""What is copied of a stored matrix, and that doing without a copy changes no answer."""

import tracemalloc

import numpy as np
import pytest
from problems import assert_close, error, gaussian, normal, spikes

import csrec
from csrec._runtime import memory
from csrec._runtime.memory import TooLargeError, Workspace
from csrec._runtime.sparse import Sparse
from csrec.operators._matrix.dense import MatrixEngine


def traced(call):
    """What it returns, and the most bytes that it held."""
    memory._spares._buffers.clear()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(params="CF")
def order(request):
    return request.param


@pytest.fixture
def mapped(rng, order, tmp_path, monkeypatch):
    """A read-only memory map that is larger than the machine's memory, with some zero columns."""
    A = gaussian(rng, 500, 4000)
    A[:, 1::2] = 0
    np.save(tmp_path / "A.npy", np.asarray(A, order=order))
    monkeypatch.setattr(memory, "total_memory", lambda: A.nbytes / 2.5)
    return np.load(tmp_path / "A.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "solve",
    [
        lambda A, y: csrec.omp(A, y, 3),
        lambda A, y: csrec.cosamp(csrec.Dense(A), y, 3),
        lambda A, y: csrec.htp(2 * csrec.Dense(A), 2 * y, 3),
        lambda A, y: csrec.basis_pursuit(A, y),
    ],
)
def test_a_memory_map_larger_than_memory_is_solved(mapped, solve):
    x = np.zeros(4000)
    x[[10, 500, 3998]] = 1, -2, 3
    y = mapped @ x
    result, peak = traced(lambda: solve(mapped, y))
    assert error(result.x, x) < 1e-6
    assert peak < memory.total_memory()


def test_only_what_fits_is_copied(mapped):
    assert MatrixEngine(mapped).screen(1) is None
    for copied in mapped[::-1], mapped.view(np.int64), 1e-200 * mapped:
        with pytest.raises(TooLargeError, match="copy of A"):
            csrec.omp(copied, np.ones(500), 3)


@pytest.mark.parametrize("at", [(0, 1), (299, 999)])
def test_a_column_whose_squares_underflow_is_told_from_zero_ones(rng, order, at):
    A = np.zeros((300, 1000), order=order)
    A[:, 0], A[at] = normal(rng, 300), 1e-200
    result = csrec.omp(A, A[:, at[1]], 1)
    assert (result.support.item(), result.values.item()) == (at[1], pytest.approx(1))


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("kind", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(301, 703), (2, 70_001), (70_001, 2), (1030, 1025)])
def test_double_precision_products_of_a_single_precision_matrix(rng, order, shape, kind, count):
    (m, n), A = shape, np.asarray(normal(rng, shape, kind), order=order)
    M, engine, work = A.astype(complex), MatrixEngine(A), Workspace()
    x, r = normal(rng, (count, n), complex), normal(rng, (count, m), complex)
    assert_close(engine.forward(x, np.empty_like(r), work), x @ M.T)
    assert_close(engine.backward(r, np.empty_like(x), work), r @ M.conj())
    index = np.stack([rng.permutation(n)[:150] for _ in range(count)])
    index[0, -1] = -1
    atoms = M.T[index] * (index >= 0)[..., None]
    value, scale = normal(rng, index.shape, complex), rng.random(index.shape)
    encoded = engine.encode(Sparse(index, value), np.empty_like(r), work)
    assert_close(encoded, np.einsum("bjm,bj->bm", atoms, value))
    assert_close(engine.restrict(r, index, work), np.einsum("bjm,bm->bj", atoms.conj(), r))
    engine.columns(index, scale, columns := np.empty_like(atoms), work)
    assert_close(columns, atoms * scale[..., None])


@pytest.mark.parametrize("kind", [np.float32, np.complex64, np.float64])
def test_a_gram_matrix_is_summed_over_pieces(rng, order, kind):
    A = np.asarray(normal(rng, (16_000, 300), kind), order=order)
    engine, dtype = MatrixEngine(A), np.result_type(kind, float)
    _, peak = traced(lambda: engine.prepare(dtype, 1e9))
    assert peak < 0.6 * A.nbytes
    unit = A / engine.column_norms()
    assert_close(engine.gram(dtype).table, unit.conj().T @ unit)


@pytest.mark.parametrize("count", [None, 10])
@pytest.mark.parametrize(
    "solve",
    [
        lambda A, y: csrec.omp(A, y, 8),
        lambda A, y: csrec.cosamp(A, y, 8),
        lambda A, y: csrec.htp(A, y, 8),
        lambda A, y: csrec.basis_pursuit(A, y),
    ],
)
def test_a_double_precision_y_takes_at_most_one_more_matrix(rng, order, solve, count):
    A = np.asarray(gaussian(rng, 1000, 6000, np.float32), order=order)
    x = spikes(rng, 6000, 8, count=count)
    y = A.astype(float) @ x
    result, peak = traced(lambda: solve(A, y))
    assert error(result.x, x) < 1e-11
    assert peak < A.nbytes
