"""Filling gaps without patches, which see only a few pixels and cannot bridge a wide gap."""

from collections.abc import Iterator

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.solvers._evidence.holdout import whole_axes

# Each level of the pyramid has only to mend what the coarser one could not show. Its conjugate
# gradients end once the gradient's energy has fallen to this share, which is soon unless there are
# wide holes.
_LEVEL_RTOL = 1e-6
# They also end after this many steps times the level's pixels, which takes about 0.1 s.
_MAX_LEVEL_WORK = 1 << 24
# But a large level gets at least this many.
_MIN_LEVEL_STEPS = 24


def _laplacian(x: Array, axes: tuple[int, ...]) -> Array:
    """Less the second differences, with mirrored edges."""
    out = np.zeros_like(x)
    for axis in axes:
        steps, target = np.diff(np.moveaxis(x, axis, 0), axis=0), np.moveaxis(out, axis, 0)
        target[:-1] -= steps
        target[1:] += steps
    return out


def _halved(values: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis)
    return values


def _doubled(coarse: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    for axis in axes:
        places = np.arange(shape[axis])
        other = (places // 2 + 2 * (places % 2) - 1).clip(0, coarse.shape[axis] - 1)
        coarse = 0.75 * coarse.take(places // 2, axis) + 0.25 * coarse.take(other, axis)
    return coarse


def smoothest(
    values: Array, known: Array, axes: tuple[int, ...], order: int, work: Workspace
) -> Array:
    """The image through the known values with the least slope (order 1) or curvature (order 2).

    The latter is the biharmonic one. It is better in narrow gaps, and overshoots in wide ones.
    """
    axes = tuple(axis for axis in axes if values.shape[axis] > 1)
    if known.all() or not axes:
        return np.where(known, values, values[known].mean() if known.any() else 0)
    counts = _halved(known.astype(values.real.dtype), axes)
    coarse = smoothest(
        _halved(values * known, axes) / counts.clip(1), counts > 0, axes, order, work
    )
    x = np.where(known, values, _doubled(coarse, values.shape, axes))
    missing = (~known).astype(counts.dtype)

    def bending(image: Array) -> Array:
        for _ in range(order):
            image = _laplacian(image, axes)
        return np.asarray(image * missing)

    def inner(a: Array, b: Array) -> float:
        return float(np.sum(a * b.conj()).real)

    direction = gradient = -bending(x)
    energy = first = inner(gradient, gradient)
    for _ in range(max(_MAX_LEVEL_WORK // x.size, _MIN_LEVEL_STEPS)):
        work.checkpoint()
        image = bending(direction)
        if not (energy > _LEVEL_RTOL * first and (curvature := inner(direction, image)) > 0):
            break
        x += energy / curvature * direction
        gradient = gradient - energy / curvature * image
        last, energy = energy, inner(gradient, gradient)
        direction = gradient + energy / last * direction
    return x


def _across_lines(values: Array, known: Array, axis: int) -> Array:
    """Straight lines from each measured line or plane to the next along that axis."""
    lines = np.flatnonzero(np.moveaxis(known, axis, 0).reshape(known.shape[axis], -1).any(axis=1))
    place = np.interp(np.arange(known.shape[axis]), lines, np.arange(len(lines)))
    before = place.astype(np.intp)
    first, last = (
        values.take(lines[at.clip(max=len(lines) - 1)], axis) for at in (before, before + 1)
    )
    share = (place - before).astype(values.real.dtype)
    return np.asarray(first + (last - first) * share.reshape(-1, *[1] * (known.ndim - axis - 1)))


def interpolations(
    values: Array, known: Array, pattern: Array, axes: tuple[int, ...], order: int, work: Workspace
) -> Iterator[Array]:
    """The plain ways to fill in an image from the `known` part of a `pattern` of samples. If that
    has whole lines, the second keeps their fine detail across a gap of any width."""
    smooth = smoothest(values, known, axes, order, work)
    if values.dtype.kind == "f" and known.any():  # beyond the known values it has overshot
        smooth = smooth.clip(values[known].min(), values[known].max())
    yield smooth
    if len(changing := set(range(known.ndim)) - set(whole_axes(pattern))) == 1:
        yield _across_lines(values, known, changing.pop())
