"""Looks for problems on which a peer is faster, over shapes, sparsities, dtypes and coherence.

It prints one line a problem. Run it after changing a kernel, or a crossover in `costs.py`.
"""

import itertools
import warnings
from collections.abc import Iterator

import bench_regression
import harness as h
import numpy as np
import spams
from harness import Array, Row
from threadpoolctl import threadpool_limits

import csrec

_SECONDS = 0.05
# Each problem takes the next dtype and memory order.
_FORMS = "dF", "fC", "dC", "fF", "dF"


def _matrix(m: int, n: int, coherent: bool, rng: np.random.Generator) -> Array:
    """Neighbouring columns of a coherent one have a correlation of 0.9."""
    A = rng.standard_normal((m, n))
    for j in range(1, n if coherent else 0):
        A[:, j] = 0.9 * A[:, j - 1] + 0.19**0.5 * A[:, j]
    return np.asarray(A / np.linalg.norm(A, axis=0))


def _label(A: Array, coherent: bool) -> str:
    order = "F" if A.flags.f_contiguous else "C"
    return f"{len(A)}×{A.shape[1]} {A.dtype} {order}{' coherent' * coherent}"


def _coding(A: Array, Y: Array, k: int, label: str) -> Iterator[Row]:
    F, lam = np.asfortranarray(A), 0.1 * float(np.abs(A.T @ Y).max(axis=0).mean())
    y = Y if Y.shape[1] > 1 else Y[:, 0]
    pairs = {
        f"`omp`, k = {k}": (
            lambda: csrec.omp(A, y, k, workers=1),
            # Without eps and lambda1, SPAMS can return no atoms at all in single precision.
            lambda: spams.omp(Y, F, L=k, eps=0.0, lambda1=0.0, numThreads=1),
        ),
        f"`lasso`, k = {k}": (
            lambda: csrec.lasso(A, y, lam, workers=1),
            lambda: spams.lasso(Y, F, lambda1=lam, numThreads=1),
        ),
    }
    for name, pair in pairs.items():
        (ours, _), (theirs, _) = h.race(*pair, seconds=_SECONDS)
        yield h.versus(f"{name}, {label}, {Y.shape[1]} signals", ours, "SPAMS", theirs, floor=1)


def coding() -> Iterator[Row]:
    rng, forms = np.random.default_rng(0), itertools.cycle(_FORMS)
    shapes = (8, 16), (16, 64), (64, 256), (144, 512), (400, 1000), (1000, 100)
    for (m, n), count, coherent in itertools.product(shapes, (1, 10, 500), (False, True)):
        for k in min(m, n) // 8, min(m, n) // 3:
            A, (dtype, order) = _matrix(m, n, coherent, rng), next(forms)
            Y = np.stack([h.measured(A, k, rng) for _ in range(count)]).T
            A = np.require(A, dtype, order)
            yield from _coding(A, Y.astype(dtype, order="F"), k, _label(A, coherent))


def regression() -> Iterator[Row]:
    rng, forms = np.random.default_rng(0), itertools.cycle(_FORMS)
    shapes = (100, 1000), (500, 500), (200, 10_000), (600, 2000), (5000, 50), (3000, 600)
    for (m, n), share, coherent in itertools.product(shapes, (0.3, 0.05), (False, True)):
        A = _matrix(m, n, coherent, rng)
        y, (dtype, order) = h.measured(A, min(m, n) // 10, rng), next(forms)
        A, y = np.require(A, dtype, order), y.astype(dtype)
        yield bench_regression.lasso(_label(A, coherent), A, y, share, _SECONDS, floor=1)
    # A smaller lam, on a problem that is small enough for the peers to finish soon.
    A = np.require(_matrix(500, 500, False, rng), "f", "F")
    y = h.measured(A, 50, rng).astype("f")
    yield bench_regression.lasso(_label(A, False), A, y, 0.02, _SECONDS, floor=1)
    for (m, n, entries), share in itertools.product(
        ((500, 2000, 10_000), (100_000, 1000, 500_000), (2000, 200_000, 500_000)), (0.3, 0.05)
    ):
        A = h.sparse_matrix(m, n, entries, rng)
        y = h.measured(A, min(m, n) // 10, rng)
        for form in A, A.tocsr():
            yield bench_regression.lasso(
                f"{m}×{n} {form.format}", form, y, share, _SECONDS, floor=1
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for row in itertools.chain(coding(), regression()):
            print(row, flush=True)
