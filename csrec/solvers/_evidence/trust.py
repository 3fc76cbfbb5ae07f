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
# A residual under this share of the spread of y draws no warning, since the detail that a prior
# loses has structure too.
_HARMLESS_RESIDUAL = 0.1
# An axis needs more than this many residuals for their correlation to mean anything.
_MIN_AXIS_LENGTH = 8
# A's picture of a constant has faded where it is under this share of its largest value.
_FADED_BELOW = 0.85
# It has not faded where it is over this share.
_WHOLE_FROM = 0.98
# Light comes from beyond the frame if y has this share of what A would have lost there. Frames cut
# from a larger scene have 0.8 to 1.3, and those that A describes under 0.1.
_MIN_LIGHT_KEPT = 0.7
# Opposite edges do not meet if the step between them has this many times the energy of any other.
_MIN_SEAM_ENERGY = 2.0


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
    SCAN = (
        "what is left of the k-space of {} is not like noise, so the maps or the sampling do not "
        "describe it. Pass a mask if what was not sampled is not exactly zero, a reference scan as "
        "calibration, or with points a shape that holds the whole object"
    )
    AVERAGE = (
        "the frames of {} differ much and share no centre, so maps from their average leave ghosts "
        "that may pass for anatomy. Pass a reference scan as calibration, or sample a few centre "
        "lines in every frame"
    )
    ALIASES = (
        "the evenly spaced lines of {} are more than the coils can unfold, so aliases remain, and "
        "may pass for anatomy. Use more coils, more lines, or lines at uneven distances"
    )
    EDGES = (
        "the edges of {} do not fit, as when the scene goes on beyond the frame; for a blur, use "
        'mode="valid" on a grid that is larger by the size of the kernel'
    )


def has_light_from_beyond(y: Array, flat: Array, grid: tuple[int, ...]) -> bool:
    """Whether y stays level up to its edges, where `flat`, A's picture of a constant, fades."""
    from scipy.ndimage import distance_transform_edt

    if flat.dtype.kind == "c" or not flat.min() > (_WHOLE_FROM - 1) * flat.max():
        return False
    y, share = y.reshape(grid), flat.reshape(grid) / flat.max()
    if not (rim := share < _FADED_BELOW).any() or rim.mean() > 1 / 2:
        return False
    nearest = distance_transform_edt(
        share < _WHOLE_FROM, return_distances=False, return_indices=True
    )
    inside, lost = y[*nearest][rim], 1 - share[rim]
    if not abs(inside.mean()) > inside.std() / 2:  # a dark rim shows nothing
        return False
    return bool(lost @ (y[rim] - share[rim] * inside) / (lost**2 @ inside) > _MIN_LIGHT_KEPT)


def has_a_seam(y: Array, grid: tuple[int, ...]) -> bool:
    """Whether opposite edges of y differ, which a filter that wraps around would have joined."""
    for axis in (axis for axis, size in enumerate(grid) if size > _MIN_AXIS_LENGTH):
        lines = np.moveaxis(y.reshape(grid), axis, 0).reshape(grid[axis], -1)
        steps = np.sum(np.abs(lines - np.roll(lines, 1, 0)).astype(float) ** 2, axis=1)
        if lines.shape[1] > _MIN_AXIS_LENGTH and steps[0] > _MIN_SEAM_ENERGY * steps[1:].max():
            return True
    return False


def structure_in(residual: Array, y: Array, grid: tuple[int, ...] | None) -> Doubt | None:
    """Of a whitened residual, whose rows are neighbours on the `grid`, or else in their order."""
    energy = np.abs(residual).astype(float) ** 2
    if len(energy) < _MIN_RESIDUALS or not energy.mean() > _HARMLESS_RESIDUAL**2 * np.var(y):
        return None
    shaped = (residual / np.sqrt(energy.sum())).reshape(grid or -1)
    axes = [axis for axis, size in enumerate(shaped.shape) if size > _MIN_AXIS_LENGTH]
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
