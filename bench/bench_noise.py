"""`recover_image`, told nothing, on real kinds of noise and gaps. Peers are told all they need."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import bm3d
import harness as h
import numpy as np
import scenes
import skimage
from harness import Array, Row
from scenes import REPORTED, Scene

import csrec

_SIDE = 256
_BM3D = bm3d.BM3DProfile()
_BM3D.num_threads = 1


def _scenes(instrument: str, names: tuple[str, ...] = REPORTED, **noise: float) -> list[Scene]:
    A = scenes.instrument(instrument, _SIDE)
    return [scenes.measure(A, scenes.picture(name, _SIDE), **noise) for name in names]


def _gain(problem: str, ours: list[float], peer: str, theirs: list[float], **targets: float) -> Row:
    """Of the mean PSNR. The detail has the least gain too."""
    row = h.gain(problem, float(np.mean(ours)), peer, float(np.mean(theirs)), **targets)
    row.detail += f"; the least gain is {np.min(np.subtract(ours, theirs)):.2f} dB"
    return row


def _psnrs(some: list[Scene]) -> list[float]:
    return [scene.psnr(scene.recover().x) for scene in some]


def _denoising(level: int) -> Iterator[Row]:
    ours, theirs, times = [], [], np.zeros(2)
    for scene in _scenes("identity", noise=level / 255):
        peer = functools.partial(bm3d.bm3d, scene.y.reshape(_SIDE, _SIDE), level / 255, _BM3D)
        (fast, result), (slow, image) = h.race(scene.recover, peer, seconds=0.3)
        ours.append(scene.psnr(result.x))
        theirs.append(scene.psnr(image))
        times += np.array([fast, slow]) / len(REPORTED)
    problem = f"Denoising, {level} of 255"
    yield _gain(problem, ours, "`bm3d`", theirs, floor=-0.2, aim=0.3)
    yield h.versus(problem, times[0], "`bm3d`", times[1], floor=15, aim=40)


def _tuned_variation(scene: Scene, first: float) -> float:
    """Climb a grid of lams in ratios of 1.5, until both neighbours are worse."""

    @functools.cache
    def psnr(place: int) -> float:
        lam = first * 1.5**place
        return scene.psnr(csrec.total_variation(scene.A, scene.y, lam, rtol=3e-3, workers=1).x)

    place = 0
    while (best := max(place - 1, place, place + 1, key=psnr)) != place:
        place = best
    return psnr(place)


def _deblurring() -> Iterator[Row]:
    gains = []
    for (blur, name), level in itertools.product(_BLURS.items(), (0.01, 0.03, 0.05)):
        some = _scenes(blur, noise=level)
        ours, theirs = _psnrs(some), [_tuned_variation(each, 3 * level**1.7) for each in some]
        gains += np.subtract(ours, theirs).tolist()
        yield _gain(f"{name}, {level:.0%} noise", ours, "`total_variation`", theirs)
    yield Row("Blurs", "the mean gain", np.mean(gains), " dB", 1, 2.5, for_users=False)
    yield Row("Blurs", "the least gain", min(gains), " dB", 0, for_users=False)


def _anscombe_and_bm3d(scene: Scene, peak: float) -> Array:
    """With the closed form of the unbiased inverse (Mäkitalo and Foi, 2011)."""
    photon = scene.truth.max() / peak
    stable = 2 * np.sqrt(scene.y.reshape(scene.truth.shape) / photon + 3 / 8)
    unit = np.ptp(stable)
    root = np.maximum(bm3d.bm3d(stable / unit, 1 / unit, _BM3D) * unit, 1.5**0.5)
    bias = 1.5**0.5 / 4 / root - 11 / 8 / root**2 + 5 / 8 * 1.5**0.5 / root**3 - 1 / 8
    return np.asarray(photon * (root**2 / 4 + bias))


def _best_richardson_lucy(scene: Scene) -> float:
    x, best = np.full(scene.truth.size, scene.y.mean()), -np.inf
    for _ in range(1000):
        x = x * (scene.A.H @ (scene.y / np.maximum(scene.A @ x, 1e-12)))
        if (psnr := scene.psnr(x)) < best - 0.2:
            break
        best = max(best, psnr)
    return best


def _counts(peak: int) -> Iterator[Row]:
    some = _scenes("identity", peak=peak)
    theirs = [scene.psnr(_anscombe_and_bm3d(scene, peak)) for scene in some]
    problem = f"counts of peak {peak}"
    yield _gain(
        f"Denoising {problem}", _psnrs(some), "Anscombe and `bm3d`", theirs, floor=-0.3, aim=0
    )
    for what, names in ("pictures", REPORTED), ("beads", ("beads",)):
        some = _scenes("bell", names, peak=peak)
        theirs = list(map(_best_richardson_lucy, some))
        title = f"Gaussian blur of {what}, {problem}"
        yield _gain(title, _psnrs(some), "Richardson-Lucy", theirs, floor=1, aim=3)


def _wild_readings() -> Iterator[Row]:
    for instrument, (name, noise) in _SPOILED.items():
        clean, spoiled = (
            _psnrs(_scenes(instrument, REPORTED[:3], noise=noise, wild=share))
            for share in (0, 0.01)
        )
        losses = np.subtract(clean, spoiled)
        detail = f"the mean loss against clean data; the most is {losses.max():.2f} dB"
        yield Row(f"{name}, 1% wild readings", detail, losses.mean(), " dB", 0.5, 0.1, True)


_BLURS = {"shake": "A shake of 25 pixels", "bell": "Gaussian blur"}
_SPOILED = {
    "identity": ("Denoising", 0.06),
    "shake": ("A shake", 0.01),
    "pixels": ("30% of the pixels", 0.01),
    "k-space": ("25% of k-space", 0.01),
    "hadamard": ("25% of Hadamard patterns", 0.01),
    "tomography": ("30 views", 0.001),
}


def synthetic() -> Iterator[Row]:
    for level in 15, 25, 50:
        yield from _denoising(level)
    yield from _deblurring()
    for peak in 4, 15, 60:
        yield from _counts(peak)
    yield from _wild_readings()


def real(data: Path) -> Iterator[Row]:
    height = h.load(data, "afm_surface")["height"].astype(float)
    patterns = {
        "rows": "a quarter of its rows",
        "spiral": "a spiral",
        "pixels": "30% of its points",
    }
    for instrument, name in patterns.items():
        A, span = scenes.instrument(instrument, _SIDE), np.ptp(height)
        missing = (A.H @ np.ones(A.shape[0]) == 0).reshape(height.shape)
        scene = Scene(A, A @ height.ravel(), height)
        filled = skimage.restoration.inpaint_biharmonic(height * ~missing, missing)
        ours, theirs = (scene.psnr(x) + 20 * np.log10(span) for x in (scene.recover().x, filled))
        yield h.gain(
            f"A surface from {name}", ours, "biharmonic inpainting", theirs, floor=-0.3, aim=1
        )
