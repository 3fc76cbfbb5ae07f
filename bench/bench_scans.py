"""`mri.reconstruct`, told only the layout, and series, against their usual programs."""

import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import bart
import harness as h
import numpy as np
import raw_scans
import scan_peers
import scipy.fft
import scipy.ndimage
from harness import Array, Row
from raw_scans import Full, Snapshot, even_lines
from scan_peers import Result, Whitened
from scanner import centred

import csrec
from csrec import mri

# Files of frames, and the part of each that is used.
_SERIES = {
    "Cine": ("mri_cine_rat", np.s_[:]),
    "Contrast": ("mri_contrast_abdomen", np.s_[:, 1:-1]),
    "Relaxation": ("mri_relaxation_brain", np.s_[12:]),
    "Echoes": ("mri_echoes_chest", np.s_[:]),
}
_VIDEOS = {
    "Traffic": ("video_traffic", np.s_[24:32]),
    "Runner": ("video_runner", np.s_[24:32]),
    "Drop": ("video_drop", np.s_[24:32]),
    "Cine": ("mri_cine_rat", np.s_[:]),
}


class Case(NamedTuple):
    name: str
    ours: Callable[..., csrec.Recovery]
    truth: Array
    peer: Callable[[], Result]


class Group(NamedTuple):
    """Cases, and the targets in dB for their mean gain and their least."""

    name: str
    cases: list[Case]
    mean: float | None
    least: float
    aim: float


def _case(name: str, full: Full, lines: Array, peer: str = "pics", **options: Any) -> Case:
    """With `noise=0` it is scored against the scan itself, and otherwise the scan has added
    noise."""
    kspace = full.kspace * lines
    theirs = Whitened(kspace, full.covariance, full.truth)
    peers = {
        "pics": lambda: scan_peers.pics(theirs, options.get("calibration")),
        "nlinv": lambda: scan_peers.nlinv(theirs),
        "phase": lambda: scan_peers.projection_onto_phase(kspace, full.truth),
    }
    return Case(
        name, functools.partial(mri.reconstruct, kspace, **options), full.truth, peers[peer]
    )


def _lines(full: Full, *pattern: Any) -> Array:
    return even_lines(full.kspace.shape[1], *pattern)


def _slices(scans: dict[str, Full]) -> Iterator[Group]:
    brain, phantom = scans["Brain"], scans["Phantom"]
    whole = {name: full for name, full in scans.items() if name != "Wide head"}
    even = [
        _case(f"{name}, R = {spacing}", scans[name], _lines(scans[name], spacing, 24), noise=0)
        for name in whole
        for spacing in ((2, 3, 4, 6) if name == "Brain" else (2, 4, 6))
    ]
    noisy = brain.noisier(3 * brain.level)
    even += [_case(f"Brain with noise added, R = {r}", noisy, _lines(brain, r, 24)) for r in (2, 4)]
    yield Group("Evenly spaced lines", even, 1, -0.3, 3)

    half = Full.of(brain.kspace.swapaxes(1, 2)[:, ::2], sets=2)
    folded = {"Brain in half its width": half._replace(covariance=brain.covariance)}
    folded |= {name: full for name, full in scans.items() if name not in whole}
    real = [_case(f"{n}, R = 2", full, _lines(full, 2, 24), noise=0) for n, full in folded.items()]
    for name, full in whole.items():
        options = {"calibration": raw_scans.reference_of(full.kspace), "noise": 0}
        real.append(
            _case(f"{name}, a separate reference, R = 4", full, _lines(full, 4, 0), **options)
        )
    for name, full in ("Brain", brain), ("Phantom", phantom):
        spoiled = full.noisier(10 * full.level * (np.arange(len(full.kspace)) == 2))
        real.append(_case(f"{name}, one noisy coil, R = 3", spoiled, _lines(full, 3, 24), noise=0))
    yield Group("Folds, references and noisy coils", real, None, -0.3, 1.5)

    few = [
        _case(f"{name}, three centre lines, R = {r}", full, _lines(full, r, 3), "nlinv", noise=0)
        for name, full in whole.items()
        for r in (2, 3)
    ]
    yield Group("Three centre lines", few, 0, -np.inf, 2)
    partial = [
        _case(f"{name}, 5/8 partial Fourier", full, _lines(full, 1, 0, 5 / 8), "phase", noise=0)
        for name, full in whole.items()
    ]
    yield Group("Partial Fourier", partial, 0, -np.inf, 1.5)


def _frames(data: Path, table: dict[str, tuple[str, Any]]) -> dict[str, Array]:
    """Those that the folder holds."""
    found = {name: each for name, each in table.items() if (data / f"{each[0]}.npz").exists()}
    return {name: h.load(data, file)["frames"][part] for name, (file, part) in found.items()}


def _series(data: Path) -> Iterator[Group]:
    frames = _frames(data, _SERIES)
    scans = {f"{name}, a sixth of the lines": raw_scans.series(x) for name, x in frames.items()}
    for name in {"Cine", "Relaxation"} & set(frames):
        scans[f"{name}, 13 spokes a frame"] = raw_scans.series(frames[name], 13)
    cases = [
        Case(
            name, scan.reconstruct, scan.truth, functools.partial(scan_peers.pics_along_time, scan)
        )
        for name, scan in sorted(scans.items())
    ]
    yield Group("Series", cases, 1.5, 0, 3)
    shots = {name: Snapshot.of(x) for name, x in _frames(data, _VIDEOS).items()}
    cases = [
        Case(
            f"{name}, a snapshot of 8 frames",
            shot.recover,
            shot.truth,
            functools.partial(scan_peers.gap_tv, shot),
        )
        for name, shot in shots.items()
    ]
    yield Group("Snapshots", cases, 2, -np.inf, 4)


def groups(data: Path) -> Iterator[Group]:
    yield from _slices(raw_scans.full_scans(data))
    yield from _series(data)


def _rows(group: Group) -> Iterator[Row]:
    gains, speeds = [], []
    for case in group.cases:
        ((seconds, result),) = h.race(lambda case=case: case.ours(workers=1), seconds=0.5)
        ours, peer = raw_scans.snr(result.image, case.truth), case.peer()
        gains.append(ours - peer.snr)
        speeds.append(peer.seconds / seconds)
        yield h.versus(case.name, seconds, peer.name, peer.seconds, h.in_db(ours, peer.snr))
    least = group.least if np.isfinite(group.least) else None
    yield Row(
        group.name, "the mean gain", np.mean(gains), " dB", group.mean, group.aim, for_users=False
    )
    yield Row(group.name, "the least gain", min(gains), " dB", least, for_users=False)
    yield Row(group.name, "the median speed", np.median(speeds), floor=3, aim=8, for_users=False)
    yield Row(group.name, "the least speed", min(speeds), floor=3, for_users=False)


def _stack(brain: Full, slices: int, coils: int, side: int) -> tuple[Array, Array]:
    """(k-space, images) for the brain, turned a little further in each slice, in simulated
    coils."""
    image = scipy.ndimage.zoom(brain.truth, side / len(brain.truth)).clip(0)
    images = np.stack([scipy.ndimage.rotate(image, 5 * i, reshape=False) for i in range(slices)])
    maps, kspace = raw_scans.ring_of_coils(image.shape, coils), []
    noise, lines = 0.005 * raw_scans.white(maps.shape), even_lines(side, 4, 24)
    for each in images:
        kspace.append(((centred(np.fft.fft2, maps * each) + noise) * lines).astype(np.complex64))
    return np.stack(kspace), images


def _many_coils(brain: Full) -> Iterator[Row]:
    """BART solves each slice alone, so it is timed on one, and that is counted 16 times."""
    kspace, images = _stack(brain, 16, 32, 320)
    solve = functools.partial(mri.reconstruct, kspace, layout="scyx")
    (one, result), (two, _) = h.race(lambda: solve(workers=1), lambda: solve(workers=2), seconds=1)
    peer = scan_peers.pics(Whitened(kspace[0], np.eye(32), images[0]))
    reached = h.in_db(raw_scans.snr(result.image[0], images[0]), peer.snr)
    yield h.versus(
        "32 coils, 320², 16 slices", one, peer.name, 16 * peer.seconds, reached, floor=5, aim=15
    )
    yield h.speed_up("16 slices, on two workers", two, "one", one, floor=1.8, aim=1.9)


def _two_workers(brain: Full, frames: Array) -> Iterator[Row]:
    one_slice = functools.partial(mri.reconstruct, brain.kspace * _lines(brain, 4, 24))
    for name, solve, floor in (
        ("One slice", one_slice, 1.6),
        ("The cine", raw_scans.series(frames).reconstruct, 1.8),
    ):
        runs = (functools.partial(solve, workers=workers) for workers in (1, 2))
        (one, _), (two, _) = h.race(*runs, seconds=4)
        yield h.speed_up(f"{name}, on two workers", two, "one", one, floor=floor, aim=1.9)


def _ceiling() -> Row:
    """What two threads gain on this machine when they share nothing."""

    def transforms(_: int) -> None:
        image = np.ones((256, 256), np.complex64)
        for _ in range(500):
            scipy.fft.fft2(image)

    with ThreadPoolExecutor(2) as pool:
        runs = (lambda mapping=each: list(mapping(transforms, (0, 1))) for each in (map, pool.map))
        (one, _), (two, _) = h.race(*runs, seconds=2)
    return h.speed_up("SciPy's FFTs, on two threads of this machine", two, "one", one)


def _cost(data: Path, axis: str, count: int) -> tuple[float, float]:
    """Seconds, and bytes beyond the input."""
    if axis == "slices":
        kspace = _stack(raw_scans.full_scans(data)["Brain"], count, 8, 192)[0]
        solve = functools.partial(mri.reconstruct, kspace, layout="scyx")
    else:
        frames = h.load(data, "mri_cine_rat")["frames"]
        solve = raw_scans.series(np.resize(frames, (count, *frames.shape[1:]))).reconstruct
    before, start = h.reset_peak(), time.perf_counter()
    solve(workers=1)
    return time.perf_counter() - start, h.resident("VmHWM") - before


def _growth(data: Path) -> Iterator[Row]:
    for axis in "slices", "frames":
        (time_a, size_a), (time_b, size_b) = (h.afresh(_cost, data, axis, n) for n in (8, 80))
        times = f"{h.show_time(time_a)} and {h.show_time(time_b)}"
        detail = f"{times}; {size_a / 2**20:.0f} and {size_b / 2**20:.0f} MiB beyond the input"
        yield Row(f"From 8 to 80 {axis} of 192²", detail, time_b / time_a, lower_is_better=True)


def synthetic() -> Iterator[Row]:
    yield from ()


def real(data: Path) -> Iterator[Row]:
    brain = raw_scans.full_scans(data)["Brain"]
    if bart.AVAILABLE:
        for group in groups(data):
            yield from _rows(group)
        yield from _many_coils(brain)
    yield from _two_workers(brain, h.load(data, "mri_cine_rat")["frames"])
    yield _ceiling()
    yield from _growth(data)
