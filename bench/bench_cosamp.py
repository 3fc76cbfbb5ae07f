"""CoSaMP against the textbook algorithm and other libraries."""

import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness as h
import numpy as np
from harness import Array, Row
from sklearn.linear_model import orthogonal_mp

import csrec


def textbook(A: Any, y: Array, k: int, iterations: int) -> Array:
    """Algorithm 2.1 with three warm-started CG steps."""
    n = A.shape[1]
    x, residual, full = np.zeros(n, complex), y, np.zeros(n, complex)
    kept = np.zeros(0, int)
    for _ in range(iterations):
        proxy = A.rmatvec(residual)
        merged = np.union1d(np.argpartition(np.abs(proxy), n - 2 * k)[n - 2 * k :], kept)
        b, gradient = x[merged], proxy[merged]
        p, r = gradient, residual
        for step in range(3):
            full[merged] = p
            image = A.matvec(full)
            before = np.vdot(gradient, gradient).real
            alpha = before / np.vdot(image, image).real
            b, r = b + alpha * p, r - alpha * image
            if step < 2:
                gradient = A.rmatvec(r)[merged]
                p = gradient + np.vdot(gradient, gradient).real / before * p
        full[merged] = x[kept] = 0
        top = np.argpartition(np.abs(b), len(b) - k)[len(b) - k :]
        kept = merged[top]
        x[kept] = b[top]
        residual = y - A.matvec(x)
        if np.linalg.norm(residual) <= 5e-9 * np.linalg.norm(y):
            break
    return x


def _fourier(power: int, m: int, k: int) -> Iterator[Row]:
    n, name = 2**power, f"`cosamp`, Fourier (2^{power}, {m}, {k})"
    _, peer, x, y = h.fourier_problem(n, m, k)
    (ours, result), (theirs, plain) = h.race(
        lambda: csrec.cosamp(csrec.PartialFourier(n, peer.rows), y * m**0.5, k, workers=1).x,
        lambda: textbook(h.ScipyFourier((n,), peer.rows), y, k, 100),
    )
    h.exact(result, x)
    h.exact(plain, x)
    yield h.versus(name, ours, "CoSaMP in NumPy", theirs, floor=5, aim=12)


def _dense() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, x = h.gaussian(1024, 8192, rng), h.sparse_signal(8192, 100, rng)
    for order in "CF":
        yield from _dense_in_order(np.asarray(A, order=order), x, order)


def _dense_in_order(A: Array, x: Array, order: str) -> Iterator[Row]:
    y, name = A @ x, f"`cosamp`, dense 1024×8192 in {order} order, k = 100"
    (ours, result), (theirs, peer) = h.race(
        lambda: csrec.cosamp(A, y, 100, workers=1).x,
        lambda: orthogonal_mp(A, y, n_nonzero_coefs=100),
    )
    h.exact(result, x)
    h.exact(peer, x)
    yield h.versus(name, ours, "scikit-learn's OMP", theirs, floor=10, aim=20)


def _first_call(n: int, m: int, k: int) -> tuple[float, float, float]:
    """In a fresh process: (first call with set-up, later call, peak memory in signal lengths)."""
    _, peer, x, y = h.fourier_problem(n, m, k)
    before, start = h.reset_peak(), time.perf_counter()
    A = csrec.PartialFourier(n, peer.rows)
    result = csrec.cosamp(A, y * m**0.5, k, workers=1).x
    first, peak = time.perf_counter() - start, h.resident("VmHWM") - before
    h.exact(result, x)
    later = h.race(lambda: csrec.cosamp(A, y * m**0.5, k, workers=1).x, seconds=1)[0][0]
    return first, later, peak / x.nbytes


def _scaling() -> Iterator[Row]:
    sizes = [(16, 4096, 200), (20, 32768, 1000), (20, 262144, 20000), (24, 131072, 4000)]
    for power, m, k in sizes:
        first, later, peak = h.afresh(_first_call, 2**power, m, k)
        yield Row(
            f"`cosamp`, Fourier (2^{power}, {m}, {k}): peak memory",
            f"first call {h.show_time(first)}, then {h.show_time(later)}",
            peak,
            " signals",
            floor=16 if power == 20 else None,
            lower_is_better=True,
        )


def synthetic() -> Iterator[Row]:
    yield from _fourier(16, 4096, 200)
    yield from _fourier(20, 32768, 1000)
    yield from _dense()
    yield from _scaling()


def real(data: Path) -> Iterator[Row]:
    fid = h.load(data, "nmr_2d_cosy_cyclosporin")["fid"]
    rows = np.sort(np.random.default_rng(0).choice(fid.size, fid.size // 4, replace=False))
    truth, y = np.fft.fft2(fid, norm="ortho").ravel(), fid.ravel()[rows]
    A = functools.partial(csrec.PartialFourier, fid.shape, rows, inverse=True, norm="ortho")
    peer = h.ScipyFourier(fid.shape, rows, inverse=True)
    # The textbook algorithm never halts on noise: give it the fewest steps that reach its plateau.
    curve = [h.snr(textbook(peer, y * peer.gain, 4000, i), truth) for i in range(1, 21)]
    steps = 1 + next(i for i, value in enumerate(curve) if value >= max(curve) - 0.1)
    (ours, result), (theirs, _) = h.race(
        lambda: csrec.cosamp(A(), y, 4000, workers=1).x,
        lambda: textbook(peer, y * peer.gain, 4000, steps),
    )
    name = "`cosamp`, COSY from 25% of its points, k = 4000"
    snrs = h.snr(result, truth), curve[steps - 1]
    yield Row(name, "the SNR", snrs[0], " dB", floor=max(curve) - 0.5, for_users=False)
    yield h.versus(name, ours, "CoSaMP in NumPy", theirs, h.in_db(*snrs), floor=1)
