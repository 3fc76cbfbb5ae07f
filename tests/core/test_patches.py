"""One pass of the image prior against its formulas."""

import numpy as np
import pytest
from problems import normal

from csrec._runtime.memory import Workspace
from csrec.solvers._images import groups

pytestmark = pytest.mark.usefixtures("build")


def cleaned(picture, threshold, shift=(0, 2), group=8, diffusion=0, phase=None, guide=None):
    out, how = np.empty_like(picture), groups.Pass(threshold, shift, groups.Style(group, diffusion))
    phase = np.ones((1, 1, 1), picture.dtype) if phase is None else phase
    guide = None if group == 8 else picture if guide is None else guide
    groups.clean(picture, phase, out, how, Workspace(), guide)
    return out


@pytest.mark.parametrize("group", [8, 16, 32])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 43), (1, 70, 130), (9, 20, 3)])
def test_a_pass_with_no_threshold_changes_nothing(rng, shape, dtype, group):
    picture, phase = (
        normal(rng, (*shape, 3), dtype).transpose(3, 0, 1, 2),
        normal(rng, shape, dtype),
    )
    for shift in (0, 0), (3, 3), (1, 2):
        found = cleaned(picture, 1e-4, shift, group, phase=phase / np.abs(phase))
        np.testing.assert_allclose(found, picture, atol=3e-4)


def test_a_wave_that_repeats_is_shrunk_as_the_formula_says():
    """Equal patches fill each group, so one coefficient of 8 √8 times the amplitude is all."""
    wave = np.tile(np.float32([1, -1, -1, 1]), (1, 1, 64, 24))
    for c in 0.7, 1, 3:
        found = cleaned(wave, 8 * 8**0.5 / c)
        np.testing.assert_allclose(found[..., 32:64], wave[..., 32:64] * c**4 / (1 + c**4), 1e-3)


@pytest.mark.parametrize("group", [16, 32])
def test_the_mean_of_a_guided_group_has_a_wiener_filter(group):
    wave = np.tile(np.float32([1, -1, -1, 1]), (1, 1, 64, 24))
    for ratio in 0.5, 1, 3:  # of the guide's one coefficient to its noise
        sigma = 8 * group**0.5 * 0.7 / ratio
        found = cleaned(
            wave, groups.THRESHOLD_OVER_GUIDED_NOISE * sigma, group=group, guide=0.7 * wave
        )
        np.testing.assert_allclose(found[..., 32:64], wave[..., 32:64] / (1 + ratio**-2), 1e-3)


@pytest.mark.parametrize("group", [16, 32])
def test_a_guide_of_zero_leaves_only_the_mean_of_each_group(rng, group):
    picture = 5 + normal(rng, (1, 1, 40, 40), np.float32)
    assert np.abs(cleaned(picture, 1, group=group, guide=0 * picture) - 5)[..., 8:, 8:].std() < 0.1


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2), (75, 41)])
def test_diffusion_is_perona_and_maliks(rng, shape):
    picture = normal(rng, (2, 1, *shape), np.float32)
    v, edge = cleaned(picture, 1.5).astype(float), 1.5 * groups.Style(8, 5).edge
    for _ in range(5):
        g = [np.diff(v, axis=axis, append=v.take([-1], axis)) for axis in (2, 3)]
        ease = groups._DIFFUSION_TIME_STEP / (1 + (g[0] ** 2 + g[1] ** 2).sum(axis=0) / edge**2)
        v = v + np.diff(ease * g[0], axis=2, prepend=0) + np.diff(ease * g[1], axis=3, prepend=0)
    np.testing.assert_allclose(cleaned(picture, 1.5, diffusion=5), v, atol=1e-5)
