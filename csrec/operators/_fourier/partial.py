"""Samples of a discrete Fourier transform."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import sparse_vectors
from csrec._core.transforms import sampled_fft
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import COMPLEX64, COMPLEX128, Array, DType, Shape
from csrec.operators._algebra.operator import Operator
from csrec.operators._algebra.pointwise import are_distinct, lines
from csrec.operators._base.engine import Engine, Gram
from csrec.operators._base.fft import EFFORTS, NORMS, Layout
from csrec.operators._base.multiplier import Multiplier
from csrec.operators._fourier.shift_gram import ShiftGram

# Signals are transformed in groups whose buffers take about this many bytes, so that they stay in
# cache while they are filled, transformed and read.
_GROUP_BYTES = 1 << 20


class FourierEngine(Engine):
    """weight * fftn(x).ravel()[frequency]; every option of PartialFourier reduces to that."""

    is_complex = has_single = True

    def __init__(
        self, shape: tuple[int, ...], frequency: Array, weight: Array, real: bool, effort: str
    ) -> None:
        n = math.prod(shape)
        self.shape, self.real_domain = (len(frequency), n), real
        self.cost, self.input_shape = costs.fft(n), shape
        self.layout, self.frequency, self.weight = Layout(shape, real, effort), frequency, weight
        self._weights = {COMPLEX128: weight, COMPLEX64: weight.astype(COMPLEX64)}
        self._place = self._stored = self.layout.frequency_places(frequency)
        if real:  # the other half of the spectrum is the conjugate of the half that is stored
            self._mirror = self.layout.frequency_places(self._opposites())
            self._place = np.where(self._stored >= 0, self._stored, ~self._mirror)

    def _opposites(self) -> Array:
        negated = [-c for c in np.unravel_index(self.frequency, self.layout.shape)]
        return np.asarray(np.ravel_multi_index(negated, self.layout.shape, mode="wrap"))

    def _back_project(self, r: Array, work: Workspace) -> Array:
        buffer, weight = self.layout.buffer(len(r), r.dtype, work), self._weights[r.dtype]
        buffer.view(np.uint8).fill(0)
        if self.real_domain:  # Re(z) = (z + conj(z)) / 2
            r = r / 2
            sampled_fft.spread(r, self._mirror, weight, buffer, True)
        sampled_fft.spread(r, self._stored, weight, buffer, False)
        self.layout.transform(buffer, True, work)
        return buffer

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        buffer = self.layout.buffer(len(x), out.dtype, work)
        self.layout.signal(buffer)[...] = x.reshape(len(x), *self.layout.grid)
        self.layout.transform(buffer, False, work)
        sampled_fft.sample(buffer, self._place, self._weights[out.dtype], out)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        for some in self._groups(r):
            signal = self.layout.signal(self._back_project(r[some], work))
            out[some].reshape(signal.shape)[...] = signal

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        for some in self._groups(out):
            buffer = self.layout.buffer(len(out[some]), out.dtype, work)
            self.layout.transform_sparse(x[some], buffer, work)
            sampled_fft.sample(buffer, self._place, self._weights[out.dtype], out[some])

    def _groups(self, samples: Array) -> list[slice]:
        size = max(1, _GROUP_BYTES // (self.layout.size * samples.itemsize))
        return [slice(first, first + size) for first in range(0, len(samples), size)]

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        signal = self.layout.flat_signal(self._back_project(r, work))
        return sparse_vectors.gather(signal, self.layout.signal_places(index))

    def column_norms(self) -> float:
        return self._norm

    @cached_property
    def _norm(self) -> float:
        return float(np.sqrt(np.sum(np.abs(self.weight) ** 2)))

    def row_energy(self) -> float | None:
        # Every weight has the same magnitude.
        distinct = not self.real_domain and are_distinct(self.frequency)
        return self.shape[1] * self._norm**2 / self.shape[0] if distinct else None

    def _multiplier(self) -> Multiplier:
        n = self.shape[1]
        gains = n * np.bincount(self.frequency, np.abs(self.weight) ** 2, n)
        return Multiplier(gains, self.input_shape)

    def acquisitions(self) -> Array | None:
        return lines(self.layout.shape, self.frequency)

    def samples(self) -> Array:
        return np.asarray(np.minimum(self.frequency, self._opposites()))

    def of_rows(self, some: Array) -> Engine:
        shape, effort = self.layout.shape, self.layout.effort
        return FourierEngine(
            shape, self.frequency[some], self.weight[some], self.real_domain, effort
        )

    def gram(self, dtype: DType) -> Gram:
        return self._gram.in_dtype(dtype)

    @cached_property
    def _gram(self) -> ShiftGram:
        column = np.empty((1, self.shape[1]), self.domain(COMPLEX128))
        self._backward(self.weight[None] / self._norm**2, column, Workspace())
        return ShiftGram(column[0], self.layout.shape)


class PartialFourier(Operator):
    """Samples of the discrete Fourier transform of a 1-D or n-D signal.

    ``A @ x.ravel()`` equals ``np.fft.fftn(x, norm=norm).ravel()[samples]``, in x's precision.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    samples : array_like
        A boolean mask of that shape, or flat indices in the order of y. Indices may repeat.
    inverse : bool
        Sample `ifftn` instead: time samples of a signal whose spectrum is x.
    norm : {"backward", "ortho", "forward"}
        As in `numpy.fft`.
    centered : bool
        Put the origin of both domains in the middle, as in MRI:
        ``fftshift(fftn(ifftshift(x)))``.
    real : bool
        x is real. Solvers return a real x, and the adjoint keeps the real part.
    effort : {"estimate", "measure", "patient"}
        How hard FFTW searches for a fast plan, once for each shape in a process. Beyond
        "estimate" that takes seconds, which `pyfftw.export_wisdom` and `pyfftw.import_wisdom`
        carry from one process to the next.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> x = np.arange(8.0)
    >>> np.allclose(csrec.PartialFourier(8, [5, 0, 2]) @ x, np.fft.fft(x)[[5, 0, 2]])
    True
    """

    def __init__(
        self,
        shape: Shape,
        samples: ArrayLike,
        *,
        inverse: bool = False,
        norm: str = "backward",
        centered: bool = False,
        real: bool = False,
        effort: str = "estimate",
    ) -> None:
        grid = checks.grid(shape)
        picks = checks.flat_samples(samples, grid)
        frequency = np.unravel_index(picks, grid)
        sign = -1 if checks.flag("inverse", inverse) else 1
        power = NORMS[::sign].index(checks.choice("norm", norm, NORMS)) / 2
        weight = np.full(len(frequency[0]), float(math.prod(grid)) ** -power, COMPLEX128)
        origin = [size // 2 if checks.flag("centered", centered) else 0 for size in grid]
        frequency = tuple(
            sign * (f - o) % n for f, o, n in zip(frequency, origin, grid, strict=True)
        )
        if centered:  # a shift of x turns the phase of each sample
            for f, o, size in zip(frequency, origin, grid, strict=True):
                weight *= np.exp(2j * np.pi * (f * o % size) / size)
        flat = np.ravel_multi_index(frequency, grid)
        real, effort = checks.flag("real", real), checks.choice("effort", effort, EFFORTS)
        super().__init__(
            FourierEngine(grid, flat, weight, real, effort),
            shape=grid,
            samples=picks,
            inverse=inverse,
            norm=norm,
            centered=centered,
            real=real,
            effort=effort,
        )
