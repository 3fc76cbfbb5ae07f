"""Total variation and the analysis lasso, against CVXPY."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from problems import error, normal
from scipy.sparse.linalg import aslinearoperator

import csrec
from csrec.solvers._analysis import linear_step

SHAPE, N = (8, 10), 80
RNG = np.random.default_rng(1)
IMAGE = np.kron(RNG.random((2, 2)), np.ones((4, 5))) * (np.indices(SHAPE).sum(axis=0) > 3)
MASK = csrec.ensembles.variable_density_mask(SHAPE, 30, rng=0)
FOURIER = csrec.PartialFourier(SHAPE, MASK)
OPERATORS = {
    "identity": csrec.Diagonal(np.ones(SHAPE)),
    "fourier": FOURIER,
    "real fourier": csrec.PartialFourier(SHAPE, MASK, real=True),
    "no mean": csrec.PartialFourier(SHAPE, np.flatnonzero(MASK)[1:]),
    "missing pixels": csrec.Subsample(SHAPE, MASK),
    "blur": csrec.Convolution(SHAPE, np.ones((3, 3)), mode="same"),
    "coils": csrec.mri.Sense(1 + normal(RNG, (2, *SHAPE), complex) / 3, FOURIER),
    "points": csrec.NonuniformFourier(SHAPE, RNG.uniform(-4, 4, (40, 2)), eps=1e-10),
    "tiles": csrec.Blockwise(normal(RNG, (9, 20)), SHAPE, (4, 5)),
    "matrix": normal(RNG, (35, N)) * np.geomspace(0.3, 3, N),
    "sparse": scipy.sparse.csr_array(RNG.random((40, N)) * (RNG.random((40, N)) < 0.1)),
    "foreign": aslinearoperator(normal(RNG, (35, N), complex)),
}


def measure(A, image=IMAGE):
    """Noisy measurements, and a lam that suits them."""
    y = A @ image.ravel()
    y = y + 0.03 * np.abs(y).mean() * normal(np.random.default_rng(0), len(y), y.dtype)
    return y, 0.03 * np.linalg.norm(A @ np.eye(image.size)) ** 2 / image.size


def assert_least(result, A, y, terms, nonneg=False, rtol=1e-6, bounds=(None, None)):
    """Each term is (lam, matrices): it sums the norms of their products' columns."""
    M = A @ np.eye(A.shape[1])
    x = cp.Variable(M.shape[1], complex=np.iscomplexobj(result.x), nonneg=nonneg)

    def parts(v):
        return [cp.real(v), cp.imag(v)] if v.is_complex() else [v]

    cost = sum(cp.sum_squares(part) for part in parts(M @ x - y)) / 2
    for lam, matrices in terms:
        stacked = cp.vstack([part for L in matrices for part in parts(L @ x)])
        cost += lam * cp.sum(cp.norm(stacked, 2, axis=0))
    limits = []
    for sign, limit in zip((1, -1), bounds, strict=True):
        if limit is not None:
            flat = np.broadcast_to(limit, result.image.shape).ravel()
            assert (sign * result.x >= sign * flat).all()
            limits.append(sign * x[np.isfinite(flat)] >= sign * flat[np.isfinite(flat)])
    with warnings.catch_warnings(action="ignore"):
        least = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    x.value = result.x
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost.value, max(rtol / 10, 1e-8))
    assert result.objective / least - 1 - rtol / 30 <= result.gap <= rtol
    assert result.residual_norm == pytest.approx(np.linalg.norm(M @ result.x - y), rtol)


def variation(lam, shape=SHAPE, isotropic=True, **options):
    n = np.prod(shape)
    D = csrec.Gradient(shape, **options) @ np.eye(n)
    return [(lam, list(D.reshape(-1, n, n)) if isotropic else [D])]


@pytest.fixture(params=["factorised", "iterative"])
def _either_step(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(linear_step, "_DIRECT_MAX_UNKNOWNS", 0)
        monkeypatch.setattr(linear_step, "_DIRECT_MAX_UNKNOWNS_STORED", 0)


@pytest.mark.usefixtures("_either_step")
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_any_operator(name, nonneg):
    A = OPERATORS[name]
    y, lam = measure(A)
    result = csrec.total_variation(A, y, lam, shape=SHAPE, nonneg=nonneg)
    assert_least(result, A, y, variation(lam), nonneg)
    assert result.image.shape == SHAPE


DISC = np.hypot(*(np.indices(SHAPE) - 4.0)) < 3.5
BOUNDS = {
    "numbers": (0.1, 0.6),
    "a ceiling": (None, 0.4),
    "zero outside a disc": (np.where(DISC, -np.inf, 0), np.where(DISC, np.inf, 0)),
    "a known region": (np.where(DISC, 0, IMAGE), np.where(DISC, 0.7, IMAGE)),
    "by column": (np.linspace(-0.2, 0.5, 10), None),
}


@pytest.mark.usefixtures("_either_step")
@pytest.mark.parametrize("kind", BOUNDS)
@pytest.mark.parametrize("name", ["identity", "fourier", "blur", "coils", "matrix", "foreign"])
def test_bounds(name, kind):
    A, bounds = OPERATORS[name], BOUNDS[kind]
    y, lam = measure(A)
    result = csrec.total_variation(A, y, lam, shape=SHAPE, bounds=bounds)
    assert result.x.dtype == float
    assert_least(result, A, y, variation(lam), bounds=bounds)


def test_bounds_combine_with_nonneg():
    y, lam = measure(FOURIER, IMAGE - 0.2)
    result = csrec.total_variation(FOURIER, y, lam, bounds=(-1, 0.3), nonneg=True)
    assert_least(result, FOURIER, y, variation(lam), bounds=(0, 0.3))


@pytest.mark.parametrize("bounds", [(-1.3, 0.7), (None, -0.1), (np.linspace(-3, 1, 50), 2)])
def test_bounds_on_a_line(rng, bounds):
    A, y = 3 * np.eye(50), 3 * np.cumsum(normal(rng, 50))
    result = csrec.total_variation(A, y, 2, bounds=bounds)
    assert (result.n_iter == 1) == (np.ndim(bounds[0]) == 0)
    assert_least(result, A, y, variation(2, (50,)), bounds=bounds)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("of_A", "of_y"), [(1e12, 1), (1e-12, 1), (1, 1e12), (1e-6, 1e-12)])
def test_bounds_in_any_units(of_A, of_y, dtype):
    A, unit = OPERATORS["matrix"], of_y / of_A
    y, lam = measure(A)
    low, high = np.full(SHAPE, 0.1 * unit), np.where(DISC, 0.6, 0.3) * unit
    wanted = csrec.total_variation(A, y, lam, shape=SHAPE, bounds=(0.1, high / unit))
    A, y = (of_A * A).astype(dtype), (of_y * y).astype(dtype)
    result = csrec.total_variation(A, y, lam * of_A * of_y, shape=SHAPE, bounds=(low, high))
    assert (result.status, result.x.dtype) == ("optimal", dtype)
    assert ((low <= result.image) & (result.image <= high)).all()
    assert error(result.x / unit, wanted.x) < 3e-3


@pytest.mark.parametrize("kind", ["numbers", "a known region"])
@pytest.mark.parametrize(("name", "axes"), [("blur", None), ("identity", 1)])
def test_bounds_hold_for_each_signal_of_a_batch_however_faint(name, axes, kind):
    A, bounds = OPERATORS[name], BOUNDS[kind]
    y, lam = measure(A)
    Y = y[:, None] * [1, 0, 1e-200, 5]
    results = csrec.total_variation(A, Y, lam, axes=axes, bounds=bounds)
    for j, y in enumerate(Y.T):
        assert_least(results[j], A, y, variation(lam, axes=axes), bounds=bounds)


@pytest.mark.parametrize(
    ("bounds", "kind", "words"),
    [
        (1.0, TypeError, "a pair"),
        (IMAGE, TypeError, "a pair"),
        ((0, 1, 2), ValueError, "got 3 items"),
        ((1, 0), ValueError, "got 1.0 > 0.0$"),
        ((np.eye(8, 10, 3), 0.5), ValueError, r"1.0 > 0.5 at \[0, 3\]"),
        ((0, [1, np.nan] * 5), ValueError, r"high in bounds .* nan at \[1\]"),
        ((np.inf, None), ValueError, "low in bounds must be finite"),
        ((np.zeros(8), 1), ValueError, r"\(8, 10\), got shape \(8,\)"),
        ((0, 1j), TypeError, "must be real"),
        (("0", 1), TypeError, "must hold numbers"),
        ((None, -1), ValueError, "with nonneg=True"),
    ],
)
def test_bad_bounds(bounds, kind, words):
    with pytest.raises(kind, match=words):
        csrec.total_variation(FOURIER, np.ones(30), 1, bounds=bounds, nonneg=True)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize(
    ("shape", "axes"), [((4, 5, 3), None), ((4, 5, 3), (1, 0)), ((4, 5, 3), 1), ((2, 1, 30), None)]
)
def test_every_kind_of_variation(rng, shape, axes, boundary, isotropic, dtype):
    A, y = csrec.Subsample(shape, np.arange(60)), normal(rng, 60, dtype)
    options = {"axes": axes, "boundary": boundary, "isotropic": isotropic}
    result = csrec.total_variation(A, y, 0.4, **options)
    assert result.x.dtype == dtype
    rtol = 1e-4 if dtype.char in "fF" else 1e-6
    assert_least(result, A, y, variation(0.4, shape, **options), rtol=rtol)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("lam", [0.01, 0.5, 4, 1e3])
@pytest.mark.parametrize("identity", [np.eye, scipy.sparse.eye_array, csrec.DCT])
def test_a_line_is_denoised_in_one_pass(rng, identity, lam, nonneg, boundary):
    A, y = 2 * identity(50), np.round(np.cumsum(normal(rng, 50)))
    result = csrec.total_variation(A, y, lam, nonneg=nonneg, boundary=boundary)
    assert (result.n_iter, result.gap < 1e-10) == (1, True)
    assert_least(result, A, y, variation(lam, (50,), boundary=boundary), nonneg)


@pytest.mark.usefixtures("_either_step")
@pytest.mark.parametrize("name", ["fourier", "real fourier", "missing pixels", "coils", "matrix"])
@pytest.mark.parametrize("kind", ["frame", "sum", "matrix", "complex", "foreign"])
def test_analysis_lasso(rng, name, kind):
    A, frame = OPERATORS[name], csrec.UndecimatedWavelet(SHAPE, level=1).H
    y, lam = measure(A)
    L = {
        "frame": [frame],
        "sum": [csrec.Gradient(SHAPE), csrec.Wavelet(SHAPE, "haar").H],
        "matrix": [1e3 * normal(rng, (70, N))],
        "complex": [csrec.PartialFourier(SHAPE, np.arange(N), norm="ortho")],
        "foreign": [aslinearoperator(frame @ np.eye(N))],
    }[kind]
    lams = [lam * (1e-4 if kind == "matrix" else 1), lam / 3][: len(L)]
    result = csrec.analysis_lasso(A, y, *((lams, L) if kind == "sum" else (lams[0], L[0])))
    assert_least(result, A, y, [(a, [b @ np.eye(N)]) for a, b in zip(lams, L, strict=True)])


@pytest.mark.parametrize("name", ["identity", "fourier", "missing pixels", "matrix"])
def test_lam_at_its_extremes(name):
    A = OPERATORS[name]
    (y, lam), ones = measure(A), A @ np.ones(N)
    flat = csrec.total_variation(A, y, 1e6 * lam, shape=SHAPE)
    np.testing.assert_allclose(flat.x, np.vdot(ones, y) / np.vdot(ones, ones), 1e-5)
    free = csrec.total_variation(A, y, 0, shape=SHAPE)
    assert free.residual_norm < 1e-8 * np.linalg.norm(y)
    assert (flat.status, free.status) == ("optimal", "optimal")


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_slight_penalty_finds_a_piecewise_constant_image(dtype):
    y = (FOURIER @ IMAGE.ravel()).astype(dtype)
    assert error(csrec.total_variation(FOURIER, y, 1e-5).image, IMAGE) < 1e-3


@pytest.mark.parametrize("name", ["fourier", "coils", "matrix"])
@pytest.mark.parametrize(("a", "b"), [(1e12, 1), (1e-12, 1e-12), (1, 1e12)])
@pytest.mark.parametrize("single", [False, True])
def test_units_do_not_matter(name, a, b, single):
    A = OPERATORS[name]
    y, lam = measure(A)
    y = y.astype(np.complex64) if single else y
    plain = csrec.total_variation(A, y, lam, shape=SHAPE)
    scaled = csrec.total_variation(a * A, b * y, lam * a * b, shape=SHAPE)
    assert scaled.status == "optimal"
    assert error(scaled.x * (a / b), plain.x) < 2e-3


@pytest.mark.parametrize("name", ["identity", "fourier", "coils"])
def test_a_batch_equals_its_signals(rng, name):
    A = OPERATORS[name]
    y, lam = measure(A)
    Y = np.c_[y, 0 * y, 100 * y[::-1]]
    one, two = (csrec.total_variation(A, Y, lam, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)
    assert one.image.shape == (*SHAPE, 3)
    assert not one[1].x.any()
    for j in range(3):
        alone = csrec.total_variation(A, Y[:, j], lam)
        np.testing.assert_allclose(pickle.loads(pickle.dumps(one))[j].image, alone.image, atol=1e-4)
    assert csrec.total_variation(A, Y[:, :0], lam).image.shape == (*SHAPE, 0)


def test_warm_starts_callbacks_and_limits(rng):
    y, lam = measure(FOURIER)
    best, seen = csrec.total_variation(FOURIER, y, lam), []
    for x0 in best.image, best.x, 100 * normal(rng, N), np.zeros(N):
        before = x0.copy()
        again = csrec.total_variation(FOURIER, y, lam, x0=x0)
        assert again.objective == pytest.approx(best.objective, 2e-6)
        np.testing.assert_array_equal(x0, before)

    def watch(result):
        seen.append(result.image.shape)
        if len(seen) == 3:
            raise StopIteration

    stopped = csrec.total_variation(FOURIER, y, lam, callback=watch)
    assert (stopped.status, stopped.n_iter, seen) == ("stopped", 3, [SHAPE] * 3)
    assert stopped.gap >= 1 - best.objective / stopped.objective
    with pytest.warns(csrec.ConvergenceWarning, match="max_iter=2"):
        assert csrec.total_variation(FOURIER, y, lam, max_iter=2).status == "max_iter"
    single = csrec.total_variation(FOURIER, y.astype(np.complex64), lam, rtol=1e-12)
    assert (single.status, single.n_iter < 5000) == ("stationary", True)


def test_an_approximate_operator_is_solved_to_its_default_tolerance():
    A = csrec.NonuniformFourier((24, 24), csrec.ensembles.radial_points((24, 24), 8))
    y, lam = measure(A, np.pad(IMAGE, [(8, 8), (7, 7)]))
    assert csrec.total_variation(A, y, lam).status == "optimal"


@pytest.mark.parametrize(
    "options",
    [
        {"lam": -1},
        {"shape": (9, 9)},
        {"axes": 2},
        {"axes": (0, -2)},
        {"boundary": "zero"},
        {"isotropic": 1},
        {"x0": np.ones((10, 8))},
    ],
)
def test_bad_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        csrec.total_variation(FOURIER, np.ones(30), **{"lam": 1} | options)


@pytest.mark.parametrize(
    ("lam", "L", "message"),
    [
        ([1, 2], np.eye(N), "one for each"),
        (1, [], "must not be empty"),
        (1, csrec.UndecimatedWavelet(SHAPE), r"L\.H"),
        ([1, np.nan], [np.eye(N)] * 2, "lam"),
    ],
)
def test_bad_terms(lam, L, message):
    with pytest.raises(ValueError, match=message):
        csrec.analysis_lasso(FOURIER, np.ones(30), lam, L)


@pytest.mark.parametrize("lam", [1e-7, 3e-2])
def test_a_picture_in_double_precision_reaches_its_loose_tolerance(lam):
    image = np.kron(IMAGE, np.ones((9, 8)))
    mask = csrec.ensembles.variable_density_mask(image.shape, 1500, rng=0)
    A = csrec.PartialFourier(image.shape, mask, norm="ortho", real=True)
    loose, tight = (csrec.total_variation(A, A @ image.ravel(), lam, rtol=r) for r in (None, 1e-5))
    assert (loose.status, loose.x.dtype) == ("optimal", float)
    assert loose.objective / tight.objective - 1 <= loose.gap <= 1e-3
