"""The usual programs for raw scans and series, each tuned against the truth.

Tuning takes far longer than the runs that are timed, so what it chose is kept in build/.
"""

import functools
import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import bart
import numpy as np
import scipy.linalg
from harness import Array
from raw_scans import Series, Snapshot, combined, snr
from scanner import centred
from skimage.restoration import denoise_tv_chambolle

_CHOICES = Path(__file__).parents[1] / "build" / "peer_choices"
_STEPS = 100
_USUAL_LAM = 2e-3
# Those of `nlinv`, each of which takes about as long as all before it. The first is its default.
_LEAST_NEWTON_STEPS = 8
_MOST_NEWTON_STEPS = 15


class Result(NamedTuple):
    name: str
    snr: float
    seconds: float


def _remembered(search: Callable[[], Any], *problem: Array | str) -> Any:
    key = hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in problem)).hexdigest()
    if not (path := _CHOICES / f"{key[:24]}.json").exists():
        _CHOICES.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(search()))
    return json.loads(path.read_text())


def _climb(score: Callable[[float], float], lam: float) -> tuple[float, float]:
    """(score, lam), once both neighbours on a grid of factors of two are worse."""
    found: dict[float, float] = {}
    while len(found) < 14:
        found |= {near: score(near) for near in (lam / 2, lam, 2 * lam) if near not in found}
        if (best := max(found, key=found.__getitem__)) == lam:
            break
        lam = best
    return found[lam], lam


def _tuned(once: Callable[[int, str, float], Result], penalties: str) -> tuple[int, str, float]:
    """The best number of sets of maps at a usual lam, and then the best penalty and lam."""
    sets = max((1, 2), key=lambda sets: once(sets, penalties[0], _USUAL_LAM).snr)
    best = {p: _climb(lambda lam, p=p: once(sets, p, lam).snr, _USUAL_LAM) for p in penalties}
    penalty = max(best, key=best.__getitem__)
    return sets, penalty, best[penalty][1]


class Whitened:
    """k-space with white noise, as BART gets it, and the way back from its coil images."""

    def __init__(self, kspace: Array, covariance: Array, truth: Array) -> None:
        self._root = scipy.linalg.sqrtm(covariance / np.median(covariance.diagonal().real))
        self.kspace, self.truth = self.mixed(kspace), truth

    def mixed(self, kspace: Array) -> Array:
        return np.asarray(np.tensordot(np.linalg.inv(self._root), kspace, 1), np.complex64)

    def score(self, maps: Array, images: Array) -> float:
        """With or without putting the measurements back, as csrec's `noise=0` does, whichever is
        better. The maps have the axes (set, coil, ...)."""
        views = (maps * images[:, None]).sum(axis=0)
        missed = np.where(self.kspace != 0, self.kspace - centred(np.fft.fft2, views), 0)
        change = (maps.conj() * centred(np.fft.ifft2, missed)).sum(axis=1, keepdims=True)
        both = views, views + (maps * change).sum(axis=0)
        return max(
            snr(np.linalg.norm(np.tensordot(self._root, v, 1), axis=0), self.truth) for v in both
        )


def _ecalib(kspace: Array, sets: int) -> bart.Run:
    run = bart.run(f"ecalib -m{sets}", bart.coils_last(kspace))
    return run._replace(output=run.output.reshape(*kspace.shape[1:], 1, len(kspace), sets))


def pics(scan: Whitened, reference: Array | None = None) -> Result:
    """`ecalib` with one or two sets of maps, and `pics` with wavelets or total variation."""
    source = scan.kspace
    if reference is not None:
        pads = [
            (n // 2 - r // 2, n - n // 2 - (r + 1) // 2)
            for n, r in zip(source.shape, reference.shape, strict=True)
        ]
        source = np.pad(scan.mixed(reference), [(0, 0), *pads[1:]])
    calibrate = functools.cache(functools.partial(_ecalib, source))

    @functools.cache
    def once(sets: int, penalty: str, lam: float) -> Result:
        maps = calibrate(sets)
        run = bart.run(
            f"pics -w1 -i{_STEPS} -R {penalty}:3:0:{lam}", bart.coils_last(scan.kspace), maps.output
        )
        images = np.moveaxis(run.output.reshape(*source.shape[1:], sets), -1, 0)
        score = scan.score(maps.output[:, :, 0].transpose(3, 2, 0, 1), images)
        return Result(f"BART `-m{sets}`, `-R {penalty}`", score, maps.seconds + run.seconds)

    return once(*_remembered(lambda: _tuned(once, "WT"), "pics", scan.kspace, source))


def nlinv(scan: Whitened) -> Result:
    """With Newton steps for as long as each gains 0.1 dB."""

    def once(steps: int) -> Result:
        run = bart.run(f"nlinv -N -S -i{steps}", bart.coils_last(scan.kspace), outputs=2)
        views = np.moveaxis(run.output[..., None] * run.second, -1, 0)
        fitted = centred(np.fft.fft2, views)[scan.kspace != 0]
        views *= np.vdot(fitted, scan.kspace[scan.kspace != 0]) / np.vdot(fitted, fitted)
        sizes = np.linalg.norm(views, axis=0)
        return Result(
            "BART `nlinv`",
            scan.score(views[None] / np.maximum(sizes, 1e-20), sizes[None]),
            run.seconds,
        )

    def search() -> int:
        steps, score = _LEAST_NEWTON_STEPS, once(_LEAST_NEWTON_STEPS).snr
        while steps < _MOST_NEWTON_STEPS and (better := once(steps + 1).snr) > score + 0.1:
            steps, score = steps + 1, better
        return steps

    return once(_remembered(search, "nlinv", scan.kspace))


def projection_onto_phase(kspace: Array, truth: Array) -> Result:
    """Partial Fourier by projections onto each coil's smooth phase, with the best count of
    steps."""
    start, lines = time.perf_counter(), kspace.any(axis=(0, 2))
    half = len(lines) // 2 - int(lines.argmax())
    window = np.cos(np.pi / 2 * np.clip((np.arange(len(lines)) - len(lines) // 2) / half, -1, 1))
    phase = np.exp(1j * np.angle(centred(np.fft.ifft2, kspace * window[:, None].astype("f"))))
    views, results, spent = centred(np.fft.ifft2, kspace), [], 0.0
    for _ in range(12):
        guess = centred(np.fft.fft2, np.abs(views) * phase)
        views = centred(np.fft.ifft2, np.where(lines[:, None], kspace, guess))
        spent += time.perf_counter() - start
        results.append(Result("phase-constrained projection", snr(combined(views), truth), spent))
        start = time.perf_counter()
    return max(results, key=lambda each: each.snr)


def _frames_last(array: Array) -> Array:
    """From a first axis of frames to BART's eleventh."""
    return np.moveaxis(array, 0, -1).reshape(*array.shape[1:], *(1,) * (11 - array.ndim), -1)


def _average(scan: Series) -> bart.Run:
    """Cartesian k-space for `ecalib`, from all the frames."""
    if scan.points is None:
        return bart.Run(0, scan.kspace.sum(axis=0) / np.maximum((scan.kspace != 0).sum(axis=0), 1))
    points = np.pad(np.concatenate(scan.points), [(0, 0), (0, 0), (0, 1)])
    near = np.concatenate(scan.kspace, axis=1) * (np.abs(points).max(axis=-1) < 16)
    coarse = bart.run("nufft -i -d32:32:1", points.T, near.T[None])
    centre = centred(np.fft.fft2, np.moveaxis(coarse.output, -1, 0))[:, 4:-4, 4:-4]
    pads = [(size // 2 - 12,) * 2 for size in scan.truth.shape[1:]]
    return coarse._replace(output=np.pad(centre, [(0, 0), *pads]))


def pics_along_time(scan: Series) -> Result:
    """One or two sets of maps from the average over time, and then local low rank or total
    variation along time."""
    average, trajectory = _average(scan), None
    calibrate = functools.cache(functools.partial(_ecalib, average.output))
    if scan.points is None:
        kspace = _frames_last(np.moveaxis(scan.kspace, 1, -1)[:, :, :, None])
    else:
        trajectory = _frames_last(
            np.pad(scan.points, [(0, 0)] * 3 + [(0, 1)]).transpose(0, 3, 2, 1)
        )
        kspace = _frames_last(scan.kspace.transpose(0, 3, 2, 1)[:, None])

    @functools.cache
    def once(sets: int, penalty: str, lam: float) -> Result:
        maps, term = calibrate(sets), {"L": "L:3:3", "T": "T:1024:0"}[penalty]
        command = f"pics -w1 -i{_STEPS} -R {term}:{lam}" + " -e" * (trajectory is not None)
        run = bart.run(command, kspace, maps.output, trajectory=trajectory)
        images = np.linalg.norm(run.output.reshape(*scan.truth.shape[1:], sets, -1), axis=2)
        score, seconds = snr(np.moveaxis(images, -1, 0), scan.truth), average.seconds + maps.seconds
        return Result(f"BART `-m{sets}`, `-R {penalty}`", score, seconds + run.seconds)

    return once(*_remembered(lambda: _tuned(once, "LT"), "series", scan.kspace))


def gap_tv(shot: Snapshot) -> Result:
    """Yuan's accelerated projections with total variation in each frame, as its authors run it on
    scikit-image. It has its best weight, and the fewest steps that come within 0.05 dB of its
    best."""

    def run(weight: float, steps: int) -> list[Result]:
        masks, energy = shot.masks, np.maximum(shot.masks.sum(axis=0), 1)
        x, target, results, spent = masks * shot.y, np.zeros_like(shot.y), [], 0.0
        for _ in range(steps):
            start = time.perf_counter()
            seen = (masks * x).sum(axis=0)
            target += shot.y - seen
            x = denoise_tv_chambolle(
                x + masks * (target - seen) / energy, weight, max_num_iter=5, channel_axis=0
            )
            spent += time.perf_counter() - start
            results.append(Result("GAP-TV", snr(x, shot.truth), spent))
        return results

    def search() -> tuple[float, int]:
        weight = _climb(lambda w: max(each.snr for each in run(w, 2 * _STEPS)), 0.2)[1]
        scores = np.array([each.snr for each in run(weight, 2 * _STEPS)])
        return weight, 1 + int(np.argmax(scores >= scores.max() - 0.05))

    return run(*_remembered(search, "gap", shot.y))[-1]
