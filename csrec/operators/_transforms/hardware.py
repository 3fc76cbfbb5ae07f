"""Models of compressive sampling hardware."""

import math

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.typing import ArrayLike

from csrec._runtime import checks, memory
from csrec._runtime.types import Array, Seed, Shape
from csrec.operators._algebra.composites import Product
from csrec.operators._algebra.operator import Operator
from csrec.operators._algebra.pointwise import SampleEngine
from csrec.operators._fourier.convolution import ConvolutionEngine
from csrec.operators._matrix.sparse import SparseEngine


class _Accumulator(SparseEngine):
    has_single = True

    def row_energy(self) -> float | None:
        m, n = self.shape
        return None if n % m else n / m


class RandomDemodulator(Operator):
    """A signal times a random ±1 sequence, summed over m equal intervals.

    A sample that straddles two intervals is shared between them by time. Compose it with the
    basis that the signal is sparse in, such as an inverse Fourier transform.

    Parameters
    ----------
    n : int
        The length of the signal, at its Nyquist rate.
    m : int
        The number of measurements, at most n.
    rng : int or numpy.random.Generator, optional
        The source of the sequence.

    Attributes
    ----------
    chips : ndarray, shape (n,)
        The ±1 sequence.

    References
    ----------
    Tropp, Laska, Duarte, Romberg and Baraniuk, "Beyond Nyquist: efficient sampling of sparse
    bandlimited signals", 2010.

    Examples
    --------
    >>> import csrec
    >>> A = csrec.RandomDemodulator(12, 3, rng=0)
    >>> A @ A.chips
    array([4., 4., 4.])
    """

    def __init__(self, n: int, m: int, *, rng: Seed = None) -> None:
        n = checks.integer("n", n, 1, 2**31)
        m = checks.integer("m", m, 1, n, " (n)")
        memory.require(160 * n, "the demodulator")
        self._rebuild(np.random.default_rng(rng).choice([-1.0, 1.0], n), m)

    def _rebuild(self, chips: Array, m: int) -> None:
        """A pickle holds what was drawn, since NumPy may change what a seed gives."""
        self.chips, n = chips, len(chips)
        self.chips.flags.writeable = False
        # In units of 1 / (m n), sample j lasts from j m to (j + 1) m, and an interval lasts n.
        column = np.arange(n)
        row = column * m // n
        share = np.minimum((row + 1) * n - column * m, m) / m
        values = np.r_[share, 1 - share] * np.tile(self.chips, 2)
        at = np.r_[row, np.minimum(row + 1, m - 1)], np.tile(column, 2)
        engine = _Accumulator(scipy.sparse.csc_array((values, at), shape=(m, n)))
        engine.input_shape = (n,)
        super().__init__(engine.at_any_precision(), chips=chips, m=m)


class RandomConvolution(Operator):
    """Samples of a circular convolution with a real random filter that has a flat spectrum.

    The convolution is orthonormal, and spreads a signal that is sparse in any fixed basis over
    all its samples.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    samples : array_like
        A boolean mask of that shape, or flat indices in the order of y. Indices may repeat.
    rng : int or numpy.random.Generator, optional
        The source of the filter's phases.

    Attributes
    ----------
    kernel : ndarray
        The filter, in the shape of the signal.

    References
    ----------
    Romberg, "Compressive sensing by random convolution", 2009.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = csrec.RandomConvolution(256, np.arange(0, 256, 4), rng=0)
    >>> csrec.omp(A, A @ np.eye(256)[99], 1).support
    array([99])
    """

    def __init__(self, shape: Shape, samples: ArrayLike, *, rng: Seed = None) -> None:
        grid = checks.grid(shape)
        picks = checks.flat_samples(samples, grid)
        memory.require(64 * math.prod(grid), "the filter")
        spectrum = scipy.fft.rfftn(np.random.default_rng(rng).standard_normal(grid))
        self._rebuild(scipy.fft.irfftn(spectrum / np.abs(spectrum), grid), picks)

    def _rebuild(self, kernel: Array, samples: Array) -> None:
        """A pickle holds what was drawn, since NumPy may change what a seed gives."""
        self.kernel = kernel
        self.kernel.flags.writeable = False
        picks = checks.flat_samples(samples.view(checks.Indices), kernel.shape)
        sampler = SampleEngine(kernel.shape, picks)
        convolution = ConvolutionEngine(kernel.shape, kernel, "circular").at_any_precision()
        super().__init__(Product(sampler, convolution), kernel=kernel, samples=picks)
