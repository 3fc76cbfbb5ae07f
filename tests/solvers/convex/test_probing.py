"""Total variation behind patterns of zeros and ones, whose means have huge gains."""

import numpy as np
import pytest
from problems import error
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import csrec
from csrec.solvers._analysis import probing

SIDE = 96
SHAPE = SIDE, SIDE
DOWN, ACROSS = np.indices(SHAPE) / SIDE - 0.5
IMAGE = 0.2 + 0.5 * (np.hypot(DOWN, ACROSS) < 0.35) + 0.3 * (np.abs(DOWN + 2 * ACROSS) < 0.2)


def patterns(rng, m, n):
    return rng.integers(0, 2, (m, n)).astype(float)


def tiled(rng, side):
    return csrec.Blockwise(patterns(rng, side**2 // 4, side**2), SHAPE, (side, side))


def vignetted(rng):
    A, light = tiled(rng, 16), np.exp(-(DOWN**2) - ACROSS**2).ravel()
    return LinearOperator(
        A.shape, lambda x: A @ (light * x.ravel()), lambda r: light * (A.H @ r.ravel()), dtype=float
    )


def separable(left, right):
    return LinearOperator(
        (len(left) * len(right), SIDE**2),
        lambda x: (left @ x.reshape(SHAPE) @ right.T).ravel(),
        lambda r: (left.T @ r.reshape(len(left), -1) @ right).ravel(),
        dtype=float,
    )


CAMERAS = {
    "small tiles": lambda rng: tiled(rng, 8),
    "large tiles": lambda rng: tiled(rng, 32),
    "vignetted tiles": vignetted,
    "row by row": lambda rng: separable(np.eye(SIDE), patterns(rng, 36, SIDE)),
    "rows and columns": lambda rng: separable(patterns(rng, 48, SIDE), patterns(rng, 48, SIDE)),
}


@pytest.mark.parametrize("name", CAMERAS)
def test_optimal_is_no_worse_than_the_planted_image(rng, name):
    A = CAMERAS[name](rng)
    gain = np.std(A @ rng.standard_normal(IMAGE.size))
    noise, lam = 0.002 * gain * rng.standard_normal(A.shape[0]), 5e-4 * gain**2
    down = np.diff(IMAGE, axis=0, append=IMAGE[-1:])
    across = np.diff(IMAGE, axis=1, append=IMAGE[:, -1:])
    planted = noise @ noise / 2 + lam * np.hypot(down, across).sum()
    y = A @ IMAGE.ravel() + noise
    result = csrec.total_variation(A, y, lam, shape=SHAPE, rtol=3e-2, max_iter=400)
    assert result.status == "optimal"
    assert result.objective < 1.03 * planted
    assert error(result.image, IMAGE) < 0.04


def test_outliers_that_are_frequencies_stay_in_the_multiplier():
    def twice_blurred(x):
        return gaussian_filter(x.reshape(SHAPE), 3, mode="wrap", truncate=8).reshape(1, -1)

    found = probing.likeness(twice_blurred, IMAGE.size, SHAPE, IMAGE.dtype)
    lowest = 2 * np.pi * np.arange(2, 8) / SIDE
    assert not found.has_outliers
    np.testing.assert_allclose(found.multiplier.gains[2:8], np.exp(-4.5 * lowest**2), rtol=0.1)
