import functools
import os
import signal
import time

import dask.array
import numpy as np
import pytest
import pywt
import scipy.sparse
from distributed import Client, LocalCluster, as_completed, futures_of
from problems import error, planted

import csrec
from csrec import distributed

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


def two_workers(folder):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    return LocalCluster(n_workers=2, threads_per_worker=1, **where)


def test_a_cluster_that_loses_a_worker_gives_the_local_answer(rng, tmp_path):
    A, _, Y = planted(count=1200)
    local = np.hstack([csrec.omp(A, block, 4).x for block in np.split(Y, 24, axis=1)])
    keys, values = rng.integers(50, size=10_000) << 20, rng.integers(1, 9, 10_000)

    def slow_omp(A, y, k, workers):
        if y.size:
            time.sleep(0.1)
            (tmp_path / f"seen {os.getpid()} {id(A)} {workers}").touch()
        return csrec.omp(A, y, k, workers=workers)

    with two_workers(tmp_path / "dask") as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        X = distributed.solve(slow_omp, A, dask.array.from_array(Y, chunks=(15, 50)), 4).persist()
        finished = as_completed(futures_of(X))
        for _ in range(4):
            next(finished)
        os.kill(victim, signal.SIGKILL)
        np.testing.assert_array_equal(X.compute(), local)
        parts = (dask.array.from_array(each, chunks=1300) for each in (keys, values))
        heavy = distributed.sketch(csrec.HHSSketch(2**32, 50), *parts).compute().recover()
    np.testing.assert_allclose(heavy.values, np.bincount(keys >> 20, values), 1e-9)
    seen = [path.name.split()[1:] for path in tmp_path.glob("seen *")]
    assert len(seen) == len({pid for pid, _, _ in seen}) > 1  # one operator in each process
    assert {workers for _, _, workers in seen} == {"1"}


def test_solve_is_lazy_and_gives_sparse_blocks_on_request():
    A, X, Y = planted(count=30, dtype=np.complex64)
    lazy = dask.array.from_array(Y, chunks=(40, 7))
    result = distributed.solve(csrec.htp, A, lazy, k=4, sparse=True, x0=X)
    assert (result.shape, result.dtype, result.numblocks) == ((100, 30), np.complex64, (1, 5))
    assert scipy.sparse.issparse(result.blocks[0, 0].compute())
    np.testing.assert_allclose(result.compute().toarray(), X, atol=1e-5)
    assert distributed.solve(csrec.recover, A, lazy * np.nan).shape == (100, 30)
    with pytest.raises(ValueError, match="k must"):
        distributed.solve(csrec.omp, A, lazy, 41)
    with pytest.raises(ValueError, match="joint"):
        distributed.solve(csrec.omp, A, lazy, 4, joint=True)
    with pytest.raises(ValueError, match="joint"):
        distributed.solve(functools.partial(csrec.omp, joint=True), A, lazy, 4)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        distributed.solve(csrec.htp, A, lazy[:, lazy[0] != 0], 4, x0=X)
    with pytest.raises(ValueError, match=r"\(40, B\)"):
        distributed.solve(csrec.omp, A, lazy.T, 4)


def test_sketch_adds_to_what_it_is_given():
    initial = csrec.ChainingSketch(100, 3)
    initial.update(5, 10)
    keys = dask.array.arange(100, chunks=9) % 3
    result = distributed.sketch(initial, keys[keys > 0], 2).compute().recover()
    assert (result.support.tolist(), result.values.tolist()) == ([1, 2, 5], [66, 66, 10])
    assert initial.recover().support.tolist() == [5]


@pytest.mark.parametrize("width", [7, 30])
def test_a_row_or_column_of_sparse_blocks_is_a_vector(width):
    A, X, Y = planted(count=30)
    lazy = distributed.solve(csrec.omp, A, dask.array.from_array(Y, (40, width)), 4, sparse=True)
    row = X[:, 0].argmax()
    for result in lazy, lazy.persist():
        for take in (
            lambda Z: Z[:, 0],
            lambda Z: Z[row],
            lambda Z: Z[5:50, -1],
            lambda Z: Z[:, 3:20][row, ::2],
            lambda Z: Z.T[8],
            lambda Z: (2 * Z)[:, 9],
            lambda Z: Z[:, 0].sum(),
            lambda Z: Z[row, 0],
        ):
            np.testing.assert_allclose(take(result).compute(), take(X), atol=1e-9, strict=True)
    whole = lazy.compute()
    assert type(whole) is scipy.sparse.csc_matrix
    assert whole.indices.dtype == whole.indptr.dtype == np.int32


@pytest.mark.parametrize(
    ("solver", "given"), [(csrec.recover_image, ()), (csrec.total_variation, (0.01,))]
)
def test_a_stack_of_slices_on_a_cluster_equals_the_local_answer(tmp_path, solver, given):
    stack = np.stack([pywt.data.camera()[z::16, ::16] / 255 for z in range(4)], axis=-1)
    mask = csrec.ensembles.variable_density_mask((32, 32), 500, rng=0)
    F = csrec.PartialFourier((32, 32), mask, norm="ortho")
    A = csrec.mri.Sense(np.exp(1j * np.indices((32, 32)) / 9), F)
    Y = A @ stack.reshape(-1, 4)
    with two_workers(tmp_path) as cluster, Client(cluster):
        X = distributed.solve(solver, A, dask.array.from_array(Y, chunks=(-1, 2)), *given)
        found = X.reshape(32, 32, 4).compute()
    assert found.dtype == X.dtype
    assert error(found, stack) < 0.15
    assert error(found, solver(A, Y, *given).image) < 1e-3


@pytest.mark.parametrize(
    ("solver", "given"), [(csrec.recover_image, ()), (csrec.total_variation, (0.01,))]
)
def test_a_matrix_needs_the_shape_of_its_slices(solver, given):
    Y = dask.array.ones((36, 3), chunks=2)
    with pytest.raises(ValueError, match="shape"):
        distributed.solve(solver, np.eye(36), Y, *given, shape=(6, 5))
    assert (
        abs(distributed.solve(solver, np.eye(36), Y, *given, shape=(6, 6)).compute() - 1).max()
        < 0.01
    )
