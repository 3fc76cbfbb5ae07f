"""MRI scans whose truth is known."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import harness as h
import numpy as np
from harness import Array

import csrec
from csrec import ensembles, mri


def centred(transform: Callable[..., Array], x: Array) -> Array:
    axes = (-2, -1)
    return np.fft.fftshift(transform(np.fft.ifftshift(x, axes), norm="ortho"), axes)


def volume(side: int) -> Array:
    grid = np.ix_(*[np.linspace(-1, 1, side)] * 3)
    shells = ((0, 0.8, 1), (0.1, 0.6, -0.5), (-0.3, 0.1, 0.4))
    return sum(value * (sum((g - c) ** 2 for g in grid) < r) for c, r, value in shells)


class Scan(NamedTuple):
    """k-space is on a grid and zero where not sampled, or else at `points`."""

    kspace: Array
    points: Array | None
    maps: Array
    truth: Array

    def snr(self, image: Array) -> float:
        """After the best complex factor, since the peers scale their transforms differently."""
        return h.snr(image * np.vdot(image, self.truth) / np.vdot(image, image), self.truth)

    def best_lam(self, solve: Callable[[float], Array]) -> tuple[float, float]:
        """Climb a grid of factors of two until both neighbours are worse. Also gives the SNR."""
        found, place = dict[int, float](), 0
        while True:
            for near in {place - 1, place, place + 1} - set(found):
                found[near] = self.snr(solve(2e-3 * 2.0**near))
            if (best := max(found, key=found.__getitem__)) == place:
                return 2e-3 * 2.0**place, found[place]
            place = best


def on_grid(views: Array, mask: Array) -> Scan:
    kspace = centred(np.fft.fft2, views) * mask
    maps = mri.coil_maps(kspace)
    return Scan(kspace, None, maps, (maps.conj() * views).sum(axis=0))


def brain(data: Path) -> tuple[Array, Scan, Scan]:
    """The coil images, scaled to a peak of one; 1/8 of their k-space and its centre; 64 spokes."""
    views = centred(np.fft.ifft2, h.load(data, "mri_brain_8coil_full")["kspace"])
    views, shape = (
        (views / np.linalg.norm(views, axis=0).max()).astype(np.complex64),
        views.shape[1:],
    )
    mask = ensembles.variable_density_mask(shape, views[0].size // 8, centered=True, rng=0)
    mask[116:140, 116:140] = True
    points = ensembles.radial_points(shape, 64)
    spokes = (csrec.NonuniformFourier(shape, points, norm="ortho") @ views.reshape(8, -1).T).T
    maps = mri.coil_maps(spokes, points=points, shape=shape)
    truth = (maps.conj() * views).sum(axis=0)
    radial = Scan(spokes.reshape(8, 64, -1), points.reshape(64, -1, 2), maps, truth)
    return views, on_grid(views, mask), radial
