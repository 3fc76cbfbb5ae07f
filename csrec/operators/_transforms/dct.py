"""The discrete cosine transform, as a basis and as a measurement."""

import functools
import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, Shape
from csrec.operators._algebra.composites import Adjoint, Product
from csrec.operators._algebra.operator import Operator
from csrec.operators._algebra.pointwise import DiagonalEngine, SampleEngine
from csrec.operators._base.basis import Basis
from csrec.operators._base.engine import Engine
from csrec.operators._base.fft import NORMS


class CosineEngine(Basis):
    """The orthonormal idctn. SciPy's is built on a real FFT, and releases the GIL."""

    def __init__(self, grid: tuple[int, ...]) -> None:
        n = math.prod(grid)
        self.grid, self.shape, self.cost = grid, (n, n), 2 * costs.fft(n)
        self.input_shape = self.output_shape = grid

    def _transform(self, x: Array, out: Array, analysis: bool, work: Workspace) -> None:
        out[...] = x
        signals, axes = out.reshape(len(x), *self.grid), range(1, len(self.grid) + 1)
        options = {"norm": "ortho", "overwrite_x": True, "workers": work.threads}
        result = scipy.fft.dctn(signals, 2 if analysis else 3, axes=axes, **options)
        if not np.may_share_memory(result, signals):
            signals[...] = result


def _through_squares(weights: Array, transposed: bool) -> Array:
    """(Q ** 2) @ weights or (Q ** 2).T @ weights, for the orthonormal DCT matrix Q.

    Along an axis, Q[k, j] ** 2 = (1 + cos(pi k (2j + 1) / n)) / n, and half of that for k = 0.
    """
    for axis, n in enumerate(weights.shape):
        lines = np.moveaxis(weights, axis, -1)
        k = np.arange(n)
        share, turn = np.where(k, 1, 0.5) / n, np.exp(-1j * np.pi * k / n)
        if transposed:
            lines = lines * share
            lines = lines.sum(axis=-1, keepdims=True) + scipy.fft.fft(lines * turn).real
        else:
            lines = share * (lines.sum(axis=-1, keepdims=True) + (turn * scipy.fft.fft(lines)).real)
        weights = np.moveaxis(lines, -1, axis)
    # What is left of a zero column is rounding error.
    return np.where(weights > 1e-12 * weights.max(), weights, 0).ravel()


class DCT(Operator):
    """The orthonormal cosine basis, from coefficients to signal.

    ``A @ c.ravel()`` equals ``scipy.fft.idctn(c, norm="ortho").ravel()``.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.

    Examples
    --------
    >>> import csrec
    >>> csrec.DCT(4) @ [2, 0, 0, 0]
    array([1., 1., 1., 1.])
    """

    def __init__(self, shape: Shape) -> None:
        grid = checks.grid(shape)
        super().__init__(CosineEngine(grid), shape=grid)


class PartialDCT(Operator):
    """Samples of the type-2 discrete cosine transform of a 1-D or n-D signal.

    ``A @ x.ravel()`` equals ``scipy.fft.dctn(x, norm=norm).ravel()[samples]``.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    samples : array_like
        A boolean mask of that shape, or flat indices in the order of y. Indices may repeat.
    inverse : bool
        Sample `idctn` instead.
    norm : {"backward", "ortho", "forward"}
        As in `scipy.fft`.

    Examples
    --------
    >>> import csrec
    >>> csrec.PartialDCT(4, [0]) @ [1, 1, 1, 1]
    array([8.])
    """

    def __init__(
        self, shape: Shape, samples: ArrayLike, *, inverse: bool = False, norm: str = "backward"
    ) -> None:
        grid = checks.grid(shape)
        picks, basis = checks.flat_samples(samples, grid), CosineEngine(grid)
        sampler = SampleEngine(grid, picks)
        power = NORMS.index(checks.choice("norm", norm, NORMS))
        # dctn is the orthonormal transform followed by these gains.
        lines = (
            np.sqrt(np.where(np.arange(n), 1, 2 - power % 2) * (2.0 * n) ** (1 - power))
            for n in grid
        )
        gain = functools.reduce(np.multiply.outer, lines).ravel()
        counts = np.bincount(picks, minlength=len(gain)).astype(float)
        factors = 1 / gain if checks.flag("inverse", inverse) else gain[picks]
        weights = DiagonalEngine(factors).at_any_precision()
        right: Engine
        if inverse:
            left, right = sampler, basis if norm == "ortho" else Product(basis, weights)
            norms = np.sqrt(_through_squares(counts.reshape(grid), False)) / gain
            engine = Product(left, right, norms)
        else:
            norms = np.sqrt(_through_squares((counts * gain**2).reshape(grid), True))
            engine = Product(Product(weights, sampler), Adjoint(basis), norms)
        super().__init__(engine, shape=grid, samples=picks, inverse=inverse, norm=norm)
