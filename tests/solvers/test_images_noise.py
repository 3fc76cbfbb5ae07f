"""`recover_image` on real kinds of noise and gaps, and what it says of its answer."""

import pickle

import numpy as np
import pytest
import scenes
import scipy.signal
import scipy.sparse
import skimage
from problems import error, normal

import csrec

SIDE = 96
CAMERA = scenes.picture("camera", 128)[8:104, 24:120]
IDENTITY = scenes.instrument("identity", SIDE)


def scene(instrument, truth=CAMERA, **noise):
    return scenes.measure(scenes.instrument(instrument, len(truth)), truth, **noise)


def assert_believable(result, truth):
    assert 0.5 < result.error_estimate / error(result.image, truth) < 2


@pytest.mark.parametrize(
    ("instrument", "noise", "least"), [("shake", 0.05, 26), ("identity", 50 / 255, 27.4)]
)
def test_strong_noise(instrument, noise, least):
    noisy = scene(instrument, scenes.picture("camera", 256), noise=noise)
    result = noisy.recover()
    assert noisy.psnr(result.x) > least
    assert not result.outliers.any()
    assert_believable(result, noisy.truth)


def test_strong_noise_is_removed_around_holes():
    noisy = scene("holes", noise=0.1)
    known = (noisy.A.H @ np.ones(len(noisy.y)) > 0).reshape(CAMERA.shape)
    assert np.std((noisy.recover().image - CAMERA)[known]) < 0.06


@pytest.mark.parametrize("peak", [0.3, 2])
def test_faint_counts_keep_their_flux(peak):
    counted = scene("identity", peak=peak)
    assert counted.recover().x.sum() == pytest.approx(counted.y.sum(), rel=0.02)


def test_real_pixels_lose_nothing_by_a_complex_dtype():
    sampled = scene("pixels")
    real, paired = (
        csrec.recover_image(sampled.A, sampled.y.astype(dtype), nonneg=True) for dtype in "fF"
    )
    assert error(paired.image, CAMERA) < 1.05 * error(real.image, CAMERA)


@pytest.mark.parametrize("instrument", ["identity", "shake", "blocks", "tomography"])
def test_wild_readings_are_named_and_cost_little(instrument):
    noise = {"tomography": 0.001, "identity": 0.06}.get(instrument, 0.02)
    clean, spoiled = (scene(instrument, noise=noise, wild=share) for share in (0, 0.005))
    plain, result, wild = clean.recover(), spoiled.recover(), clean.y != spoiled.y
    assert not plain.outliers.any()
    assert result.outliers[wild].mean() > 0.85
    assert result.outliers[~wild].mean() < 0.004
    assert spoiled.psnr(result.x) > clean.psnr(plain.x) - 0.6
    assert result.residual_norm == pytest.approx(
        np.linalg.norm(spoiled.A @ result.x - spoiled.y), 1e-3
    )


def test_counted_beads_beat_richardson_lucy():
    counted = scene("bell", scenes.beads(SIDE, 35), peak=60)
    result = counted.recover()
    assert error(result.image, counted.truth) < 0.27
    assert result.x.min() >= 0


def test_faint_beads_behind_a_blur_keep_their_flux():
    counted = scene("bell", scenes.beads(SIDE, 35), peak=15)
    assert np.sum(counted.A @ counted.recover().x) == pytest.approx(counted.y.sum(), rel=0.02)


def test_counts_are_denoised_better_than_as_white_noise():
    counted = scene("identity", peak=10)
    result = counted.recover()
    as_white = counted.recover(uncertainty=1 + 1e-6 * np.arange(SIDE**2) / SIDE**2)
    assert counted.psnr(result.x) > counted.psnr(as_white.x) + 0.2
    assert result.x.mean() == pytest.approx(CAMERA.mean(), rel=0.02)


def test_counts_behind_a_blur_that_loses_the_rim(rng):
    truth = 30 * scenes.picture("cell", SIDE)
    A = csrec.Convolution(truth.shape, scenes.bell(1.5), mode="valid")
    assert error(csrec.recover_image(A, rng.poisson(A @ truth.ravel())).image, truth) < 0.16


@pytest.mark.parametrize("instrument", ["identity", "pixels", "bell", "blocks"])
def test_an_offset_changes_nothing(instrument):
    A = scenes.instrument(instrument, SIDE)
    y = A @ CAMERA.ravel() + 0.01 * normal(np.random.default_rng(0), A.shape[0])
    plain, raised = (csrec.recover_image(A, y + A @ np.full(SIDE**2, c)).x for c in (0, 1000.0))
    assert error(raised - 1000, plain) < 0.01


@pytest.mark.parametrize("instrument", ["identity", "bell", "k-space"])
def test_stated_deviations_are_used(rng, instrument):
    A = scenes.instrument(instrument, SIDE)
    deviations = np.where(rng.random(A.shape[0]) < 0.3, 0.2, 0.02)
    y = A @ CAMERA.ravel() + deviations * normal(rng, A.shape[0], A.dtype)
    told, untold = csrec.recover_image(A, y, uncertainty=5 * deviations), csrec.recover_image(A, y)
    assert error(told.image, CAMERA) < 0.85 * error(untold.image, CAMERA)


def test_infinite_uncertainty_leaves_a_measurement_out(rng):
    known = rng.random(CAMERA.shape) < 0.5
    y = np.where(known, CAMERA, np.nan).ravel()
    result = csrec.recover_image(IDENTITY, y, uncertainty=np.where(known, 1, np.inf))
    sampled = csrec.recover_image(csrec.Subsample(CAMERA.shape, known), CAMERA[known])
    assert error(result.image, CAMERA) < 1.1 * error(sampled.image, CAMERA)
    assert result.residual_norm == pytest.approx(np.linalg.norm((result.image - CAMERA)[known]))


@pytest.mark.parametrize("instrument", ["identity", "rows", "bell", "lines"])
def test_bounds_hold_exactly_and_help(instrument):
    inside = np.hypot(*np.indices(CAMERA.shape) - 48) < 36
    noisy = scene(instrument, np.clip(CAMERA, 0.2, 0.7) * inside, noise=0.05)
    low, high = 0.2 * inside, 0.7 * inside
    image = noisy.recover(bounds=(low, high)).image
    assert ((low <= image) & (image <= high)).all()
    assert noisy.psnr(image) > noisy.psnr(noisy.recover().x) + 0.5


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_wide_gap_between_traces_is_no_worse_than_by_straight_lines(as_matrix):
    trace, time = np.mgrid[:60, :150]
    truth = np.sin(time / 3 + trace / 20) * np.exp(-(((time - 60 - 0.3 * trace) / 40) ** 2))
    known = (trace % 2 == 0) & ((trace < 25) | (trace >= 35))
    kept = np.flatnonzero(known[:, 0])
    straight = np.array([np.interp(np.arange(60), kept, each[kept]) for each in truth.T]).T
    picking = scipy.sparse.eye_array(truth.size, format="csr")[np.flatnonzero(known)]
    A = picking if as_matrix else csrec.Subsample(truth.shape, known)
    assert error(csrec.recover_image(A, truth[known], shape=truth.shape).image, truth) < error(
        straight, truth
    )


def test_a_hole_in_a_smooth_surface_is_no_worse_than_by_biharmonic_inpainting():
    down, across = np.indices((SIDE, SIDE)) / SIDE
    truth, hole = np.sin(4 * down) * np.cos(5 * across), np.hypot(down - 0.4, across - 0.5) < 0.15
    result = csrec.recover_image(csrec.Subsample(truth.shape, ~hole), truth[~hole])
    theirs = skimage.restoration.inpaint_biharmonic(truth, hole)
    assert error(result.image, truth) < 1.5 * error(theirs, truth)


@pytest.mark.parametrize("centre", [10, 0])
def test_the_estimate_is_not_fooled_by_lines_with_an_empty_background(centre):
    truth = np.pad(CAMERA[::2, ::2], 24)
    lines = (np.random.default_rng(1).random(SIDE) < 0.3) & (np.arange(SIDE) > 0)
    lines |= np.abs(np.fft.fftfreq(SIDE, 1 / SIDE)) < centre / 2
    A = csrec.PartialFourier(truth.shape, np.broadcast_to(lines[:, None], truth.shape))
    result = csrec.recover_image(A, A @ truth.ravel())
    assert 0.3 < result.error_estimate / error(result.image, truth) < 3


def test_the_estimate_is_not_fooled_by_a_pixels_other_colours(rng):
    image = skimage.data.astronaut()[:192:2, 140:332:2] / 255
    known = np.broadcast_to(rng.random((SIDE, SIDE, 1)) < 0.3, image.shape)
    assert_believable(csrec.recover_image(csrec.Subsample(image.shape, known), image[known]), image)


@pytest.mark.parametrize("mode", ["same", "circular"])
def test_a_frame_from_a_larger_scene_warns_of_its_edges(rng, mode):
    kernel, whole = scenes.shake(15), scenes.picture("camera", 128)
    frame = scipy.signal.convolve(whole, kernel, "valid")
    y = frame.ravel() + 0.01 * normal(rng, frame.size)
    with pytest.warns(csrec.ConvergenceWarning, match='edges.*mode="valid"'):
        csrec.recover_image(csrec.Convolution(frame.shape, kernel, mode=mode), y)
    result = csrec.recover_image(csrec.Convolution(whole.shape, kernel, mode="valid"), y)
    assert error(result.image[12:-12, 12:-12], whole[12:-12, 12:-12]) < 0.06


def test_the_wrong_coil_maps_draw_a_warning():
    maps, F = scenes.coils(SIDE, 8), scenes.instrument("lines", SIDE)
    y = csrec.mri.Sense(maps, F) @ CAMERA.ravel()
    with pytest.warns(csrec.ConvergenceWarning, match="A may not describe"):
        assert csrec.recover_image(csrec.mri.Sense(maps[::-1], F), y).error_estimate > 0.3


def test_a_spike_in_k_space_is_marked_where_it_is(rng):
    mask = csrec.ensembles.variable_density_mask(CAMERA.shape, 4000, centered=True, rng=0)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(CAMERA), norm="ortho"))
    kspace = (kspace + 0.01 * normal(rng, mask.shape, complex)) * mask
    spike = tuple(np.argwhere(mask)[300])
    kspace[spike] += 1
    result = csrec.mri.reconstruct(kspace)
    assert np.argwhere(result.outliers).tolist() == [[*spike]]


def test_a_batch_has_a_mask_for_each_signal_and_pickles_it():
    signals = [scene("identity", noise=0.02, wild=share).y for share in (0, 0.005)]
    Y = np.stack(signals, axis=1)
    result = pickle.loads(
        pickle.dumps(csrec.recover_image(IDENTITY, Y, uncertainty=np.ones(len(Y))))
    )
    assert result.outliers.shape == Y.shape
    assert result.outliers.any(axis=0).tolist() == [False, True]
    np.testing.assert_array_equal(result[1].outliers, result.outliers[:, 1])
    assert csrec.recover_image(IDENTITY, Y[:, :0]).outliers.shape == (len(Y), 0)


@pytest.mark.parametrize(
    "options",
    [
        {"uncertainty": 0},
        {"uncertainty": np.nan},
        {"uncertainty": np.inf},
        {"uncertainty": np.ones(3)},
        {"uncertainty": 1j},
        {"bounds": (1, 0)},
        {"bounds": 1},
    ],
)
def test_bad_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        csrec.recover_image(IDENTITY, CAMERA.ravel(), **options)
