import itertools
import subprocess
import sys

import numpy as np
import pytest
from problems import direct_sum, error, normal, spikes

import csrec
from csrec import ensembles
from csrec._runtime.memory import Workspace


@pytest.mark.parametrize("shape", [(1,), (7,), (8, 5), (1, 6), (4, 3, 6)])
@pytest.mark.parametrize(
    ("norm", "inverse"), list(itertools.product(["backward", "ortho", "forward"], [False, True]))
)
def test_whole_numbers_give_the_centred_transform(rng, shape, norm, inverse):
    samples, options = rng.integers(np.prod(shape), size=9), {"norm": norm, "inverse": inverse}
    points = np.transpose(np.unravel_index(samples, shape)) - np.array(shape) // 2
    x = normal(rng, np.prod(shape), complex)
    expected = csrec.PartialFourier(shape, samples, centered=True, **options) @ x
    assert error(csrec.NonuniformFourier(shape, points, **options) @ x, expected) < 3e-6


@pytest.mark.parametrize("eps", [1e-2, 1e-4, 1e-6, 1e-10])
@pytest.mark.parametrize("shape", [(3000,), (40, 33), (12, 9, 10)])
def test_it_is_accurate_to_eps_far_from_the_centre_too(rng, dtype, shape, eps):
    points = rng.uniform(-20, 20, (200, len(shape))) * shape
    A, M = csrec.NonuniformFourier(shape, points, eps=eps), direct_sum(shape, points)
    x, bound = (
        normal(rng, (1, A.shape[1]), A._engine.range(dtype)),
        3 * max(eps, np.finfo(dtype).eps),
    )
    assert error(A @ x[0], M @ x[0]) < bound
    product = A._engine.normal(x, np.empty_like(x), Workspace())
    assert error(product[0], M.conj().T @ (M @ x[0])) < 2 * bound


@pytest.mark.parametrize("eps", [1e-3, 1e-6])
@pytest.mark.parametrize(
    "solver", [csrec.recover, csrec.basis_pursuit, lambda A, y: csrec.omp(A, y, 30)]
)
def test_solvers_chase_no_closer_fit(rng, solver, eps):
    points, x = rng.uniform(-1000, 1000, (300, 1)), spikes(rng, 2000, 8, complex)
    result = solver(csrec.NonuniformFourier(2000, points, eps=eps), direct_sum((2000,), points) @ x)
    assert result.status in ("fit", "optimal")
    assert result.support.tolist() == np.flatnonzero(x).tolist()


def test_density_weights_are_the_area_of_each_point():
    points = ensembles.radial_points((48, 48), 90)
    weights = csrec.NonuniformFourier((48, 48), points)._engine.density_weights
    radius = np.linalg.norm(points, axis=1)
    inside = (radius > 3) & (radius < 18)
    np.testing.assert_allclose(weights[inside], radius[inside] * np.pi / 90 / 2, 0.1)


def test_the_nearest_multiplier_is_the_diagonal_in_frequency(rng):
    points, F = rng.uniform(-3, 3, (20, 2)), np.kron(np.fft.fft(np.eye(5)), np.fft.fft(np.eye(6)))
    A = csrec.NonuniformFourier((5, 6), points, eps=1e-12)
    for each in (
        A,
        csrec.mri.Sense(normal(rng, (2, 5, 6), complex), csrec.PartialFourier((5, 6), [1, 8, 9])),
    ):
        expected = np.linalg.norm(each @ F.conj().T, axis=0) ** 2 / 30
        np.testing.assert_allclose(each._engine.nearest_multiplier().gains, expected, 1e-8)


@pytest.mark.parametrize(("factor", "advice"), [(1, r"\(32, 32\)$"), (2 * np.pi, r"np\.pi")])
def test_other_units_get_a_warning(factor, advice):
    points = ensembles.radial_points((32, 32), 5) / 32 * factor
    with pytest.warns(UserWarning, match=advice) as caught:
        csrec.NonuniformFourier((32, 32), points)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("shape", "points", "options", "message"),
    [
        ((4, 4), np.ones((2, 5)), {}, r"points\.T"),
        ((4, 4), np.ones((3, 5, 2)), {}, "reshape"),
        ((4, 4), np.ones((0, 2)), {}, "points must have shape"),
        ((4, 4), [1j], {}, "real"),
        (4, [1, np.inf], {}, r"points\[1\]"),
        ((2, 2, 2, 2), np.ones((1, 4)), {}, "three axes"),
        (4, [1], {"eps": 0}, "eps"),
    ],
)
def test_bad_arguments(shape, points, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csrec.NonuniformFourier(shape, points, **options)


def test_finufft_is_loaded_on_first_use(tmp_path):
    code = "import sys, csrec; csrec.NonuniformFourier(4, [1]); assert 'finufft' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


@pytest.mark.parametrize("shape", [(1,), (2,), (4, 4, 4), (9, 3), (300,)])
@pytest.mark.parametrize("eps", [1e-15, 1e-5, 0.1])
def test_every_accuracy_that_is_allowed_can_be_planned(rng, shape, eps, dtype):
    points, x = 9 * normal(rng, (12, len(shape))), normal(rng, np.prod(shape), dtype)
    found = csrec.NonuniformFourier(shape, points, eps=eps) @ x
    assert error(found, direct_sum(shape, points) @ x) < 3 * max(eps, 1e-13, np.finfo(dtype).eps)
