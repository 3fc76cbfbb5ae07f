"""Whether the coils can unfold evenly spaced lines."""

import numpy as np
import scipy.fft

from csrec._runtime.types import Array
from csrec.operators._transforms.undecimated import UndecimatedWavelet
from csrec.solvers._evidence.holdout import whole_axes
from csrec.solvers._images.prior import Denoiser

# Lines alias only if less than this share of them is sampled.
_MAX_SAMPLED_SHARE = 0.7
# A shift is an alias if the point spread function of the lone lines is this high there.
_MIN_ALIAS_HEIGHT = 0.5
# It must also be this many times the usual height for as many random lines.
_MIN_HEIGHT_OVER_CHANCE = 3.0
# Shifts within this share of the field of view are a blur, and no alias.
_MIN_ALIAS_SHIFT = 1 / 20
# The g-factor is found at about this many pixels.
_PROBED_PIXELS = 1000
# The coils cannot unfold the lines if it is over this at half of those. Eight real coils have
# about 4 at every fourth line, 25 at every sixth and 100 at every eighth.
_MAX_G_FACTOR = 50


def aliases(mask: Array) -> Array:
    """The shifts in pixels, one a row, by which the object folds onto itself. The first is zero."""
    from scipy.ndimage import binary_erosion, maximum_filter

    lines = mask.any(tuple(whole_axes(mask)), keepdims=True)
    lone = lines & ~binary_erosion(lines, border_value=1)
    if lines.mean() > _MAX_SAMPLED_SHARE or not lone.any():
        return np.zeros((1, mask.ndim), int)
    # Lines that are a fraction apart have aliases between the pixels.
    fine = [size * (1 + (size > 1)) for size in lines.shape]
    spread = np.abs(scipy.fft.fftn(lone.astype(np.float32), fine)) / lone.sum()
    least = max(_MIN_ALIAS_HEIGHT, _MIN_HEIGHT_OVER_CHANCE / lone.sum() ** 0.5)
    windows = [2 * int(size * _MIN_ALIAS_SHIFT) + 1 for size in fine]
    peaks = (spread >= least) & (spread == maximum_filter(spread, windows, mode="wrap"))
    peaks.flat[0] = True
    return np.asarray(np.argwhere(peaks) // 2)


def g_factor(shifts: Array, maps: Array | None) -> float:
    """The median factor by which unfolding magnifies the noise, for (coil, *grid) of white noise.
    It is infinite if there are more aliases than coils."""
    if len(shifts) < 2:
        return 1.0
    if maps is None or len(shifts) > len(maps):
        return np.inf
    seen = np.argwhere(maps.any(axis=0))
    places = (seen[:: len(seen) // _PROBED_PIXELS | 1, None] + shifts) % maps.shape[1:]
    folded = np.moveaxis(maps[:, *np.moveaxis(places, -1, 0)], 0, 1).astype(complex)
    folded /= np.maximum(np.linalg.norm(folded, axis=1, keepdims=True), 1e-300)
    gram = folded.conj().swapaxes(1, 2) @ folded + 1e-9 * np.eye(len(shifts))
    return float(np.median(np.linalg.inv(gram)[:, 0, 0].real) ** 0.5)


def stays_folded(mask: Array, maps: Array | None) -> bool:
    return g_factor(aliases(mask), maps) > _MAX_G_FACTOR


def wavelet_prior(grid: tuple[int, ...]) -> Denoiser:
    """Soft thresholding at every shift. It is convex, and so leaves aliases as faint as the data
    do, where patches would sharpen some of them into anatomy."""
    frame = UndecimatedWavelet(grid, "db2")

    def denoiser(image: Array, sigma: float) -> Array:
        bands = frame.H @ image.reshape(-1, frame.shape[0]).T
        details = bands[frame.shape[0] :]
        details *= 1 - sigma / np.maximum(np.abs(details), sigma)
        return np.asarray((frame @ bands).T.reshape(image.shape))

    return denoiser
