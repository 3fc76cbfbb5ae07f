"""Measurement matrices, sampling masks and trajectories.

Every random one takes `rng`: a seed or a `numpy.random.Generator`. None draws fresh entropy.
"""

import math

import numpy as np
import scipy.sparse

from csrec._runtime import checks, memory
from csrec._runtime.types import Array, Seed, Shape, index_dtype
from csrec.ensembles._trajectories import radial_points, spiral_points

__all__ = [
    "bernoulli",
    "gaussian",
    "line_mask",
    "poisson_gap_mask",
    "radial_points",
    "sparse_binary",
    "spherical",
    "spiral_points",
    "uniform_mask",
    "variable_density_mask",
]


radial_points.__module__ = spiral_points.__module__ = __name__


def _size(m: int, n: int) -> tuple[int, int]:
    m, n = checks.integer("m", m, 1), checks.integer("n", n, 1)
    memory.require(8 * m * n, f"a {m} by {n} matrix")
    return m, n


def gaussian(m: int, n: int, *, rng: Seed = None) -> Array:
    """Independent normal entries of variance 1/m, so that columns have about unit length.

    Parameters
    ----------
    m, n : int
        The shape.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (m, n)
        In Fortran order, which solvers read fastest.

    Examples
    --------
    >>> from csrec import ensembles
    >>> ensembles.gaussian(3, 5, rng=0).shape
    (3, 5)
    """
    m, n = _size(m, n)
    return np.random.default_rng(rng).normal(0, m**-0.5, (n, m)).T


def bernoulli(m: int, n: int, *, rng: Seed = None) -> Array:
    """Independent entries of ±1/√m.

    Parameters
    ----------
    m, n : int
        The shape.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (m, n)

    Examples
    --------
    >>> from csrec import ensembles
    >>> abs(ensembles.bernoulli(4, 1, rng=0)).ravel()
    array([0.5, 0.5, 0.5, 0.5])
    """
    m, n = _size(m, n)
    heads = np.random.default_rng(rng).integers(2, size=(n, m), dtype=bool)
    return np.asarray(np.where(heads, m**-0.5, -(m**-0.5)).T)


def spherical(m: int, n: int, *, rng: Seed = None) -> Array:
    """Independent columns, uniform on the unit sphere.

    Parameters
    ----------
    m, n : int
        The shape.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (m, n)

    Examples
    --------
    >>> from csrec import ensembles
    >>> (ensembles.spherical(9, 2, rng=0) ** 2).sum(axis=0)
    array([1., 1.])
    """
    A = gaussian(m, n, rng=rng)
    A /= np.sqrt(np.einsum("ij,ij->j", A, A))
    return A


def sparse_binary(
    m: int, n: int, *, ones: int | None = None, rng: Seed = None
) -> scipy.sparse.csc_array:
    """Zeros, with the same number of ones at random places in each column.

    Parameters
    ----------
    m, n : int
        The shape.
    ones : int, optional
        The ones in a column: 8 by default, or half of m if that is fewer.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    scipy.sparse.csc_array, shape (m, n)

    Examples
    --------
    >>> from csrec import ensembles
    >>> ensembles.sparse_binary(50, 3, rng=0).sum(axis=0)
    array([8., 8., 8.])
    """
    m, n = checks.integer("m", m, 1), checks.integer("n", n, 1)
    ones = min(8, (m + 1) // 2) if ones is None else checks.integer("ones", ones, 1, m, " (m)")
    memory.require(32 * n * ones, f"a {m} by {n} sparse matrix")
    generator, rows = np.random.default_rng(rng), np.empty((n, ones), np.int64)
    # A table of the rows taken saves searching them, where it is no larger than the result.
    taken, column = np.zeros((n, m), bool) if m <= 32 * ones else None, np.arange(n)
    for drawn, last in enumerate(range(m - ones, m)):  # Floyd's sampling, on all columns at once
        pick = generator.integers(last + 1, size=n)
        if taken is None:
            rows[:, drawn] = np.where((rows[:, :drawn] == pick[:, None]).any(axis=1), last, pick)
        else:
            rows[:, drawn] = np.where(taken[column, pick], last, pick)
            taken[column, rows[:, drawn]] = True
    kind = index_dtype(m, n, rows.size)
    parts = (
        np.ones(rows.size),
        np.sort(rows).ravel().astype(kind),
        ones * np.arange(n + 1, dtype=kind),
    )
    return scipy.sparse.csc_array(parts, shape=(m, n))


def _mask_size(shape: Shape, m: int) -> tuple[tuple[int, ...], int]:
    grid = checks.grid(shape)
    memory.require(32 * math.prod(grid), f"a mask of shape {grid}")
    return grid, checks.integer("m", m, 1, math.prod(grid), " (the size of the mask)")


def _mask(grid: tuple[int, ...], chosen: Array) -> Array:
    mask = np.zeros(grid, bool)
    mask.flat[chosen] = True
    return mask


def uniform_mask(shape: Shape, m: int, *, rng: Seed = None) -> Array:
    """m samples, every choice equally likely.

    Parameters
    ----------
    shape : int or tuple of int
    m : int
        The number of samples.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of bool

    Examples
    --------
    >>> from csrec import ensembles
    >>> print(ensembles.uniform_mask((8, 8), 10, rng=0).sum())
    10
    """
    grid, m = _mask_size(shape, m)
    return _mask(grid, np.random.default_rng(rng).choice(math.prod(grid), m, replace=False))


def variable_density_mask(
    shape: Shape, m: int, *, decay: float = 2.0, centered: bool = False, rng: Seed = None
) -> Array:
    """m Fourier samples that favour low frequencies, as in MRI.

    They are drawn without replacement with weight ``max(|f|, f₁) ** -decay``, where f is the
    frequency in cycles a sample and f₁ the lowest that is not zero. Zero is always sampled.

    Parameters
    ----------
    shape : int or tuple of int
    m : int
        The number of samples.
    decay : float
        How fast the density falls; 0 is uniform.
    centered : bool
        Put frequency zero in the middle, as in `csrec.PartialFourier`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of bool

    Examples
    --------
    >>> from csrec import ensembles
    >>> mask = ensembles.variable_density_mask((64, 64), 1024, centered=True, rng=0)
    >>> print(mask[30:35, 30:35].all(), mask.mean())
    True 0.25
    """
    grid, m = _mask_size(shape, m)
    return _earliest(_arrivals(grid, decay, rng), m, centered)


def _arrivals(grid: tuple[int, ...], decay: float, rng: Seed) -> Array:
    """The first frequencies to arrive, each at its own exponential rate, are a weighted draw."""
    radius = np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, grid))))
    arrival = checks.number("decay", decay) * np.log(np.maximum(radius, 1 / max(grid)))
    arrival -= np.random.default_rng(rng).gumbel(size=grid)
    arrival.flat[0] = -np.inf
    return np.asarray(arrival)


def _earliest(arrival: Array, m: int, centered: bool) -> Array:
    mask = _mask(arrival.shape, np.argpartition(arrival, m - 1, axis=None)[:m])
    return np.fft.fftshift(mask) if checks.flag("centered", centered) else mask


def line_mask(
    shape: Shape,
    lines: int,
    *,
    axis: int = -1,
    center: int = 0,
    decay: float = 1.0,
    centered: bool = False,
    rng: Seed = None,
) -> Array:
    """Whole lines of k-space that favour low frequencies, as a Cartesian MRI scan takes them.

    Parameters
    ----------
    shape : tuple of int
    lines : int
        The number of lines.
    axis : int
        The readout axis, along which each line runs.
    center : int
        The width of a block about frequency zero whose lines are all among them.
        `csrec.mri.coil_maps` needs one.
    decay : float
        How fast the density of the others falls, as in `variable_density_mask`.
    centered : bool
        Put frequency zero in the middle, as in `csrec.PartialFourier`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of bool

    Examples
    --------
    >>> from csrec import ensembles
    >>> mask = ensembles.line_mask((64, 48), 16, center=8, centered=True, rng=0)
    >>> print(mask.all(axis=1).sum(), mask[28:36].all())
    16 True
    """
    grid = _mask_size(shape, 1)[0]
    if len(grid) < 2:
        raise ValueError(f"shape must have at least two axes, got {grid}")
    axis = checks.integer("axis", axis, -len(grid), len(grid) - 1) % len(grid)
    across = (*grid[:axis], 1, *grid[axis + 1 :])
    width = checks.integer("center", center, 0)
    block = [np.arange(min(width, size)) - min(width, size) // 2 for size in across]
    least = max(math.prod(map(len, block)), 1)
    lines = checks.integer("lines", lines, least, math.prod(across), " (with those of the centre)")
    arrival = _arrivals(across, decay, rng)
    arrival[np.ix_(*block)] = -np.inf
    return np.broadcast_to(_earliest(arrival, lines, centered), grid).copy()


def poisson_gap_mask(n: int, m: int, *, rng: Seed = None) -> Array:
    """An NMR schedule: m of n times, whose Poisson gaps grow as the signal decays.

    The mean gap after time t is proportional to ``sin(π (t + ½) / 2n)``. Time 0 is always sampled.

    Parameters
    ----------
    n : int
        The length of the full schedule.
    m : int
        The number of samples.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of bool, shape (n,)

    References
    ----------
    Hyberts, Takeuchi and Wagner, "Poisson-gap sampling and forward maximum entropy reconstruction
    for enhancing the resolution and sensitivity of protein NMR data", 2010.

    Examples
    --------
    >>> from csrec import ensembles
    >>> mask = ensembles.poisson_gap_mask(128, 40, rng=0)
    >>> print(mask.sum(), mask[0])
    40 True
    """
    (n,), m = _mask_size(checks.integer("n", n, 1), m)
    sine = np.sin(np.pi * (np.arange(n) + 0.5) / (2 * n))
    low, high = 0.0, float(n) ** 2
    for _ in range(100):  # the scale of the gaps at which m samples are expected
        scale = (low + high) / 2
        expected = np.cumsum(1 / (1 + scale * sine))
        low, high = (scale, high) if expected[-1] > m else (low, scale)
    times = np.searchsorted(expected, np.arange(m) + 0.5).clip(max=n - 1)
    # Poisson gaps, given that they add up to n - m, are multinomial.
    gaps = np.random.default_rng(rng).multinomial(n - m, sine[times] / sine[times].sum())
    return _mask((n,), np.cumsum(gaps + 1) - gaps - 1)
