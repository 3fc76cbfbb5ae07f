"""Other libraries' operators are taken for what they do, whatever they declare."""

from types import SimpleNamespace

import numpy as np
import pylops
import pytest
from problems import assert_close, error, gaussian, normal, spikes
from pylops.signalprocessing import FFT, Sliding1D
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import csrec

RNG = np.random.default_rng(0)
ROWS = np.sort(RNG.choice(np.arange(1, 64), 30, replace=False))
F, DFT = csrec.PartialFourier(128, ROWS, real=True), np.fft.fft(np.eye(128))[ROWS]
WEIGHTS, MIXER, REAL = RNG.uniform(1, 2, 30), normal(RNG, (30, 30)), gaussian(RNG, 30, 128)
SOLVERS = [csrec.basis_pursuit, csrec.recover, lambda A, y: csrec.omp(A, y, 3)]


def adjoint(r):
    return DFT.conj().T @ r


def operator(matvec, rmatvec=None, dtype=complex):
    return LinearOperator(DFT.shape, matvec, rmatvec, dtype=dtype)


def only_real(product):
    return lambda v: product(v.astype(float, casting="safe"))


REAL_X = {
    "pylops weights": (pylops.Diagonal(WEIGHTS) @ F, WEIGHTS[:, None] * DFT),
    "sum": (F + F, 2 * DFT),
    "sum with a complex part": (F + aslinearoperator(1j * REAL), DFT + 1j * REAL),
    "scipy product": (aslinearoperator(MIXER) @ F, MIXER @ DFT),
    "composed again": (csrec.Diagonal(WEIGHTS) @ (F + F), 2 * WEIGHTS[:, None] * DFT),
    "real adjoint": (operator(DFT.dot, lambda r: adjoint(r).real), DFT),
    "declared real": (operator(DFT.dot, lambda r: adjoint(r).real, float), DFT),
    "ignores the imaginary part": (operator(lambda x: DFT @ x.real, adjoint), DFT),
    "refuses the imaginary part": (operator(lambda x: np.fft.rfft(x)[ROWS], adjoint), DFT),
    "real, declared complex": (operator(only_real(REAL.dot), only_real(REAL.T.dot)), REAL),
    "real but for rounding": (
        operator(lambda x: REAL @ np.fft.ifft(np.fft.fft(x)), REAL.T.dot, float),
        REAL,
    ),
}


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("name", REAL_X)
def test_a_real_x_is_found(rng, name, solve):
    (A, M), x = REAL_X[name], spikes(rng, 128, 3)
    found = solve(A, M @ x).x
    assert found.dtype == float
    assert error(found, x) < 1e-7


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("declared", [float, int, complex])
def test_a_complex_operator_is_found_under_any_dtype(rng, declared, solve):
    x = spikes(rng, 128, 3, complex)
    assert error(solve(operator(DFT.dot, adjoint, declared), DFT @ x).x, x) < 1e-7


def test_a_linear_operator_that_says_otherwise(rng):
    windows = Sliding1D(FFT(20).H, 180, 100, 20, 10)
    assert not windows.clinear
    x = spikes(rng, 180, 3, complex)
    assert error(csrec.basis_pursuit(windows, windows @ x).x.ravel(), x) < 1e-7


@pytest.mark.parametrize("M", [REAL, DFT, 0 * DFT, 1e-200 * DFT, 1e200 * DFT], ids=range(5))
def test_an_operator_without_an_adjoint_composes_and_applies(rng, M):
    x = normal(rng, 128, complex)
    bare = SimpleNamespace(shape=M.shape, matvec=M.dot)
    for foreign in operator(M.dot, dtype=M.dtype), bare:
        A = csrec.Diagonal(WEIGHTS) @ foreign
        assert_close(A @ x, WEIGHTS * (M @ x))
        with pytest.raises(TypeError, match="must have an adjoint"):
            A.H @ np.ones(30)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "bend", [np.abs, np.square, np.tanh, lambda v: v + 1, lambda v: v.real > 0]
)
def test_a_map_that_is_not_linear_is_refused(bend, dtype):
    with pytest.raises(TypeError, match="A must be linear, but"):
        csrec.omp(operator(lambda x: bend(REAL @ x), REAL.T.dot, dtype), np.ones(30), 3)


@pytest.mark.parametrize("A", [operator(lambda x: DFT @ x.conj(), adjoint), F.H + F.H])
def test_a_map_of_complex_x_that_is_linear_only_over_the_reals_is_refused(A):
    with pytest.raises(TypeError, match="linear over complex"):
        csrec.omp(A, np.ones(A.shape[0]), 3)


def test_single_precision_inside_and_a_reused_buffer_are_linear(rng):
    buffer, single, x = np.empty(30, np.float32), REAL.astype(np.float32), normal(rng, 128)
    A = operator(lambda v: np.dot(single, v.astype(np.float32), out=buffer), dtype=float)
    assert_close(csrec.vstack([A]) @ x, REAL @ x, np.float32)


@pytest.mark.parametrize("M", [REAL, DFT], ids=["real", "complex"])
def test_a_probe_takes_four_products_once(M):
    foreign = pylops.MatrixMult(M, dtype=M.dtype)
    A = csrec.Diagonal(WEIGHTS) @ foreign
    assert foreign.matvec_count + foreign.rmatvec_count == 4
    (2 * A) @ np.ones(128)
    assert foreign.matvec_count + foreign.rmatvec_count == 5


def test_composites_know_of_a_foreign_part():
    assert csrec.vstack([F, 2 * (csrec.DCT(30) @ aslinearoperator(REAL))]).H._engine.has_foreign
    assert not csrec.vstack([F, REAL])._engine.has_foreign
