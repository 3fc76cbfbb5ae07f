"""What holds for every solver. A new one joins the list in solver_list.py."""

import functools
import warnings

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse
import solver_list
from problems import gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator
from solver_list import NAMES, accepting, assert_honest, solvers

import csrec
from csrec._runtime import costs
from csrec._runtime.sparse import Sparse
from csrec.solvers._base import driver
from csrec.solvers._base.docstrings import SOLVER_NAMES
from csrec.solvers._base.rowwise import Rowwise


def test_the_list_is_complete():
    assert sorted(NAMES) == sorted(SOLVER_NAMES)


@solvers()
@pytest.mark.usefixtures("build")
def test_each_dtype_is_kept(solve, dtype):
    A, x, y = planted(dtype=dtype)
    result = solve(A, y, 4)
    assert result.x.dtype == dtype
    solve.assert_recovers(result, x, dtype)


@solvers()
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(512,), (16, 32)], ids=str)
def test_fourier(solve, rng, shape, real):
    A = csrec.PartialFourier(shape, rng.choice(512, 200), real=real)
    for dtype in (np.float32, np.float64) if real else (np.complex64, np.complex128):
        x = spikes(rng, 512, 6, dtype)
        result = solve(A, A @ x, 6, lam=1)
        assert result.x.dtype == dtype
        solve.assert_recovers(result, x, dtype)


@solvers()
@pytest.mark.parametrize(
    ("dtype", "a", "b"),
    [(float, 1, 1e-12), (float, 1, 1e12), (float, 1e-3, 1), (float, 1e3, 1), (float, 1e-12, 1e12)]
    + [(float, 1e-300, 1e-300), (complex, 1e300, 1e290)]
    + [(np.float32, 1, 1e-4), (np.float32, 1e12, 1e-12), (np.complex64, 1e-25, 1e-30)],
)
def test_units_do_not_matter(solve, dtype, a, b):
    A, x, y = planted(dtype=dtype)
    for form in np.asarray, scipy.sparse.csc_array, aslinearoperator:
        lam = 1e-3 * a * b
        if not solve.takes("lam") or 0 < lam < np.inf:
            solve.assert_recovers(solve(form(A * a), y * b, 4, lam=lam), x * (b / a), dtype)


@solvers()
def test_a_matrix_of_zeros_and_ones_does_not_diverge(solve, rng):
    A, x = rng.random((40, 100)) < 0.5, spikes(rng, 100, 4)
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, A @ x, 4, lam=0.1)
    assert_honest(result, A, A @ x)
    assert result.residual_norm < np.linalg.norm(A @ x)


@solvers()
def test_zero_measurements(solve):
    result = solve(planted()[0], np.zeros(40), 4)
    assert result.status == ("optimal" if solve.convex else "fit")
    assert result.x.tolist() == [0] * 100
    assert result.n_iter == result.residual_norm == len(result.support) == 0


@solvers()
@pytest.mark.parametrize(
    "options",
    [{"rtol": -1}, {"rtol": np.nan}, {"atol": "0"}, {"max_iter": 0}, {"max_iter": 1.5}]
    + [{"workers": 0}, {"workers": 1.5}, {"workers": -(10**6)}, {"callback": 3}, {"progress": 2}],
    ids=str,
)
def test_bad_options_are_named(solve, options):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        solve(A, y, 4, **options)


@solvers()
def test_the_batch_axis_is_kept_and_never_guessed(solve):
    A, X, Y = planted(k=2, count=40)
    if solve.name == "rank_aware_omp":  # its signals share a support
        Y = A @ (X := X[:, :1] * np.arange(1, 41))
    for count in 0, 1, 40:
        result = solve(A, Y[:, :count], 2)
        assert result.x.shape == (100, count)
        assert result.status.shape == result.n_iter.shape == result.residual_norm.shape == (count,)
        np.testing.assert_allclose(
            result.x, X[:, :count], atol=0.01 if solve.takes("lam") else 1e-8
        )
    with pytest.raises(ValueError, match=r"y\.T"):
        solve(A, Y[:, :7].T, 2)


@solvers()
def test_any_container_gives_the_same_answer(solve, rng, tmp_path):
    A, x = rng.choice([-3, 3], (60, 100)), np.rint(2 * spikes(rng, 100, 4))
    y = (A @ x).astype(int)
    np.save(tmp_path / "A.npy", A.astype(float))
    unaligned = np.frombuffer(b"\0" + A.astype(float).tobytes(), offset=1).reshape(A.shape)
    for same in [
        A,
        A.tolist(),
        np.load(tmp_path / "A.npy", mmap_mode="r"),
        np.asfortranarray(A, float),
        A[::-1, ::-1].astype(float)[::-1, ::-1],
        A.astype(">f8"),
        unaligned,
        np.ma.array(A),
        pd.DataFrame(A),
        scipy.sparse.csr_matrix(A),
        scipy.sparse.coo_array(A),
        csrec.Dense(A),
        aslinearoperator(A),
        pylops.MatrixMult(A.astype(float)),
    ]:
        solve.assert_recovers(solve(same, y, 4), x)
    frozen = y.astype(float)
    frozen.flags.writeable = False
    for same in y.tolist(), pd.Series(y), y.astype(">f8"), y[::-1].copy()[::-1], frozen:
        solve.assert_recovers(solve(A, same, 4), x)


@solvers()
def test_real_matrix_with_complex_measurements(solve, rng):
    A, x, _ = planted()
    for z in 1j * x, np.exp(0.7j) * x, spikes(rng, 100, 4, complex):
        for form in np.asarray, scipy.sparse.csr_array, aslinearoperator:
            solve.assert_recovers(solve(form(A), A @ z, 4), z)


@accepting("x0")
def test_warm_starts(solve, rng):
    A, x, y = planted(80, 100)
    for x0 in np.zeros(100), np.roll(x, 1), normal(rng, 100), np.full(100, 1e300):
        x0.flags.writeable = False
        solve.assert_recovers(solve(A, y, 4, x0=x0), x)
    with pytest.raises(ValueError, match=r"x0 must have shape \(100,\)"):
        solve(A, y, 4, x0=y)


@solvers()
def test_a_bad_entry_is_named_by_position(solve):
    A, _, Y = planted(count=8)
    with pytest.raises(ValueError, match=r"y\[2, 1\] is masked"):
        solve(A, np.ma.masked_equal(Y, Y[2, 1]), 4)
    Y[3, 5] = np.nan
    with pytest.raises(ValueError, match=r"y\[3, 5\] is nan \(signal 5\).*Subsample"):
        solve(A, Y, 4)
    A[7, 9] = np.inf
    for form in np.asarray, np.asfortranarray, scipy.sparse.csr_array:
        with pytest.raises(ValueError, match=r"A\[7, 9\] is inf"):
            solve(form(A), Y[:, 0], 4)


@solvers(lambda solver: solver.takes("callback") and solver.name != "rank_aware_omp")
@pytest.mark.parametrize("kind", ["dense", "fourier"])
def test_a_batch_is_the_same_for_any_workers_and_with_a_callback(solve, rng, kind, monkeypatch):
    A, n, count = gaussian(rng, 40, 100), 100, 900
    if kind == "fourier":
        A, n, count = csrec.PartialFourier(2048, rng.choice(2048, 120, replace=False)), 2048, 40
    Y = A @ spikes(rng, n, 4, count=count)
    Y[:, ::3] += 0.01 * normal(rng, Y[:, ::3].shape)
    Y[:, 1] = 0
    run = functools.partial(solve, A, k=4, lam=0.1 if kind == "dense" else 10)
    if not solve.greedy:  # these take far longer, so they get smaller blocks and fewer signals
        monkeypatch.setattr(costs, "LEAST_BLOCK_BYTES", 1)
        monkeypatch.setattr(costs, "GEMM_ROWS", 1)
        Y, count, run = Y[:, :6], 6, functools.partial(run, max_iter=50)
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        one, two = run(Y, workers=1), run(Y, workers=2)
        watched = run(Y, workers=2, callback=lambda _: None)
        alone = {j: run(Y[:, j]) for j in (0, 1, 2, count - 1)}
    for name in "x", "residual_norm", "n_iter", "status":
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    np.testing.assert_allclose(watched.x, one.x, atol=1e-8)
    for j, result in alone.items():
        assert_honest(one[j], A, Y[:, j])
        np.testing.assert_allclose(one[j].x, result.x, atol=1e-8)


@accepting("max_iter")
def test_max_iter_warns_once_and_a_callback_stops(solve):
    A, _, Y = planted(60, 200, 14, count=5)
    if solve.name == "basis_pursuit":  # its first step fits what is this sparse
        Y += 0.1
    if solve.name == "thresh_ii":  # its default would fill all 2k places at once
        solve = functools.partial(solve, delta=1.1)
    with pytest.warns(csrec.ConvergenceWarning, match="max_iter=1") as caught:
        result = solve(A, Y, 14, max_iter=1)
    assert [warning.filename for warning in caught] == [solver_list.__file__]
    assert "max_iter" in result.status
    assert result.n_iter.max() == 1

    def stop(current):
        assert_honest(current, A, Y[:, 0])
        raise StopIteration

    stopped = solve(A, Y[:, 0], 14, callback=stop)
    assert (stopped.status, stopped.n_iter) == ("stopped", 1)


@accepting("nonneg")
def test_nonneg(solve, rng, dtype):
    A, x, _ = planted(dtype=dtype)
    result = solve(A, A @ np.abs(x), 4, nonneg=True)
    assert result.x.dtype == x.real.dtype
    solve.assert_recovers(result, np.abs(x), dtype)
    Y = normal(rng, (40, 20 if solve.greedy else 3), dtype)
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = solve(A, Y, 8, nonneg=True, lam=0.5, **{"max_iter": 300} if solve.convex else {})
    assert result.x.min() == 0 < result.x.max()
    true = np.linalg.norm(Y - A @ result.x, axis=0)
    np.testing.assert_allclose(result.residual_norm, true, 1e-5, 100 * np.finfo(dtype).eps)


@solvers(lambda solver: solver.name != "rank_aware_omp")
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_all_state_that_differs_by_signal_is_declared(solve, form, rng, monkeypatch):
    """Otherwise it would keep its rows when finished signals leave the block."""
    count, step = 7, driver.Run.step

    def undeclared(state):
        for name, value in vars(state).items():
            rows = value.index if isinstance(value, Sparse) else value
            if name in state.per_signal and isinstance(value, Rowwise):
                yield from undeclared(value)
            elif name not in state.per_signal and isinstance(rows, np.ndarray | Rowwise):
                yield from [name] * (isinstance(rows, Rowwise) or rows.shape[:1] == (count,))

    def checked_step(run):
        step(run)
        assert list(undeclared(run.block)) == []

    monkeypatch.setattr(driver.Run, "step", checked_step)
    A, Y = gaussian(rng, 20, 45), normal(rng, (20, count))
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        solve(form(A), Y, 4, lam=0.3, **{"max_iter": 12} if solve.takes("max_iter") else {})
