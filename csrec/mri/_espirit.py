"""ESPIRiT: the sensitivities at each pixel are the leading eigenvectors of a small matrix.

They are smooth, so they are found on a coarse grid and interpolated.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from csrec._runtime.types import Array, DType

# The width of a patch of k-space (ESPIRiT's kernel), by the number of axes. Wider patches resolve
# finer sensitivities, but the Gram matrix has up to coils · width^axes rows, so volumes get less.
_PATCH_WIDTH_BY_AXES = {1: 6, 2: 6, 3: 4}
# The signal subspace of the patches has the singular values above this share of the largest. A
# lower cutoff lets noise into it, and a higher one loses detail of the sensitivities.
_SINGULAR_VALUE_CUTOFF = 0.02
# They must also be this many times the largest that the noise would have.
_CUTOFF_OVER_NOISE = 1.1
# The steps of the power method at each pixel. Few are needed, because it starts from coarse coil
# images, which are close to the eigenvectors already.
_POWER_STEPS = 12
# The coarse grid has at most this many pixels a side, by the number of axes. That is about six for
# each wave that the matrices have.
_COARSE_SIDE_BY_AXES = {1: 64, 2: 64, 3: 32}
# Pixels are taken in chunks whose coils × coils matrices have about this many entries in all, so
# that the steps of the power method find them in cache.
_CHUNK_ENTRIES = 1 << 17


class Eigenmaps(NamedTuple):
    """On the coarse grid. Where a set describes a part of the object, its eigenvalue is one."""

    # (set, coil, *grid)
    vectors: Array
    # (set, *grid)
    values: Array


def _correlations(centre: Array, noise: float) -> Array:
    """For each pair of coils, the projection on the patches' span, summed over equal shifts."""
    coils, *widths = centre.shape
    axes = sum(width > 1 for width in widths)
    patch = [min(_PATCH_WIDTH_BY_AXES.get(axes, 3), (width + 1) // 2) for width in widths]
    windows = sliding_window_view(centre, (coils, *patch)).reshape(-1, coils * math.prod(patch))
    # The smaller of the two Gram matrices has the same singular values.
    tall = len(windows) >= windows.shape[1]
    gram = windows.T @ windows.conj() if tall else windows.conj() @ windows.T
    # SciPy 1.13 gives the faster driver too little workspace for a matrix of one entry.
    values, vectors = scipy.linalg.eigh(gram, driver="evd" if len(gram) > 1 else None)
    # Noise must not fill the span, or every vector would be an eigenvector.
    of_noise = _CUTOFF_OVER_NOISE * noise * sum(map(math.sqrt, windows.shape))
    cutoff = np.clip(of_noise**2, _SINGULAR_VALUE_CUTOFF**2 * values[-1], values[-1] / 4)
    strong = np.flatnonzero(values > cutoff)
    kept = strong[-(coils + 1) * math.prod(patch) // 2 :]
    span = vectors[:, kept] if tall else windows.T @ vectors[:, kept] / np.sqrt(values[kept])
    projection = (span @ span.conj().T).reshape(coils, *patch, coils, *patch)
    summed = np.zeros((coils, coils, *(2 * side - 1 for side in patch)), centre.dtype)
    for place in np.ndindex(*patch):
        shifts = [
            slice(side - 1 - at, 2 * side - 1 - at) for side, at in zip(patch, place, strict=True)
        ]
        summed[:, :, *shifts] += np.moveaxis(projection[..., *place], -1, 1)
    return summed / math.prod(patch)


def _waves(terms: int, size: int, dtype: DType) -> Array:
    """The matrix that takes so many centred frequencies to the pixels of an axis."""
    turns = np.outer(np.arange(terms) - terms // 2, np.arange(size) - size // 2) / size
    return np.asarray(np.exp(2j * np.pi * turns), dtype)


def _on_pixels(coefficients: Array, grid: tuple[int, ...], some: slice) -> Array:
    """Transform the last axes from frequencies to pixels, and flatten them into one.

    Only the pixels `some` are computed along the first axis of the grid.
    """
    lead = coefficients.shape[: -len(grid)]
    for axis, size in enumerate(grid):
        waves = _waves(coefficients.shape[len(lead)], size, coefficients.dtype)
        coefficients = np.tensordot(
            coefficients, waves[:, some] if axis == 0 else waves, (len(lead), 0)
        )
    return coefficients.reshape(*lead, -1)


def unit(vectors: Array, fallback: Array | float = 0.0) -> Array:
    """Scale each vector along the first axis in place. One of no length becomes the `fallback`."""
    length = np.sqrt(np.sum(vectors.real**2 + vectors.imag**2, axis=0))
    if (lost := length < 1e-15).any():
        vectors[:, lost], length[lost] = np.reshape(fallback, (-1, 1)), 1
    vectors *= 1 / length
    return vectors


def less_projections(vectors: Array, others: Iterable[Array]) -> Array:
    """What is orthogonal to each of the `others`, which are orthonormal or zero."""
    for other in others:
        vectors = vectors - other * (other.conj() * vectors).sum(axis=0)
    return vectors


def _product(matrices: Array, vectors: Array) -> Array:
    product = matrices[:, 0] * vectors[0]
    for coil in range(1, len(vectors)):
        product += matrices[:, coil] * vectors[coil]
    return np.asarray(product)


def eigenmaps(centre: Array, noise: float, grid: tuple[int, ...], sets: int) -> Eigenmaps:
    """For a calibration region whose `noise` is white. Where the object folds onto itself, the
    first set takes the mixture that the coarse coil images show."""
    peak, side = np.abs(centre).max(), _COARSE_SIDE_BY_AXES[max(sum(n > 1 for n in grid), 1)]
    centre, coils, coarse = centre / peak, len(centre), tuple(min(n, side) for n in grid)
    correlations = _correlations(centre, float(noise / peak))
    for taper in np.ix_(*(np.hanning(width + 2)[1:-1] for width in centre.shape[1:])):
        centre *= taper
    starts = (
        np.random.default_rng(0)
        .standard_normal((sets, coils, 2))
        .view(complex)
        .astype(centre.dtype)
    )
    found = Eigenmaps(np.empty((sets, coils, *coarse), centre.dtype), np.empty((sets, *coarse)))
    rows = max(1, _CHUNK_ENTRIES // (coils**2 * math.prod(coarse[1:])))
    for some in (slice(first, first + rows) for first in range(0, coarse[0], rows)):
        matrices, earlier = _on_pixels(correlations, coarse, some), list[Array]()
        for start, vectors, values in zip(starts, *found, strict=True):
            each = start if earlier else unit(_on_pixels(centre, coarse, some), start)
            for step in range(_POWER_STEPS):
                each = less_projections(_product(matrices, each), earlier)
                each = unit(each) if step % 4 == 3 else each
            value = (each.conj() * _product(matrices, each)).real.sum(axis=0)
            vectors[:, some] = each.reshape(vectors[:, some].shape)
            values[some] = value.reshape(values[some].shape)
            earlier.append(each)
    return found


def _cubic(coarse: int, size: int) -> Array:
    """The matrix of Keys' interpolation from a periodic grid to a finer one with the same
    centre."""
    places = (np.arange(size) - size // 2) * coarse / size + coarse // 2
    d = np.abs((places - np.arange(coarse)[:, None] + coarse / 2) % coarse - coarse / 2)
    near, far = (1.5 * d - 2.5) * d**2 + 1, ((2.5 - d / 2) * d - 4) * d + 2
    return np.asarray(np.where(d < 1, near, far) * (d < 2))


def interpolated(coarse: Array, grid: tuple[int, ...]) -> Array:
    """Along the last axes."""
    for axis, size in zip(range(-1, -len(grid) - 1, -1), grid[::-1], strict=True):
        if coarse.shape[axis] < size:
            matrix = _cubic(coarse.shape[axis], size).astype(coarse.dtype)
            coarse = (
                np.moveaxis(np.moveaxis(coarse, axis, -1) @ matrix, -1, axis)
                if axis == -1
                else np.moveaxis(matrix.T @ np.moveaxis(coarse, axis, -2), -2, axis)
            )
    return np.ascontiguousarray(coarse)
