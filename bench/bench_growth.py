"""Time and memory at ten times the size of each benchmark, and memory over many calls."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import harness as h
import numpy as np
import pictures
import pywt
import scanner
from harness import Row
from spectra import Peaks
from threadpoolctl import threadpool_limits

import csrec

Call: TypeAlias = Callable[[], Any]
# What leaving the caches may cost, on top of that growth.
_SLACK = 1.5


def _fourier(solver: Any, sizes: tuple[int, int, int], all_grow: bool, factor: int) -> Call:
    n, m, k = sizes
    m, k = (factor * m, factor * k) if all_grow else (m, k)
    A, _, _, y = h.fourier_problem(factor * n, m, k)
    told = [k] if solver in (csrec.cosamp, csrec.omp) else []
    return lambda: solver(A, y, *told, workers=1)


def _dense(solver: Any, factor: int) -> Call:
    # Rows grow a little too, which keeps the problem as hard.
    rng, n = np.random.default_rng(0), 8192 * (1 + 5 * (factor > 1))
    A = h.gaussian(1024 * 8192 * factor // n, n, rng).copy("F")
    y = A @ h.sparse_signal(n, 100, rng)
    told = {csrec.lasso: [0.01 * np.abs(y @ A).max()], csrec.basis_pursuit: []}.get(solver, [100])
    return lambda: solver(A, y, *told, workers=1)


def _batch(solver: Any, m: int, n: int, k: int, count: int, factor: int) -> Call:
    A, Y = h.noisy_batch(m, n, k, count)
    told = 0.05 if solver is csrec.lasso else k
    return functools.partial(solver, A, np.tile(Y.T, (factor, 1)).T, told, workers=1)


def _hashed(factor: int) -> Call:
    rng = np.random.default_rng(0)
    A = csrec.Dense(rng.standard_normal((100_000 * factor, 500)).T)
    y, index = A @ h.sparse_signal(A.shape[1], 50, rng, "signs"), csrec.LSHIndex(A, rng=0)
    return lambda: csrec.ompr(A, y, 50, index=index, max_iter=10, workers=1)


def _image(factor: int) -> Call:
    image = np.tile(pywt.data.camera() / 255, (2, 5) if factor > 1 else 1)
    mask = csrec.ensembles.variable_density_mask(image.shape, image.size // 4, rng=0)
    F = csrec.PartialFourier(image.shape, mask, norm="ortho")
    A, y = F @ csrec.Wavelet(image.shape, "db4", 4), F @ image.ravel()
    return lambda: csrec.lasso(A, y, 0.002, max_iter=13, workers=1)


def _wavelet(factor: int) -> Call:
    x = np.random.default_rng(0).random(factor * 2**18)
    W = csrec.Wavelet(x.shape, "db4", 3)
    return lambda: W @ (W.H @ x)


def _sparse(path: bool, factor: int) -> Call:
    rng = np.random.default_rng(0)
    A = h.sparse_matrix(5000 * factor, 20_000 * factor, 400_000 * factor, rng)
    y = h.measured(A, 200 * factor, rng)
    lams = np.abs(A.T @ y).max() * np.geomspace(1, 0.03, 20)
    return functools.partial(
        csrec.lasso_path if path else csrec.lasso, A, y, lams if path else lams[-1], workers=1
    )


def _learning(factor: int) -> Call:
    Y = pictures.patches("camera", 20_000 * factor)
    return lambda: csrec.learn_dictionary(Y, 128, lam=0.15, rng=0, max_iter=5, workers=1)


def _coils(name: str, factor: int) -> Call:
    image = np.tile(pictures.load("camera", 256), (2, 5) if factor > 1 else 1)
    shape, rows = image.shape, np.linspace(-1, 1, len(image))[:, None]
    mask = csrec.ensembles.line_mask(shape, len(image) // 4, center=24, centered=True, rng=0)
    views = np.stack([image * np.exp((1 + 1j) * side * rows) for side in (-1.5, -0.5, 0.5, 1.5)])
    kspace = (scanner.centred(np.fft.fft2, views) * mask).astype(np.complex64)
    F = csrec.PartialFourier(shape, mask, centered=True, norm="ortho")
    # A call in the set-up would leave memory behind for the one that is measured.
    if name in ("coil_maps", "mri.reconstruct"):
        return lambda: _ON_COILS[name](kspace)
    given = csrec.mri.Sense(csrec.mri.coil_maps(kspace), F), kspace[:, mask].ravel()
    return lambda: _ON_COILS[name](given, shape)


_FEW_STEPS = {"max_iter": 10, "workers": 1}
_ON_COILS: dict[str, Callable[..., Any]] = {
    "coil_maps": lambda kspace: csrec.mri.coil_maps(kspace, workers=1),
    "mri.reconstruct": lambda kspace: csrec.mri.reconstruct(kspace, workers=1),
    "total_variation": lambda given, _: csrec.total_variation(*given, 1e-3, **_FEW_STEPS),
    "analysis_lasso": lambda given, shape: csrec.analysis_lasso(
        *given, 1e-3, csrec.UndecimatedWavelet(shape).H, **_FEW_STEPS
    ),
}


def _denoising(factor: int) -> Call:
    image = np.tile(pictures.load("camera", 512), (2, 5) if factor > 1 else 1)
    noisy = image.ravel() + 0.1 * np.random.default_rng(0).standard_normal(image.size)
    A = csrec.Diagonal(np.ones(image.shape))
    return lambda: csrec.total_variation(A, noisy, 0.1, workers=1)


def _compressible(factor: int) -> Call:
    rng, (m, n) = np.random.default_rng(0), (256, 1024) if factor == 1 else (810, 3238)
    A = h.gaussian(m, n, rng)
    y = A @ (rng.standard_normal(n) / np.arange(1, n + 1))
    # With a start, a small matrix takes the same method as a large one.
    return lambda: csrec.basis_pursuit(A, y, x0=np.zeros(n), workers=1)


def _off_grid(factor: int) -> Call:
    rng, shape = np.random.default_rng(0), (512, 1280) if factor > 1 else (256, 256)
    x = rng.standard_normal(math.prod(shape))
    F = csrec.NonuniformFourier(shape, rng.uniform(-0.5, 0.5, (len(x) // 2, 2)) * shape)
    return lambda: F.H @ (F @ x)


def _spectrum(shape: tuple[int, ...], factor: int) -> Call:
    rng, shape = np.random.default_rng(0), (*shape[:-1], shape[-1] * factor)
    fid = Peaks.random(30, len(shape), rng).signal(shape) + 0.01 * rng.standard_normal(shape)
    mask = rng.random((len(fid), 1)[: len(shape)]) < 0.25
    return lambda: csrec.recover_spectrum(fid, mask, workers=1)


def _tones(factor: int) -> Call:
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 2000 * factor, 2000 * factor)
    y = np.cos(np.outer(t, rng.uniform(0, 3, 8))).sum(axis=1) + 0.1 * rng.standard_normal(len(t))
    return lambda: csrec.find_tones(t, y, workers=1)


def _updates(kind: Any, factor: int) -> Call:
    keys = np.random.default_rng(0).integers(2**32, size=200_000 * factor)
    return lambda: kind(2**32, 100).update(keys, workers=1)


def _decoding(kind: Any, factor: int) -> Call:
    rng, sketch = np.random.default_rng(0), kind(2**32, 100 * factor)
    sketch.update(rng.integers(2**32, size=sketch.k), rng.standard_normal(sketch.k))
    return lambda: sketch.recover()


def _cases() -> Iterator[tuple[str, float, Callable[[int], Call]]]:
    """(what grows, the growth in time that n log n would give, the call at a factor)"""
    case = functools.partial
    solvers = csrec.cosamp, csrec.omp, csrec.basis_pursuit, csrec.recover
    for solver, power, m, k in [
        *((s, 16, 4096, 200) for s in solvers),
        (csrec.cosamp, 20, 32768, 1000),
    ]:
        name, sizes = f"`{solver.__name__}`, Fourier (2^{power}, {m}, {k})", (2**power, m, k)
        fft = 10 + 10 * math.log2(10) / power
        yield f"{name}, n × 10", fft, case(_fourier, solver, sizes, False)
        # OMP takes ten times the steps, and the others as many as before.
        steps = 10 if solver is csrec.omp else 1
        yield f"{name}, all × 10", fft * steps, case(_fourier, solver, sizes, True)
    for solver in csrec.cosamp, csrec.omp, csrec.lasso, csrec.basis_pursuit:
        yield f"`{solver.__name__}`, 1024×8192 to 1706×49152", 10, case(_dense, solver)
    for solver, *sizes in (
        (csrec.omp, 64, 256, 8, 20_000),
        (csrec.omp, 256, 1024, 32, 2000),
        (csrec.cosamp, 256, 1024, 32, 1000),
    ):
        name = f"`{solver.__name__}`, {sizes[0]}×{sizes[1]}, {sizes[3]:,} signals × 10"
        yield name, 10, case(_batch, solver, *sizes)
    yield "OMPR-Hash, 10 steps, 500×100,000, n × 10", 10, _hashed
    yield "`lasso`, 13 steps, 512×512 image to 1024×2560", 11.8, _image
    yield "`Wavelet` and back, 2^18 × 10", 10, _wavelet
    yield "`lasso`, 64×256, 5,000 signals × 10", 10, case(_batch, csrec.lasso, 64, 256, 8, 5000)
    yield "`lasso`, sparse 5,000×20,000 with 400,000 entries, all × 10", 10, case(_sparse, False)
    yield "`lasso_path`, the same", 10, case(_sparse, True)
    yield "`learn_dictionary`, 20,000 signals × 10, 5 rounds", 1, _learning
    for name in _ON_COILS:
        yield f"`{name}`, 4 coils at 256², pixels × 10", 12, case(_coils, name)
    yield "TV denoising, 512², pixels × 10", 10, _denoising
    yield "`basis_pursuit`, compressible, 256×1024 to 810×3238", 10**1.5, _compressible
    yield "`NonuniformFourier` and back, 256², pixels and points × 10", 12, _off_grid
    yield "`recover_spectrum`, 128×512, columns × 10", 10, case(_spectrum, (128, 512))
    yield "`recover_spectrum`, 10,000 samples × 10", 12.5, case(_spectrum, (10_000,))
    yield "`find_tones`, 2,000 samples × 10", 13, _tones
    for kind in csrec.HHSSketch, csrec.ChainingSketch:
        yield f"`{kind.__name__}.update`, 200,000 keys × 10", 10, case(_updates, kind)
    yield "`HHSSketch.recover`, k = 100 × 10", 10, case(_decoding, csrec.HHSSketch)
    yield "`ChainingSketch.recover`, k = 100 × 10", 10, case(_decoding, csrec.ChainingSketch)


def _measure(make: Callable[[int], Call], factor: int) -> tuple[float, float]:
    """In a fresh process: (the best time, the MiB that a call adds to its inputs at its peak)."""
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        call = make(factor)
        before, start = h.reset_peak(), time.perf_counter()
        call()
        first, peak = time.perf_counter() - start, h.resident("VmHWM") - before
        return first if first > 3 else h.race(call, seconds=0.5)[0][0], peak / 2**20


def _drift() -> float:
    """The MiB gained over 100,000 calls, after 5,000 to warm up."""
    rng = np.random.default_rng(0)
    A, sketch = h.gaussian(40, 100, rng), csrec.ChainingSketch(2**32, 4)
    y, samples = A @ h.sparse_signal(100, 4, rng), rng.choice(128, 40, replace=False)
    calls = [
        lambda: csrec.omp(A, y, 4).x,
        lambda: csrec.cosamp(A, y, 4).x,
        lambda: csrec.lasso(A, y, 0.5).x,
        lambda: csrec.omp(csrec.PartialFourier(128, samples), y, 2).x,
        lambda: sketch.update(samples),
    ]
    for rounds in 1000, 20_000:
        before = h.resident()
        for call in calls * rounds:
            call()
    return (h.resident() - before) / 2**20


def synthetic() -> Iterator[Row]:
    for name, needed, make in _cases():
        (short, small), (long, large) = (h.afresh(_measure, make, factor) for factor in (1, 10))
        times = f"{h.show_time(short)} to {h.show_time(long)}"
        detail = f"{times}; {small:.3g} to {large:,.0f} MiB"
        yield Row(name, detail, long / short, floor=_SLACK * needed, lower_is_better=True)
    name = "100,000 calls of `omp`, `cosamp`, `lasso` and `update`"
    yield Row(name, "resident memory gained", h.afresh(_drift), " MiB", 1, None, True)
