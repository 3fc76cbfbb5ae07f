"""Cases for the table of truth: scans as a scanner delivers them, and series. Magnitudes count."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import harness as h
import numpy as np
import raw_scans
import scenes
from harness import Array
from judging import Judged, judge
from raw_scans import Full, Snapshot, even_lines

import csrec


def _judge(family: str, name: str, call: Callable[..., csrec.Recovery], truth: Array) -> Judged:
    def magnitudes() -> SimpleNamespace:
        result = call(workers=1)
        return SimpleNamespace(x=np.abs(result.x), error_estimate=result.error_estimate)

    return judge(family, name, magnitudes, np.abs(truth))


def _slices(name: str, full: Full) -> Iterator[Judged]:
    """They get more noise, so that the scan's own is little of the error."""
    noisy, lines = full.noisier(3 * full.level), functools.partial(even_lines, len(full.truth))
    spoiled = noisy.noisier(30 * full.level * (np.arange(len(full.kspace)) == 1))
    reference = {"calibration": raw_scans.reference_of(noisy.kspace)}
    scans = {f"R = {spacing}": (noisy, lines(spacing, 24), {}) for spacing in (2, 3, 4, 6)}
    scans |= {f"{count} centre lines": (noisy, lines(2, count), {}) for count in (3, 8)}
    scans |= {f"a reference, R = {r}": (noisy, lines(r, 0), reference) for r in (2, 4)}
    scans["partial Fourier"] = noisy, lines(2, 24, 5 / 8), {}
    scans["a noisy coil"] = spoiled, lines(3, 24), {}
    for kind, (scan, mask, options) in scans.items():
        call = functools.partial(csrec.mri.reconstruct, scan.kspace * mask, **options)
        yield _judge("raw scans", f"{name}, {kind}", call, full.truth)


def _series(name: str, frames: Array) -> Iterator[Judged]:
    for spokes, noise, coils in itertools.product((0, 11), (0.002, 0.03), (1, 4)):
        scan = raw_scans.series(frames, spokes, noise, coils)
        kind = f"{name}, {'spokes' if spokes else 'lines'}, noise {noise}, {coils} coils"
        yield _judge("series", kind, scan.reconstruct, scan.truth)
    shot = Snapshot.of(frames)
    yield _judge("snapshots", name, shot.recover, shot.truth)


def cases(data: Path | None) -> Iterator[Judged]:
    for name, speed in ("camera", 1), ("astronaut", 0.2):
        yield from _series(name, scenes.moving(scenes.picture(name, 128), speed))
    if data:
        yield from _series("cine", h.load(data, "mri_cine_rat")["frames"][:, 32:160, 64:])
        scans = raw_scans.full_scans(data)
        scans["Folded"] = Full.of(scans["Brain"].kspace.swapaxes(1, 2)[:, ::2], sets=2)._replace(
            covariance=2 * scans["Brain"].covariance
        )
        for name in "Brain", "Phantom", "Folded":
            yield from _slices(name, scans[name])
