"""Any input gives a valid result with a true status, or a clear error."""

import gc
import inspect
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from optimality import is_optimal
from problems import DTYPES, assert_close, normal, planted
from scipy.sparse.linalg import aslinearoperator
from solver_list import NAMES

import csrec
from csrec._core.linalg import blas
from csrec._runtime import checks, costs

SOLVERS = [getattr(csrec, name) for name in NAMES]
SEEDS = st.integers(0, 2**32)
THRESHOLDS = {
    name: getattr(costs, name)
    for name in (
        *("CACHED_ENTRIES", "SCREEN_SHORTEST_LINE", "SORTED_GRAM_FROM"),
        *("WHOLE_GREEDY_ENTRIES", "TINY_ENTRIES"),
    )
}


def degenerate(kind, rng, m, n, dtype):
    A = normal(rng, (m, n), dtype)
    return {
        "plain": A,
        "rank one": A[:, :1] * A[:1],
        "zero columns": A * (rng.random(n) < 0.5),
        "zero": 0 * A,
        "ties": np.ones_like(A),
        "signs": np.sign(A.real).astype(dtype),
        "copies": A[:, np.arange(n) // 2],
    }[kind]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.__name__)
def test_solvers(solver, monkeypatch):
    takes = inspect.signature(solver).parameters

    @settings(max_examples=25 if solver is csrec.recover else 120)
    @given(
        st.tuples(st.integers(1, 9), st.integers(1, 12), st.integers(1, 3)),
        st.tuples(st.sampled_from(DTYPES), st.sampled_from(DTYPES)),
        st.sampled_from(["plain", "rank one", "zero columns", "zero", "ties", "signs", "copies"]),
        st.sampled_from([np.asarray, np.asfortranarray, scipy.sparse.csr_array, aslinearoperator]),
        st.tuples(*[st.sampled_from([0, 0, 0.9, -0.9])] * 2),
        st.sampled_from(
            [{}, {}, {"nonneg": True}, {"joint": True}, {"groups": 1}, {"max_iter": 1}]
        ),
        SEEDS,
    )
    def check(sizes, dtypes, kind, form, powers, options, seed):
        (m, n, count), rng = sizes, np.random.default_rng(seed)
        # Paths that are meant for large inputs are taken half the time.
        for name, usual in THRESHOLDS.items():
            monkeypatch.setattr(costs, name, 0 if seed & 2 else usual)
        monkeypatch.setattr(costs, "GRAM_SHARE", 0 if seed & 4 else 99)
        for order in "FORTRAN", "C":
            monkeypatch.setattr(costs, f"SCREEN_SHARE_{order}", 0.7)
        a, b = (float(np.finfo(t).max) ** p for t, p in zip(dtypes, powers, strict=True))
        A, Y = degenerate(kind, rng, m, n, dtypes[0]), normal(rng, (m, count), dtypes[1])
        if seed % 2:
            Y[:, 0] = A[:, seed % n].real
        options = {name: value for name, value in options.items() if name in takes}
        if "max_iter" in takes:
            options.setdefault("max_iter", 150)
        k = 1 + seed % min(m, n)
        if "k" in takes and solver is not csrec.recover:
            options["k"] = k
        if "lam" in takes:
            options["lam"] = min(0.1 * a * b, 1e300)
        strided = np.repeat(Y * b, 2, axis=0)[::2]
        try:
            with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
                result = solver(form(A * a), strided, **options)
        except ValueError as error:
            assert "outside the range" in str(error) and any(powers)  # noqa: PT017, PT018
            return
        assert np.isfinite(result.x).all()
        assert "k" not in options or max(map(len, result.support)) <= k * (
            1 + (solver is csrec.thresh_ii)
        )
        assert not options.get("nonneg") or result.x.min() >= 0
        X = (result.x.astype(complex) * a**0.5 / b**0.5 * a**0.5) / b**0.5
        true, length = (np.linalg.norm(Z, axis=0) for Z in (Y - A @ X, Y.astype(complex)))
        eps = max(np.finfo(t).eps for t in dtypes)
        slack = 100 * eps * (np.linalg.norm(Y) + np.linalg.norm(np.abs(A) @ np.abs(X), axis=0))
        assert (np.abs(result.residual_norm / b - true) <= slack).all()
        if options.get("joint") or solver is csrec.rank_aware_omp:
            length = np.linalg.norm(Y)
        rtol = 1e-5 if result.x.real.dtype == np.float32 else 1e-10
        assert (true <= rtol * length + slack)[result.status == "fit"].all()
        # Scaling rounds, and the solver saw the rounded values.
        A, Y = ((Z * s).astype(np.promote_types(Z.dtype, float)) / s for Z, s in ((A, a), (Y, b)))
        X = X if np.iscomplexobj(result.x) else X.real
        joint, nonneg = options.get("joint", False), options.get("nonneg", False)
        level, gap = options.get("lam", 0) / a / b, 3e-4 if eps > 1e-10 else 3e-6
        for j in np.flatnonzero(result.status == "optimal")[:1]:
            some = slice(None) if joint else j
            assert is_optimal(solver.__name__, A, Y[:, some], X[:, some], level, gap, nonneg, joint)

    check()


def operators(shape, samples, rng):
    n = int(np.prod(shape))
    return [
        csrec.PartialFourier(shape, samples, centered=n % 2 == 1, inverse=n % 3 == 0),
        csrec.PartialDCT(shape, samples, inverse=n % 2 == 0),
        csrec.PartialHadamard(1 << n.bit_length(), samples, order="sequency"),
        csrec.Wavelet(shape, "db3", rng.integers(1 + (max(shape) - 1).bit_length())),
        csrec.DCT(shape),
        csrec.Subsample(shape, samples),
        csrec.Convolution(shape, rng.integers(-3, 4, rng.integers(1, 4, len(shape))), mode="same"),
        csrec.RandomDemodulator(n, min(n, len(samples)), rng=rng),
        csrec.RandomConvolution(shape, samples, rng=rng),
        csrec.Gradient(shape, boundary=("reflect", "periodic")[n % 2]),
        csrec.UndecimatedWavelet(shape),
        csrec.Blockwise(rng.integers(-3, 4, (2, shape[0])), shape, (shape[0], 1, 1)[: len(shape)]),
        csrec.hstack([csrec.DCT(shape), np.eye(n)]),
        csrec.vstack(
            [csrec.Diagonal(rng.integers(3, size=shape)), csrec.Subsample(shape, samples)]
        ),
    ]


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.sampled_from(DTYPES), SEEDS)
def test_operators(shape, dtype, seed):
    rng = np.random.default_rng(seed)
    samples = rng.integers(np.prod(shape), size=1 + seed % 9).view(checks.Indices)
    for A in operators(tuple(shape), samples, rng):
        M, x = A @ np.eye(A.shape[1]), normal(rng, 2 * A.shape[1], dtype)[::-2]
        assert np.abs(A.H @ np.eye(A.shape[0]) - M.conj().T).max() <= 1e-12 * (1 + np.abs(M).max())
        assert_close(np.r_[A @ x, np.abs(x).sum()], np.r_[M @ x, np.abs(x).sum()], dtype)
        y = M[:, seed % A.shape[1]].round(9)
        result = csrec.omp(A, y, min(A.shape), rtol=1e-6)
        assert result.residual_norm == pytest.approx(np.linalg.norm(y - M @ result.x), abs=1e-6)


def test_sizes_beyond_32_bits_are_refused():
    with pytest.raises(ValueError, match="BLAS takes at most"):
        blas.matmul(np.empty((0, 2**31)), np.empty((0, 2**31)), np.empty((0, 0)), "T")
    with pytest.raises(ValueError, match=r"GiB|32-bit"):
        csrec.PartialFourier(2**31 - 1, [0]).H @ np.ones(1, np.float32)


def test_repeated_calls_leave_nothing_behind():
    A, _, y = planted()
    F, sketch = csrec.PartialFourier(64, np.arange(40)), csrec.ChainingSketch(99, 2)

    def blocks_after(calls):
        for _ in range(calls):
            csrec.omp(A, y, 4), csrec.cosamp(F, y, 2), csrec.lasso(A, y, 0.1), sketch.update(3)
        gc.collect()
        # Python's cache of attribute lookups keeps some thousands of names alive.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return sys.getallocatedblocks()

    warm = blocks_after(100)
    assert blocks_after(300) - warm < 150


def test_a_failed_allocation_is_a_memory_error(tmp_path):
    script = """
import resource, numpy as np, csrec
A = csrec.PartialFourier(2**24, np.arange(100))
csrec.cosamp(np.eye(300), np.ones(300), 90, workers=1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, resource.RLIM_INFINITY))
try:
    csrec.cosamp(A, np.ones(100), 5, workers=1)
except MemoryError:
    print(csrec.omp(np.eye(3), [1, 0, 0], 1, workers=1).status)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == "fit\n", run.stderr
