"""Cases for the table of truth: real pictures, a surface and scans, as instruments measure them."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import harness as h
import numpy as np
import scanner
import scenes
import skimage
from harness import Array
from judging import Judged, judge

import csrec
from csrec import ensembles

_SIDE = 128
_INSTRUMENTS = (
    *("identity", "shake", "bell", "framed bell", "pixels", "rows", "spiral", "holes"),
    *("k-space", "lines", "coils", "spokes", "tomography", "hadamard", "blocks"),
)
_NOISES: dict[str, dict[str, float]] = {
    "no noise": {},
    "faint noise": {"noise": 0.003},
    "noise": {"noise": 0.03},
    "strong noise": {"noise": 0.15},
    "wild readings": {"noise": 0.01, "wild": 0.005},
    "counts": {"peak": 30},
}
# Only these measure an intensity, which can be counted.
_COUNTING = _INSTRUMENTS[:8] + ("tomography",)


def _through_instruments(pictures: dict[str, Array], seed: int) -> Iterator[Judged]:
    """Each instrument meets each kind of noise twice, on pictures that are drawn at random."""
    rng = np.random.default_rng(seed)
    for instrument, (kind, noise) in itertools.product(_INSTRUMENTS, _NOISES.items()):
        if ("peak" in noise and instrument not in _COUNTING) or (instrument, noise) == (
            "identity",
            {},
        ):
            continue
        for name in rng.choice(list(pictures), 2, replace=False):
            A = scenes.instrument(instrument, _SIDE, draw := int(rng.integers(1000)))
            scene = scenes.measure(A, pictures[name], seed=draw, **noise)
            yield judge(instrument, f"{name}, {kind}", scene.recover, scene.truth)


def _colours(names: tuple[str, ...]) -> Iterator[Judged]:
    for name, share in itertools.product(names, (0.15, 0.3, 0.6)):
        image = getattr(skimage.data, name)()[: 2 * _SIDE : 2, 100 : 100 + 2 * _SIDE : 2] / 255
        known = np.broadcast_to(
            np.random.default_rng(0).random((_SIDE, _SIDE, 1)) < share, image.shape
        )
        scene = scenes.Scene(csrec.Subsample(image.shape, known), image[known], image)
        yield judge("colour", f"{name}, {share:.0%}", scene.recover, image)


def _scans(data: Path) -> Iterator[Judged]:
    """The truth is the fully sampled scan."""
    for name in "mri_brain_8coil_full", "mri_phantom_16coil":
        full = h.load(data, name)["kspace"].astype(np.complex64)
        views, shape = scanner.centred(np.fft.ifft2, full), full.shape[1:]
        centre = np.abs(np.indices(shape) - shape[0] // 2) < 12
        masks = {
            "every second line": (np.arange(shape[0])[:, None] % 2 == 0) | centre[0],
            "every fourth line": (np.arange(shape[0])[:, None] % 4 == 0) | centre[0],
            "random lines": ensembles.line_mask(
                shape, shape[0] // 3, center=24, centered=True, rng=1
            ),
            "points": ensembles.variable_density_mask(
                shape, full[0].size // 6, centered=True, rng=1
            )
            | centre.all(axis=0),
        }
        for (pattern, mask), level in itertools.product(masks.items(), (0, 0.5)):
            noise = np.random.default_rng(0).standard_normal((*full.shape, 2)) @ [1, 1j] / 2**0.5
            scan = scanner.on_grid(views, mask)
            kspace = ((full + level * np.sqrt(np.mean(np.abs(full) ** 2)) * noise) * mask).astype(
                "F"
            )
            call = functools.partial(csrec.mri.reconstruct, kspace, maps=scan.maps, workers=1)
            yield judge("scans", f"{name}, {pattern}, noise {level}", call, scan.truth)


def tuning_cases() -> Iterator[Judged]:
    pictures = {name: scenes.picture(name, _SIDE) for name in scenes.FOR_TUNING}
    yield from _through_instruments(pictures, 1)
    yield from _colours(("chelsea",))


def cases(data: Path | None) -> Iterator[Judged]:
    pictures = {
        name: scenes.picture(name, _SIDE) for name in (*scenes.REPORTED, "gravel", "phantom")
    }
    if data:
        height = h.load(data, "afm_surface")["height"][:_SIDE, :_SIDE].astype(float)
        pictures["surface"] = (height - height.min()) / np.ptp(height)
    yield from _through_instruments(pictures, 0)
    yield from _colours(("astronaut", "immunohistochemistry"))
    if data:
        yield from _scans(data)
