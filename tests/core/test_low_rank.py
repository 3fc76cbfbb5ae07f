import numpy as np
import pytest
from problems import normal

from csrec._core.images import low_rank as kernel
from csrec._runtime.memory import Workspace
from csrec.solvers._images import low_rank


def by_svd(tile, noise):
    matrix = tile.reshape(len(tile), -1).astype(complex)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    q = (values / (noise * np.sqrt(matrix.shape).sum())) ** 4
    return ((left * values * q / (1 + q)) @ right).reshape(tile.shape)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("frames", [1, 2, 7, 32])
@pytest.mark.parametrize("strength", [0, 3, 300])
def test_tiles_are_shrunk_as_by_the_svd(rng, dtype, frames, strength):
    band = normal(rng, (frames, 5, 42), dtype) + strength * normal(rng, (5, 42), dtype)
    band, out = band[:, :, ::2], np.empty((frames, 5, 21), dtype)
    kernel.shrink(band, out, np.empty(2 * frames * (41 + 2 * frames)), 8, 3, 0.9)
    for tile in np.s_[:5], np.s_[5:13], np.s_[13:]:
        expected = by_svd(band[..., tile], 0.9)
        np.testing.assert_allclose(out[..., tile], expected, atol=1e-5 * (1 + strength))


def test_too_little_scratch_is_refused():
    band = np.ones((4, 8, 8), np.float32)
    with pytest.raises(ValueError, match="scratch"):
        kernel.shrink(band, band.copy(), np.empty(10), 8, 0, 1.0)


@pytest.mark.parametrize("frames", [2, 32, 33, 100])
@pytest.mark.parametrize("turn", range(4))
def test_a_still_picture_stays_and_its_noise_goes(rng, frames, turn):
    still = 10 + normal(rng, (2, 1, 2, 19, 13, 3), np.float32)
    noisy = still + normal(rng, (2, frames, 2, 19, 13, 3), np.float32)
    out = np.full_like(noisy, np.nan)
    low_rank.clean(noisy, out, 2.0, turn, Workspace(2))
    assert np.sqrt(np.mean((out - still) ** 2)) < (0.8 if frames == 2 else 0.45)
