"""When an answer cannot be trusted: each cause, and what to try."""

import enum
from collections.abc import Sequence

import numpy as np

from csrec._runtime.progress import warn
from csrec._runtime.types import Array

# The caller is warned from this estimate of the relative error, where the error has about half the
# energy of the answer.
WARN_FROM_ERROR = 0.7
# A residual has structure if neighbours are correlated by more than this. That of a sound fit has
# lost its smooth part, and its neighbours are correlated by zero or less.
_MAX_NEIGHBOUR_CORRELATION = 0.6
# The correlation of their sizes counts this many times, since sizes share less than values do.
_SIZE_WEIGHT = 2
# Fewer residuals than this may be so correlated by chance.
_MIN_RESIDUALS = 100
# A residual under this share of the spread of y does no harm, whatever its structure.
_HARMLESS_RESIDUAL = 0.02
# Away from the edges it must be this share, since the detail that a prior loses has structure too.
_MIN_STRUCTURED_RESIDUAL = 0.1
# The rim of a picture is this many pixels wide.
_RIM_PIXELS = 2
# The edges do not fit if the residual there has this many times the mean energy of the rest.
_MAX_RIM_ENERGY = 8


class Doubt(enum.Enum):
    """Each value is its warning, for the answers that it is about."""

    UNDETERMINED = (
        "the measurements do not determine {}; do not trust it. They are too few or too noisy: "
        "take more, or state what is known, such as nonneg"
    )
    STRUCTURE = (
        "what is left of the measurements of {} is not like noise, so A may not describe them; "
        "check its order, scale and offsets, or whiten noise that is correlated"
    )
    EDGES = (
        "the edges of {} do not fit, as when the scene goes on beyond the frame; for a blur, use "
        'mode="valid" on a grid that is larger by the size of the kernel'
    )


def structure_in(residual: Array, y: Array, grid: tuple[int, ...] | None) -> Doubt | None:
    """Of a whitened residual, whose rows are neighbours on the `grid`, or else in their order."""
    energy = np.abs(residual).astype(float) ** 2
    if len(energy) < _MIN_RESIDUALS or not energy.mean() > _HARMLESS_RESIDUAL**2 * np.var(y):
        return None
    shaped = (residual / np.sqrt(energy.sum())).reshape(grid or -1)
    axes = [axis for axis, size in enumerate(shaped.shape) if size > 4 * _RIM_PIXELS]
    if len(axes) > 1:
        rim = np.ones(shaped.shape, bool)
        inner = slice(_RIM_PIXELS, -_RIM_PIXELS)
        rim[tuple(inner if axis in axes else slice(None) for axis in range(rim.ndim))] = False
        if energy[rim.ravel()].mean() > _MAX_RIM_ENERGY * energy[~rim.ravel()].mean():
            return Doubt.EDGES
    if energy.mean() < _MIN_STRUCTURED_RESIDUAL**2 * np.var(y):
        return None
    # A misfit in k-space has random phases, and shows in sizes that neighbours share.
    sizes = np.abs(shaped) - np.abs(shaped).mean()
    sizes *= np.iscomplexobj(residual) * _SIZE_WEIGHT**0.5 / (np.linalg.norm(sizes) or 1)
    along = (np.moveaxis(part, axis, 0) for axis in axes for part in (shaped, sizes))
    correlations = [np.sum(each[1:] * each[:-1].conj()).real for each in along]
    return Doubt.STRUCTURE if max(correlations, default=0) > _MAX_NEIGHBOUR_CORRELATION else None


def warn_of(doubts: Sequence[Doubt | None], one: str, many: str | None) -> None:
    """One warning for each cause. `many` names the answers if there is a batch of them."""
    for doubt in Doubt:
        if count := sum(each is doubt for each in doubts):
            warn(doubt.value.format(one if many is None else f"{count} of {len(doubts)} {many}"))
