"""`recover_image`, told nothing, against BART with the best penalty and lam."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import bart
import harness as h
import instruments
import numpy as np
import pictures
import scanner
import skimage
from harness import Array, Row
from scanner import Scan

import csrec
from csrec import ensembles

# The PSNR of ISTA-Net+ (Zhang and Ghanem, 2018) with the block camera's matrix.
_TRAINED = {"camera": 27.07, "astronaut": 24.56, "brick": 29.22}
_BLOCK_CAMERA_FLOORS = {"camera": 27.7, "astronaut": 25.0, "brick": 32.5}


class _Match(NamedTuple):
    gain: float
    # The error estimate over the true error.
    estimate: float
    row: Row


def _picture(name: str, side: int) -> Array:
    if name != "phantom":
        return pictures.load(name, side)
    return np.asarray(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side)))


def _one_coil(image: Array, noise_db: float, points: Array | None = None) -> Scan:
    """From 25% of k-space, or from points."""
    mask = ensembles.variable_density_mask(image.shape, image.size // 4, centered=True, rng=0)
    if points is None:
        y = scanner.centred(np.fft.fft2, image)[mask]
    else:
        y = (
            csrec.NonuniformFourier(image.shape, points.reshape(-1, 2), norm="ortho")
            @ image.ravel()
        )
    noise = np.random.default_rng(0).standard_normal((len(y), 2)) @ [1, 1j]
    y = y + noise * np.linalg.norm(y) / np.linalg.norm(noise) * 10 ** (-noise_db / 20)
    kspace = np.zeros(image.shape if points is None else points.shape[:2], np.complex64)
    kspace[mask if points is None else slice(None)] = (
        y if points is None else y.reshape(kspace.shape)
    )
    return Scan(kspace[None], points, np.ones((1, *image.shape), np.complex64), image)


def _reconstruct(scan: Scan, workers: int = 1) -> csrec.Recovery:
    points = None if scan.points is None else scan.points.reshape(-1, 2)
    maps = scan.maps if len(scan.maps) > 1 else None
    return csrec.mri.reconstruct(
        scan.kspace, points=points, shape=scan.truth.shape, maps=maps, workers=workers
    )


def _match(name: str, scan: Scan) -> _Match:
    ((seconds, result),) = h.race(lambda: _reconstruct(scan), seconds=0.7)
    peers = []
    for penalty in "WT":
        times: list[float] = []

        def peer(lam: float, penalty: str = penalty, times: list[float] = times) -> Array:
            run = bart.pics(penalty, lam, scan.kspace, scan.maps, scan.points)
            times.append(run.seconds)
            return run.output

        peers.append((scan.best_lam(peer)[1], min(times), penalty))
    (theirs, slower, penalty), ours = max(peers), h.snr(result.image, scan.truth)
    peer, reached = f"BART `-R {penalty}`", h.in_db(ours, theirs)
    row = h.versus(name, seconds, peer, slower, reached, floor=2, aim=5)
    return _Match(ours - theirs, result.error_estimate * 10 ** (ours / 20), row)


def _rows(
    name: str, scans: dict[str, Scan], floor: float | None, aim: float | None
) -> Iterator[Row]:
    matches = [_match(f"{subject}, {name}", scan) for subject, scan in scans.items()]
    yield from (match.row for match in matches)
    gains = [match.gain for match in matches]
    yield Row(name, "the mean gain", np.mean(gains), " dB", floor, aim, for_users=False)
    yield Row(name, "the least gain", min(gains), " dB", 0, for_users=False)
    ratios = [match.estimate for match in matches]
    detail = f"`error_estimate` over the error, at its worst of {len(ratios)}"
    yield Row(f"{', '.join(scans)}; {name}", detail, max(ratios, key=lambda r: abs(np.log(r))))


def _growth(shape: tuple[int, ...]) -> tuple[float, float]:
    """Seconds and bytes for each pixel, from 25% of k-space."""
    if len(shape) == 2:
        image = skimage.transform.resize(pictures.load("camera", 512), shape)
    else:  # a window that drifts across a photograph
        side, photograph = shape[0], pictures.load("camera", 2 * shape[0])
        image = np.stack([photograph[z // 2 :, z // 3 :][:side, :side] for z in range(side)])
    mask = ensembles.variable_density_mask(shape, image.size // 4, rng=0)
    A = csrec.PartialFourier(shape, mask, norm="ortho")
    y = A @ image.astype(np.float32).ravel()
    y += 0.01 * np.random.default_rng(0).standard_normal(len(y), np.float32)
    before, start = h.reset_peak(), time.perf_counter()
    steps = csrec.recover_image(A, y, workers=1).n_iter
    seconds = time.perf_counter() - start
    return seconds / steps / image.size, (h.resident("VmHWM") - before) / image.size


def _two_workers(name: str, solve: Callable[[int], object]) -> Row:
    (one, _), (two, _) = h.race(lambda: solve(1), lambda: solve(2), seconds=2)
    return h.speed_up(f"{name}, on two workers", two, "one", one, floor=1.6)


def synthetic() -> Iterator[Row]:
    large = _one_coil(_picture("camera", 512), 40)
    if bart.AVAILABLE:
        images = {name: _picture(name, 256) for name in ("camera", "astronaut", "phantom", "brick")}
        for noise, floor, aim in (40, 3, 6), (25, 1.5, 3):
            scans = {name.title(): _one_coil(image, noise) for name, image in images.items()}
            yield from _rows(f"256², noise {noise} dB down", scans, floor, aim)
        spokes = ensembles.radial_points((256, 256), 64).reshape(64, -1, 2)
        yield from _rows("64 spokes", {"Camera": _one_coil(images["camera"], 60, spokes)}, 2, 4)
        yield from _rows("512², noise 40 dB down", {"Camera": large}, None, None)
    yield _two_workers("512²", functools.partial(_reconstruct, large))
    for small, big in ((512, 512), (2048, 2048)), ((64,) * 3, (128,) * 3):
        (time_a, size_a), (time_b, size_b) = (h.afresh(_growth, shape) for shape in (small, big))
        times = f"{1e9 * time_a:.0f} and {1e9 * time_b:.0f} ns"
        detail = f"for each pixel, {times} a step, and {size_a:.0f} and {size_b:.0f} bytes"
        yield Row(f"Growth from {small} to {big}", detail, time_b / time_a, lower_is_better=True)


def real(data: Path) -> Iterator[Row]:
    views, points, _ = scanner.brain(data)
    if bart.AVAILABLE:
        lines = ensembles.line_mask(views.shape[1:], 59, center=24, centered=True, rng=0)
        yield from _rows("8 coils at 1/8", {"Brain": points}, 1, 2.5)
        yield from _rows(
            "8 coils at 23% of the lines", {"Brain": scanner.on_grid(views, lines)}, 1, 2.5
        )
    yield _two_workers("8 coils at 1/8", functools.partial(_reconstruct, points))
    A, gains = csrec.Blockwise(h.load(data, "spc_gaussian_blocks")["phi"], (231, 231), 33), []
    for name, trained in _TRAINED.items():
        image = pictures.load(name, 256)[:231, :231]
        psnr = instruments.psnr(csrec.recover_image(A, A @ image.ravel()).x, image)
        gains.append(psnr - trained)
        floor = _BLOCK_CAMERA_FLOORS[name] - trained
        problem = f"{name.title()}, block camera at 10%"
        yield h.gain(problem, psnr, "ISTA-Net+", trained, floor=floor, aim=floor + 1.5)
    yield Row("Block camera", "the mean gain", np.mean(gains), " dB", 0.3, 2, for_users=False)
