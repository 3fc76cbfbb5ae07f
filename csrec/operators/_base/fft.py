"""In-place FFTs on buffers laid out for speed, and the plans that run them."""

import contextlib
import functools
import math
import os
import threading
from typing import NamedTuple, TypeAlias

import numpy as np
import pyfftw

from csrec._core.linalg import sparse_vectors
from csrec._core.transforms import fftw, sampled_fft
from csrec._runtime import costs, memory
from csrec._runtime.memory import ALIGNMENT, Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_openmp
from csrec._runtime.types import COMPLEX64, Array, DType, as_real

# NumPy's names for the scaling of a DFT, in the order of the forward transform's factor: 1, 1/√n
# and 1/n. Callers compute the factor from the position.
NORMS = ("backward", "ortho", "forward")
# FFTW's names for how hard its planner searches.
EFFORTS = ("estimate", "measure", "patient")
# A long 1-D signal is folded into a matrix of about this many rows, since FFTW transforms a column
# of this length in one step.
_FOLD_HEIGHT = 32
# The matrix gets more rows where they would otherwise be longer than about this, so that the FFT of
# a row does not become a long transform in its turn.
_MAX_FOLD_WIDTH = 1 << 18
# The lengths that FFTW transforms in one step, by a single codelet. They are preferred as heights.
_CODELET_LENGTHS = {*range(8, 17), 20, 25, 32, 64, 128}
# The twiddle factor of column j is stored as coarse[j // F] · fine[j % F], and this is F. A row
# then needs F + width / F factors instead of one for each entry.
_FINE_TWIDDLES = 256
# The complex64 entries in a cache line, which is the unit in which rows are padded.
_CACHE_LINE = ALIGNMENT // COMPLEX64.itemsize

_Prepared: TypeAlias = tuple[list[fftw.Plan], list[Array]]


class _Planner:
    """FFTW's planner is not thread-safe, and its OpenMP threads do not survive a fork."""

    lock = threading.Lock()
    forked = False

    @classmethod
    def after_fork(cls) -> None:
        cls.lock.release()
        cls.forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_Planner.lock.acquire,
        after_in_parent=_Planner.lock.release,
        after_in_child=_Planner.after_fork,
    )


def planning() -> contextlib.AbstractContextManager[object]:
    """Hold this while another library plans FFTs, so that no fork comes in the middle."""
    return _Planner.lock


def plan(
    source: Array,
    target: Array,
    axes: tuple[int, ...],
    inverse: bool,
    effort: str = "estimate",
    threads: int = 1,
    keep_source: bool = False,
) -> fftw.Plan:
    """Plan the unnormalised transform between any arrays laid out like these."""
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
    flags = [f"FFTW_{effort.upper()}"] + ["FFTW_DESTROY_INPUT"] * (not keep_source)
    with _Planner.lock:
        return fftw.Plan(pyfftw.FFTW(source, target, axes, direction, flags, threads))


class Plans(NamedTuple):
    forward: fftw.Plan
    backward: fftw.Plan


def there_and_back(signal: Array, spectrum: Array, axes: tuple[int, ...]) -> Plans:
    """Out of place. The forward plan keeps its source."""
    return Plans(
        plan(signal, spectrum, axes, False, keep_source=True), plan(spectrum, signal, axes, True)
    )


def blank(shape: tuple[int, ...], dtype: DType) -> Array:
    """An aligned array to plan on."""
    return memory.aligned_bytes(math.prod(shape) * dtype.itemsize).view(dtype).reshape(shape)


def padded(size: int) -> int:
    """Room for `size` entries in an odd number of cache lines, so strides do not collide."""
    return _CACHE_LINE * (-(-size // _CACHE_LINE) | 1) if size >= 4 * _CACHE_LINE else size


class Layout:
    """Where a signal and its unnormalised DFT lie in the buffer that they share.

    Rows are padded. A real signal keeps the half spectrum of `rfftn`. A long 1-D complex signal
    is folded into a matrix, transformed along both axes with twiddles between, and its spectrum
    left transposed: callers only ever sample it, at `frequency_places`.
    """

    def __init__(
        self, shape: tuple[int, ...], real: bool, effort: str, foldable: bool = True
    ) -> None:
        self.shape, self.real, self.effort = shape, real, effort
        n = math.prod(shape)
        self.grid = tuple(size for size in shape if size > 1) or (1,)
        self.folded = False
        if len(self.grid) == 1 and n >= costs.FOLD_FROM and not real and foldable:
            ideal = max(_FOLD_HEIGHT, n // _MAX_FOLD_WIDTH)
            near = np.arange(ideal // 4, min(4 * ideal, 1 << 16))
            if heights := near[n % near == 0].tolist():
                heights = [size for size in heights if size in _CODELET_LENGTHS] or heights
                height = min(heights, key=lambda size: abs(math.log(size / ideal)))
                self.grid, self.folded = (height, n // height), True
        self.spectrum_grid = (*self.grid[:-1], self.grid[-1] // 2 + 1) if real else self.grid
        # Strides in complex entries. The whole is a multiple of the alignment.
        strides = [1]
        for size in self.spectrum_grid[:0:-1]:
            strides.insert(0, padded(strides[0] * size))
        self.strides = tuple(strides)
        self.size = _CACHE_LINE * -(-strides[0] * self.spectrum_grid[0] // _CACHE_LINE)
        self.signal_strides = (*(2 * s for s in strides[:-1]), 1) if real else self.strides

    def buffer(self, count: int, dtype: DType, work: Workspace) -> Array:
        """Uninitialised complex buffers, one a row."""
        if max(self.strides[0], *self.grid) >= 2**30:
            raise ValueError(f"shape {self.shape} is too large for FFTW's 32-bit sizes and strides")
        return work.array("fft", (count, self.size), dtype)

    def flat_signal(self, buffer: Array) -> Array:
        """The buffers in the signal's dtype, to be indexed by `signal_places`."""
        return buffer.view(as_real(buffer.dtype)) if self.real else buffer

    def signal(self, buffer: Array) -> Array:
        """The signals, as a view of shape (B, *grid)."""
        return _view(self.flat_signal(buffer), self.grid, self.signal_strides)

    def spectrum(self, buffer: Array) -> Array:
        """The spectra, as a view of shape (B, *spectrum_grid)."""
        return _view(buffer, self.spectrum_grid, self.strides)

    def as_spectrum(self, values: Array) -> Array:
        """One value for each frequency, from the order of `fftn` to that of `spectrum`."""
        if self.folded:
            return values.reshape(self.grid[::-1]).T
        return values.reshape(self.grid)[..., : self.spectrum_grid[-1]]

    def signal_places(self, index: Array) -> Array:
        """Flat indices of the signal as places in a buffer; -1 stays negative."""
        places, span = index, 1
        # Each axis adds its padding once for every step that the index has taken along it.
        for axis in range(len(self.grid) - 1, 0, -1):
            span *= self.grid[axis]
            padding = self.signal_strides[axis - 1] - self.grid[axis] * self.signal_strides[axis]
            places = places + index // span * padding
        return places

    def frequency_places(self, index: Array) -> Array:
        """Flat indices of the spectrum as places in a buffer; -1 outside a half spectrum."""
        if self.folded:
            coordinates = np.divmod(index, self.grid[0])[::-1]
        else:
            coordinates = np.unravel_index(index, self.grid)  # type: ignore[assignment]
        places = sum(c * stride for c, stride in zip(coordinates, self.strides, strict=True))
        return np.where(coordinates[-1] < self.spectrum_grid[-1], places, -1)

    def transform(self, buffer: Array, inverse: bool, work: Workspace) -> None:
        """The DFT of each buffer, or its adjoint."""
        threads = self._threads(work)
        with _team_of(threads):
            plans, twiddles = self._plans(buffer, inverse, threads)
            plans[0].run(buffer.view(np.uint8))
            if self.folded:
                sampled_fft.twiddle(buffer, self.strides[0], self.grid[1], *twiddles)
            for each in plans[1:]:
                work.checkpoint()
                each.run(buffer.view(np.uint8))

    def transform_sparse(self, x: Sparse, buffer: Array, work: Workspace) -> None:
        """Fill each buffer with the DFT of a sparse signal."""
        if self.folded and x.width <= costs.DIRECT_PASS_UP_TO * self.grid[1]:
            root = np.exp(-2j * np.pi / math.prod(self.grid) * x.index)
            terms = x.index % self.grid[1], x.value.astype(complex), root
            sampled_fft.first_pass(*terms, buffer, self.strides[0], self.grid[0])
            threads = self._threads(work)
            with _team_of(threads):
                self._plans(buffer, False, threads)[0][1].run(buffer.view(np.uint8))
            return
        buffer.view(np.uint8).fill(0)
        sparse_vectors.scatter_add(self.signal_places(x.index), x.value, self.flat_signal(buffer))
        self.transform(buffer, False, work)

    def _threads(self, work: Workspace) -> int:
        useful = self.size // costs.FFT_ENTRIES_PER_THREAD
        return 1 if _Planner.forked else max(min(work.fft_threads, useful), 1)

    def _plans(self, buffer: Array, inverse: bool, threads: int) -> _Prepared:
        return _prepare(self.shape, self.real, self.effort, buffer.dtype, inverse, threads)


def _team_of(threads: int) -> contextlib.AbstractContextManager[None]:
    """FFTW cuts its work into `threads` parts, but starts a team of OpenMP's default size.

    Planning runs transforms too. A plan for one thread starts no team.
    """
    return limit_openmp(threads) if threads > 1 else contextlib.nullcontext()


def _view(buffer: Array, grid: tuple[int, ...], strides: tuple[int, ...]) -> Array:
    steps = (buffer.strides[0], *(stride * buffer.itemsize for stride in strides))
    return np.ndarray((len(buffer), *grid), buffer.dtype, buffer.data, 0, steps)


@functools.lru_cache(maxsize=64)
def _prepare(
    shape: tuple[int, ...],
    real: bool,
    effort: str,
    dtype: DType,
    inverse: bool,
    threads: int,
) -> _Prepared:
    """The plans of one transform in the order that they run, and the twiddles between them."""
    layout = Layout(shape, real, effort)
    buffer = blank((1, layout.size), dtype)
    arrays = layout.signal(buffer)[0], layout.spectrum(buffer)[0]
    passes = [(0,), (1,)] if layout.folded else [tuple(range(len(layout.grid)))]
    order = -1 if inverse else 1
    source, target = arrays[::order]
    plans = [plan(source, target, axes, inverse, effort, threads) for axes in passes[::order]]
    if not layout.folded:
        return plans, []
    height, width = layout.grid
    steps = np.arange(0, width, _FINE_TWIDDLES), np.arange(_FINE_TWIDDLES)
    turns = (np.outer(np.arange(height), step) / (height * width) for step in steps)
    return plans, [np.exp(-order * 2j * np.pi * turn).astype(dtype) for turn in turns]
