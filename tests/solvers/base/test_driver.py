import gc
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from problems import gaussian, normal, planted, spikes
from scipy.sparse.linalg import LinearOperator

import csrec
from csrec._runtime import threads
from csrec._runtime.threads import limit_blas


def blas_threads():
    return [i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"]


def test_thread_limits_hold_during_a_call_and_come_back():
    A, _, Y = planted(count=3)
    before, during = threadpoolctl.threadpool_info(), []
    csrec.cosamp(A, Y, 4, workers=2, callback=lambda _: during.extend(blas_threads()))
    assert set(during) == {1}
    with pytest.raises(ZeroDivisionError):
        csrec.cosamp(A, Y, 4, workers=1, callback=lambda _: 1 / 0)
    assert threadpoolctl.threadpool_info() == before


def test_overlapping_limits_are_restored_by_the_last_to_leave():
    before, first, second = blas_threads(), limit_blas(1), limit_blas(1)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert set(blas_threads()) == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == before


def test_limits_pass_from_one_living_thread_to_another():
    before, first, second = blas_threads(), limit_blas(1), limit_blas(1)
    with ThreadPoolExecutor(1) as other:
        with limit_blas(1):
            pass
        other.submit(first.__enter__).result()
        assert set(blas_threads()) == {1}
        second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_a_library_with_a_limit_for_each_thread_is_limited_in_every_worker(monkeypatch):
    class PerThread(threading.local):
        count = 8

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = PerThread()
    monkeypatch.setattr(threads, "_blas_libraries", lambda per_thread: [library] * per_thread)
    with limit_blas(3):
        assert threads.run_all(lambda _: library.count, range(4), 2) == [1] * 4
        assert library.count == 3
    assert library.count == 8


def test_threads_share_an_operator_while_others_come_and_go(rng):
    A = csrec.PartialFourier(4096, rng.choice(4096, 300, replace=False))
    Y, done = (A @ spikes(rng, 4096, 10, count=24)).T, threading.Event()

    def churn():
        for n in range(100, 400):
            if not done.is_set():
                csrec.PartialFourier(n, [1, 2]) @ np.ones(n)

    with ThreadPoolExecutor(5) as pool:
        other = pool.submit(churn)
        shared = list(pool.map(lambda y: csrec.cosamp(A, y, 10, workers=1).x, Y))
        done.set()
        other.result()
    np.testing.assert_array_equal(shared, [csrec.cosamp(A, y, 10, workers=1).x for y in Y])


def test_a_foreign_operator_is_called_from_one_thread_at_a_time():
    A, X, Y = planted(100, 3000, 3, count=60)
    busy = threading.Lock()

    def alone(M):
        def product(v):
            assert busy.acquire(blocking=False)
            time.sleep(1e-5)
            out = M @ v
            v[:] = np.nan
            busy.release()
            return out

        return product

    foreign = LinearOperator(A.shape, alone(A), alone(A.T), dtype=float)
    np.testing.assert_allclose(csrec.cosamp(foreign, Y, 3, workers=2).x, X, atol=1e-8)


def test_a_broken_operator_is_reported():
    A, _, y = planted()
    with pytest.raises(TypeError, match="rmatvec"):
        csrec.cosamp(LinearOperator(A.shape, A.dot, dtype=float), y, 4)
    with pytest.raises(ValueError, match=r"A.rmatvec.*nan"):
        csrec.cosamp(LinearOperator(A.shape, A.dot, lambda r: A.T @ r * np.nan, dtype=float), y, 4)
    corrupt = scipy.sparse.csc_array(A)
    corrupt.indices[5] = 10**6
    with pytest.raises(ValueError, match="ind"):
        csrec.cosamp(corrupt, y, 4)
    for bad in "matrix", None, np.ones(40), np.ones((40, 0)), [[1, 2], [3]]:
        with pytest.raises((ValueError, TypeError), match="A must"):
            csrec.cosamp(bad, y, 4)


def test_an_answer_outside_the_dtype_is_an_error():
    A, _, y = planted()
    for scale in 1e-200, 1e200:
        with pytest.raises(ValueError, match="outside the range of float64"):
            csrec.cosamp(A * scale, y / scale, 4)


ENDLESS = {
    "cosamp": lambda A, Y, **options: csrec.cosamp(A, Y, 100, **options),
    "omp": lambda A, Y, **options: csrec.omp(A, Y, 300, **options),
    "lasso": lambda A, Y, **options: csrec.lasso(A, Y, 1e-3, **options),
    "basis_pursuit": csrec.basis_pursuit,
    "vamp": csrec.vamp,
    "recover": lambda A, Y, **options: csrec.recover(A, Y[:, :40], **options),
}


@pytest.fixture
def no_collections():
    """Hypothesis times each collection in a callback, where Python would discard a Ctrl-C."""
    gc.disable()
    yield
    gc.enable()


def interrupt(call, workers):
    before, running, pressed = blas_threads(), threading.active_count(), []

    def press():
        pressed.append(time.process_time())
        signal.raise_signal(signal.SIGINT)

    timer = threading.Timer(0.5, press)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        call()
    # Processor time, which is what the wait would be if the machine had nothing else to do.
    assert time.process_time() - pressed[0] < workers
    timer.join()
    assert (blas_threads(), threading.active_count()) == (before, running)


@pytest.mark.usefixtures("no_collections")
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_returns_within_a_second_and_leaves_everything_usable(rng, name, workers):
    A = csrec.PartialFourier(2**16, rng.choice(2**16, 1000, replace=False))
    endless = np.broadcast_to(normal(rng, (1000, 1)), (1000, 20_000))
    interrupt(lambda: ENDLESS[name](A, endless, workers=workers), workers)
    assert csrec.cosamp(A, A @ spikes(rng, 2**16, 5), 5).status == "fit"


@pytest.mark.usefixtures("no_collections")
@pytest.mark.parametrize("groups", [None, 5])
def test_ctrl_c_stops_the_fit_of_a_working_set(rng, groups):
    A, y = gaussian(rng, 2000, 4000), normal(rng, 2000)
    interrupt(lambda: csrec.lasso(A, y, 1e-6, groups=groups, workers=1), 1)


def test_a_million_tiny_problems_run_in_blocks(rng):
    A, picks = gaussian(rng, 8, 64), rng.integers(64, size=1_000_000)
    Y = A[:, picks]
    tracemalloc.start()
    result = csrec.cosamp(A, Y, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64 * 8 * len(picks) / 2
    np.testing.assert_array_equal(result.to_sparse().indices, picks)


def test_progress(capsys):
    A, _, Y = planted(count=7)
    csrec.cosamp(A, Y, 4, progress=True)
    assert "7/7" in capsys.readouterr().err
    csrec.cosamp(A, Y, 4)
    assert capsys.readouterr().err == ""


def test_a_child_can_use_threads_after_its_parent_has(tmp_path):
    script = """
import os, signal, numpy as np, csrec
A = csrec.PartialFourier((512, 512), np.arange(0, 512 * 512, 997))
solve = lambda: csrec.cosamp(A, np.ones(A.shape[0]), 1, workers=2).status
assert solve() == "fit"
if os.fork() == 0:
    signal.alarm(30)
    os._exit(solve() != "fit")
assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=120)
