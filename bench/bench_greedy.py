"""The greedy solvers: speed against other libraries, threads, hashing and recovery rates."""

import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import harness as h
import numpy as np
import pylops
import scipy.fft
import spams
from harness import Row
from sklearn.linear_model import orthogonal_mp
from threadpoolctl import threadpool_limits

import csrec
from csrec.operators._matrix.dense import MatrixEngine

SOLVERS = (
    "omp",
    "cosamp",
    "subspace_pursuit",
    "htp",
    "iht",
    "ompr",
    "two_stage",
    "stomp",
    "romp",
    "dthresh",
    "thresh_ii",
)


def _against_spams(m: int, n: int, k: int, count: int) -> Row:
    A, Y = h.noisy_batch(m, n, k, count)
    (ours, X), (theirs, Z) = h.race(
        lambda: csrec.omp(A, Y, k, workers=1).to_sparse(),
        lambda: spams.omp(Y, A, L=k, numThreads=1),
        seconds=1,
    )
    mine, peer = (np.median(np.linalg.norm(Y - A @ S, axis=0)) for S in (X, Z))
    assert 0.95 < mine / peer < 1.05
    name = f"`omp`, {count:,} signals, {m}×{n}, k = {k}"
    return h.versus(name, ours, "SPAMS", theirs, floor=1.5, aim=3)


def _one_solve(order: str) -> Row:
    rng = np.random.default_rng(0)
    A, x = np.asarray(h.gaussian(1024, 8192, rng), order=order), h.sparse_signal(8192, 100, rng)
    y = A @ x
    (ours, result), (theirs, _) = h.race(
        lambda: csrec.omp(A, y, 100, workers=1).x, lambda: orthogonal_mp(A, y, n_nonzero_coefs=100)
    )
    h.exact(result, x)
    name = f"`omp`, dense 1024×8192 in {order} order, k = 100"
    return h.versus(name, ours, "scikit-learn", theirs, floor=2, aim=4)


def _fourier() -> Row:
    _, peer, x, y = h.fourier_problem(2**16, 4096, 200)
    solve = pylops.optimization.sparsity.omp
    (ours, result), (theirs, _) = h.race(
        lambda: csrec.omp(csrec.PartialFourier(2**16, peer.rows), 64 * y, 200, workers=1).x,
        lambda: solve(pylops.aslinearoperator(peer), y, niter_outer=200, sigma=1e-10),
    )
    h.exact(result, x)
    return h.versus("`omp`, Fourier (2^16, 4096, 200)", ours, "PyLops", theirs, floor=15, aim=50)


def _transforms(workers: int) -> None:
    """Work that shares nothing, to show what the machine's second core is worth just now."""
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(lambda _: scipy.fft.fft(np.ones((4, 2**14), complex))[0, 0], range(400)))


def _two_workers(name: str, run: Callable[[int], Any], **targets: Any) -> Row:
    calls = (functools.partial(f, workers) for f in (run, _transforms) for workers in (2, 1))
    with threadpool_limits(2):
        two, one, both, alone = (seconds for seconds, _ in h.race(*calls, seconds=1))
    row = h.speed_up(f"{name}, 2 workers", two, "1 worker", one, **targets)
    row.detail += f"; bare FFTs gain {alone / both:.2f}×"
    return row


def _threads() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    F = csrec.PartialFourier(2**14, rng.choice(2**14, 1024, replace=False))
    signals = np.stack([h.sparse_signal(2**14, 50, rng, "complex") for _ in range(256)], axis=1)
    problems = {
        "4,000 signals, 256×1024, k = 32": (*h.noisy_batch(256, 1024, 32, 4000), 32),
        "256 signals, Fourier (2^14, 1024, 50)": (F, F @ signals, 50),
    }
    for solver in csrec.omp, csrec.cosamp:
        for label, problem in problems.items():
            name = f"`{solver.__name__}`, {label}"
            yield _two_workers(
                name, lambda w, f=solver, p=problem: f(*p, workers=w), floor=1.6, aim=1.95
            )
    A, _, _, y = h.fourier_problem(2**20, 262144, 20000)
    name = "`cosamp`, one signal, Fourier (2^20, 262144, 20000)"
    yield _two_workers(name, lambda w: csrec.cosamp(A, y, 20000, workers=w))


def _hashing() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A = csrec.Dense(h.gaussian(500, 100_000, rng))
    signals = [A @ h.sparse_signal(100_000, 50, rng, "signs") for _ in range(20)]
    start = time.perf_counter()
    index = csrec.LSHIndex(A, rng=0)
    built = time.perf_counter() - start

    def residual(**options: Any) -> float:
        fits = (csrec.ompr(A, y, 50, workers=1, **options).residual_norm for y in signals)
        return float(np.median(np.array(list(fits)) / np.linalg.norm(signals, axis=1)))

    def scanning() -> float:
        with mock.patch.object(MatrixEngine, "screen", return_value=None):
            return residual()

    (ours, hashed), (theirs, exact), (scans, _) = h.race(
        lambda: residual(index=index), residual, scanning, seconds=2
    )
    name = "OMPR-Hash, 500×100,000, k = 50, ±1"
    for other, slower in ("exact scans", scans), ("`ompr`, which screens in 8 bits,", theirs):
        yield h.speed_up(name, ours / 20, other, slower / 20, floor=5, aim=10)
    detail = f"median relative residual {hashed:.3f}; `ompr` {exact:.3f}"
    yield Row(name, detail, hashed / exact, floor=1.25, lower_is_better=True)
    yield Row(name, f"the index, built in {h.show_time(built)}", index.nbytes / 2**20, " MiB")


def _rates() -> Iterator[Row]:
    published = {"subspace_pursuit": 0.98, "cosamp": 0.89, "htp": 0.85, "iht": 0.82}
    for name in SOLVERS:
        solve = getattr(csrec, name)
        easy = (800, 2000, 5) if name == "thresh_ii" else (200, 1000, 15)
        others = (
            f"{h.success(solve, *easy):.2f} at {easy[0]}×{easy[1]}, k = {easy[2]}; "
            f"{h.success(solve, 250, 1000, 45, 'signs'):.2f} at 250×1000, k = 45, ±1"
        )
        rate = h.success(solve, 200, 1000, 50)
        yield Row(f"`{name}`, success at 200×1000, k = 50", others, rate, "", published.get(name))


def synthetic() -> Iterator[Row]:
    yield _against_spams(64, 256, 8, 20_000)
    yield _against_spams(256, 1024, 32, 2000)
    yield from map(_one_solve, "CF")
    yield _fourier()
    yield from _threads()
    yield from _hashing()
    yield from _rates()
