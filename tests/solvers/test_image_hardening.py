"""Any small picture, by any kind of operator, gives a valid result with a true residual."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DTYPES, normal

import csrec
from csrec import ensembles

SHAPES = st.lists(st.sampled_from([1, 2, 3, 5, 9, 12]), min_size=2, max_size=3).map(tuple)
SEEDS = st.integers(0, 2**32)
PICTURES = {
    "noise": lambda rng, shape: rng.standard_normal(shape),
    "zero": lambda rng, shape: np.zeros(shape),
    "constant": lambda rng, shape: np.ones(shape),
    "one pixel": lambda rng, shape: np.eye(1, np.prod(shape)).reshape(shape),
    "a step": lambda rng, shape: 1.0 * (np.indices(shape).sum(axis=0) > 3),
}


def fourier(rng, shape, m):
    return csrec.PartialFourier(shape, ensembles.uniform_mask(shape, m, rng=rng))


OPERATORS = {
    "fourier": fourier,
    "points": lambda rng, shape, m: csrec.NonuniformFourier(
        shape, 9 * normal(rng, (m, len(shape)))
    ),
    "coils": lambda rng, shape, m: csrec.mri.Sense(rng.random((2, *shape)), fourier(rng, shape, m)),
    "pixels": lambda rng, shape, m: csrec.Subsample(
        shape, ensembles.uniform_mask(shape, m, rng=rng)
    ),
    "matrix": lambda rng, shape, m: normal(rng, (m, np.prod(shape))),
    "nothing": lambda rng, shape, m: np.zeros((m, np.prod(shape))),
    "identity": lambda rng, shape, m: csrec.Diagonal(np.ones(shape)),
}
SOLVERS = {
    "recover_image": lambda A, y, lam, **options: csrec.recover_image(A, y, **options),
    "total_variation": lambda *given, **options: csrec.total_variation(
        *given, max_iter=30, **options
    ),
    "analysis_lasso": lambda *given, shape, **options: csrec.analysis_lasso(
        *given, csrec.UndecimatedWavelet(shape).H, shape=shape, max_iter=30, **options
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=50)
@given(
    SHAPES,
    st.sampled_from(list(PICTURES)),
    st.sampled_from(list(OPERATORS)),
    st.sampled_from(DTYPES),
    st.sampled_from([1, 1, 1e-25, 1e25]),
    st.booleans(),
    SEEDS,
)
def test_image_solvers(name, shape, picture, operator, dtype, unit, nonneg, seed):
    rng, n = np.random.default_rng(seed), int(np.prod(shape))
    A = OPERATORS[operator](rng, shape, 1 + seed % min(n, 100))
    y = A @ (unit * PICTURES[picture](rng, shape)).astype(dtype).ravel()
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = SOLVERS[name](A, y, 0.1 * unit, shape=shape, nonneg=nonneg)
    assert result.image.shape == shape
    assert np.isfinite(result.x).all()
    assert not nonneg or result.x.min() >= 0
    x, y = result.x.astype(complex) / unit, y.astype(complex) / unit
    slack = 1e-4 * (np.linalg.norm(y) + np.linalg.norm(x)) + 1e-30
    assert result.residual_norm / unit == pytest.approx(np.linalg.norm(A @ x - y), abs=slack)


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([1, 2, 7, 8, 13]), min_size=2, max_size=3).map(tuple),
    st.integers(1, 3),
    st.sampled_from(list(PICTURES)),
    st.sampled_from([np.complex64, np.complex128]),
    st.sampled_from([1, 1e-25, 1e25]),
    SEEDS,
)
def test_any_small_kspace_gives_unit_maps_and_a_finite_image(
    shape, coils, picture, dtype, unit, seed
):
    rng, axes = np.random.default_rng(seed), range(1, len(shape) + 1)
    images = normal(rng, (coils, *[1] * len(shape)), complex) * PICTURES[picture](rng, shape)
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes), axes)
    kspace = (unit * kspace * (rng.random(shape) < (1, 1, 0.9)[seed % 3])).astype(dtype)
    try:
        with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
            maps, result = csrec.mri.coil_maps(kspace), csrec.mri.reconstruct(kspace)
    except ValueError as error:
        assert not kspace.all()
        assert ("fully sampled centre" if kspace.any() else "not zero") in str(error)  # noqa: PT017
        return
    assert np.linalg.norm(maps, axis=0) == pytest.approx(1, abs=1e-4)
    assert result.image.shape == shape
    assert np.isfinite(result.image).all()
