"""k-space as scanners deliver it."""

import runpy
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import pywt
import raw_scans
from problems import error, normal
from raw_scans import even_lines, reference_of, ring_of_coils
from scanner import centred

import csrec
from csrec import ensembles, mri

SHAPE = (72, 64)
ROWS, COLUMNS = np.ogrid[-1 : 1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]
HEAD = (0.3 + pywt.data.camera()[::6, ::6][:72, :64] / 255) * (ROWS**2 + COLUMNS**2 < 0.7)
MAPS = ring_of_coils(SHAPE, 6)
LINES = even_lines(72, 2, 20)


def scanned(images, maps=MAPS, noise=0.004):
    views = images[..., None, :, :] * maps
    return (centred(np.fft.fft2, views) + noise * raw_scans.white(views.shape)).astype(np.complex64)


def miss(result, truth=HEAD):
    assert result.image.shape == truth.shape
    return error(np.abs(result.image), np.abs(truth))


def beating(frames):
    radii = 0.2 + 0.1 * np.sin(np.linspace(0, 5, frames))[:, None, None]
    return HEAD + 0.6 * np.clip(30 * (radii - np.hypot(ROWS, COLUMNS)), 0, 1)


def lines_by_frame(frames):
    masks = [ensembles.line_mask(SHAPE, 14, center=4, centered=True, rng=t) for t in range(frames)]
    return np.array(masks)[:, None]


@pytest.mark.parametrize("layout", ["scyx", "yxcs", "csxy"])
def test_slices_in_any_order_are_as_if_alone(layout):
    kspace = scanned(np.stack([HEAD, 0 * HEAD, 1e6 * HEAD[::-1]])) * LINES
    kspace[1] = 0
    given = np.einsum(f"scyx->{layout}", kspace)
    one, two = (mri.reconstruct(given, layout=layout, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)
    images = np.einsum(f"{layout.replace('c', '')}->syx", one.image)
    assert error(images[0], mri.reconstruct(kspace[0]).image) < 0.01
    assert not images[1].any()
    assert error(np.abs(images[2]), 1e6 * HEAD[::-1]) < 0.025
    assert one.outliers.shape == given.shape


def test_maps_keep_the_layout_and_give_the_same_image():
    kspace = np.einsum("stcyx->ytxsc", scanned(np.stack([beating(3), beating(3)[:, ::-1]])) * LINES)
    maps = mri.coil_maps(kspace, layout="ytxsc")
    assert maps.shape == (*SHAPE, 2, 6)
    found, again = (mri.reconstruct(kspace, layout="ytxsc", maps=each) for each in (None, maps))
    assert error(again.image, found.image) < 1e-3
    predicted = centred(np.fft.fft2, np.einsum("ytxs,yxsc->stcyx", found.image, maps)) * LINES
    residual = np.linalg.norm(predicted - np.einsum("ytxsc->stcyx", kspace))
    assert found.residual_norm == pytest.approx(residual, rel=1e-3)


def test_slices_take_memory_one_at_a_time():
    def peak(count):
        kspace = np.broadcast_to(scanned(HEAD) * LINES, (count, 6, *SHAPE))
        tracemalloc.start()
        mri.reconstruct(kspace, layout="scyx", workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(12) - peak(2) < 10 * scanned(HEAD).nbytes


@pytest.mark.parametrize("coils", [1, 6])
def test_a_series_calibrates_on_its_average(coils):
    truth, masks = beating(8), lines_by_frame(8)
    full = scanned(truth, MAPS if coils > 1 else np.ones((1, *SHAPE)))
    result = mri.reconstruct(full * masks, layout="tcyx")
    assert miss(result, truth) < (0.05 if coils > 1 else 0.1)
    assert 0.4 < result.error_estimate / miss(result, truth) < 2.5
    for mask in masks, masks[:, 0], masks[..., :1].astype(float):
        told = mri.reconstruct(np.where(masks, full, np.nan), layout="tcyx", mask=mask)
        np.testing.assert_array_equal(told.x, result.x)


def test_a_frame_that_was_not_measured_leaves_the_others_alone():
    truth, kspace = beating(6), scanned(beating(6)) * lines_by_frame(6)
    kspace[3] = 0
    found = np.abs(mri.reconstruct(kspace, layout="tcyx").image)
    assert error(np.delete(found, 3, 0), np.delete(truth, 3, 0)) < 0.06
    assert error(found[3], truth[3]) < 0.25


def test_golden_angle_spokes_in_frames():
    scan = raw_scans.series(beating(6), spokes=9)
    result = scan.reconstruct()
    assert miss(result, scan.truth) < 0.07
    flat = np.moveaxis(scan.kspace.reshape(6, 4, -1), 0, -1)
    again = mri.reconstruct(flat, layout="cmt", points=scan.points.reshape(6, -1, 2), shape=SHAPE)
    np.testing.assert_array_equal(np.moveaxis(again.image, -1, 0), result.image)


def test_a_volume_in_frames():
    slab = np.cos(np.linspace(-1.5, 1.5, 16))[:, None, None]
    truth = beating(3)[:, None, ::3, ::2] * slab
    views = truth[:, None] * ring_of_coils((24, 32), 4)[:, None]
    axes = (2, 3, 4)
    kspace = np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(views, axes), axes=axes, norm="ortho"), axes
    )
    masks = [
        ensembles.line_mask(truth.shape[1:], 200, center=10, centered=True, rng=t) for t in range(3)
    ]
    assert miss(mri.reconstruct(kspace * np.array(masks)[:, None], layout="tczyx"), truth) < 0.06


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_noisy_and_correlated_coils_are_whitened(rng, told, scale):
    mixing = 0.01 * (np.eye(6) + 0.5 * np.eye(6, k=1)) * np.array([1, 1, 20, 1, 1, 1])[:, None]
    noise = np.tensordot(mixing, normal(rng, (6, *SHAPE), complex), 1)
    kspace = (scale * (scanned(HEAD, noise=0) + noise) * LINES).astype(np.complex64)
    scan = 7 * mixing @ normal(rng, (6, 500), complex) if told else None
    with pytest.warns(csrec.ConvergenceWarning, match="not like noise"):
        white = mri.reconstruct(kspace, noise_scan=normal(rng, (6, 500), complex))
    assert miss(mri.reconstruct(kspace, noise_scan=scan), scale * HEAD) < 0.6 * miss(
        white, scale * HEAD
    )


def test_many_coils_and_a_dead_one_lose_nothing():
    maps = ring_of_coils(SHAPE, 24)
    kspace = scanned(HEAD, maps) * even_lines(72, 3, 20)
    assert miss(mri.reconstruct(kspace)) < 0.025
    assert miss(mri.reconstruct(kspace, maps=maps)) < 0.025
    kspace[5] = 0
    assert (
        miss(mri.reconstruct(kspace), HEAD * np.linalg.norm(np.delete(maps, 5, 0), axis=0)) < 0.025
    )


def test_an_object_that_folds_gets_a_second_set_of_maps():
    shape = (108, 64)
    rows = np.linspace(-1, 1, 108)[:, None]
    wide = np.resize(HEAD.max() - 0.4 * HEAD, shape) * (rows**2 / 0.85 + COLUMNS**2 / 0.7 < 1)
    views = wide * ring_of_coils(shape, 8)
    folded = views[:, 18:90].copy()
    folded[:, :18] += views[:, 90:]
    folded[:, -18:] += views[:, :18]
    kspace, truth = (
        scanned(np.ones(SHAPE), folded) * even_lines(72, 2, 24),
        np.linalg.norm(folded, axis=0),
    )
    one, two = mri.coil_maps(kspace), mri.coil_maps(kspace, sets=2)
    np.testing.assert_array_equal(two[0], one)
    assert not two[1][:, 30:42].any()
    found = miss(mri.reconstruct(kspace), truth)
    with pytest.warns(csrec.ConvergenceWarning, match="not like noise"):
        assert found < min(0.03, 0.5 * miss(mri.reconstruct(kspace, maps=one), truth))
    assert miss(mri.reconstruct(kspace, maps=two), truth) == pytest.approx(found, rel=0.05)
    mask = kspace.any(axis=0)
    A = mri.Sense(two, csrec.PartialFourier(SHAPE, mask, centered=True, norm="ortho"))
    parts = csrec.total_variation(A, kspace[:, mask].ravel(), 1e-3, axes=(1, 2), rtol=1e-2).image
    assert error(np.linalg.norm(parts, axis=0), truth) < 0.06


@pytest.mark.parametrize("given", ["calibration", "padded", "maps"])
def test_a_separate_reference_and_no_centre(given):
    full, other = scanned(HEAD), scanned(0.3 * HEAD.max() * (HEAD > 0) + 0.2 * HEAD)
    options = {
        "calibration": {"calibration": reference_of(other)},
        "padded": {"calibration": other * even_lines(72, 999, 24)},
        "maps": {"maps": mri.coil_maps(reference_of(other), shape=SHAPE)},
    }
    assert miss(mri.reconstruct(full * even_lines(72, 3, 0), **options[given])) < 0.035


@pytest.mark.parametrize("centre", [2, 3, 8])
def test_a_few_centre_lines(centre):
    assert miss(mri.reconstruct(scanned(HEAD) * even_lines(72, 2, centre))) < 0.04


@pytest.mark.parametrize("coils", [1, 6])
def test_partial_fourier_is_filled_from_the_phase(coils):
    maps = MAPS if coils > 1 else np.ones((1, *SHAPE))
    kspace = scanned(HEAD * np.exp(1j * (ROWS + COLUMNS**2)), maps) * even_lines(72, 1, 0, 5 / 8)
    zero_filled = np.linalg.norm(centred(np.fft.ifft2, kspace), axis=0)
    assert miss(mri.reconstruct(kspace, noise=0)) < 0.35 * error(zero_filled, HEAD)


def test_no_noise_keeps_every_measurement():
    full = scanned(HEAD, noise=0.05)
    combined = (MAPS.conj() * centred(np.fft.ifft2, full)).sum(axis=0)
    white = np.eye(6).repeat(10, axis=1)
    assert error(mri.reconstruct(full, maps=MAPS, noise=0, noise_scan=white).image, combined) < 1e-5
    one = full[0] * ensembles.line_mask(SHAPE, 30, center=8, centered=True, rng=0)
    result = mri.reconstruct(one, noise=0)
    assert error(centred(np.fft.fft2, result.image) * (one != 0), one) < 1e-5
    assert mri.reconstruct(one, noise=0.5).residual_norm == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(("coils", "spacing"), [(1, 4), (1, 2), (3, 4)])
def test_more_folds_than_coils_warn_and_stay_faint(coils, spacing):
    maps = ring_of_coils(SHAPE, coils)
    kspace = scanned(HEAD, maps) * even_lines(72, spacing, 16)
    with pytest.warns(csrec.ConvergenceWarning, match="more than the coils can unfold"):
        result = mri.reconstruct(kspace)
    assert miss(result) < 1.02 * error(np.linalg.norm(centred(np.fft.ifft2, kspace), axis=0), HEAD)


def test_noisy_spokes_take_one_search():
    image, points = np.pad(HEAD, 32), ensembles.radial_points((136, 128), 21)
    y = csrec.NonuniformFourier(image.shape, points, norm="ortho") @ image.ravel()
    y += 0.03 * raw_scans.white(y.shape)
    assert mri.reconstruct(y, points=points, shape=image.shape).n_iter < 130


def test_what_is_evidently_something_else_draws_a_warning():
    stack = scanned(np.stack([HEAD, HEAD[::-1], HEAD[:, ::-1], HEAD]), MAPS)[..., 24:48, 20:44]
    series = (scanned(beating(4), MAPS[:1]) * lines_by_frame(4))[:, 0]
    for kspace in stack, stack.swapaxes(0, 1), series:
        with pytest.warns(csrec.ConvergenceWarning) as caught:
            mri.reconstruct(kspace)
        assert "pass layout" in str(caught[0].message)
    points = ensembles.radial_points(SHAPE, 40)
    y = csrec.NonuniformFourier(SHAPE, points) @ HEAD.ravel()
    with pytest.warns(csrec.ConvergenceWarning) as caught:
        mri.reconstruct(y, points=2 * points, shape=SHAPE)
    assert "far past the edge" in str(caught[0].message)


FULL = scanned(HEAD)
PAIRS = np.stack([FULL.real, FULL.imag], -1)
SPOILED = np.where(np.arange(64) == 5, np.nan, FULL)


@pytest.mark.parametrize(
    ("kspace", "options", "message"),
    [
        (PAIRS, {}, r"kspace\[..., 0\] \+ 1j"),
        (PAIRS, {"layout": "cyx"}, "real and imaginary"),
        (FULL[None, None], {}, "pass layout"),
        (FULL, {"layout": "cy"}, "a letter for each axis"),
        (FULL, {"layout": "cyy"}, "at most once"),
        (FULL, {"layout": "cyq"}, "made of"),
        (FULL, {"layout": "scx"}, "two or three of"),
        (FULL, {"layout": "cmm"}, "with points"),
        (FULL, {"layout": "ycx"}, "looks like k-space"),
        (FULL, {"layout": 3}, "must be a string"),
        (FULL, {"layout": "cyx", "shape": (8, 8)}, "shape must be that"),
        (FULL, {"layout": "cmm", "points": np.ones((9, 2)), "shape": SHAPE}, "points must have"),
        (FULL, {"mask": np.arange(6)[:, None, None] > 2}, "every coil"),
        (SPOILED, {"mask": LINES}, r"kspace\[0, 0, 5\] is"),
        (FULL, {"calibration": FULL[:4]}, "calibration must have"),
        (FULL, {"calibration": SPOILED}, "calibration must be finite"),
        (FULL, {"calibration": FULL, "maps": MAPS}, "not both"),
        (FULL, {"maps": 0 * MAPS}, "maps must not"),
        (FULL, {"noise_scan": np.ones((100, 6))}, "coils come first"),
        (FULL, {"noise_scan": np.zeros((6, 100))}, "not only zeros"),
        (FULL, {"noise": -1}, "noise must be"),
        (FULL * even_lines(72, 2, 0), {}, "as calibration"),
    ],
)
def test_bad_scans(kspace, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mri.reconstruct(kspace, **options)


@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="needs ismrmrd-tools"
)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("options", ["-r 1", "-r 2 -a 2 -w 16", "-r 1 -a 3"])
def test_the_example_reads_a_file_from_ismrmrds_generator(tmp_path, monkeypatch, options):
    import h5py

    path = tmp_path / "scan.h5"
    command = f"ismrmrd_generate_cartesian_shepp_logan -m 64 -c 6 -C {options} -o"
    subprocess.run([*command.split(), path], check=True, capture_output=True)
    monkeypatch.setattr(sys, "argv", ["", str(path)])
    example = Path(__file__).parents[1] / "examples" / "mri_raw_file.py"
    found = runpy.run_path(str(example))["result"].image
    with h5py.File(path) as file:
        image, maps = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    truth = np.linalg.norm(maps * image, axis=0)
    assert found.shape[2:] == truth.shape
    assert max(error(np.abs(frame), truth) for frame in found[0]) < 0.1


def test_a_scan_with_no_background_is_not_whitened_by_its_signal():
    kspace = scanned(HEAD, ring_of_coils(SHAPE, 24)) * even_lines(72, 3, 20)
    told = mri.reconstruct(kspace, noise_scan=np.eye(24).repeat(20, axis=1))
    assert miss(mri.reconstruct(kspace)) < 1.1 * miss(told)


def test_echoes_whose_phases_turn_give_good_maps():
    turns = np.exp(1j * np.arange(8)[:, None, None] * (0.8 + 0.5 * COLUMNS))
    maps = mri.coil_maps(scanned(HEAD * turns) * lines_by_frame(8), layout="tcyx")
    assert error(maps * (maps.conj() * MAPS * HEAD).sum(axis=0), MAPS * HEAD) < 0.06


@pytest.mark.parametrize("shifts", [(14, 0), (-9, 17)])
def test_a_peak_off_the_middle_only_turns_the_phase(shifts):
    kspace = scanned(HEAD) * LINES
    moved = np.roll(kspace, shifts, (1, 2))
    result, maps = mri.reconstruct(moved), mri.coil_maps(moved)
    assert miss(result) < 1.2 * miss(mri.reconstruct(kspace))
    residual = (centred(np.fft.fft2, maps * result.image) - moved) * moved.any(axis=0)
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual), rel=1e-3)


def test_spokes_of_zeros_were_not_measured():
    scan = raw_scans.series(HEAD[None], spokes=30)
    kspace, points = scan.kspace[0].copy(), scan.points[0]
    kspace[:, 20:] = 0
    zeroed = mri.reconstruct(kspace, layout="cmm", points=points, shape=SHAPE)
    left_out = mri.reconstruct(kspace[:, :20], layout="cmm", points=points[:20], shape=SHAPE)
    np.testing.assert_array_equal(zeroed.x, left_out.x)


def test_interleaved_frames_warn_only_if_their_contrast_changes_much():
    masks = np.stack([np.arange(72) % 3 == t % 3 for t in range(9)])[:, None, :, None]
    times = np.linspace(0, 1, 9)[:, None, None]
    rising = HEAD * (0.6 + 0.8 * times)
    assert miss(mri.reconstruct(scanned(rising) * masks, layout="tcyx"), rising) < 0.05
    inverted = HEAD * (1 - 2 * np.exp(-2 * times / (0.4 + HEAD)))
    with pytest.warns(csrec.ConvergenceWarning, match="share no centre"):
        mri.reconstruct(scanned(inverted) * masks, layout="tcyx")


def test_frames_with_one_mask_are_no_worse_than_apart_and_know_their_error():
    truth = np.stack([HEAD] * 6)
    kspace = scanned(truth, noise=0.02) * ensembles.line_mask(
        SHAPE, 24, center=16, centered=True, rng=0
    )
    together, apart = (mri.reconstruct(kspace, layout=each) for each in ("tcyx", "scyx"))
    assert miss(together, truth) < miss(apart, truth)
    assert together.error_estimate > 0.5 * miss(together, truth)
