"""What holds for every operator. A new one joins CASES with its independent dense matrix."""

import functools
import itertools
import multiprocessing
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
from problems import assert_close, direct_sum, normal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import csrec
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse

RNG = np.random.default_rng(0)
ROWS = np.array([17, 3, 3, 0, 29, 12, 15, 8, 21, 22, 5])
# Operators store these in single precision. Their entries have so few bits that the matrices
# below, some of which NumPy forms in single precision too, have no rounding error of their own.
REAL = np.round(64 * normal(RNG, (30, 30), np.float32)) / 64
COMPLEX = np.round(64 * normal(RNG, (11, 30), np.complex64)) / 64


def matrix_of(transform, shape):
    """The matrix whose columns are the transforms of the unit signals."""
    return np.stack([transform(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))], axis=1)


def pyramid(x):
    with warnings.catch_warnings(action="ignore"):  # about boundary effects
        return pywt.coeffs_to_array(pywt.wavedecn(x, "db2", "periodization", 2))[0]


def stationary(x):
    with warnings.catch_warnings(action="ignore"):
        approximation, *levels = pywt.swtn(x, "db2", 2, trim_approx=True, norm=True)
    return np.stack([approximation, *(level[key] for level in levels for key in sorted(level))])


def tiled(x):
    tiles = (x[i : i + 2, j : j + 3] for i in (0, 2) for j in (0, 3, 6))
    return np.stack([COMPLEX[:2, :6] @ tile.ravel() for tile in tiles])


WHOLE, DISTINCT = matrix_of(np.fft.fft, 30), np.unique(ROWS)
F, COSINES = WHOLE[ROWS], matrix_of(functools.partial(scipy.fft.idctn, norm="ortho"), (5, 6))
HADAMARD, WAVELETS = scipy.linalg.hadamard(32), matrix_of(pyramid, (8, 4)).T
WALSH = HADAMARD[np.argsort(np.count_nonzero(np.diff(HADAMARD), axis=1))]
DEMODULATOR, UNEVEN = csrec.RandomDemodulator(30, 5, rng=0), csrec.RandomDemodulator(30, 7, rng=0)
INTERVALS = np.kron(np.eye(7), np.ones(30)).reshape(7, 30, 7).mean(axis=2)
SCRAMBLER = csrec.RandomConvolution(30, DISTINCT, rng=0)
CASES = {
    "dense": (csrec.Dense(REAL[:11]), REAL[:11]),
    "dense F": (csrec.Dense(np.asfortranarray(REAL[:11])), REAL[:11]),
    "dense complex": (csrec.Dense(COMPLEX), COMPLEX),
    "dense complex F": (csrec.Dense(np.asfortranarray(COMPLEX)), COMPLEX),
    "fourier": (csrec.PartialFourier(30, ROWS), F),
    "fourier 2-D": (csrec.PartialFourier((5, 6), ROWS), matrix_of(np.fft.fft2, (5, 6))[ROWS]),
    "fourier real": (csrec.PartialFourier(30, ROWS, real=True), F),
    "product": (csrec.PartialFourier(30, ROWS) @ csrec.Dense(REAL), F @ REAL),
    "product real": (csrec.PartialFourier(30, ROWS, real=True) @ csrec.Dense(REAL), F @ REAL),
    "product sparse": (csrec.Dense(COMPLEX) @ scipy.sparse.csr_array(REAL), COMPLEX @ REAL),
    "product foreign": (csrec.Dense(COMPLEX) @ aslinearoperator(REAL), COMPLEX @ REAL),
    "adjoint": (csrec.PartialFourier(30, ROWS).H, F.conj().T),
    "subsample": (csrec.Subsample((5, 6), ROWS), np.eye(30)[ROWS]),
    "diagonal": (csrec.Diagonal(REAL[0]), np.diag(REAL[0])),
    "diagonal complex": (csrec.Diagonal(COMPLEX[0].reshape(5, 6)), np.diag(COMPLEX[0])),
    "scaled": (-2j * csrec.PartialFourier(30, DISTINCT) / 4, -0.5j * WHOLE[DISTINCT]),
    "dct": (csrec.DCT((5, 6)), COSINES),
    "dct adjoint": (csrec.DCT((5, 6)).H, COSINES.T),
    "hadamard": (csrec.PartialHadamard(32, ROWS), HADAMARD[ROWS]),
    "sequency": (csrec.PartialHadamard(32, DISTINCT, order="sequency"), WALSH[DISTINCT]),
    "wavelet": (csrec.Wavelet((8, 4), "db2", 2), WAVELETS),
    "missing samples": (csrec.Subsample(30, DISTINCT) @ csrec.DCT((5, 6)), COSINES[DISTINCT]),
    "matrix and basis": (csrec.Dense(COMPLEX) @ csrec.DCT((5, 6)), COMPLEX @ COSINES),
    "demodulator": (DEMODULATOR, np.kron(np.eye(5), np.ones(6)) * DEMODULATOR.chips),
    "uneven demodulator": (UNEVEN, INTERVALS * UNEVEN.chips),
    "random convolution": (SCRAMBLER, scipy.linalg.circulant(SCRAMBLER.kernel)[DISTINCT]),
    "circular": (
        csrec.Convolution(30, COMPLEX[0, :4], mode="circular"),
        scipy.linalg.circulant(np.pad(COMPLEX[0, :4], (0, 26))),
    ),
    "coils": (
        csrec.vstack(csrec.PartialFourier(30, ROWS) @ csrec.Diagonal(c) for c in COMPLEX[:2]),
        np.vstack([F * c for c in COMPLEX[:2]]),
    ),
    "mixed stack": (
        csrec.vstack([csrec.PartialFourier(30, ROWS, real=True), REAL[:3], COMPLEX]),
        np.vstack([F, REAL[:3], COMPLEX]),
    ),
}
for norm, inverse in itertools.product(["backward", "ortho", "forward"], [False, True]):
    transform = functools.partial(scipy.fft.idctn if inverse else scipy.fft.dctn, norm=norm)
    for rows in ROWS, DISTINCT:
        CASES[f"partial dct {norm} {inverse} {len(rows)}"] = (
            csrec.PartialDCT((5, 6), rows, inverse=inverse, norm=norm),
            matrix_of(transform, (5, 6))[rows],
        )
for mode, kernel in itertools.product(["full", "same", "valid"], [REAL[:2, :3], COMPLEX[:4, :1]]):
    CASES[f"convolution {mode} {kernel.dtype}"] = (
        csrec.Convolution((5, 6), kernel, mode=mode),
        matrix_of(functools.partial(scipy.signal.convolve, in2=kernel, mode=mode), (5, 6)),
    )
SCALED, TALL = csrec.Diagonal(REAL[0, :11]), csrec.Dense(COMPLEX.T[:, :10])
CASES |= {
    "dense tall": (TALL, COMPLEX.T[:, :10]),
    "dense double": (csrec.Dense(COSINES[:9] + 1), COSINES[:9] + 1),
    "twice a matrix": (2 * csrec.Dense(COMPLEX), 2 * COMPLEX),
    "weighted rows": (SCALED @ csrec.Dense(COMPLEX), REAL[0, :11, None] * COMPLEX),
    "rows of a matrix": (csrec.Subsample(30, ROWS) @ csrec.Dense(REAL), REAL[ROWS]),
    "matrix adjoint": (TALL.H, COMPLEX[:10].conj()),
    "matrix stack": (csrec.vstack([REAL[:3], COMPLEX]), np.vstack([REAL[:3], COMPLEX])),
    "fourier and basis": (csrec.PartialFourier(30, ROWS) @ csrec.DCT((5, 6)), F @ COSINES),
    "real fourier and basis": (
        csrec.PartialFourier(30, ROWS, real=True) @ (3 * csrec.DCT((5, 6))),
        3 * F @ COSINES,
    ),
    "fourier stack": (
        csrec.vstack(
            [csrec.PartialFourier(30, ROWS, real=True), CASES["circular"][0], CASES["dct"][0]]
        ),
        np.vstack([F, CASES["circular"][1], COSINES]),
    ),
    "weighted samples": (
        csrec.Subsample(30, ROWS) @ csrec.Diagonal(COMPLEX[0]),
        np.diag(COMPLEX[0])[ROWS],
    ),
}
POINTS, MAPS = RNG.uniform(-4, 4, (13, 3)), COMPLEX[:3].reshape(3, 5, 6)
LINES = np.repeat([True, False, True, True, False], 6)
for shape, real in ((30,), False), ((5, 6), False), ((5, 6), True), ((2, 3, 4), False):
    points = POINTS[:, : len(shape)]
    CASES[f"nonuniform {shape} {real}"] = (
        csrec.NonuniformFourier(shape, points, real=real, eps=1e-14),
        direct_sum(shape, points),
    )
for boundary, last in ("reflect", -1), ("periodic", 0):
    CASES[f"gradient {boundary}"] = (
        csrec.Gradient((3, 2, 5), axes=(2, 0, 1), boundary=boundary),
        matrix_of(
            lambda x, last=last: np.stack(
                [np.diff(x, axis=axis, append=x.take([last], axis)) for axis in (2, 0, 1)]
            ),
            (3, 2, 5),
        ),
    )
for name, (inner, M) in {
    "points": CASES["fourier 2-D"],
    "lines": (
        csrec.PartialFourier((5, 6), LINES.reshape(5, 6)),
        matrix_of(np.fft.fft2, (5, 6))[LINES],
    ),
    "nonuniform": CASES["nonuniform (5, 6) False"],
    "matrix": (REAL[:4], REAL[:4]),
}.items():
    CASES[f"sense {name}"] = csrec.mri.Sense(MAPS, inner), np.vstack([M * c for c in COMPLEX[:3]])
CASES |= {
    "sense real": (
        csrec.mri.Sense(REAL[:10], CASES["fourier real"][0]),
        np.vstack([F * c for c in REAL[:10]]),
    ),
    "undecimated": (csrec.UndecimatedWavelet((4, 8), "db2", 2), matrix_of(stationary, (4, 8)).T),
    "undecimated analysis": (csrec.UndecimatedWavelet(16, "db2", 2).H, matrix_of(stationary, 16)),
    "blockwise": (csrec.Blockwise(COMPLEX[:2, :6], (4, 9), (2, 3)), matrix_of(tiled, (4, 9))),
    "blockwise transform": (
        csrec.Blockwise(csrec.DCT((5, 6)), (10, 6), (5, 6)),
        np.kron(np.eye(2), COSINES),
    ),
    "union": (csrec.hstack([csrec.DCT((5, 6)), COMPLEX.T]), np.hstack([COSINES, COMPLEX.T])),
    "series": (
        csrec.block_diag([csrec.DCT((5, 6)), COMPLEX.T, csrec.PartialFourier(30, np.arange(30))]),
        scipy.linalg.block_diag(COSINES, COMPLEX.T, WHOLE),
    ),
    "series real": (
        csrec.block_diag([CASES["fourier real"][0], COMPLEX[:, :4]]),
        scipy.linalg.block_diag(F, COMPLEX[:, :4]),
    ),
    "sets of maps": (
        csrec.mri.Sense(COMPLEX[:4].reshape(2, 2, -1), csrec.PartialFourier(30, np.arange(30))),
        np.block([[WHOLE * COMPLEX[2 * each + coil] for each in (0, 1)] for coil in (0, 1)]),
    ),
    "union of bases": (
        csrec.hstack([csrec.DCT((5, 6)), csrec.PartialFourier(30, np.arange(30))]),
        np.hstack([COSINES, WHOLE]),
    ),
    "union real": (
        csrec.hstack([CASES["fourier real"][0], COMPLEX[:, :4]]),
        np.hstack([F, COMPLEX[:, :4]]),
    ),
}
EXPLICIT = ["product", "product sparse", "matrix and basis", "twice a matrix", "weighted rows"]
EXPLICIT += ["rows of a matrix", "matrix adjoint", "matrix stack"]


@pytest.fixture(params=CASES)
def case(request):
    A, M = CASES[request.param]
    return A, M.astype(np.promote_types(M.dtype, float))


def signal(A, rng, shape, dtype):
    x = normal(rng, shape, dtype)
    return x.real if A._engine.real_domain else x


def adjoint(A, M, r):
    back = M.conj().T @ r
    return back.real if A._engine.real_domain else back


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize("batch", [(), (1,), (3,)])
def test_products_match_the_matrix_in_the_precision_of_the_input(case, rng, dtype, batch):
    A, M = case
    assert isinstance(A, LinearOperator)
    assert A.shape == M.shape
    x, r = signal(A, rng, (A.shape[1], *batch), dtype), normal(rng, (A.shape[0], *batch), dtype)
    for actual, expected in (A @ x, M @ x), (A.H @ r, adjoint(A, M, r)):
        stored = 0 if A._engine.precision is None else np.finfo(A._engine.precision).bits
        assert np.finfo(actual.dtype).bits == max(np.finfo(dtype).bits, stored)
        assert actual.dtype.kind == expected.dtype.kind
        assert_close(actual, expected)
    assert_close(A.T @ r, adjoint(A, M, r.conj()).conj())


def test_what_solvers_use(case, rng, dtype):
    A, M = case
    engine, work, (m, n) = A._engine, Workspace(), A.shape
    dtype = engine.range(dtype)
    index = np.array([[7, 0, 9], [2, -1, -1]])
    x = Sparse(index, signal(A, rng, index.shape, dtype) * (index >= 0))
    dense = x.to_dense(np.empty((2, n), x.value.dtype))
    assert_close(engine.encode(x, np.empty((2, m), dtype), work), dense @ M.T)
    r = normal(rng, (2, m), dtype)
    expected = np.take_along_axis(adjoint(A, M, r.T).T, index, 1) * (index >= 0)
    assert_close(engine.restrict(r, index, work), expected)
    columns = np.empty((1, 3, m), dtype)
    engine.columns(index[:1], np.full((1, 3), 2.0), columns, work)
    assert_close(columns[0], 2 * M.T[index[0]])
    if not engine.real_domain:
        assert_close(engine.written_out(dtype, work), M)
        assert_close(engine.written_out(dtype, work, slice(2, 5)), M[2:5])


def test_what_an_engine_knows(case, dtype):
    A, M = case
    engine, (m, n) = A._engine, A.shape
    # What is worked out once from stored numbers has their precision.
    known = np.dtype(float) if engine.precision is None else engine.precision
    norms = np.linalg.norm(M, axis=0)
    if engine.column_norms() is not None:
        assert_close(engine.column_norms() * np.ones(n), norms, known)
    if (energy := engine.row_energy()) is not None:
        assert_close(energy * np.eye(m), M @ M.conj().T, known)
    if (gain := engine.isometry()) is not None:
        assert_close(gain**2 * np.eye(n), M.conj().T @ M, known)
    dtype = engine.domain(engine.range(dtype))
    engine.prepare(dtype, 1e9)
    if (gram := engine.gram(dtype)) is not None:
        entries, every = np.empty((1, n, n), dtype), np.arange(n)[None]
        gram.submatrix(every, every, entries, False)
        rounding = max(dtype, known, key=lambda each: np.finfo(each).eps)
        assert_close(entries[0], adjoint(A, M / norms, M / norms), rounding)
        assert np.abs(entries[0] - np.eye(n)).max() <= gram.coherence + 1e-5


@pytest.mark.parametrize("prepared", [False, True])
def test_normal(case, rng, dtype, prepared):
    A, M = case
    engine, work, n = pickle.loads(pickle.dumps(A))._engine, Workspace(), A.shape[1]
    x = normal(rng, (3, n), engine.domain(engine.range(dtype)))
    engine.prepare(x.dtype, 1e9 * prepared)
    G = adjoint(A, M, M)
    assert_close(engine.normal(x, np.empty_like(x), work), x @ G.T)


def test_an_engine_knows_the_shape_of_its_input():
    shape, samples = (4, 8), [1, 5]
    F, W = csrec.PartialFourier(shape, samples), csrec.Wavelet(shape, "haar")
    shaped = [
        F,
        W,
        W.H,
        F @ W,
        2 * F,
        F @ csrec.Diagonal(np.ones(32)),
        csrec.vstack([np.eye(32), F]),
    ]
    shaped += [csrec.PartialDCT(shape, samples, inverse=inverse) for inverse in (False, True)]
    shaped += [csrec.Subsample(shape, samples), csrec.RandomConvolution(shape, samples)]
    shaped += [csrec.Convolution(shape, [[1, 2]]), csrec.Diagonal(np.ones(shape))]
    shaped += [csrec.PartialHadamard(32, samples) @ csrec.DCT(shape)]
    assert {A._engine.input_shape for A in shaped} == {shape}
    assert csrec.Convolution(shape, [[1, 2]]).H._engine.input_shape == (4, 9)
    for flat in csrec.Dense(np.eye(32)), F @ csrec.Dense(np.eye(32)), F.H:
        assert flat._engine.input_shape is None


@pytest.mark.parametrize("name", EXPLICIT)
def test_a_composite_no_larger_than_its_matrices_reaches_solvers_as_one(name):
    A, M = CASES[name]
    engine = A._engine.balanced(np.dtype(complex))[0]
    assert engine.explicit
    assert_close(engine.matrix, M)


def test_a_composite_larger_than_its_matrices_is_not_written_out():
    A = csrec.Dense(REAL[:, :11]) @ csrec.Subsample(30, ROWS)
    assert not A._engine.balanced(np.dtype(float))[0].explicit


def test_awkward_inputs_give_the_same_product(case):
    A, _ = case
    x = np.arange(A.shape[1]) % 5
    frozen = x.astype(float)
    frozen.flags.writeable = False
    for same in x, x.tolist(), x[::-1].copy()[::-1], x.astype(">f8"), frozen:
        np.testing.assert_array_equal(A @ same, A @ x.astype(float))
    assert (A @ np.zeros((A.shape[1], 0))).shape == (A.shape[0], 0)
    with pytest.raises(ValueError, match=rf"\({A.shape[1]},\).*got \(1000,\)"):
        A @ np.ones(1000)
    with pytest.raises(ValueError, match="1000"):
        A @ csrec.PartialFourier(1000, np.arange(1000))


def test_pickle_threads_and_fork(case, rng):
    A, _ = case
    X = signal(A, rng, (40, A.shape[1]), complex)
    serial = [A @ x for x in X]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(A)) @ X[0], serial[0])
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(A.dot, X)), serial)

    def child():
        np.testing.assert_array_equal(A @ X[0], serial[0])

    process = multiprocessing.get_context("fork").Process(target=child)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process.start()
    process.join(60)
    assert process.exitcode == 0


def test_a_solver_runs_on_it(case, rng):
    A, M = case
    y = M @ np.eye(A.shape[1])[3]
    result = csrec.omp(A, y, min(A.shape), rtol=1e-5)
    assert result.status == "fit"
    assert np.linalg.norm(M @ result.x - y) <= 2e-5 * np.linalg.norm(y)
