"""Show that the constants of `recover_image` are at a plateau, on pictures that are not reported.

Each line changes one constant, and gives the change in SNR for each kind of measurement, its mean,
and the time relative to that with none changed. Name some constants to try only those.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import harness as h
import numpy as np
import pictures
from harness import Array
from threadpoolctl import threadpool_limits

import csrec
from csrec import ensembles
from csrec.solvers._analysis.conjugate import Effort
from csrec.solvers._images import annealing, consistency, prior, residuals, start
from csrec.solvers._images.groups import Style
from csrec.solvers._images.start import Schedule

_SHAPE = (132, 132)
# Each picture, the side to which it is averaged, and the corner of the part that is used. Some are
# mostly texture, and some long lines.
_PICTURES = (
    ("coffee", 132, 0),
    ("coins", 132, 0),
    ("rocket", 400, 250),
    ("text", 170, 20),
    ("coffee", 400, 200),
)
_ALTERNATIVES: dict[tuple[ModuleType, str], list[Any]] = {
    (annealing, "_RELATIVE_RHO"): [0.12, 0.35],
    (annealing, "_DUAL_DECAY"): [0.8, 0.95],
    (start, "_LINEAR_START_SCHEDULE"): [
        Schedule(0.25, 0.87),
        Schedule(0.5, 0.82),
        Schedule(0.5, 0.91),
    ],
    (start, "_TV_START_SCHEDULE"): [Schedule(0.5, 0.95), Schedule(2, 0.95), Schedule(1, 0.92)],
    (start, "_RELATIVE_TV_LAM"): [0.02, 0.3],
    (residuals, "_NOISE_OVER_QUIET"): [1.3, 3, 1e9],
    (annealing, "_SEARCH_STYLE"): [
        Style(False, 3),
        Style(True, 0),
        Style(True, 3, 0.25),
        Style(True, 3, 0.5),
    ],
    (annealing, "_FINAL_STYLE"): [Style(True, 3), Style(False, 1)],
    (annealing, "_FINAL_STEPS"): [4, 8],
    (prior, "_PHASE_UPDATE_INTERVAL"): [4, 16],
    (consistency, "_OVERFITTING_WEIGHT"): [0, 0.7],
    (consistency, "_STEP_EFFORT"): [Effort(0.4, 2), Effort(0.15, 8)],
    (consistency, "_COIL_STEP_EFFORT"): [Effort(0.4, 1), Effort(0.3, 4)],
}


class _Kind(NamedTuple):
    name: str
    A: Any
    noise_db: float
    phase: Array | float = 1.0


def _kinds() -> Iterator[_Kind]:
    rng, (down, across) = np.random.default_rng(0), np.indices(_SHAPE) / _SHAPE[0]
    mask = ensembles.variable_density_mask(_SHAPE, down.size // 4, rng=0)
    F, phase = csrec.PartialFourier(_SHAPE, mask), np.exp(3j * (down**2 + np.sin(3 * across)))
    yield from (_Kind("points", F, 40), _Kind("noisy", F, 25), _Kind("phase", F, 35, phase))
    maps = [
        np.exp(-2 * ((down - a) ** 2 + (across - b) ** 2) + 2j * (a * across - b * down))
        for a in (0, 1)
        for b in (0, 1)
    ]
    lines = csrec.PartialFourier(_SHAPE, ensembles.line_mask(_SHAPE, 30, center=10, rng=0))
    maps = (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)
    yield _Kind("coils", csrec.mri.Sense(maps, lines), 35, phase)
    spokes = ensembles.radial_points(_SHAPE, 33)
    yield _Kind("spokes", csrec.NonuniformFourier(_SHAPE, spokes, eps=1e-4), 50)
    patterns = np.linalg.qr(rng.standard_normal((1089, 109)))[0].T.astype(np.float32)
    yield _Kind("blocks", csrec.Blockwise(patterns, _SHAPE, 33), 100)
    yield _Kind("pixels", csrec.Subsample(_SHAPE, rng.random(_SHAPE) < 0.25), 40)
    bell = np.exp(-(np.arange(-4, 5, dtype=np.float32) ** 2) / 4)
    yield _Kind("blur", csrec.Convolution(_SHAPE, np.outer(bell, bell), mode="same"), 40)


def _snr(kind: _Kind, image: Array) -> float:
    x = (image * kind.phase).ravel()
    y, is_complex = kind.A @ x, kind.A.dtype.kind == "c"
    noise = np.random.default_rng(1).standard_normal((len(y), 2)) @ [1, 1j if is_complex else 0]
    y += noise * np.linalg.norm(y) / np.linalg.norm(noise) * 10 ** (-kind.noise_db / 20)
    return h.snr(csrec.recover_image(kind.A, y.astype("F" if is_complex else "f"), workers=1).x, x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as _RELATIVE_RHO; all by default")
    names, kinds = parser.parse_args().names, list(_kinds())
    images = [pictures.load(name, side)[at:, at:][:132, :132] for name, side, at in _PICTURES]

    def measure() -> tuple[Array, float]:
        began = time.perf_counter()
        snrs = [[_snr(kind, image) for image in images] for kind in kinds]
        return np.mean(snrs, axis=1), time.perf_counter() - began

    measure()  # plans are made once
    usual, usual_time = measure()
    print(*(f"{kind.name} {snr:.2f}" for kind, snr in zip(kinds, usual, strict=True)), sep=", ")
    for (module, name), values in _ALTERNATIVES.items():
        for value in values if name in names or not names else ():
            with mock.patch.object(module, name, value):
                snrs, seconds = measure()
            changes = " ".join(f"{change:+.2f}" for change in snrs - usual)
            summary = f"{np.mean(snrs - usual):+.2f} dB in {seconds / usual_time:.2f} of the time"
            print(changes, "|", summary, "|", name, "=", value, flush=True)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
