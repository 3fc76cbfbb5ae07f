"""Real pictures, measured in several ways, beside the minimum-norm answer."""

import functools
from typing import Any, NamedTuple

import numpy as np
import skimage.color
import skimage.data
from harness import Array
from scipy.sparse.linalg import lsqr

import csrec

# `recover`'s thresholds are chosen on the second set alone.
REPORTED = ("brick", "camera", "gravel", "astronaut")
FOR_TUNING = ("grass", "moon", "coins", "text", "chelsea", "coffee")
SAMPLINGS = ("variable density", "lines", "symmetric", "radial")


def load(name: str, side: int) -> Array:
    """The top left square of one of scikit-image's pictures, in grey, averaged down to `side`."""
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
    factor = min(image.shape) // side
    square = image[: side * factor, : side * factor]
    return np.asarray(square.reshape(side, factor, side, factor).mean(axis=(1, 3)))


def _mask(sampling: str, side: int) -> Array:
    """About a quarter of k-space."""
    shape, draw = (side, side), csrec.ensembles.variable_density_mask
    if sampling == "lines":
        return np.repeat(draw(side, side // 4, rng=0)[:, None], side, axis=1)
    if sampling == "radial":
        mask, angles = np.zeros(shape, bool), np.pi * np.arange(side // 4) / (side // 4)
        points = np.arange(-side // 2, side // 2)[:, None] * np.exp(1j * angles)
        mask[np.rint(points.real).astype(int), np.rint(points.imag).astype(int)] = True
        return mask
    if sampling == "symmetric":
        mask = draw(shape, side**2 // 7, rng=0)
        return mask | np.roll(mask[::-1, ::-1], 1, (0, 1))
    return draw(shape, side**2 // 4, rng=0)


class Picture(NamedTuple):
    """y = A @ x for wavelet coefficients x."""

    A: Any
    y: Array
    x: Array

    def error(self, x: Array) -> float:
        return float(np.linalg.norm(x - self.x) / np.linalg.norm(self.x))

    def minimum_norm_error(self) -> float:
        return self.error(lsqr(self.A, self.y, iter_lim=20)[0])

    def gain(self) -> float:
        """Of `recover` over the minimum-norm answer, in dB."""
        ours = self.error(csrec.recover(self.A, self.y, workers=1).x)
        return float(20 * np.log10(self.minimum_norm_error() / ours))


def measure(name: str, sampling: str, side: int) -> Picture:
    image, W = load(name, side), csrec.Wavelet((side, side))
    mask, real = _mask(sampling, side), sampling == "symmetric"
    A, x = csrec.PartialFourier(image.shape, mask, real=real) @ W, W.H @ image.ravel()
    return Picture(A, A @ x, x)


@functools.cache
def patches(name: str, count: int) -> Array:
    """Columns of 8 by 8 pixels from random places, centred and of unit norm, in Fortran order."""
    windows = np.lib.stride_tricks.sliding_window_view(load(name, 512), (8, 8))
    places = np.random.default_rng(0).integers(len(windows), size=(2, 2 * count))
    rows = windows[*places].reshape(-1, 64)
    rows = rows - rows.mean(axis=1, keepdims=True)
    rows = rows[np.linalg.norm(rows, axis=1) > 1e-3][:count]
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True)).T
