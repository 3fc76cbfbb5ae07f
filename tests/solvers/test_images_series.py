"""`recover_image` with frames, and the operator for a series."""

import pickle

import numpy as np
import pytest
import pywt
import raw_scans
import scipy.sparse
from problems import error, normal
from scipy.sparse.linalg import aslinearoperator

import csrec
from csrec import ensembles

CAMERA = pywt.data.camera()[::4, ::4] / 255


def panning(frames, step, side=48):
    return np.stack([CAMERA[20 : 20 + side, step * t :][:, :side] for t in range(frames)])


def fading(frames, side=48):
    """Two pictures, each with its own curve in time."""
    times = np.linspace(0, 1, frames)[:, None, None]
    return (
        np.exp(-2 * times) * CAMERA[20 : 20 + side, 40 : 40 + side] + times * CAMERA[-side:, :side]
    )


def by_lines(truth, share=4):
    shape = truth.shape[1:]
    masks = (
        ensembles.line_mask(shape, shape[0] // share, center=3, rng=t) for t in range(len(truth))
    )
    return [csrec.PartialFourier(shape, mask, norm="ortho") for mask in masks]


def frame_by_frame(parts, truth):
    return np.stack(
        [csrec.recover_image(A, A @ x.ravel()).image for A, x in zip(parts, truth, strict=True)]
    )


@pytest.mark.parametrize(
    ("truth", "ratio"), [(fading(12), 0.6), (panning(8, 1), 0.8), (panning(8, 11), 1)]
)
def test_frames_together_are_no_worse_than_apart(truth, ratio):
    A = csrec.block_diag(parts := by_lines(truth))
    result = csrec.recover_image(A, A @ truth.ravel(), frames=0)
    found = error(result.image, truth)
    assert found < ratio * error(frame_by_frame(parts, truth), truth)
    # Frames this small have only a few lines to hold out, so the estimate is rough.
    assert found / 4 < result.error_estimate < 4 * found


@pytest.mark.parametrize("form", ["hstack", "sparse", "foreign"])
def test_a_snapshot_beats_total_variation_in_each_frame(form):
    shot = raw_scans.Snapshot.of(
        np.stack([pywt.data.camera()[60:250:2, 150 + 3 * t :: 2][:, :96] for t in range(8)])
    )
    A = scipy.sparse.hstack([scipy.sparse.diags_array(mask.ravel()) for mask in shot.masks])
    y, shape = shot.y.ravel(), shot.truth.shape
    given = aslinearoperator(A) if form == "foreign" else A
    result = (
        shot.recover() if form == "hstack" else csrec.recover_image(given, y, shape=shape, frames=0)
    )
    convex = csrec.total_variation(A, y, 0.003, shape=shape, axes=(1, 2), rtol=1e-2)
    assert error(result.image, shot.truth) < 0.85 * error(convex.image, shot.truth)


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize(("frames", "ratio"), [(3, 1.05), (16, 0.4)])
def test_the_frames_may_lie_along_any_axis(rng, axis, frames, ratio):
    truth = fading(frames)
    known = rng.random(truth.shape) < 0.3
    apart = frame_by_frame([csrec.Subsample(each.shape, each) for each in known], truth)
    moved, known = (np.moveaxis(each, 0, axis) for each in (truth, known))
    result = csrec.recover_image(csrec.Subsample(moved.shape, known), moved[known], frames=axis)
    assert error(result.image, moved) < ratio * error(apart, truth)


@pytest.mark.parametrize("shape", [(6, 32, 32), (6, 32, 32, 3), (6, 8, 16, 16)])
def test_denoising_gains_from_the_other_frames(rng, shape):
    still = np.resize(CAMERA[30:62, 40:72].T, shape[:0:-1]).T
    noisy, A = still + 0.1 * normal(rng, shape), csrec.Diagonal(np.ones(shape))
    together = csrec.recover_image(A, noisy.ravel(), frames=0).image
    alone = csrec.recover_image(csrec.Diagonal(np.ones(shape[1:])), noisy[0].ravel()).image
    assert error(together[0], still) < 0.9 * error(alone, still)


def test_bounds_wild_readings_and_error_bars_hold_for_a_series(rng):
    truth = fading(6)
    A = csrec.block_diag(by_lines(truth, 2))
    y, bars = A @ truth.ravel() + 0.01 * normal(rng, A.shape[0], complex), np.ones(A.shape[0])
    y[3000], y[-A.shape[0] // 6 :][:200], bars[-A.shape[0] // 6 :][:200] = 3, np.nan, np.inf
    result = csrec.recover_image(A, y, frames=0, bounds=(0, 2), uncertainty=bars)
    assert result.x.min() >= 0
    assert result.outliers[3000]
    assert result.outliers.mean() < 0.005
    assert error(result.image[:5], truth[:5]) < 0.05


def test_a_series_has_the_same_bits_for_any_workers_and_in_a_batch():
    truth = panning(16, 1).astype(np.float32)
    A = csrec.block_diag(by_lines(truth))
    y = A @ truth.ravel()
    one, two = (csrec.recover_image(A, y, frames=0, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)
    batch = csrec.recover_image(A, np.c_[y, y], frames=0)
    np.testing.assert_array_equal(batch[1].x, one.x)


def test_total_variation_along_time_takes_the_same_operator():
    truth = np.repeat(fading(2), 6, axis=0)
    masks = [ensembles.uniform_mask((48, 48), 1600, rng=t) for t in range(12)]
    A = csrec.block_diag(csrec.PartialFourier((48, 48), mask, norm="ortho") for mask in masks)
    result = csrec.total_variation(pickle.loads(pickle.dumps(A)), A @ truth.ravel(), 1e-3, axes=0)
    assert error(result.image, truth) < 0.1


def test_a_series_is_drawn_as_frames_and_a_profile():
    truth = np.moveaxis(panning(5, 1), 0, -1)
    result = csrec.recover_image(csrec.Diagonal(np.ones(truth.shape)), truth.ravel(), frames=2)
    axes = csrec.plot.images(pickle.loads(pickle.dumps(result)), truth)
    assert axes.shape == (3, 4)
    np.testing.assert_allclose(axes[0, 1].images[0].get_array(), truth[..., 2] / truth.max())
    column = int(axes[0, 3].get_title().split()[1])
    np.testing.assert_allclose(axes[0, 3].images[0].get_array(), truth[:, column] / truth.max())
    assert csrec.plot.images(truth, frames=-1).shape == (1, 4)


@pytest.mark.parametrize(("shape", "frames"), [((4, 8, 8), 3), ((4, 8, 8), 0.0), ((4, 64), 0)])
def test_bad_frames(shape, frames):
    with pytest.raises((ValueError, TypeError), match="frames"):
        csrec.recover_image(np.eye(256), np.ones(256), shape=shape, frames=frames)
