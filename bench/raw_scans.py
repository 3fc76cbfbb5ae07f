"""Scans as a scanner would deliver them, made from fully sampled ones, and how they are scored."""

from pathlib import Path
from typing import Any, NamedTuple

import harness as h
import numpy as np
import scipy.ndimage
from harness import Array
from scanner import centred

import csrec
from csrec import ensembles, mri

# Each file, and whether its lines lie along its first axis, and so must be turned.
FULL_SCANS = {
    "Brain": ("mri_brain_8coil_full", False),
    "Phantom": ("mri_phantom_16coil", True),
    "Second brain": ("mri_brain_espirit", True),
    "Wide head": ("mri_brain_folded", True),
}


def combined(views: Array, sets: int = 1) -> Array:
    """Walsh's combination of coil images, by the leading eigenvectors of their covariance about
    each pixel. It owes nothing to any program's maps, and has little floor of noise."""
    local = scipy.ndimage.uniform_filter(views[:, None] * views.conj(), 5, axes=(2, 3))
    weights = np.linalg.eigh(local.transpose(2, 3, 0, 1))[1][..., -sets:].transpose(3, 2, 0, 1)
    return np.asarray(np.linalg.norm((weights.conj() * views).sum(axis=1), axis=0))


class Full(NamedTuple):
    """k-space with the axes (coil, line, readout), whose image has a peak of one."""

    kspace: Array
    # That of the noise, from the darkest part of the coil images.
    covariance: Array
    truth: Array

    @classmethod
    def of(cls, kspace: Array, sets: int = 1) -> "Full":
        """An object that folds needs two sets."""
        views = centred(np.fft.ifft2, kspace)
        views = (views / np.linalg.norm(views, axis=0).max()).astype(np.complex64)
        # A scanner's filter may weaken the ends of the readout, but a fold leaves nothing else
        # dark.
        margin = views.shape[-1] // 8 if sets == 1 else 0
        inner = np.s_[..., margin : views.shape[-1] - margin]
        level = scipy.ndimage.uniform_filter(np.linalg.norm(views, axis=0) ** 2, 5)[inner]
        dark = views[inner][:, level < np.quantile(level, 0.05)]
        covariance, kspace = dark @ dark.conj().T / dark.shape[1], centred(np.fft.fft2, views)
        return cls(kspace, covariance, combined(views, sets))

    def noisier(self, deviations: Array | float) -> "Full":
        """With more noise in each coil, and the same truth."""
        each = np.broadcast_to(deviations, len(self.kspace))
        kspace = self.kspace + each[:, None, None] * white(self.kspace.shape)
        return self._replace(
            kspace=kspace.astype(np.complex64), covariance=self.covariance + np.diag(each**2)
        )

    @property
    def level(self) -> float:
        return float(np.sqrt(self.covariance.diagonal().real.mean()))


def full_scans(data: Path) -> dict[str, Full]:
    """Those that the folder holds."""
    found = {}
    for name, (file, turned) in FULL_SCANS.items():
        if (data / f"{file}.npz").exists():
            kspace = h.load(data, file)["kspace"]
            found[name] = Full.of(
                kspace.swapaxes(1, 2) if turned else kspace, 1 + (name == "Wide head")
            )
    return found


def white(shape: tuple[int, ...]) -> Array:
    return np.asarray(np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5)


def even_lines(count: int, spacing: int, centre: int, share: float = 1.0) -> Array:
    """A column that marks every so-manyth line and those in the `centre`, within the last share."""
    index = np.arange(count) - count // 2
    taken = (index % spacing == 0) | ((index + centre // 2 >= 0) & (index + centre // 2 < centre))
    return np.asarray(taken & (np.arange(count) >= round(count * (1 - share))))[:, None]


def reference_of(kspace: Array, side: int = 24) -> Array:
    return kspace[:, *(slice((n - side + 1) // 2, (n + side + 1) // 2) for n in kspace.shape[1:])]


def snr(image: Array, truth: Array) -> float:
    """Of magnitudes, after the best factor, since programs differ in phase and in scale."""
    sizes, truth = np.abs(image).astype(float), np.abs(truth)
    return h.snr(sizes * np.vdot(sizes, truth) / np.vdot(sizes, sizes), truth)


def ring_of_coils(shape: tuple[int, ...], count: int) -> Array:
    """Simulated maps of unit norm."""
    pixels = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    places, width = 1.1 * np.c_[np.cos(angles), np.sin(angles)], 3 / count**0.5
    maps = [np.exp(-((pixels - p) ** 2).sum(-1) / width + 1j * pixels @ p[::-1]) for p in places]
    return np.asarray(maps / np.linalg.norm(maps, axis=0), np.complex64)


class Series(NamedTuple):
    """k-space with the axes (frame, coil, line, readout), or (frame, coil, spoke, sample)."""

    kspace: Array
    points: Array | None
    truth: Array

    def reconstruct(self, **options: Any) -> csrec.Recovery:
        if self.points is None:
            return mri.reconstruct(self.kspace, layout="tcyx", **options)
        shape = self.truth.shape[1:]
        return mri.reconstruct(
            self.kspace, layout="tcmm", points=self.points, shape=shape, **options
        )


def series(frames: Array, spokes: int = 0, noise: float = 0.004, coils: int = 4) -> Series:
    """From a sixth of the lines, drawn anew in each frame, or from golden-angle spokes."""
    truth, shape = frames / np.abs(frames).max(), frames.shape[1:]
    views = truth[:, None] * ring_of_coils(shape, coils)
    if not spokes:
        masks = [
            ensembles.line_mask(shape, shape[0] // 6, center=6, centered=True, rng=frame)
            for frame in range(len(frames))
        ]
        kspace = (centred(np.fft.fft2, views) + noise * white(views.shape)) * np.array(masks)[
            :, None
        ]
        return Series(kspace.astype(np.complex64), None, truth)
    points = ensembles.radial_points(shape, spokes * len(frames), golden=True)
    points = points.reshape(len(frames), spokes, -1, 2)
    samples = [
        (
            csrec.NonuniformFourier(shape, at.reshape(-1, 2), norm="ortho")
            @ each.reshape(coils, -1).T
        ).T
        for at, each in zip(points, views, strict=True)
    ]
    kspace = np.reshape(samples, (len(frames), coils, spokes, -1))
    return Series((kspace + noise * white(kspace.shape)).astype(np.complex64), points, truth)


class Snapshot(NamedTuple):
    """The sum of some frames, each times a mask of zeros and ones."""

    masks: Array
    y: Array
    truth: Array

    @classmethod
    def of(cls, frames: Array) -> "Snapshot":
        truth = (frames / frames.max()).astype(np.float32)
        masks = (np.random.default_rng(0).random(truth.shape) < 0.5).astype(np.float32)
        return cls(masks, (masks * truth).sum(axis=0), truth)

    def recover(self, **options: Any) -> csrec.Recovery:
        A = csrec.hstack(map(csrec.Diagonal, self.masks))
        return csrec.recover_image(A, self.y.ravel(), shape=self.truth.shape, frames=0, **options)
