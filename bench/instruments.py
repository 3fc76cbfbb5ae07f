"""Problems from real instruments and real images."""

from pathlib import Path
from typing import Any, NamedTuple

import harness as h
import numpy as np
import pywt
from harness import Array

import csrec


class Scene(NamedTuple):
    """A @ x = y, where `basis @ x` should be `truth`."""

    A: Any
    y: Array
    basis: Any
    truth: Array

    def snr(self, x: Array) -> float:
        return h.snr(self.basis @ x, self.truth.ravel())


def camera_mask() -> Array:
    return csrec.ensembles.variable_density_mask((512, 512), 512 * 512 // 4, rng=0)


def camera(real: bool = False) -> Scene:
    """A photograph from 25% of its k-space, at variable density."""
    image, mask = pywt.data.camera() / 255, camera_mask()
    W = csrec.Wavelet(image.shape, "db4", 4)
    F = csrec.PartialFourier(image.shape, mask, norm="ortho", real=real)
    return Scene(F @ W, np.fft.fft2(image, norm="ortho")[mask], W, image)


def psnr(estimate: Array, image: Array) -> float:
    return float(-10 * np.log10(np.mean(np.abs(estimate.reshape(image.shape) - image) ** 2)))


def cosy_rows(data: Path, draw: int = 0) -> Scene:
    """A COSY spectrum from 40 of its 128 rows, at random."""
    fid = h.load(data, "nmr_2d_cosy_cyclosporin")["fid"]
    mask = np.zeros(fid.shape, bool)
    mask[np.random.default_rng(draw).choice(128, 40, replace=False)] = True
    A = csrec.PartialFourier(fid.shape, mask, inverse=True, norm="ortho")
    return Scene(A, fid[mask], csrec.Diagonal(np.ones(fid.size)), np.fft.fft2(fid, norm="ortho"))


def hadamard_camera(data: Path) -> Scene:
    """A 32×32 scene from 30% of its patterns, mostly coarse ones. The saturated first is left out,
    and with it the mean."""
    y = h.load(data, "spc_hadamard_32x32")["y"].astype(float)
    H = csrec.PartialHadamard(1024, np.arange(1024))
    image = H @ np.r_[0, y[1:]] / 1024
    patterns = (H @ np.eye(1024)).reshape(1024, 32, 32)
    changes = sum(np.count_nonzero(np.diff(patterns, axis=axis), axis=(1, 2)) for axis in (1, 2))
    odds = 1 / changes[1:] ** 2
    rows = 1 + np.random.default_rng(0).choice(1023, 307, replace=False, p=odds / odds.sum())
    basis = csrec.DCT((32, 32))
    return Scene(csrec.PartialHadamard(1024, rows) @ basis, y[rows], basis, image.reshape(32, 32))


def windows(
    data: Path, name: str, count: int = 12, n: int = 1024
) -> tuple[Array, Array, Any, Array]:
    """ECG (db4) or trumpet (DCT) from 30% Gaussian measurements: (A, Y, basis, truth)."""
    if name == "ECG":
        adc = h.load(data, "ecg_mitbih_100")["adc"][:, 0]
        signal, basis = (adc - 1024) / 200, csrec.Wavelet(n, "db4")
    else:
        signal, basis = h.load(data, "audio_trumpet")["x"][4000:120_000].astype(float), csrec.DCT(n)
    starts = np.linspace(0, len(signal) - n, count).astype(int)
    truth = signal[starts + np.arange(n)[:, None]]
    sensing = csrec.ensembles.gaussian(int(0.3 * n), n, rng=0)
    return sensing @ basis, sensing @ truth, basis, truth


def largest_lam(A: Any, y: Array) -> float:
    return float(np.abs(A.H @ y).max())
