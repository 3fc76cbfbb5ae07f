"""Total variation, frames and coils, against BART, SigPy, scikit-image and PyProximal."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bart
import harness as h
import numpy as np
import pictures
import scanner
from harness import Array, Row
from scanner import Scan

import csrec
from csrec import ensembles, mri

# The tolerance at which the manual says that images look finished.
_FINISHED = 1e-2
# Answers within this many dB count as equally good.
_SAME_SNR = 0.05
# The counts of steps among which each side may choose with hindsight.
_STEPS = (1, 2, 3, 4, 6, 9, 12, 18, 25, 35, 50, 70)


def _objective(A: Any, y: Array, lam: float, image: Array, boundary: str) -> float:
    x = image.ravel().astype(np.promote_types(image.dtype, float))
    steps = (csrec.Gradient(image.shape, boundary=boundary) @ x).reshape(image.ndim, -1)
    return float(np.linalg.norm(A @ x - y) ** 2 / 2 + lam * np.linalg.norm(steps, axis=0).sum())


def _one_coil() -> Row:
    image, lam, rng = pictures.load("camera", 256), 2e-3, np.random.default_rng(0)
    mask = ensembles.variable_density_mask(image.shape, image.size // 4, centered=True, rng=0)
    noise = 0.004 * (rng.standard_normal((*image.shape, 2)) @ [1, 1j])
    kspace = ((scanner.centred(np.fft.fft2, image) + noise) * mask).astype(np.complex64)

    def operator() -> Any:
        return csrec.PartialFourier(image.shape, mask, centered=True, norm="ortho")

    def ours() -> Array:
        options = {"boundary": "periodic", "rtol": _FINISHED, "workers": 1}
        return csrec.total_variation(operator(), kspace[mask], lam, **options).image

    def value(x: Array) -> float:
        return _objective(operator(), kspace[mask], lam, x, "periodic")

    def peer(steps: int) -> bart.Run:
        return bart.pics("T", lam, kspace[None], np.ones((1, *image.shape)), None, steps)

    target = 1.01 * value(peer(100).output)
    steps = next(steps for steps in (*_STEPS, 100) if value(peer(steps).output) <= target)
    theirs = min(peer(steps).seconds for _ in range(3))
    ((seconds, found),) = h.race(ours, seconds=1)
    assert value(found) <= target
    return h.versus("TV, 256² from 25% of k-space", seconds, "BART `-R T`", theirs, floor=6, aim=25)


def _denoising(name: str, clean: Array, lam: float = 0.1) -> Iterator[Row]:
    """A peer stops by its own rule, and csrec takes the fewest steps that do as well."""
    import pyproximal
    from skimage.restoration import denoise_tv_chambolle

    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    identity = csrec.Diagonal(np.ones(noisy.size))
    peers = {
        "scikit-image by default": lambda: denoise_tv_chambolle(noisy, lam),
        "scikit-image at `eps=1e-6`": lambda: denoise_tv_chambolle(noisy, lam, 1e-6, 1000),
        "PyProximal": lambda: pyproximal.TV(noisy.shape, lam).prox(noisy.ravel(), 1.0),
    }

    def value(x: Array) -> float:
        return _objective(identity, noisy.ravel(), lam, x.reshape(noisy.shape), "reflect")

    def ours(steps: int | None, rtol: float = 1e-3) -> Array:
        A = csrec.Diagonal(np.ones(noisy.shape))
        return csrec.total_variation(A, noisy.ravel(), lam, rtol=rtol, max_iter=steps, workers=1).x

    least = value(ours(None, 1e-4))
    for peer, run in peers.items():
        ((theirs, found),) = h.race(run, seconds=1)
        target = value(found)
        ways = [(steps, 1e-3) for steps in _STEPS] + [(None, 1e-4), (None, 1e-5)]
        way = next(way for way in ways if value(ours(*way)) <= target)
        ((seconds, _),) = h.race(lambda way=way: ours(*way), seconds=1)
        targets = {} if peer == "PyProximal" else {"floor": 3, "aim": 10}
        problem = f"TV denoising, {name}, to {target / least - 1:.2%} above the least objective"
        yield h.versus(problem, seconds, peer, theirs, **targets)


def _reconstruct_volume() -> float:
    """The peak GiB of a whole process that reconstructs 128³ from 8 coils."""
    image, shape = scanner.volume(128).astype(np.float32), (128, 128, 128)
    mask = ensembles.line_mask(shape, 128 * 128 // 4, center=24, centered=True, rng=0)
    F = csrec.PartialFourier(shape, mask, centered=True, norm="ortho")
    grid, kspace = np.ix_(*[np.linspace(-1, 1, 128)] * 3), np.zeros((8, *shape), np.complex64)
    for coil, corner in zip(kspace, np.ndindex(2, 2, 2), strict=True):
        view = np.exp(sum((c - 0.5) * (1 + 1j) * g for c, g in zip(corner, grid, strict=True)))
        coil[mask] = F @ (view * image).astype(np.complex64).ravel()
    A = mri.Sense(mri.coil_maps(kspace), F)
    csrec.total_variation(A, kspace[:, mask].ravel(), 3e-3, rtol=_FINISHED)
    return h.resident("VmHWM") / 2**30


def synthetic() -> Iterator[Row]:
    if bart.AVAILABLE:
        yield _one_coil()
    yield from _denoising("512²", pictures.load("camera", 512))
    yield from _denoising("128³", scanner.volume(128))
    peak = h.afresh(_reconstruct_volume)
    name = "`coil_maps` and TV, 128³ with 8 coils"
    yield Row(name, "the peak of the whole process", peak, " GiB", 1.5, lower_is_better=True)


def _solve(
    scan: Scan, penalty: str, lam: float, steps: int | None = None, workers: int = 1
) -> Array:
    shape, options = scan.truth.shape, {"max_iter": steps, "workers": workers}
    options["rtol"] = _FINISHED if steps is None else 1e-3
    if scan.points is None:
        mask = scan.kspace.any(axis=0)
        F, y = (
            csrec.PartialFourier(shape, mask, centered=True, norm="ortho"),
            scan.kspace[:, mask],
        )
    else:
        points = scan.points.reshape(-1, 2)
        F, y = csrec.NonuniformFourier(shape, points, norm="ortho", eps=1e-4), scan.kspace
    A = mri.Sense(scan.maps, F)
    if penalty == "T":
        return csrec.total_variation(A, y.ravel(), lam, **options).image
    return csrec.analysis_lasso(
        A, y.ravel(), lam, csrec.UndecimatedWavelet(shape).H, **options
    ).image


def _sigpy(scan: Scan, penalty: str, lam: float) -> Array:
    from sigpy.mri import app

    method = app.TotalVariationRecon if penalty == "T" else app.L1WaveletRecon
    return method(scan.kspace, scan.maps, lam, show_pbar=False).run()


def _against_bart(title: str, scan: Scan, penalty: str, lam: float, **targets: float) -> Row:
    """Each side has its best lam, and stops as early as it can at the SNR of BART's 100 steps."""
    runs: dict[float, bart.Run] = {}

    def peer(lam: float) -> Array:
        runs[lam] = bart.pics(penalty, lam, scan.kspace, scan.maps, scan.points)
        return runs[lam].output

    best, target = scan.best_lam(peer)
    slower, target = min(run.seconds for run in runs.values()), target - _SAME_SNR
    for steps in reversed(_STEPS):
        run = bart.pics(penalty, best, scan.kspace, scan.maps, scan.points, steps)
        if scan.snr(run.output) < target:
            break
        slower = run.seconds
    for steps in _STEPS:
        if (snr := scan.snr(_solve(scan, penalty, lam, steps))) >= target:
            break
    ((seconds, _),) = h.race(lambda: _solve(scan, penalty, lam, steps), seconds=2)
    assert snr >= target
    return h.versus(
        f"{title}, to {target:.1f} dB", seconds, f"BART `-R {penalty}`", slower, **targets
    )


def _against_sigpy(title: str, scan: Scan, penalty: str, lam: float, snr: float) -> Row:
    best, theirs = scan.best_lam(lambda lam: _sigpy(scan, penalty, lam))
    runners = lambda: _solve(scan, penalty, lam), lambda: _sigpy(scan, penalty, best)
    (seconds, _), (slower, _) = h.race(*runners, seconds=1)
    return h.versus(title, seconds, "SigPy", slower, h.in_db(snr, theirs))


def _against_peers(name: str, scan: Scan, **targets: float) -> Iterator[Row]:
    for penalty, title in ("T", f"TV, {name}"), ("W", f"ℓ1 on `UndecimatedWavelet`, {name}"):
        lam, snr = scan.best_lam(functools.partial(_solve, scan, penalty))
        if bart.AVAILABLE:
            yield _against_bart(title, scan, penalty, lam, **targets)
        if scan.points is None:
            yield _against_sigpy(title, scan, penalty, lam, snr)


def _maps(views: Array, kspace: Array) -> Row:
    def explained(maps: Array) -> float:
        return h.snr(maps * (maps.conj() * views).sum(axis=0), views)

    runs = [bart.run("ecalib -m1", bart.coils_last(kspace)) for _ in range(3)]
    ((seconds, maps),) = h.race(lambda: mri.coil_maps(kspace, workers=1), seconds=1)
    ours, theirs = explained(maps), explained(np.moveaxis(runs[0].output, -1, 0))
    slower = min(run.seconds for run in runs)
    assert ours >= theirs - 0.5
    name, reached = "`coil_maps`, 8 coils at 256²", h.in_db(ours, theirs)
    return h.versus(name, seconds, "BART `ecalib`", slower, reached, floor=1, aim=3)


def _two_workers(name: str, scan: Scan) -> Row:
    (one, _), (two, _) = h.race(*(lambda n=n: _solve(scan, "T", 2e-3, workers=n) for n in (1, 2)))
    return h.speed_up(f"TV, {name}, on two workers", two, "one", one, floor=1.5)


def real(data: Path) -> Iterator[Row]:
    views, cartesian, radial = scanner.brain(data)
    yield from _against_peers("8 coils at 1/8", cartesian, floor=2, aim=5)
    yield from _against_peers("8 coils from 64 spokes", radial, floor=3, aim=8)
    if bart.AVAILABLE:
        yield _maps(views, cartesian.kspace)
    yield _two_workers("8 coils at 1/8", cartesian)
    yield _two_workers("8 coils from 64 spokes", radial)
