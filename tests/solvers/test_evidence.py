"""The noise model and what is held out, against planted answers."""

import numpy as np
import pytest
from problems import normal

import csrec
from csrec.solvers._evidence import holdout, noise
from csrec.solvers._evidence.estimate import Misses


@pytest.mark.parametrize(("gain", "zero"), [(1, 0), (0.01, 0), (4, 100)])
def test_the_gain_of_counts_is_found(rng, gain, zero):
    photons = rng.uniform(0, 80, 20_000)
    law = noise.growth_of(gain * (rng.poisson(photons) - photons), zero + gain * photons)
    assert law.gain == pytest.approx(gain, rel=0.06)
    assert law.zero == pytest.approx(zero, abs=2 * gain)


@pytest.mark.parametrize("count", [10, 60, 500, 50_000])
def test_white_noise_teaches_nothing(rng, count):
    model, fitted = noise.NoiseModel.of(None, count), np.ones(count, bool)
    for _ in range(20):
        assert model.learned(normal(rng, count), rng.random(count), fitted) is None


def test_wild_readings_are_judged_beside_their_neighbours(rng):
    residual = normal(rng, 5000) * np.where(np.arange(5000) < 300, 20, 1)
    residual[[1000, 3000, 4000]] = 120
    found = noise.wild_readings(residual, np.ones(5000, bool))
    assert np.flatnonzero(found).tolist() == [1000, 3000, 4000]


def test_misses_before_and_after_give_the_noise(rng):
    """For a Gaussian prior, of which the posterior mean is known."""
    signal, error = 2 * normal(rng, 100_000), 0.5 * normal(rng, 100_000)
    before = signal + error
    misses = Misses.of(before, before * 0.25 / 4.25)
    assert misses.noise == pytest.approx(0.25, rel=0.02)
    assert misses.unseen == pytest.approx(4, rel=0.02)
    assert misses.seen == pytest.approx(np.mean((before * 4 / 4.25 - signal) ** 2), rel=0.02)


def test_runs_are_held_out_about_as_long_as_the_gaps():
    mask = np.arange(10_000) % 1000 >= 40
    held = holdout.folds(holdout.units_on_grid(mask), holdout.Plan(0.05))[0]
    lengths = np.diff(np.flatnonzero(np.diff(np.r_[0, held, 0])))[::2]
    assert 20 <= np.median(lengths) <= 60


def test_whole_lines_and_spokes_are_held_out():
    lines = csrec.ensembles.line_mask((64, 48), 24, rng=0)
    spokes = csrec.ensembles.radial_points((64, 64), 24)
    for A in csrec.PartialFourier((64, 48), lines), csrec.NonuniformFourier((64, 64), spokes):
        units = holdout.units_of(A._engine, A._engine.samples())
        held = holdout.folds(units, holdout.Plan(0.1))[0].reshape(24, -1)
        assert held.any()
        assert (held.all(axis=1) == held.any(axis=1)).all()
