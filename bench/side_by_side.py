"""Time this csrec beside another installed one, on the calls of the benchmarks.

    python bench/side_by_side.py path/to/other/python

Each version runs in its own process, on one core. They take turns, and each keeps its best time.
"""

import argparse
import functools
import re
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import harness as h
import instruments
import numpy as np
from threadpoolctl import threadpool_limits

import csrec

_TURNS = 7
_SECONDS_A_TURN = 0.15


def _small() -> Iterator[tuple[str, Callable[[], Any]]]:
    rng = np.random.default_rng(0)
    A = h.gaussian(40, 100, rng)
    y, prepared = A @ h.sparse_signal(100, 4, rng), csrec.Dense(A)
    noisy = y + 0.01 * rng.standard_normal(40)
    yield "omp, 40×100", lambda: csrec.omp(A, y, 4).x
    yield "omp, 40×100, Dense", lambda: csrec.omp(prepared, y, 4).x
    yield "cosamp, 40×100", lambda: csrec.cosamp(A, y, 4).x
    yield "lasso, 40×100", lambda: csrec.lasso(A, y, 0.04).x
    yield "recover, 40×100", lambda: csrec.recover(A, y).x
    yield "recover, 40×100, noisy", lambda: csrec.recover(A, noisy).x


def _call(solver: Any, *args: Any, **options: Any) -> Callable[[], Any]:
    return lambda: solver(*args, workers=1, **options).x


def _dense(order: str, dtype: type) -> Iterator[tuple[str, Callable[[], Any]]]:
    rng, name = np.random.default_rng(0), f"1024×8192, {order}, {dtype.__name__}"
    A = np.asarray(h.gaussian(1024, 8192, rng), dtype, order)
    y = A @ h.sparse_signal(8192, 100, rng).astype(dtype)
    noisy = y + 0.01 * rng.standard_normal(1024).astype(dtype)
    yield f"cosamp, {name}", _call(csrec.cosamp, A, y, 100)
    yield f"omp, {name}", _call(csrec.omp, A, y, 100)
    yield f"basis_pursuit, {name}", _call(csrec.basis_pursuit, A, y)
    yield f"lasso, {name}", _call(csrec.lasso, A, noisy, 0.01 * float(np.abs(y @ A).max()))


def _fourier() -> Iterator[tuple[str, Callable[[], Any]]]:
    F, _, _, y = h.fourier_problem(2**16, 4096, 200)
    for solver, *k in (
        (csrec.cosamp, 200),
        (csrec.omp, 200),
        (csrec.basis_pursuit,),
        (csrec.recover,),
    ):
        yield f"{solver.__name__}, Fourier 2^16", _call(solver, F, y, *k)
    F, _, _, y = h.fourier_problem(2**20, 32768, 1000)
    yield "cosamp, Fourier 2^20", _call(csrec.cosamp, F, y, 1000)
    rng = np.random.default_rng(0)
    F = csrec.PartialFourier(2**14, rng.choice(2**14, 1024, replace=False))
    Y = F @ np.stack([h.sparse_signal(2**14, 50, rng, "complex") for _ in range(64)], axis=1)
    for solver in csrec.omp, csrec.cosamp:
        yield f"{solver.__name__}, 64 signals, Fourier 2^14", _call(solver, F, Y, 50)


def _batches() -> Iterator[tuple[str, Callable[[], Any]]]:
    for solver, m, n, k, count in (
        (csrec.omp, 64, 256, 8, 20_000),
        (csrec.omp, 256, 1024, 32, 2000),
        (csrec.cosamp, 256, 1024, 32, 500),
    ):
        name = f"{solver.__name__}, {count} signals, {m}×{n}"
        yield name, _call(solver, *h.noisy_batch(m, n, k, count), k)
    A, Y = h.noisy_batch(200, 1000, 30, 20)
    for name in "subspace_pursuit", "htp", "iht", "ompr", "two_stage", "stomp", "romp", "dthresh":
        yield f"{name}, 20 signals, 200×1000", _call(getattr(csrec, name), A, Y, 30)
    yield "vamp, 20 signals, 200×1000", _call(csrec.vamp, A, Y)
    rng = np.random.default_rng(0)
    X = np.stack([h.sparse_signal(1000, 70, rng) for _ in range(10)], axis=1)
    yield "recover, 10 signals near the limit", _call(csrec.recover, A, A @ X)


def _others() -> Iterator[tuple[str, Callable[[], Any]]]:
    rng, scene = np.random.default_rng(0), instruments.camera()
    yield "lasso, camera, 13 steps", _call(csrec.lasso, scene.A, scene.y, 0.002, max_iter=13)
    yield "Wavelet and back", lambda: scene.basis @ (scene.basis.H @ scene.truth.ravel())
    image = scene.truth[::4, ::4]
    mask = csrec.ensembles.variable_density_mask(image.shape, image.size // 4, rng=0)
    F = csrec.PartialFourier(image.shape, mask)
    A, y = F @ csrec.Wavelet(image.shape), F @ image.ravel()
    yield "recover, camera at 128²", _call(csrec.recover, A, y)
    wide = csrec.Dense(h.gaussian(500, 30_000, rng))
    y, index = wide @ h.sparse_signal(30_000, 50, rng, "signs"), csrec.LSHIndex(wide, rng=0)
    yield "OMPR-Hash", _call(csrec.ompr, wide, y, 50, index=index)
    keys = rng.integers(2**32, size=100_000)
    for kind in csrec.HHSSketch, csrec.ChainingSketch:
        sketch = kind(2**32, 100)
        sketch.update(keys[:100], rng.standard_normal(100))
        yield f"{kind.__name__}.recover", sketch.recover
        yield f"{kind.__name__}.update", functools.partial(sketch.update, keys, workers=1)


def _regressions() -> Iterator[tuple[str, Callable[[], Any]]]:
    rng = np.random.default_rng(0)
    A = h.sparse_matrix(20_000, 100_000, 2_000_000, rng)
    y = h.measured(A, 1000, rng)
    for share in 0.1, 0.01:
        yield (
            f"lasso, sparse, lam {share:.0%}",
            _call(csrec.lasso, A, y, share * abs(A.T @ y).max()),
        )
    A = rng.standard_normal((20_000, 300))
    y = h.measured(A, 30, rng)
    for order, share in ("C", 0.1), ("F", 0.1), ("F", 0.001):
        given = np.asarray(A, order=order), y, share * abs(A.T @ y).max()
        yield f"lasso, 20,000×300, {order}, lam {share:.1%}", _call(csrec.lasso, *given)
    for m, n in (100, 1000), (500, 5000), (5000, 300):
        A = np.asfortranarray(h.gaussian(m, n, rng))
        y = h.measured(A, min(m, n) // 10, rng)
        lams = np.abs(A.T @ y).max() * np.geomspace(1, 0.01, 100)
        yield f"lasso_path, {m}×{n}", _call(csrec.lasso_path, A, y, lams)
    A = h.gaussian(200, 800, rng)
    yield "recover, 200×800, noisy", _call(csrec.recover, A, h.measured(A, 20, rng))


def _convex() -> Iterator[tuple[str, Callable[[], Any]]]:
    for noise in 0, 0.03:
        A, y, sigma = h.compressible_problem(noise)
        for rtol in 1e-2, 1e-6:
            name = f"basis_pursuit, compressible, sigma {noise:.0%}, {rtol:g}"
            yield name, _call(csrec.basis_pursuit, A, y, sigma, rtol=rtol)
    rng = np.random.default_rng(0)
    A = h.gaussian(128, 512, rng)
    yield "dantzig, 128×512", _call(csrec.dantzig, A, h.measured(A, 12, rng), 0.1)
    A, Y = h.noisy_batch(64, 256, 8, 5000)
    yield "lasso, 5000 signals, 64×256", _call(csrec.lasso, A, Y, 0.03)
    yield "basis_pursuit, 5000 signals, 64×256", _call(csrec.basis_pursuit, A, Y, 0.1)
    yield "learn_dictionary", lambda: csrec.learn_dictionary(Y, 128, lam=0.3, rng=0, workers=1)
    image = instruments.camera().truth
    noisy = (image + 0.1 * rng.standard_normal(image.shape)).ravel()
    everything = csrec.Diagonal(np.ones(image.shape))
    yield "total_variation, denoising", _call(csrec.total_variation, everything, noisy, 0.1)
    mask = csrec.ensembles.variable_density_mask((256, 256), 256**2 // 4, rng=0)
    F = csrec.PartialFourier(mask.shape, mask)
    yield "recover_image, 256²", _call(csrec.recover_image, F, F @ image[::2, ::2].ravel())


def _calls() -> Iterator[tuple[str, Callable[[], Any]]]:
    yield from _small()
    for order, dtype in ("C", np.float64), ("F", np.float64), ("F", np.float32):
        yield from _dense(order, dtype)
    for group in _fourier, _batches, _regressions, _convex, _others:
        yield from group()


def _serve(wanted: str) -> None:
    """Name each call, and time it once more for each line that comes in."""
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name, call in _calls():
            if not re.search(wanted, name):
                continue
            print(name, flush=True)
            for _ in range(_TURNS):
                sys.stdin.readline()
                times: list[float] = []
                while sum(times) < _SECONDS_A_TURN:
                    start = time.perf_counter()
                    call()
                    times.append(time.perf_counter() - start)
                print(min(times), flush=True)
            sys.stdin.readline()  # so that the next set-up disturbs nobody


def _ask(server: subprocess.Popen[str], nudge: bool = True) -> str:
    assert server.stdin is not None
    assert server.stdout is not None
    if nudge:
        print(file=server.stdin, flush=True)
    return str(server.stdout.readline()).strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter with the other csrec installed")
    parser.add_argument("--only", default="", help="a regular expression for the calls' names")
    given = parser.parse_args()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = [
        subprocess.Popen([each, __file__, "--serve", given.only], **pipes)
        for each in (sys.executable, given.python)
    ]
    ratios: list[float] = []
    while name := [_ask(server, bool(ratios)) for server in servers][0]:  # noqa: RUF015
        ours, theirs = np.min([[float(_ask(s)) for s in servers] for _ in range(_TURNS)], axis=0)
        ratios.append(ours / theirs)
        print(
            f"{name:48} {h.show_time(ours):>9} {h.show_time(theirs):>9} {ratios[-1]:6.2f}",
            flush=True,
        )
    typical, worst = statistics.median(ratios), max(ratios)
    print(f"this csrec takes {typical:.2f} of the time, and at most {worst:.2f}")


if __name__ == "__main__":
    _serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main()
