"""Single precision, against the same solve in double."""

from collections.abc import Callable, Iterator
from typing import Any

import harness as h
import numpy as np
from harness import Row

import csrec
from csrec._runtime.types import Array, as_single


def _both(
    name: str, solve: Callable[..., Any], A: Any, y: Array, *args: Any, **options: Any
) -> Row:
    low = [z.astype(as_single(z.dtype)) if isinstance(z, np.ndarray) else z for z in (A, y)]
    (single, rough), (double, exact) = h.race(
        lambda: solve(*low, *args, workers=1, **options).x,
        lambda: solve(A, y, *args, workers=1, **options).x,
        seconds=1,
    )
    label = f"`{solve.__name__}`, {name}, {rough.dtype} to {h.error(rough, exact):.0e}"
    return h.speed_up(label, single, str(exact.dtype), double)


def synthetic() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A = np.asfortranarray(h.gaussian(1024, 8192, rng))
    y, name = A @ h.sparse_signal(8192, 100, rng), "1024×8192 in F order"
    yield _both(name, csrec.cosamp, A, y, 100)
    yield _both(name, csrec.omp, A, y, 100)
    yield _both(name, csrec.basis_pursuit, A, y)
    y = y + 0.01 * rng.standard_normal(1024)
    yield _both(name, csrec.lasso, A, y, 0.01 * np.abs(y @ A).max(), rtol=1e-4)
    F, _, _, y = h.fourier_problem(2**20, 32768, 1000)
    yield _both("Fourier (2^20, 32768, 1000)", csrec.cosamp, F, y, 1000)
    (F, _, _, y), name = h.fourier_problem(2**16, 4096, 200), "Fourier (2^16, 4096, 200)"
    yield _both(name, csrec.cosamp, F, y, 200)
    yield _both(name, csrec.omp, F, y, 200)
    yield _both(name, csrec.basis_pursuit, F, y)
    yield _both(name, csrec.recover, F, y)
