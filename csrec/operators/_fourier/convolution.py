"""Convolution with a known filter."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from csrec._core.linalg import row_norms
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import COMPLEX128, Array, DType, Shape, as_complex, real_view
from csrec.operators._algebra.operator import Operator
from csrec.operators._algebra.pointwise import StoredEngine
from csrec.operators._base.engine import Gram
from csrec.operators._base.fft import Layout
from csrec.operators._base.multiplier import Multiplier
from csrec.operators._fourier.shift_gram import ShiftGram

# No column norm is reported as less than this fraction of the kernel's norm. Solvers divide by the
# norms, and would magnify the FFT's rounding error in a shorter column until it swamped the column.
_MIN_RELATIVE_COLUMN_NORM = 1e-5


class ConvolutionEngine(StoredEngine):
    """A circular convolution on a grid large enough for the mode, seen through a window."""

    def __init__(self, grid: tuple[int, ...], kernel: Any, mode: str) -> None:
        self.grid, self.mode = grid, mode
        self.kernel = kernel = np.atleast_1d(self.store("kernel", kernel))
        if kernel.ndim != len(grid):
            raise ValueError(
                f"kernel must have {len(grid)} axes like shape {grid}, got {kernel.shape}"
            )
        n, taps = np.array(grid), np.array(kernel.shape)
        if mode in ("valid", "circular") and (taps > n).any():
            raise ValueError(f"kernel must fit in shape {grid} for {mode!r}, got {kernel.shape}")
        first, count = {
            "full": (0 * n, n + taps - 1),
            "same": ((taps - 1) // 2, n),
            "valid": (taps - 1, n - taps + 1),
            "circular": (0 * n, n),
        }[mode]
        fast = tuple(scipy.fft.next_fast_len(size, real=True) for size in (n + taps - 1).tolist())
        self.period = grid if mode == "circular" else fast
        self._signal = tuple(map(slice, grid))
        self._window = tuple(map(slice, first.tolist(), (first + count).tolist()))
        self.shape = math.prod(count.tolist()), math.prod(grid)
        self.input_shape, self.output_shape = grid, tuple(count.tolist())
        self.cost = 3 * costs.fft(math.prod(self.period))
        self.layout = Layout(self.period, not self.is_complex, "estimate")
        self._responses: dict[DType, tuple[Array, Array]] = {}

    def _load(self, x: Array, region: tuple[slice, ...], dtype: DType, work: Workspace) -> Array:
        """Buffers with the spectrum of x, which fills `region` of the period."""
        whole = work.array("period", (len(x), *self.period), x.dtype)
        whole.fill(0)
        whole[:, *region] = x.reshape(whole[:, *region].shape)
        buffer = self.layout.buffer(len(x), dtype, work)
        buffer.view(np.uint8).fill(0)  # the padding is multiplied too
        self.layout.signal(buffer)[...] = whole.reshape(len(x), *self.layout.grid)
        self.layout.transform(buffer, False, work)
        return buffer

    def _filter(self, x: Array, out: Array, adjoint: bool, work: Workspace) -> None:
        dtype = as_complex(x.dtype)
        if dtype not in self._responses:
            kernel = self.kernel.astype(np.result_type(self.kernel, float)).reshape(1, -1)
            region = tuple(map(slice, self.kernel.shape))
            response = self._load(kernel, region, COMPLEX128, work) / math.prod(self.period)
            self._responses[dtype] = response.astype(dtype), response.conj().astype(dtype)
        source, target = (self._window, self._signal) if adjoint else (self._signal, self._window)
        buffer = self._load(x, source, dtype, work)
        buffer *= self._responses[dtype][adjoint]
        self.layout.transform(buffer, True, work)
        result = self.layout.signal(buffer).reshape(len(x), *self.period)[:, *target]
        out.reshape(result.shape)[...] = result

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self._filter(x, out, False, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self._filter(r, out, True, work)

    @cached_property
    def _unit(self) -> tuple[Array, float]:
        """The kernel at unit length, and its length."""
        kernel = self.kernel.astype(np.result_type(self.kernel, float))
        exponent, norm = row_norms.normalise(real_view(kernel.reshape(1, -1)))
        return kernel / (norm[0] or 1), float(np.ldexp(norm, exponent)[0])

    def column_norms(self) -> Array | float:
        kernel, length = self._unit
        if self.mode in ("full", "circular"):
            return length
        energy = np.abs(kernel) ** 2
        for axis, (n, window) in enumerate(zip(self.grid, self._window, strict=True)):
            # Column j has the taps from window.start - j up to window.stop - j.
            totals = np.insert(np.cumsum(energy, axis), 0, 0, axis)
            ends = (
                np.clip(end - np.arange(n), 0, kernel.shape[axis])
                for end in (window.stop, window.start)
            )
            energy = np.subtract(*(totals.take(end, axis) for end in ends))
        return np.asarray(
            length * np.sqrt(np.maximum(energy.ravel(), _MIN_RELATIVE_COLUMN_NORM**2))
        )

    @cached_property
    def _power(self) -> Array:
        return np.asarray(np.abs(scipy.fft.fftn(self._unit[0], self.grid)) ** 2)

    def isometry(self) -> float | None:
        flat = self.mode == "circular" and np.abs(self._power - 1).max() < 1e-12
        return self._unit[1] if flat else None

    def row_energy(self) -> float | None:
        gain = self.isometry()
        return None if gain is None else gain**2

    def _multiplier(self) -> Multiplier | None:
        if self.mode != "circular":
            return None
        return Multiplier(self._unit[1] ** 2 * self._power.ravel(), self.grid)

    def gram(self, dtype: DType) -> Gram | None:
        return self._gram.in_dtype(dtype) if self.mode == "circular" else None

    @cached_property
    def _gram(self) -> ShiftGram:
        return ShiftGram(scipy.fft.ifftn(self._power).ravel(), self.grid)


class Convolution(Operator):
    """Convolution with a known filter, in one or more dimensions.

    ``A @ x.ravel()`` equals ``scipy.signal.convolve(x, kernel, mode).ravel()``.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    kernel : array_like
        The filter, real or complex, with as many axes as the signal.
    mode : {"full", "same", "valid", "circular"}
        As in SciPy. "circular" wraps around, with the kernel's first entry at lag zero. For
        "valid" and "circular" the kernel must fit in the signal.

    Examples
    --------
    >>> import csrec
    >>> (csrec.Convolution(3, [1, 2]) @ [1, 1, 3]).round(9)
    array([1., 3., 5., 6.])
    """

    def __init__(self, shape: Shape, kernel: ArrayLike, *, mode: str = "full") -> None:
        mode = checks.choice("mode", mode, ("full", "same", "valid", "circular"))
        engine = ConvolutionEngine(checks.grid(shape), kernel, mode)
        super().__init__(engine, shape=engine.grid, kernel=engine.given, mode=mode)
