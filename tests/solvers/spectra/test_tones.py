"""`find_tones`, against planted tones, SciPy's least squares and the laws of chance."""

import pickle

import numpy as np
import pytest
import tones
from hypothesis import given
from hypothesis import strategies as st
from problems import DTYPES, error, normal

import csrec
from csrec import find_tones

RNG = np.random.default_rng(0)
TIMES = {
    "even": np.arange(100),
    "a subset, unsorted and repeated": RNG.integers(400, size=100),
    "two stretches": np.r_[:50, 170:220] * 1.0,
    "no two neighbours": np.cumsum(RNG.choice([2, 3], 100)),
    "uneven": RNG.uniform(-40, 60, 100),
}
FREQUENCIES, AMPLITUDES = np.array([0.0517, 0.21, 0.4321]), np.array([1j, -0.3, 0.5 + 0.5j])


def planted(t, decays=0.0):
    return np.exp(np.outer(t, 2j * np.pi * FREQUENCIES - decays)) @ AMPLITUDES


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("name", TIMES)
def test_clean_tones_are_exact(name, k, damped, dtype):
    t, decays = TIMES[name], damped * np.array([0.01, 0, 0.02])
    y = (planted(t, decays) if dtype.kind == "c" else 2 + planted(t, decays).real).astype(dtype)
    found, close = find_tones(t, y, k, damped=damped), 1e4 * float(np.finfo(dtype).eps) ** 0.9
    np.testing.assert_allclose(found.frequencies, FREQUENCIES, atol=close / 100)
    np.testing.assert_allclose(found.decay_rates, decays, atol=close / 10)
    np.testing.assert_allclose(found.amplitudes, AMPLITUDES, atol=close)
    assert found.offset == pytest.approx(2 * (dtype.kind != "c"), abs=close)
    assert found.predict(t).dtype == dtype
    assert error(found.predict(t), y) < close


def test_it_reaches_least_squares_from_the_truth(rng):
    for record in (tones.eight(rng, 20) for _ in range(20)):
        frequencies, amplitudes = tones.least_squares(record)
        found = find_tones(record.t, record.y, 8)
        assert (np.abs(found.frequencies - frequencies) < 0.1 * found.standard_errors).all()
        least = np.linalg.norm(tones.waves(record.t, frequencies) @ amplitudes - record.y)
        assert found.residual_norm == pytest.approx(least, 1e-4)
        assert found.residual_norm == pytest.approx(
            np.linalg.norm(found.predict(record.t) - record.y)
        )


@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("snapshots", [1, 4])
@pytest.mark.parametrize("dtype", [float, complex])
def test_standard_errors_cover_the_truth(rng, dtype, snapshots, damped):
    t, scores = TIMES["uneven"], []
    x = np.outer(planted(t, 0.01 * damped), np.exp(1j * np.arange(snapshots)))
    for _ in range(200):
        y = (x if dtype is complex else x.real) + 0.1 * normal(rng, x.shape, dtype)
        found = find_tones(t, y, 3, damped=damped)
        scores.append((found.frequencies - FREQUENCIES) / found.standard_errors)
    assert 0.92 < np.mean(np.abs(scores) < 1.96) < 0.975


@pytest.mark.parametrize("options", [{}, {"damped": True}, {"band": (0.1, 0.2)}])
@pytest.mark.parametrize(("shape", "dtype"), [(100, float), (100, complex), ((100, 5), complex)])
def test_noise_seldom_gives_a_tone(rng, shape, dtype, options):
    found = (find_tones(TIMES["uneven"], normal(rng, shape, dtype), **options) for _ in range(100))
    assert sum(each.frequencies.size > 0 for each in found) <= 4


def test_two_tones_a_quarter_of_a_bin_apart(rng):
    pair = 0.2 + np.array([0, 0.25 / tones.N])
    records = (tones.record(pair, np.ones(2), 10**-1.5, rng) for _ in range(50))
    found = [find_tones(each.t, each.y).frequencies for each in records]
    assert sum(len(f) == 2 and np.abs(f - pair).max() < 0.1 / tones.N for f in found) >= 45


@pytest.mark.parametrize(("m", "k"), [(256, 30), (3000, 70)])
def test_many_tones_of_one_height(rng, m, k):
    t, frequencies = np.arange(m), (np.arange(k) + 0.3 * rng.random(k)) / k - 0.5
    y = tones.waves(t, frequencies) @ np.exp(2j * np.pi * rng.random(k)) + 0.05 * normal(
        rng, m, complex
    )
    np.testing.assert_allclose(find_tones(t, y).frequencies, frequencies, atol=0.05 / m)


@pytest.mark.parametrize(
    ("start", "step"), [(1.7e9, 1.0), (1.7e9, 0.001), (1_700_000_000 * 10**9, 10**6), (0, 1e-12)]
)
def test_times_of_any_size(rng, start, step):
    counts = TIMES["a subset, unsorted and repeated"]
    t, y = start + step * counts, planted(counts).real + 0.01 * normal(rng, 100)
    found = find_tones(t, y)
    np.testing.assert_allclose(found.frequencies * step, FREQUENCIES, atol=1e-4)
    np.testing.assert_allclose(np.abs(found.amplitudes), np.abs(AMPLITUDES), atol=0.01)
    assert error(found.predict(t), y) < 0.02
    assert np.isfinite(find_tones(t, y, damped=True).amplitudes).all()


def test_the_band(rng):
    t = np.arange(64) / 10
    edge = np.exp(2j * np.pi * 4.9999 * t)
    assert find_tones(t, edge).frequencies == pytest.approx([4.9999])
    assert find_tones(t, edge, band=(-10, -3)).frequencies == pytest.approx([-5.0001])
    assert find_tones(t, np.cos(10 * np.pi * t)).frequencies == pytest.approx([5], 1e-3)
    t = TIMES["uneven"]
    assert find_tones(t, np.sin(2 * np.pi * 31.4 * t), band=(0, 50)).frequencies == pytest.approx(
        [31.4]
    )
    assert find_tones(t, planted(t), 1, band=(0.1, 0.3)).frequencies == pytest.approx(
        [0.21], abs=0.005
    )


def test_a_tone_that_dies_early(rng):
    t = np.arange(16_000)
    found = find_tones(t, np.exp((1j - 0.2) * t) + 0.01 * normal(rng, len(t), complex), damped=True)
    assert found.decay_rates == pytest.approx([0.2], 0.1)


@pytest.mark.parametrize("later", [1000, 5000])
def test_the_right_fringe_across_a_long_gap(rng, later):
    t = np.r_[:100, later : later + 100]
    for _ in range(10):
        frequencies = np.array([0.1, 0.3]) + 0.01 * rng.random(2)
        y = np.cos(2 * np.pi * (np.outer(t, frequencies) + rng.random(2))) @ [1, 0.5]
        found = find_tones(t, y + 0.002 * normal(rng, 200)).frequencies
        np.testing.assert_allclose(found, frequencies, atol=0.1 / later)


@pytest.mark.parametrize("start", [np.float32(1e7), 1.7e15])
def test_large_times_that_are_exact_hide_no_tone(start):
    n = np.arange(200, dtype=np.float32)
    found = find_tones(start + n.astype(type(start)), planted(n.astype(float)))
    np.testing.assert_allclose(found.frequencies, FREQUENCIES)


@pytest.mark.parametrize("frequency", [0.4995, 0.0004])
def test_a_real_tone_at_an_edge_of_the_band_is_one_tone(rng, frequency):
    t = np.arange(100)
    for phase in np.linspace(0.3, 2.8, 8):
        found = find_tones(t, np.cos(2 * np.pi * frequency * t + phase) + 1e-6 * normal(rng, 100))
        assert found.frequencies == pytest.approx([frequency], abs=1e-5)


def test_units_nothing_and_pickles():
    t, y = TIMES["even"], planted(TIMES["even"])
    for unit in 1e-200, 1e200:
        np.testing.assert_allclose(find_tones(t, y * unit).amplitudes / unit, AMPLITUDES, atol=1e-9)
    nothing = find_tones(t, np.full((100, 2), 7))
    assert nothing.amplitudes.shape == (0, 2)
    np.testing.assert_allclose(nothing.predict(np.ones((3, 4))), np.full((3, 4, 2), 7))
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(find_tones(t, y))).predict(t), y, atol=1e-9
    )


@pytest.mark.parametrize(
    ("t", "y", "options", "message"),
    [
        ([0, 1, 2], [1, 2, 3], {}, "fewer samples than unknowns"),
        ([0, 1, 1, 1, 2, 2], [1j] * 6, {"k": 3}, "fewer samples than unknowns"),
        ([3, 3, 3], [1, 2, 3], {}, "t must span"),
        ([0, np.nan], [1, 2], {}, r"t\[1\] is nan"),
        ([0, 1], [1, np.nan], {}, r"y\[1\] is nan; leave"),
        ([0, 1, 2], np.ones((5, 3)), {}, "try y.T"),
        ([], [], {}, "at least two"),
        ([0, 1j], [1, 2], {}, "real numbers"),
        (range(9), range(9), {"band": (0.3, 0.3)}, "band must not be empty"),
        (range(9), range(9), {"band": (-2, -1)}, "since y is real"),
        (range(9), range(9), {"band": 3}, "a pair"),
        (range(9), range(9), {"band": (0, 1e300)}, "narrow the band"),
        (range(9), range(9), {"k": 0}, "k must"),
    ],
)
def test_bad_input(t, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        find_tones(t, y, **options)


@given(
    st.tuples(st.integers(8, 20), st.integers(1, 3)),
    st.sampled_from(DTYPES),
    st.sampled_from(["noise", "zeros", "ones", "a ramp", "a spike", "signs"]),
    st.sampled_from([None, 1, 2]),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_any_small_record_has_a_true_residual(shape, dtype, kind, k, damped, seed):
    rng, steps = np.random.default_rng(seed), np.indices(shape)[0]
    values = {"zeros": 0 * steps, "ones": steps >= 0, "a ramp": steps, "a spike": steps == 0}
    y = values.get(kind, (-1) ** steps if kind == "signs" else normal(rng, shape)).astype(dtype)
    t = np.arange(shape[0] + 1)[1:] + seed % 2 * rng.random(shape[0])
    k = k if k is None or 4 * k < len(t) else 1
    found = find_tones(t, y, k, damped=damped)
    assert k in (None, len(found.frequencies))
    assert (np.diff(found.frequencies) >= 0).all()
    assert not np.isnan(found.standard_errors).any()
    true = np.linalg.norm(found.predict(t) - y)
    assert found.residual_norm == pytest.approx(true, abs=1e-4 * float(np.linalg.norm(y)))


def test_plot_spectrum():
    import matplotlib.pyplot as plt

    ax = csrec.plot.spectrum(find_tones(TIMES["even"], planted(TIMES["even"])))
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[FREQUENCIES, np.abs(AMPLITUDES)])
    for shape in (8,), (8, 6), (8, 1), (5, 8, 6):
        ax = csrec.plot.spectrum(csrec.recover_spectrum(np.ones(shape), True))
        assert len(ax.lines) + len(ax.collections) == 1
    with pytest.raises(TypeError, match="Spectrum or Tones"):
        csrec.plot.spectrum(np.ones(3))
    plt.close("all")
