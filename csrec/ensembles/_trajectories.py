"""Paths through k-space, which `csrec.ensembles` offers."""

import math

import numpy as np

from csrec._runtime import checks, memory
from csrec._runtime.types import Array, Shape

# 1/φ = φ − 1. Angles that advance by this fraction of their range are spread nearly evenly, however
# many of them are taken.
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
# The two-dimensional golden means, which do the same on a sphere. They are the steps in a spoke's
# height and in its azimuth: t² and t, for the real root t of t³ + t = 1.
_GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)


def radial_points(
    shape: Shape, spokes: int, samples: int | None = None, *, golden: bool = False
) -> Array:
    """Straight spokes through the centre of k-space, for `csrec.NonuniformFourier`.

    Parameters
    ----------
    shape : tuple of int
        The shape of the image, with two or three axes. Spokes end at its Nyquist limit.
    spokes : int
        The number of spokes. In 3-D they are spread evenly over the sphere.
    samples : int, optional
        The points on each; by default twice the longest axis.
    golden : bool
        Turn by the golden angle, so that any run of consecutive spokes is well spread.

    Returns
    -------
    ndarray, shape (spokes * samples, len(shape))
        In cycles per field of view, spoke after spoke.

    Examples
    --------
    >>> from csrec import ensembles
    >>> ensembles.radial_points((8, 8), 1, 4)[:, 0]
    array([-4., -2.,  0.,  2.])
    """
    grid, turn = _trajectory_grid(shape, 3), np.arange(checks.integer("spokes", spokes, 1))
    samples = 2 * max(grid) if samples is None else checks.integer("samples", samples, 1)
    memory.require(16 * len(grid) * spokes * samples, f"{spokes * samples:,} points")
    golden = checks.flag("golden", golden)
    if len(grid) == 2:
        angle = np.pi * turn * (_INVERSE_GOLDEN_RATIO if golden else 1 / spokes)
        directions = np.c_[np.cos(angle), np.sin(angle)]
    else:
        height = turn * _GOLDEN_MEANS[0] % 1 if golden else (turn + 0.5) / spokes
        angle = 2 * np.pi * turn * (_GOLDEN_MEANS[1] if golden else _INVERSE_GOLDEN_RATIO)
        ring = np.sqrt(1 - height**2)
        directions = np.c_[height, ring * np.cos(angle), ring * np.sin(angle)]
    along = (np.arange(samples) - samples // 2) / samples
    return np.asarray((directions[:, None] * along[:, None] * grid).reshape(-1, len(grid)))


def spiral_points(
    shape: Shape, arms: int, samples: int | None = None, *, turns: float | None = None
) -> Array:
    """Interleaved spirals from the centre of k-space, for `csrec.NonuniformFourier`.

    The radius grows as the square of the angle, so that low frequencies are sampled more densely.

    Parameters
    ----------
    shape : tuple of int
        The shape of the image, with two axes. The arms end at its Nyquist limit.
    arms : int
        The number of interleaves.
    samples : int, optional
        The points on each, evenly spaced along it; by default about two for each cycle.
    turns : float, optional
        Of each arm. By default, all the arms together make a quarter as many as the longest axis
        has pixels, which samples the middle sixteenth of each axis fully.

    Returns
    -------
    ndarray, shape (arms * samples, 2)
        In cycles per field of view, arm after arm.

    Examples
    --------
    >>> from csrec import ensembles
    >>> ensembles.spiral_points((64, 64), 4, 500).shape
    (2000, 2)
    """
    grid, arms = _trajectory_grid(shape, 2), checks.integer("arms", arms, 1)
    turns = max(grid) / 4 / arms if turns is None else checks.number("turns", turns, positive=True)
    time = np.linspace(0, 1, 4097)
    length = np.r_[
        0, np.cumsum(np.hypot(np.diff(time**2), 2 * np.pi * turns * time[1:] ** 2 / 4096))
    ]
    samples = math.ceil(max(grid) * length[-1]) if samples is None else samples
    memory.require(48 * arms * checks.integer("samples", samples, 1), f"{arms * samples:,} points")
    time = np.interp(np.arange(samples) / samples * length[-1], length, time)
    k = time**2 / 2 * np.exp(2j * np.pi * (turns * time + np.arange(arms)[:, None] / arms))
    return np.asarray(np.c_[k.real.ravel(), k.imag.ravel()] * grid)


def _trajectory_grid(shape: Shape, most: int) -> tuple[int, ...]:
    grid = checks.grid(shape)
    if not 2 <= len(grid) <= most:
        raise ValueError(f"shape must have two {'or three ' * (most > 2)}axes, got {grid}")
    return grid
