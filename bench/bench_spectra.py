"""`recover_spectrum` against soft thresholding, and `find_tones` against least squares."""

import time
from collections.abc import Iterator
from pathlib import Path

import harness as h
import numpy as np
import spectra
import tones
from harness import Array, Row
from spectra import Experiment, Peaks

import csrec

_TRIALS = 1000


def _recovered(experiment: Experiment, workers: int = 1) -> Array:
    return csrec.recover_spectrum(experiment.data, experiment.mask, workers=workers).signal


def _snrs(experiment: Experiment) -> list[float]:
    return [experiment.snr(x) for x in (_recovered(experiment), spectra.best_ist(experiment)[1])]


def _simulated() -> Iterator[Row]:
    rng, gains = np.random.default_rng(0), []
    for shape, share, count in ((128, 512), 0.25, 80), ((32, 40, 64), 0.15, 80):
        for noise_db in 80, 30, 15, 0:
            snrs = []
            for uniform in False, True:
                peaks = Peaks.random(count, len(shape), rng)
                mask = spectra.schedule(shape, share, uniform, rng)
                snrs.append(_snrs(spectra.simulate(peaks, shape, mask, noise_db, rng)))
            gains += [ours - theirs for ours, theirs in snrs]
            ours, theirs = snrs[np.argmin(gains[-2:])]
            yield h.gain(f"{len(shape)}-D, noise {noise_db} dB down", ours, "IST", theirs, floor=0)
    yield Row("Simulated spectra", "the mean gain", np.mean(gains), " dB", 1, 4, for_users=False)


def _heights() -> Row:
    """At each peak's own frequency, after a cosine window."""
    rng, shape, errors = np.random.default_rng(1), (128, 512), []
    window = np.outer(*(np.cos(np.linspace(0, np.pi / 2, size)) for size in shape))
    for _ in range(5):
        peaks, mask = Peaks.random(40, 2, rng), spectra.schedule(shape, 0.25, False, rng)
        experiment = spectra.simulate(peaks, shape, mask, 30, rng)
        down, across = peaks._replace(decays=0 * peaks.decays).waves(shape)
        true, *found = (
            np.abs(np.sum(down.conj() @ (signal * window) * across.conj(), axis=1))
            for signal in (
                experiment.truth,
                _recovered(experiment),
                spectra.best_ist(experiment)[1],
            )
        )
        errors.append(np.abs(found / true - 1))
    ours, theirs = np.median(np.hstack(errors), axis=1)
    peer, name = (
        h.Peer("IST", f"{ours:.2%}", f"{theirs:.2%}"),
        "Median error of heights over a range of 100",
    )
    return h.compared(name, peer, theirs / ours, floor=1, aim=2)


def _eight_tones() -> Iterator[Row]:
    rng, everywhere = np.random.default_rng(0), np.arange(tones.N)
    records = [tones.eight(rng) for _ in range(_TRIALS)]
    found = [csrec.find_tones(record.t, record.y) for record in records]
    ours = np.mean([r.error(f.predict(everywhere)) for r, f in zip(records, found, strict=True)])
    fits = ((record, *tones.least_squares(record)) for record in records)
    theirs = np.mean([r.error(tones.waves(everywhere, f) @ a) for r, f, a in fits])
    snrs = -10 * np.log10([ours, theirs])
    yield h.gain("8 tones", snrs[0], "SciPy", snrs[1], floor=-1, aim=-0.1)
    right = 100 * np.mean([len(each.frequencies) == 8 for each in found])
    yield Row("8 tones", "the right count", right, "%", 90, 99)
    (ours, _), (exact, _), (numerical, _) = h.race(
        lambda: [csrec.find_tones(record.t, record.y, workers=1) for record in records[:50]],
        lambda: [tones.least_squares(record) for record in records[:50]],
        lambda: [tones.least_squares(record, False) for record in records[:50]],
        seconds=1,
    )
    yield h.versus("8 tones", ours / 50, "SciPy, given the Jacobian", exact / 50, floor=1, aim=5)
    yield h.versus("8 tones", ours / 50, "SciPy, at its defaults", numerical / 50, floor=1, aim=5)


def _pairs_and_noise() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for bins, floor, aim in (0.5, 90, None), (0.25, None, 90):
        resolved, apart = 0, bins / tones.N
        for _ in range(_TRIALS):
            pair = rng.uniform(-0.4, 0.4) + np.array([0, apart])
            record = tones.record(pair, np.ones(2), 10**-1.5, rng)
            found = csrec.find_tones(record.t, record.y).frequencies
            resolved += len(found) == 2 and np.abs(found - pair).max() < apart / 2
        yield Row(
            f"Two tones {bins} bins apart", "resolved", 100 * resolved / _TRIALS, "%", floor, aim
        )
    noises = (tones.record(np.empty(0), np.empty(0), 1, rng) for _ in range(_TRIALS))
    alarms = np.mean([csrec.find_tones(each.t, each.y).frequencies.size > 0 for each in noises])
    yield Row("Pure noise", "gives a tone", 100 * alarms, "%", 5, lower_is_better=True)


def synthetic() -> Iterator[Row]:
    yield from _simulated()
    yield _heights()
    yield from _eight_tones()
    yield from _pairs_and_noise()


def real(data: Path) -> Iterator[Row]:
    fid, rng = h.load(data, "nmr_2d_cosy_cyclosporin")["fid"], np.random.default_rng(0)
    for name in "uniform", "Poisson-gap":
        masks = [spectra.schedule(fid.shape, 40 / 128, name == "uniform", rng) for _ in range(5)]
        draws = [Experiment(fid, mask, fid) for mask in masks]
        ours, theirs = sorted(map(_snrs, draws), key=lambda pair: pair[0] - pair[1])[2]
        yield h.gain(f"COSY, {name}", ours, "IST", theirs, floor=3, aim=7)
    cosy = draws[0]
    last = spectra.best_ist(cosy)[0]
    (one, _), (two, _), (theirs, _) = h.race(
        lambda: _recovered(cosy),
        lambda: _recovered(cosy, 2),
        lambda: spectra.ist(fid, cosy.mask, last),
    )
    yield h.versus("COSY", one, "IST", theirs, floor=1, aim=3)
    yield h.speed_up("COSY, on two workers", two, "one", one)
    sound = h.load(data, "audio_trumpet")["x"][: 1 << 17]
    for gap, share in (1, 0.5), (32, 0.1), (256, 0.1):
        known, start = (rng.random(len(sound) // gap) > share).repeat(gap), time.perf_counter()
        found = csrec.recover_spectrum(sound, known, workers=1).signal[~known]
        seconds, truth = time.perf_counter() - start, sound[~known]
        lines = np.interp(np.flatnonzero(~known), np.flatnonzero(known), sound[known])
        detail = f"in {h.show_time(seconds)}; straight lines give {h.snr(lines, truth):.1f} dB"
        yield Row(f"Trumpet, {share:.0%} lost in runs of {gap}", detail, h.snr(found, truth), " dB")
