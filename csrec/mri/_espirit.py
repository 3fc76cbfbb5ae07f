"""ESPIRiT: the sensitivities at each pixel are the leading eigenvector of a small matrix."""

import math

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from csrec._runtime.memory import Flag
from csrec._runtime.threads import run_all
from csrec._runtime.types import Array, DType

# The width of a patch of k-space (ESPIRiT's kernel), by the number of axes. Wider patches resolve
# finer sensitivities, but the Gram matrix has up to coils · width^axes rows, so volumes get less.
_PATCH_WIDTH_BY_AXES = {1: 6, 2: 6, 3: 4}
# The signal subspace of the patches has the singular values above this share of the largest. A
# lower cutoff lets noise into it, and a higher one loses detail of the sensitivities.
_SINGULAR_VALUE_CUTOFF = 0.02
# The steps of the power method at each pixel. Few are needed, because it starts from coarse coil
# images, which are close to the eigenvectors already.
_POWER_STEPS = 12
# Pixels are taken in chunks whose coils × coils matrices have about this many entries in all, so
# that the steps of the power method find them in cache.
_CHUNK_ENTRIES = 1 << 17


def _correlations(centre: Array) -> Array:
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
    strong = np.flatnonzero(values > _SINGULAR_VALUE_CUTOFF**2 * values[-1])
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


def _unit(vectors: Array, fallback: Array) -> Array:
    length = np.sqrt(np.sum(vectors.real**2 + vectors.imag**2, axis=0))
    if (lost := length < 1e-15).any():
        vectors[:, lost], length[lost] = fallback[:, None], 1
    vectors *= 1 / length
    return vectors


def sensitivities(centre: Array, grid: tuple[int, ...], dtype: DType, workers: int) -> Array:
    """The maps: of unit norm at each pixel, and in phase with the coils' strongest combination."""
    centre = (centre / np.abs(centre).max()).astype(dtype)
    coils, flat = len(centre), centre.reshape(len(centre), -1)
    strongest = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    strongest *= np.exp(-1j * np.angle(strongest[np.abs(strongest).argmax()]))
    correlations, maps = _correlations(centre), np.empty((coils, *grid), dtype)
    for taper in np.ix_(*(np.hanning(width + 2)[1:-1] for width in centre.shape[1:])):
        centre *= taper

    def fill(some: slice) -> None:
        matrices = _on_pixels(correlations, grid, some)
        vectors = _unit(_on_pixels(centre, grid, some), strongest)
        for step in range(_POWER_STEPS):
            product = matrices[:, 0] * vectors[0]
            for coil in range(1, coils):
                product += matrices[:, coil] * vectors[coil]
            vectors = _unit(product, strongest) if step % 4 == 3 else product
        turn = np.exp(-1j * np.angle(strongest.conj() @ vectors))
        maps[:, some] = (_unit(vectors, strongest) * turn).reshape(maps[:, some].shape)

    size = max(1, _CHUNK_ENTRIES // (coils**2 * math.prod(grid[1:])))
    run_all(fill, [slice(i, i + size) for i in range(0, grid[0], size)], workers, Flag())
    return maps
