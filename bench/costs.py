"""Measure the constants of csrec/_runtime/costs.py again, and print each beside its value.

    python bench/costs.py [NAME ...]

A crossover is the first size in a range from which the second method stays ahead of the first.
"""

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import harness as h
import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

import csrec
from csrec._core.linalg import blas, normal_equations
from csrec._runtime import costs
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import count_workers
from csrec.operators._algebra.operator import as_engine
from csrec.operators._base import fft, krylov

Call: TypeAlias = Callable[[], Any]
RNG = np.random.default_rng(0)
NEVER = 1 << 62


def seconds(*calls: Call) -> list[float]:
    return [best for best, _ in h.race(*calls, seconds=0.1)]


@contextlib.contextmanager
def changed(**values: float) -> Iterator[None]:
    before = {name: getattr(costs, name) for name in values}
    vars(costs).update(values)
    try:
        yield
    finally:
        vars(costs).update(before)


def under(call: Call, **values: float) -> Call:
    def run() -> None:
        with changed(**values):
            call()

    return run


def crossover(sizes: Iterable[float], methods: Callable[[Any], tuple[Call, Call]]) -> float:
    found = math.inf
    for size in sizes:
        first, second = seconds(*methods(size))
        found = min(found, size) if second < first else math.inf
    return found


def doubling(low: int, high: int) -> list[int]:
    return [1 << power for power in range(low, high + 1)]


def product(A: Any, count: int = 1, threads: int = 1) -> Call:
    """The engine's own product, without the checks of `@`."""
    engine, work = as_engine(A), Workspace(threads)
    dtype = engine.range(np.dtype(float))
    x, out = np.ones((count, engine.shape[1]), dtype), np.empty((count, engine.shape[0]), dtype)
    return lambda: engine.forward(x, out, work)


@functools.cache
def unit() -> float:
    """The seconds for a multiply-add of a matrix-vector product in cache."""
    return seconds(product(RNG.standard_normal((200, 300))))[0] / 60_000


def price(call: Call, count: float = 1) -> float:
    return seconds(call)[0] / count / unit()


def _foreign(n: int) -> Call:
    return product(LinearOperator((n, n), scipy.fft.fft, scipy.fft.ifft, dtype=complex))


def _fourier(n: int, m: int) -> Any:
    return csrec.PartialFourier(n, RNG.choice(n, m, replace=False))


def _gather(index: Any) -> Call:
    gram = _fourier(2**16, 4096)._engine.gram(np.dtype(complex))
    out = np.empty((1, index.size, index.size), complex)
    return lambda: gram.submatrix(index[None], index[None], out, True)


def _sorted_or_not(size: int) -> tuple[Call, Call]:
    """Sorting is paid for once, and so are the two permutations of the unknowns."""
    index = RNG.choice(2**16, size, replace=False)
    ascending = _gather(np.sort(index))
    return _gather(index), lambda: (index[np.argsort(index)][np.argsort(index)], ascending())


def _cg_step() -> float:
    G, rhs = np.diag(np.geomspace(1e-3, 1, 8))[None], np.ones((1, 8))
    equations = krylov.Equations(rhs, np.ones(1), 0)

    def run(steps: int) -> Call:
        normal = functools.partial(normal_equations.gram_product, G)
        return lambda: krylov.iterate(normal, equations, steps, Workspace().checkpoint)

    return (price(run(8)) - price(run(1))) / 7


def _greedy_step() -> float:
    A, y = csrec.Dense(h.gaussian(30, 40, RNG)), RNG.standard_normal((30, 1))
    steps = [price(lambda k=k: csrec.omp(A, y, k, groups=1)) for k in (2, 12)]
    return (steps[1] - steps[0]) / 10


def _screened_or_not(m: int, n: int, order: str = "F", count: int = 1) -> tuple[Call, Call]:
    A, Y = np.asarray(h.gaussian(m, n, RNG), order=order), RNG.standard_normal((m, count))
    call = functools.partial(csrec.omp, A, Y, min(m // 2, 30), callback=id if count > 1 else None)
    screened = {"CACHED_ENTRIES": 0, "SCREEN_SHORTEST_LINE": 0, "FEW_SIGNALS": NEVER}
    return under(call, CACHED_ENTRIES=NEVER), under(call, **screened)


def _share(order: str) -> float:
    A = np.asarray(h.gaussian(1024, 8192, RNG), order=order)
    with changed(CACHED_ENTRIES=NEVER):
        engine, r = as_engine(A), np.ones((1, 1024))

    def some() -> None:  # new columns each time, so that they are not in cache
        engine.restrict(r, RNG.choice(8192, (1, 400), replace=False), Workspace())

    whole, few = seconds(product(A), some)
    return whole / few * 400 / 8192


def _gemm_rows() -> float:
    A, counts = h.gaussian(256, 1024, RNG), [4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 512]
    each = [price(product(A, count), count) for count in counts]
    return next(count for count, cost in zip(counts, each, strict=True) if cost < 1.25 * min(each))


def _column_copy() -> float:
    A, x = h.gaussian(256, 1024, RNG), Sparse(RNG.choice(1024, (1, 32)), np.ones((1, 32)))
    out, engines = np.empty((1, 256)), [as_engine(A), as_engine(np.asfortranarray(A))]
    strided, contiguous = seconds(*(lambda e=e: e.encode(x, out, Workspace()) for e in engines))
    return seconds(lambda: np.asfortranarray(A))[0] / (strided - contiguous)


def _fresh_plans(build: Callable[[], Call], **values: float) -> Call:
    """Plans are cached by shape alone, so each layout is timed with a cache of its own."""
    own = functools.lru_cache(fft._prepare.__wrapped__)
    with changed(**values):
        call = build()

    def run() -> None:
        shared, fft._prepare = fft._prepare, own
        try:
            under(call, **values)()
        finally:
            fft._prepare = shared

    return run


def _folded_or_not(n: int) -> tuple[Call, Call]:
    def build() -> Call:
        return product(_fourier(n, 16))

    return _fresh_plans(build, FOLD_FROM=NEVER), _fresh_plans(build, FOLD_FROM=0)


def _direct_pass_or_not(share: float) -> tuple[Call, Call]:
    engine, work, out = _fourier(2**18, 16)._engine, Workspace(), np.empty((1, 16), complex)
    width = int(share * engine.layout.grid[1])
    x = Sparse(RNG.choice(2**18, (1, width)), np.ones((1, width), complex))
    call = functools.partial(engine.encode, x, out, work)
    return under(call, DIRECT_PASS_UP_TO=NEVER), under(call, DIRECT_PASS_UP_TO=0)


def _fft_threads_or_not(each: int) -> tuple[Call, Call]:
    A = csrec.PartialFourier((2 * each // 256, 256), [0])
    return product(A), under(product(A, threads=2), FFT_ENTRIES_PER_THREAD=1)


def _blas_threads_or_not(entries: int) -> tuple[Call, Call]:
    call = product(RNG.standard_normal((64, entries // 64)))

    def on(threads: int) -> None:
        with threadpool_limits(threads):
            for _ in range(max(10, (1 << 26) // entries)):  # far more than setting the limit costs
                call()

    return lambda: on(1), lambda: on(2)


def _blas_wakes_from() -> float:
    """The first size at which a second thread changes the time at all."""
    sizes = doubling(10, 22)
    ratios = (np.divide(*seconds(*_blas_threads_or_not(size))) for size in sizes)
    return next((s for s, r in zip(sizes, ratios, strict=True) if abs(r - 1) > 0.15), math.inf)


def _lapack_or_not(size: int) -> tuple[Call, Call]:
    A = h.gaussian(4 * size, size, RNG)
    G, rhs = np.tile(A.T @ A, (100, 1, 1)), np.ones((100, size))
    return lambda: normal_equations.direct(G, rhs, NEVER), lambda: normal_equations.direct(
        G, rhs, 1
    )


def _whole_or_not(name: str, entries: int) -> tuple[Call, Call]:
    """For a raw array, with a sixth as many atoms as rows."""
    m = round((entries / 4) ** 0.5)
    A, Y = h.noisy_batch(m, 4 * m, m // 6, 1)
    solver, level = (csrec.omp, m // 6) if "GREEDY" in name else (csrec.lasso, 0.03)
    call = functools.partial(solver, np.ascontiguousarray(A), Y, level, workers=1)
    return under(call, **{name: NEVER}), under(call, **{name: 0})


def _table_or_not(share: float) -> tuple[Call, Call]:
    A, Y = h.noisy_batch(128, 1024, 8, round(share * 1024 / 8))
    call = functools.partial(csrec.omp, A, Y, 8, workers=1)
    return under(call, GRAM_SHARE=NEVER), under(call, GRAM_SHARE=0)


def _block_bytes(slack: float) -> float:
    """The smallest block that takes at most `slack` times the time of the best."""
    call, sizes = (
        functools.partial(csrec.omp, *h.noisy_batch(16, 64, 2, 200_000), 2),
        doubling(15, 26),
    )
    times = seconds(*(under(call, BLOCK_BYTES=size, LEAST_BLOCK_BYTES=size) for size in sizes))
    return next(size for size, time in zip(sizes, times, strict=True) if time <= slack * min(times))


def _level3() -> float:
    atoms, out = RNG.standard_normal((1, 300, 1000)), np.empty((1, 300, 300))
    return price(lambda: blas.gram(atoms, out), 300 * 300 * 1000 / 2)


EXPERIMENTS: dict[str, Callable[[], float]] = {
    "ENTRYWISE": lambda: price(product(csrec.Diagonal(np.ones(2**16))), 2**16),
    "SPARSE_ENTRY": lambda: price(product(scipy.sparse.random(2000, 8000, 0.01)), 160_000),
    "FFT": lambda: price(product(_fourier(2**14, 16)), 15 * 2**14),
    "WAVELET_TAP": lambda: price(product(csrec.Wavelet((256, 256))), 256 * 256 * 8 * 2),
    "FOREIGN_ENTRY": lambda: price(_foreign(2**14), 2**15),
    "FOREIGN_CALL": lambda: price(_foreign(8)),
    "GRAM_GATHER": lambda: price(_gather(RNG.choice(2**16, 400, replace=False)), 400 * 400 / 2),
    "LEVEL3": _level3,
    "CG_STEP": _cg_step,
    "GREEDY_STEP": _greedy_step,
    "CACHED_ENTRIES": lambda: crossover(
        doubling(16, 23), lambda s: _screened_or_not(256, s // 256)
    ),
    "SCREEN_SHORTEST_LINE": lambda: crossover(
        doubling(3, 8), lambda m: _screened_or_not(m, 2**22 // m)
    ),
    "SCREEN_SHARE_FORTRAN": lambda: _share("F"),
    "SCREEN_SHARE_C": lambda: _share("C"),
    "FEW_SIGNALS": lambda: crossover(
        [2, 4, 8, 16, 32], lambda B: _screened_or_not(512, 8192, count=B)[::-1]
    ),
    "GEMM_ROWS": _gemm_rows,
    "COLUMN_COPY_FROM": _column_copy,
    "FOLD_FROM": lambda: crossover(doubling(11, 20), _folded_or_not),
    "DIRECT_PASS_UP_TO": lambda: crossover([1 / 8, 1 / 4, 1 / 2, 1, 2, 4], _direct_pass_or_not),
    "FFT_ENTRIES_PER_THREAD": lambda: crossover(doubling(10, 19), _fft_threads_or_not),
    "BLAS_THREADS_FROM": lambda: crossover(doubling(14, 22), _blas_threads_or_not),
    "BLAS_WAKES_FROM": _blas_wakes_from,
    "SORTED_GRAM_FROM": lambda: crossover(doubling(5, 12), _sorted_or_not),
    "LAPACK_FROM": lambda: crossover([4, 8, 12, 16, 20, 24, 32, 48, 64, 96], _lapack_or_not),
    **{
        name: functools.partial(crossover, doubling(14, 21), functools.partial(_whole_or_not, name))
        for name in ("WHOLE_GREEDY_ENTRIES", "TINY_ENTRIES")
    },
    "GRAM_SHARE": lambda: crossover([1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1], _table_or_not),
    "BLOCK_BYTES": lambda: _block_bytes(1.05),
    "LEAST_BLOCK_BYTES": lambda: _block_bytes(2),
}
_NEED_TWO_CORES = ("FFT_ENTRIES_PER_THREAD", "BLAS_THREADS_FROM", "BLAS_WAKES_FROM")


def main() -> None:
    constants = {name for name in vars(costs) if name.isupper()}
    assert constants == set(EXPERIMENTS), "every constant needs an experiment"
    warnings.simplefilter("ignore")
    print(f"{'':24} {'in use':>12} {'measured':>12}")
    for name in sys.argv[1:] or EXPERIMENTS:
        if name in _NEED_TWO_CORES and count_workers(None) < 2:
            continue
        with threadpool_limits(1):
            measured = EXPERIMENTS[name]()
        print(f"{name:24} {getattr(costs, name):12.3g} {measured:12.3g}", flush=True)
    print(f"The unit is {unit() * 1e9:.3f} ns.")


if __name__ == "__main__":
    main()
