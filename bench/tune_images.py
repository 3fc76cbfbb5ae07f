"""Show that the constants of `recover_image` are at a plateau, on pictures that are not reported.

Each line changes one constant, and gives the change in PSNR for each kind of measurement that it
bears on, its mean, and the time relative to that with none changed. Name some constants to try only
those.
"""

import argparse
import time
import warnings
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scenes
from harness import Array
from threadpoolctl import threadpool_limits

import csrec
from csrec.solvers._analysis.conjugate import Effort
from csrec.solvers._images import (
    annealing,
    consistency,
    denoising,
    gaps,
    prior,
    residuals,
    series,
    start,
    weighing,
)
from csrec.solvers._images.groups import Style

_SIDE = 128


class _Kind(NamedTuple):
    instrument: str
    noise: float = 0.0
    peak: float = 0.0
    names: tuple[str, ...] = scenes.FOR_TUNING
    # For a series of 8 frames, the degrees by which it turns in each.
    speed: float = 0.0

    def _series(self) -> list[scenes.Scene]:
        if self.instrument == "snapshot":
            codes = np.random.default_rng(0).integers(0, 2, (8, _SIDE, _SIDE))
            A = csrec.hstack(map(csrec.Diagonal, codes))
        else:
            A = csrec.block_diag(scenes.instrument(self.instrument, _SIDE, t) for t in range(8))
        videos = (scenes.moving(scenes.picture(name, _SIDE), self.speed) for name in self.names[:4])
        return [scenes.measure(A, each, self.noise)._replace(frames=0) for each in videos]

    def scenes(self) -> list[scenes.Scene]:
        if self.speed:
            return self._series()
        A = scenes.instrument(self.instrument, _SIDE)
        pictures = (scenes.picture(name, _SIDE) for name in self.names)
        return [scenes.measure(A, each, self.noise, self.peak) for each in pictures]

    def __str__(self) -> str:
        return f"{self.instrument} {self.peak or self.noise}" + f" at {self.speed}°" * bool(
            self.speed
        )


_DENOISING = (_Kind("identity", 0.06), _Kind("identity", 0.2), _Kind("identity", peak=4))
_BLURS = (
    _Kind("bell", 0.01),
    _Kind("bell", 0.05),
    _Kind("bell", peak=15),
    _Kind("shake", 0.03),
    _Kind("cut bell", 0.002),
)
_COUNTS = tuple(_Kind("bell", peak=peak) for peak in (4, 15, 60))
_SPECTRA = (_Kind("k-space", 0.003), _Kind("k-space", 0.03), _Kind("coils", 0.005))
_CAMERAS = (_Kind("blocks"), _Kind("hadamard", 0.01))
_RAYS = (_Kind("spokes", 0.003), _Kind("tomography", 0.001))
_PIXELS = (_Kind("pixels", 0.01), _Kind("rows", 0.01), _Kind("holes", 0.003))
_NOISY = (_Kind("pixels", 0.1), _Kind("holes", 0.1), _Kind("k-space", 0.15))
_SERIES = tuple(_Kind("lines", 0.005, speed=speed) for speed in (0.2, 1, 5))
_SNAPSHOTS = tuple(_Kind("snapshot", 0.005, speed=speed) for speed in (0.3, 2))
_FLAT = tuple(_Kind("k-space", noise, 0, scenes.FLAT_FOR_TUNING) for noise in (0.002, 0.005, 0.03))
_FLAT_STYLES = [Style(8, 12), Style(8, 40), Style(8, 24, 0.25), Style(8, 24, 0.5)]


class _Trial(NamedTuple):
    module: ModuleType
    name: str
    values: list[Any]
    kinds: tuple[_Kind, ...]


def _schedules(name: str, kinds: tuple[_Kind, ...]) -> _Trial:
    """Each field in turn, a step down and a step up."""
    usual = getattr(start, name)
    values = [usual._replace(first=usual.first * factor) for factor in (0.5, 2)]
    values += [usual._replace(fall=usual.fall**power) for power in (1.4, 0.7)]
    values += [usual._replace(averaged=round(usual.averaged * factor)) for factor in (0.5, 2)]
    return _Trial(start, name, values, kinds)


_TRIALS = (
    _Trial(denoising, "_NOISE_LEFT", [(0.7, 0.45, 0.0), (0.85, 0.7, 0.55, 0.4, 0.0)], _DENOISING),
    _Trial(weighing, "_LEAST_RELATIVE_RHO", [0.12, 0.35], _SPECTRA + _CAMERAS + _BLURS),
    _Trial(weighing, "_RHO_OVER_NOISE", [1.0, 4.0], _BLURS + _RAYS),
    _Trial(weighing, "_MOST_RELATIVE_RHO", [0.3, 1.2], _BLURS + _RAYS),
    _Trial(weighing, "_COUNTED_RHO_FACTOR", [3.0, 30.0], _COUNTS),
    _Trial(weighing, "_DUAL_DECAY", [0.85, 0.97], _SPECTRA + _CAMERAS + _PIXELS),
    _Trial(weighing, "_SPREAD_DUAL_DECAY", [0.3, 0.7], _BLURS + _RAYS),
    _schedules("_LINEAR_START_SCHEDULE", _SPECTRA + _BLURS),
    _schedules("_TV_START_SCHEDULE", _CAMERAS),
    _schedules("_INTERPOLATED_START_SCHEDULE", _PIXELS),
    _schedules("_SERIES_SCHEDULE", _SERIES),
    _schedules("_OPEN_SERIES_SCHEDULE", _SNAPSHOTS),
    _Trial(series, "_CUTOFF_OVER_THRESHOLD", [0.2, 0.45], _SERIES + _SNAPSHOTS),
    _Trial(series, "_PATCH_RELIEF", [0.3, 0.7], _SERIES + _SNAPSHOTS),
    _Trial(start, "_RELATIVE_TV_LAM", [0.02, 0.3], _CAMERAS),
    _Trial(annealing, "_MIN_FALL_TO_BEST", [0.0, 1.5, 3.0], _NOISY + _SPECTRA),
    _Trial(annealing, "_FLAT_IMAGE_STYLE", _FLAT_STYLES, _FLAT),
    _Trial(annealing, "_FLAT_IMAGE_STEPS", [4, 16], _FLAT),
    _Trial(residuals, "_NOISE_OVER_QUIET", [1.3, 3.0, 1e9], _PIXELS),
    _Trial(gaps, "_PRIOR_UNITS", [0.0, 6.0], _PIXELS),
    _Trial(prior, "_PHASE_UPDATE_INTERVAL", [4, 16], _SPECTRA),
    _Trial(consistency, "_OVERFITTING_WEIGHT", [0.0, 0.7], _SPECTRA + _BLURS + _PIXELS),
    _Trial(consistency, "_STEP_EFFORT", [Effort(0.4, 2), Effort(0.15, 8)], _BLURS + _RAYS),
    _Trial(consistency, "_COIL_STEP_EFFORT", [Effort(0.4, 1), Effort(0.3, 4)], _SPECTRA[2:]),
)


class _Score(NamedTuple):
    psnr: float
    seconds: float
    # The geometric mean of the estimated error over the true one.
    estimate: float


def _score(kind: _Kind) -> _Score:
    some, began = kind.scenes(), time.process_time()
    results = [scene.recover() for scene in some]
    seconds = time.process_time() - began
    pairs = list(zip(some, results, strict=True))
    ratios = [
        each.error_estimate * np.linalg.norm(scene.truth) / np.linalg.norm(each.image - scene.truth)
        for scene, each in pairs
    ]
    psnr = np.mean([scene.psnr(each.x) for scene, each in pairs])
    return _Score(float(psnr), seconds, float(np.exp(np.mean(np.log(ratios)))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as _DUAL_DECAY; all by default")
    names, scores = parser.parse_args().names, dict[_Kind, _Score]()
    for trial in (each for each in _TRIALS if each.name in names or not names):
        for kind in (each for each in trial.kinds if each not in scores):
            kind.scenes()[0].recover()  # plans are made once
            scores[kind] = score = _score(kind)
            print(f"{kind}: {score.psnr:.2f} dB, estimate {score.estimate:.2f} of the error")
        usual: Array = np.array([scores[kind] for kind in trial.kinds])
        print(trial.name, "on", ", ".join(map(str, trial.kinds)))
        for value in trial.values:
            with mock.patch.object(trial.module, trial.name, value):
                changed = np.array([_score(kind) for kind in trial.kinds])
            gains, slower = changed[:, 0] - usual[:, 0], changed[:, 1].sum() / usual[:, 1].sum()
            summary = f"| {gains.mean():+.2f} dB in {slower:.2f} of the time |"
            print(" ", *(f"{gain:+.2f}" for gain in gains), summary, value, flush=True)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
