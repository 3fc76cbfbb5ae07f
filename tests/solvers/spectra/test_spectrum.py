"""`recover_spectrum`, against planted signals and against soft thresholding with hindsight."""

import pickle
import warnings

import numpy as np
import pytest
import pywt
import spectra
from evidence_spectra import held_note
from hypothesis import given
from hypothesis import strategies as st
from problems import DTYPES, error, normal
from spectra import Peaks

import csrec
from csrec import ensembles, recover_spectrum


def experiment(shape, share=0.3, noise_db=40, count=12, seed=0):
    rng = np.random.default_rng(seed)
    mask = spectra.schedule(shape, share, seed % 2, rng)
    return spectra.simulate(Peaks.random(count, len(shape), rng), shape, mask, noise_db, rng)


def lines(n, count, rng, decay=2):
    rates = 2j * np.pi * rng.random(count) - decay / n * rng.random(count)
    return np.exp(np.outer(np.arange(n), rates)) @ rng.uniform(0.5, 1, count)


@pytest.mark.parametrize("noise_db", [80, 20, 0])
@pytest.mark.parametrize("shape", [(64, 96), (24, 20, 16), (48, 40, 8)])
def test_it_beats_soft_thresholding(shape, noise_db):
    e = experiment(shape, noise_db=noise_db, seed=noise_db // 20)
    result = recover_spectrum(np.where(e.mask, e.data, np.nan), e.mask)
    assert e.snr(result.signal) > e.snr(spectra.best_ist(e)[1]) + (noise_db > 0)
    assert 0.4 < result.error_estimate / error(result.signal, e.data) < 2.5
    np.testing.assert_array_equal(result.signal * e.mask, e.data * e.mask)


def test_types_and_units(dtype, rng):
    x, mask = lines(256, 4, rng), ensembles.uniform_mask(256, 80, rng=0)
    x = (x if dtype.kind == "c" else x.real).astype(dtype)
    found = recover_spectrum(x, mask).signal
    assert found.dtype == dtype
    assert error(found, x) < 1e-2
    for unit in 2.0**-100, 2.0**100:
        np.testing.assert_array_equal(recover_spectrum(x * unit, mask).signal, found * unit)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("undersampled", [1, 2])
def test_any_axes_may_be_the_undersampled_ones(order, undersampled):
    e = experiment((32, 18, 12), count=4)
    mask = e.mask if undersampled == 2 else ensembles.poisson_gap_mask(32, 13, rng=0)[:, None, None]
    whole = np.broadcast_to(mask, e.data.shape).transpose(order)
    found = recover_spectrum(e.data.transpose(order), whole.astype(int)).signal
    assert error(found, e.truth.transpose(order)) < 0.04


def test_a_full_axis_may_be_a_spectrum_already():
    e = experiment((64, 128))
    expected = np.fft.fft(recover_spectrum(e.data, e.mask).signal)
    assert error(recover_spectrum(np.fft.fft(e.data), e.mask).signal, expected) < 1e-3


def test_unrelated_channels_share_nothing(rng):
    x = np.stack([lines(128, 3, rng, 0) for _ in range(20)], axis=1)
    mask = ensembles.uniform_mask(128, 40, rng=0)[:, None]
    found = recover_spectrum(np.fft.ifft(x), mask).signal
    assert error(np.fft.fft(found), x) < 0.02


def test_columns_of_noise_gain_no_peaks(rng):
    e = experiment((64, 256), count=1, noise_db=0)
    gaps = np.fft.fft(recover_spectrum(e.data, e.mask).signal * ~e.mask)
    power = np.linalg.norm(np.fft.fft(e.truth), axis=0)
    assert np.abs(gaps[:, power < 0.02 * power.max()]).max() < 1e-12 * np.abs(gaps).max()


@pytest.mark.parametrize("shape", [(256, 1), (64, 100)])
def test_pure_noise_is_left_alone_with_a_warning(rng, shape):
    data, mask = normal(rng, shape, complex), ensembles.uniform_mask(shape[0], 30, rng=0)[:, None]
    with pytest.warns(csrec.ConvergenceWarning, match="stands out from noise"):
        result = recover_spectrum(data, mask)
    np.testing.assert_array_equal(result.signal, data * mask)
    assert result.error_estimate == pytest.approx((1 - mask.mean()) ** 0.5)


@pytest.mark.parametrize("gap", [slice(128, 256), slice(512, None)])
def test_nothing_is_invented_after_a_fast_decay(gap):
    x, mask = np.exp(np.outer(np.arange(1024), [0.7j - 0.1, -1.3j - 0.1])) @ [1, 0.5], np.ones(1024)
    mask[gap] = 0
    assert error(recover_spectrum(x, mask).signal, x) < 1e-3


@pytest.mark.parametrize("shape", [(128,), (12, 14)])
def test_evenly_spaced_samples_get_a_warning(shape):
    t = np.indices(shape).sum(axis=0)
    with pytest.warns(csrec.ConvergenceWarning, match="aliases"):
        result = recover_spectrum(np.exp(0.7j * t), t % 3 == 0)
    assert result.error_estimate == pytest.approx(error(result.signal, np.exp(0.7j * t)))


def test_a_crowded_spectrum_is_not_taken_for_noise(rng):
    peaks, shape = Peaks.random(60, 2, rng), (128, 32)
    peaks, mask = peaks._replace(heights=np.ones(60)), spectra.schedule(shape, 0.4, False, rng)
    e = spectra.simulate(peaks, shape, mask, 20, rng)
    assert e.snr(recover_spectrum(e.data, mask).signal) > e.snr(spectra.best_ist(e)[1])


def test_small_peaks_beside_a_huge_one_in_single_precision(rng):
    x = lines(256, 2, rng).real
    found = recover_spectrum(np.float32(x + 1e4), rng.random(256) < 0.3).signal
    assert error(found - 1e4, x) < 0.05


def test_a_known_noise_does_as_well():
    e = experiment((64, 96), noise_db=15)
    noise = np.linalg.norm((e.data - e.truth) * e.mask)
    told, untold = (recover_spectrum(e.data, e.mask, noise=n).signal for n in (noise, None))
    assert abs(e.snr(told) - e.snr(untold)) < 0.5
    with pytest.warns(csrec.ConvergenceWarning):
        assert (
            not recover_spectrum(e.data - e.truth, e.mask, noise=1e300).signal[~e.mask[:, 0]].any()
        )


def test_a_long_record_needs_no_matrix(rng):
    x, mask = lines(30_000, 20, rng), rng.random(30_000) < 0.15
    assert error(recover_spectrum(x + 0.01 * normal(rng, len(x)), mask).signal, x) < 0.02


@pytest.mark.parametrize("gap", [1, 40])
def test_a_tune_is_taken_in_frames(rng, gap):
    pitch = rng.uniform(0.1, 0.4, 12).repeat(1000) * (1 + 0.01 * np.sin(np.arange(12_000) / 200))
    tune = sum(np.sin(k * np.cumsum(pitch)) / k for k in (1, 2, 3))
    known = (rng.random(len(tune) // gap) > (0.6 if gap == 1 else 0.1)).repeat(gap)
    result = recover_spectrum(np.c_[tune, -0.5 * tune], known[:, None])
    assert error(result.signal[~known, 0], tune[~known]) < 0.2


def decibels(result, truth, mask):
    """In the gaps."""
    gaps = ~np.broadcast_to(mask, truth.shape)
    return -20 * np.log10(error(result.signal[gaps], truth[gaps]))


def assert_estimated(result, truth):
    assert 0.5 < result.error_estimate / error(result.signal, truth) < 2


@pytest.mark.parametrize("also_lost", [0, 0.3])
def test_a_gap_in_a_held_note_is_not_silent_though_short_frames_suit_the_rest(rng, also_lost):
    x = np.concatenate([held_note(400, rng.uniform(300, 900)) for _ in range(30)])
    x = np.r_[x, held_note(4000, vibrato=0.02)] + 0.003 * normal(rng, 16_000)
    mask, gap = rng.random(len(x)) >= also_lost, slice(13_500, 14_382)
    mask[gap] = False
    found = recover_spectrum(x * mask, mask).signal
    for part, true in zip(found[gap].reshape(3, -1), x[gap].reshape(3, -1), strict=True):
        assert error(part, true) < 0.7


@pytest.mark.parametrize("first", [3000, 11_000])
def test_the_estimate_is_that_of_the_gap_and_not_of_the_record(rng, first):
    x = np.r_[0.05 * held_note(8000, vibrato=0.03), held_note(8000, 600, 0.03)]
    x, mask = x + 0.001 * normal(rng, len(x)), np.ones(len(x), bool)
    mask[first : first + 882] = False
    assert_estimated(recover_spectrum(x * mask, mask), x)


@pytest.mark.parametrize("kept", [24, 32, 40])
def test_the_estimate_for_a_cut_end_errs_on_the_safe_side(kept):
    x = experiment((64, 96), count=60).data
    result = recover_spectrum(x, np.arange(64)[:, None] < kept)
    assert 0.5 < result.error_estimate / error(result.signal, x) < 3


@pytest.mark.parametrize("limit", [0.9, 1.3])
def test_the_estimate_holds_for_clipped_runs(rng, limit):
    x = held_note(8000, 310, 0.002) + 0.03 * normal(rng, 8000)
    assert_estimated(recover_spectrum(x.clip(-limit, limit), np.abs(x) < limit), x)


def test_clipped_peaks_that_stay_lost_get_a_warning():
    x = np.tile(pywt.data.ecg().astype(float), 2)
    with pytest.warns(csrec.ConvergenceWarning, match="clipped"):
        recover_spectrum(x, x < -10)


def test_an_inverted_mask_gets_a_warning_and_silence_does_not():
    mask = ensembles.uniform_mask(64, 20, rng=0)
    with pytest.warns(csrec.ConvergenceWarning, match="~mask"):
        assert recover_spectrum(np.cos(np.arange(64)) * mask, ~mask).error_estimate == 1
    assert recover_spectrum(np.where(mask, 0, np.nan), mask).error_estimate == 0


def test_a_gap_that_outlasts_the_lines_gets_a_warning(rng):
    x = np.convolve(normal(rng, 1020), np.ones(21), "valid")
    with pytest.warns(csrec.ConvergenceWarning, match="do not trust it"):
        recover_spectrum(x, np.abs(np.arange(1000) - 500) > 350)


def record(kind, rng):
    """Noisy data, and a mask."""
    if kind == "NMR":
        return experiment((64, 96))[:2]
    x = held_note(6000) if kind == "sound" else lines(1000, 5, rng)
    x = np.c_[x, x + lines(1000, 2, rng)] if kind == "stereo" else x[:, None]
    mask = (rng.random(len(x) // 20) > 0.15).repeat(20)[:, None]
    return x + 0.03 * normal(rng, x.shape, x.dtype), mask


@pytest.mark.parametrize(
    ("share", "size", "cost"), [(0.01, 5, 0.5), (0.002, 3, 0.5), (0.01, 1e4, 1)]
)
@pytest.mark.parametrize("kind", ["lines", "stereo", "sound", "NMR"])
def test_clicks_cost_the_gaps_little_and_are_returned(rng, kind, share, size, cost):
    x, mask = record(kind, rng)
    clicked = x + size * x.std() * rng.choice([-1, 1], x.shape) * (rng.random(x.shape) < share)
    clean, result = recover_spectrum(x, mask), recover_spectrum(clicked, mask)
    assert decibels(result, x, mask) > decibels(clean, x, mask) - cost
    np.testing.assert_array_equal(result.signal * mask, clicked * mask)
    assert_estimated(result, np.where(mask, clicked, x))


def test_clicks_of_two_samples_are_set_aside(rng):
    x, mask = record("sound", rng)
    clicked = x + 5 * (rng.random((len(x) // 2, 1)) < 0.01).repeat(2, axis=0)
    clean, result = recover_spectrum(x, mask), recover_spectrum(clicked, mask)
    assert decibels(result, x, mask) > decibels(clean, x, mask) - 0.5


def test_heartbeats_are_not_clicks(rng):
    x = pywt.data.ecg().astype(float)
    mask, t = rng.random(len(x)) < 0.6, np.arange(len(x))
    assert error(recover_spectrum(x, mask).signal, x) < error(np.interp(t, t[mask], x[mask]), x)


@pytest.mark.parametrize("by", ["time", "sample"])
@pytest.mark.parametrize("kind", ["lines", "stereo", "sound", "NMR"])
def test_uncertain_samples_do_little_harm(rng, kind, by):
    x, mask = record(kind, rng)
    bad = rng.random((len(x), 1) if by == "time" else x.shape) < 0.15
    noisy = x + bad * x.std() * normal(rng, x.shape, x.dtype)
    told = recover_spectrum(noisy, mask, uncertainty=np.where(bad, 40, 1))
    if by == "time":
        without = recover_spectrum(x, mask & ~bad)
        assert decibels(told, x, mask) > decibels(without, x, mask) - 1.5
    assert decibels(told, x, mask) > decibels(recover_spectrum(noisy, mask), x, mask) + 1
    assert_estimated(told, np.where(mask, noisy, x))


def test_a_noisy_channel_does_not_spoil_the_other(rng):
    x, mask = record("stereo", rng)
    noisy = x + [0, 2] * normal(rng, x.shape, complex)
    told = recover_spectrum(noisy, mask, uncertainty=[0.03, 2])
    alone = recover_spectrum(x[:, :1], mask)
    assert error(told.signal[:, 0], x[:, 0]) < 1.3 * error(alone.signal[:, 0], x[:, 0])
    assert_estimated(told, noisy)


def test_uncertainty_has_no_unit_and_infinity_leaves_out(rng):
    x, mask = record("lines", rng)
    expected = recover_spectrum(x, mask, noise=1).signal
    for uncertainty in 1e-200, np.where(mask, 7.0, np.nan):
        found = recover_spectrum(x, mask, noise=1, uncertainty=uncertainty).signal
        np.testing.assert_array_equal(found, expected)
    holed, uncertainty = np.where(mask, x, np.nan), np.where(mask, 3, np.inf)
    found = recover_spectrum(holed, True, noise=1, uncertainty=uncertainty).signal
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ([1, 0, 1], r"uncertainty\[1\] is 0"),
        ([1, np.nan, 1], "is nan"),
        ([1, 1], "must broadcast"),
        ([np.inf, np.inf, 1], "at least one"),
    ],
)
def test_bad_uncertainty(uncertainty, message):
    with pytest.raises(ValueError, match=message):
        recover_spectrum([1, 2, 3], [1, 1, 0], uncertainty=uncertainty)


@pytest.mark.parametrize("shape", [(64, 300), (64, 64, 20)])
def test_the_same_bits_for_any_workers(shape):
    e = experiment(shape)
    found = [recover_spectrum(e.data, e.mask, workers=n, progress=n == 1).signal for n in (1, 2)]
    np.testing.assert_array_equal(*found)


def test_echo_and_antiecho():
    peaks, shape = Peaks.random(8, 2, np.random.default_rng(0)), (64, 96)
    mask = ensembles.poisson_gap_mask(64, 20, rng=0)[:, None]
    mirrored = peaks._replace(frequencies=peaks.frequencies * [-1, 1])
    rows = np.stack([peaks.signal(shape), mirrored.signal(shape)], axis=1).reshape(128, 96)
    for first in 0, 1:
        assert error(recover_spectrum(rows[first::2], mask).signal, rows[first::2]) < 0.03


def test_the_result():
    e = experiment((32, 16))
    result = recover_spectrum(np.ma.array(e.data, mask=~e.mask.repeat(16, 1)), e.mask)
    np.testing.assert_allclose(result.spectrum, np.fft.fft2(result.signal), atol=1e-10)
    copy = pickle.loads(pickle.dumps(result))
    assert "spectrum" not in vars(copy)
    assert repr(copy) == repr(result)
    np.testing.assert_array_equal(copy.signal, result.signal)


@pytest.mark.parametrize(
    ("data", "mask", "message"),
    [
        (np.ones((8, 6)), np.ones(7, bool), r"mask must .* fit shape \(8, 6\)"),
        (np.ones((8, 6)), np.ones(8, bool), r"try mask\[..., None\]"),
        (np.ones(3), [0, 2, 1], "list of indices"),
        (np.ones(8), np.zeros(8, bool), "at least one sample"),
        ([1, np.nan, np.inf], [1, 0, 1], r"data\[2\] is inf"),
        (np.ones((2,) * 4), True, "one to three axes"),
        ([], True, "none empty"),
    ],
)
def test_bad_input(data, mask, message):
    with pytest.raises(ValueError, match=message):
        recover_spectrum(data, mask)


@given(
    st.lists(st.sampled_from([1, 2, 3, 5, 16, 33]), min_size=1, max_size=3),
    st.sampled_from(DTYPES),
    st.sampled_from(["noise", "ones", "one sample", "a tone", "a steep decay"]),
    st.sampled_from([None, 0, 1]),
    st.integers(0, 2**32),
)
def test_any_small_data_give_a_finite_answer(shape, dtype, kind, noise, seed):
    rng, t = np.random.default_rng(seed), np.indices(shape).sum(axis=0)
    values = {
        "noise": normal(rng, shape),
        "ones": t >= 0,
        "one sample": t == 0,
        "a tone": np.cos(t),
    }
    data = values.get(kind, np.exp(-3.0 * t)).astype(dtype)
    mask = rng.random([size if rng.random() < 0.6 else 1 for size in shape]) < rng.random()
    mask.flat[seed % mask.size] = True
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = recover_spectrum(data, mask, noise=noise)
    assert np.abs(result.signal).max() <= 1000 * np.abs(data).max()
    assert 0 <= result.error_estimate <= 1
    np.testing.assert_array_equal(result.signal * mask, data * mask)
