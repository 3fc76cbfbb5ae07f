"""`recover_spectrum` in the table of truth: real records, patterns of loss and kinds of noise."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import harness as h
import numpy as np
from harness import Array
from judging import Judged, judge
from numpy.random import Generator

import csrec
from csrec import ensembles

# Added noise has this share of the record's deviation.
_ADDED_NOISE = 0.1
# This share of the measured samples are clicks.
_CLICK_SHARE = 0.01
# A click is from one to two times this many of the record's deviations.
_CLICK_DEVIATIONS = 5


class Record(NamedTuple):
    """Time runs along the first axis, and each pattern is a mask that broadcasts to the values."""

    family: str
    name: str
    values: Array
    patterns: dict[str, Array]


class Case(NamedTuple):
    """`clean` is `data` without the clicks."""

    family: str
    name: str
    data: Array
    mask: Array
    clean: Array

    @property
    def truth(self) -> Array:
        """Measured samples come back as they are, so a click among them is no error."""
        return np.where(self.mask, self.data, self.clean)


def held_note(n: int, pitch: float = 440, vibrato: float = 0.01, rate: float = 44_100) -> Array:
    """Six harmonics, whose pitch swings by the share `vibrato` 5.5 times a second."""
    swing = 1 + vibrato * np.sin(2 * np.pi * 5.5 * np.arange(n) / rate)
    phase = 2 * np.pi * np.cumsum(pitch * swing) / rate
    return np.asarray(sum(np.sin(k * phase + k * k) / k for k in range(1, 7)))


def _without(n: int, first: int, length: int) -> Array:
    return np.asarray((np.arange(n) < first) | (np.arange(n) >= first + length))


def _dropouts(values: Array, packet: int, gap: int, rng: Generator) -> dict[str, Array]:
    n, column = len(values), (slice(None), *[None] * (values.ndim - 1))
    sizes = np.abs(values - np.median(values, axis=0))
    return {
        "half lost": (rng.random(n) < 0.5)[column],
        "packets lost": (rng.random(-(-n // packet)) > 0.1).repeat(packet)[:n][column],
        "one gap": _without(n, int(rng.integers(n // 4, 3 * n // 4 - gap)), gap)[column],
        "clipped": sizes < np.quantile(sizes, rng.uniform(0.8, 0.95)),
        "end cut": _without(n, n - gap, gap)[column],
    }


def _schedules(n: int, rng: Generator) -> dict[str, Array]:
    masks = {
        "Poisson-gap": ensembles.poisson_gap_mask(n, round(rng.uniform(0.2, 0.4) * n), rng=rng),
        "uniform": ensembles.uniform_mask(n, round(rng.uniform(0.3, 0.5) * n), rng=rng),
        "one gap": _without(n, int(rng.integers(n // 8, n // 2)), n // 6),
        "end cut": _without(n, round(rng.uniform(0.5, 0.75) * n), n),
    }
    return {name: mask[:, None] for name, mask in masks.items()}


def _records(data: Path | None, seed: int) -> Iterator[Record]:
    """Excerpts for different seeds do not overlap, up to a seed of one."""
    rng, part = np.random.default_rng(seed), seed % 2
    note = held_note(1 << 14, rng.uniform(200, 500), rng.uniform(0.005, 0.02))
    yield Record("sound", "held note", note, _dropouts(note, 128, 882, rng))
    if data is None:
        return

    def excerpt(values: Array, length: int, within: int) -> Array:
        first = part * within // 2 + int(rng.integers(within // 2 - length))
        return values[first : first + length]

    sound = excerpt(h.load(data, "audio_trumpet")["x"], 1 << 15, 1 << 17)
    yield Record("sound", "trumpet", sound, _dropouts(sound, 256, 882, rng))
    tide = excerpt(h.load(data, "tide_honolulu")["level"], 4000, 8760)
    yield Record("tide", "tide", tide - tide.mean(), _dropouts(tide, 24, 336, rng))
    ecg = (excerpt(h.load(data, "ecg_mitbih_100")["adc"][:, 0], 7200, 650_000) - 1024) / 200
    yield Record("ECG", "ECG", ecg, _dropouts(ecg, 16, 360, rng))
    cosy = np.fft.ifft(np.fft.fft(h.load(data, "nmr_2d_cosy_cyclosporin")["fid"])[:, part::2])
    yield Record("NMR", "COSY", cosy, _schedules(len(cosy), rng))
    trosy = h.load(data, "nmr_2d_trosy")["rows"][part::2, :512]
    yield Record("NMR", "TROSY", trosy, _schedules(len(trosy), rng))
    radar = h.load(data, "radar_fmcw")["frame"][:, 4 * part : 4 * part + 4]
    starts = rng.integers(0, 112, (32, 1, 1))
    patterns = {
        "chirps lost": ensembles.uniform_mask(128, 64, rng=rng)[:, None, None],
        "end cut": _without(128, 96, 32),
    }
    yield Record("radar", "radar", radar, patterns)
    # A mask that differs between chirps costs far more, so it gets a quarter of them.
    blanked = (np.arange(128) < starts) | (np.arange(128) >= starts + 16)
    yield Record("radar", "radar", radar[:32], {"interference": blanked})


def _normal(like: Array, rng: Generator) -> Array:
    parts = rng.standard_normal((*like.shape, 2))
    return np.asarray(parts @ [0.5**0.5, 0.5**0.5 * 1j] if np.iscomplexobj(like) else parts[..., 0])


def _as_recorded(values: Array, rng: Generator) -> tuple[Array, Array]:
    return values, values


def _with_noise(values: Array, rng: Generator) -> tuple[Array, Array]:
    noisy = (values + _ADDED_NOISE * values.std() * _normal(values, rng)).astype(values.dtype)
    return noisy, noisy


def _with_clicks(values: Array, rng: Generator) -> tuple[Array, Array]:
    sizes = _CLICK_DEVIATIONS * values.std() * rng.uniform(1, 2, values.shape)
    clicks = sizes * np.sign(_normal(values, rng)) * (rng.random(values.shape) < _CLICK_SHARE)
    return (values + clicks).astype(values.dtype), values


_NOISES: dict[str, Callable[[Array, Generator], tuple[Array, Array]]] = {
    "as recorded": _as_recorded,
    "noise added": _with_noise,
    "clicks": _with_clicks,
}


def problems(data: Path | None, seed: int = 0) -> Iterator[Case]:
    """Seed 0 is the one reported. Constants are chosen on odd seeds, which use other excerpts."""
    for number, record in enumerate(_records(data, seed)):
        rng = np.random.default_rng([seed, number])
        for pattern, noise in itertools.product(record.patterns, _NOISES):
            given, clean = _NOISES[noise](record.values, rng)
            name = f"{record.name}, {pattern}, {noise}"
            yield Case(record.family, name, given, record.patterns[pattern], clean)


def cases(data: Path | None) -> Iterator[Judged]:
    for case in problems(data):
        call = functools.partial(csrec.recover_spectrum, case.data, case.mask, workers=1)
        yield judge(case.family, case.name, call, case.truth, "signal")
