"""The wavelet transform that keeps every shift."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from csrec._core.transforms import periodic_filter
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, Shape, as_real, real_view
from csrec.operators._algebra.operator import Operator
from csrec.operators._base.engine import Engine
from csrec.operators._matrix.panels import spans
from csrec.operators._transforms.wavelet import orthogonal_filters

# Short signals are filtered in groups of up to this many samples in all. One at a time, the calls
# would cost more than the filtering.
_GROUP_SAMPLES = 1 << 14


class _Group(NamedTuple):
    """Views of some signals end to end, and of their coefficients by band, signal and sample."""

    signals: Array
    bands: Array


class UndecimatedEngine(Engine):
    """Each level splits the last approximation along every axis, with filters twice as wide."""

    takes_complex = has_single = True

    def __init__(self, shape: tuple[int, ...], filters: Array, levels: int) -> None:
        self.grid, n = tuple(size for size in shape if size > 1) or (1,), math.prod(shape)
        self.filters, self.levels, self.details = filters / 2**0.5, levels, 2 ** len(self.grid) - 1
        bands = 1 + levels * self.details
        self.shape, self.cost = (n, bands * n), costs.ENTRYWISE * filters.shape[1] * bands * n
        self.input_shape, self.output_shape = (bands, *shape), shape

    def _filter(self, x: Array, out: Array, high: int, level: int, axis: int, back: bool) -> None:
        """One filter along one axis. Going `back`, it is the adjoint, and the high one adds."""
        size, length = self.grid[axis], self.filters.shape[1]
        step = math.prod(self.grid[axis + 1 :]) * (1 + (x.dtype.kind == "c"))
        shifts = (length // 2 - np.arange(length)) * pow(2, level, size) * (-1 if back else 1)
        source, target = (real_view(each).reshape(-1, size * step) for each in (x, out))
        taps = self.filters[high].astype(as_real(x.dtype))
        periodic_filter.convolve(source, target, taps, shifts % size * step, back and high == 1)

    def _bands(self, bands: Array, level: int, approximation: Array) -> list[Array]:
        first = 1 + (self.levels - 1 - level) * self.details
        return [approximation, *bands[first : first + self.details]]

    def _analyse(
        self, x: Array, bands: list[Array], level: int, axis: int, work: Workspace
    ) -> None:
        half = len(bands) // 2
        for high, some in enumerate([bands[:half], bands[half:]]):
            target = some[0] if half == 1 else work.array((self, axis), x.shape, x.dtype)
            self._filter(x, target, high, level, axis, False)
            if half > 1:
                self._analyse(target, some, level, axis + 1, work)

    def _merge(
        self, bands: list[Array], out: Array, level: int, axis: int, work: Workspace
    ) -> None:
        half = len(bands) // 2
        for high, some in enumerate([bands[:half], bands[half:]]):
            source = some[0] if half == 1 else work.array((self, axis), out.shape, out.dtype)
            if half > 1:
                self._merge(some, source, level, axis + 1, work)
            self._filter(source, out, high, level, axis, True)

    def _approximations(self, signal: Array, last: Array, work: Workspace) -> list[Array]:
        """The array for each level's approximation, from the signal itself to the coarsest."""
        spare = work.array((self, "approximations"), (2, len(signal)), signal.dtype)
        return [signal, *(spare[level % 2] for level in range(self.levels - 1)), last]

    def _groups(self, signals: Array, coefficients: Array) -> Iterator[_Group]:
        n = self.shape[0]
        for some in spans(len(signals), _GROUP_SAMPLES // n):
            bands = coefficients[some].reshape(some.stop - some.start, -1, n).swapaxes(0, 1)
            yield _Group(signals[some].reshape(-1), bands)

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        for signal, given in self._groups(out, x):
            bands = np.ascontiguousarray(given).reshape(len(given), -1)
            coarse = self._approximations(signal, bands[0], work)
            signal[...] = bands[0] if self.levels == 0 else 0
            for level in reversed(range(self.levels)):
                self._merge(
                    self._bands(bands, level, coarse[level + 1]), coarse[level], level, 0, work
                )

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        for signal, wanted in self._groups(r, out):
            in_place = wanted.flags.c_contiguous
            found = wanted if in_place else work.array((self, "bands"), wanted.shape, out.dtype)
            bands = found.reshape(len(found), -1)
            coarse = self._approximations(signal, bands[0], work)
            bands[0] = signal
            for level in range(self.levels):
                self._analyse(
                    coarse[level], self._bands(bands, level, coarse[level + 1]), level, 0, work
                )
            if not in_place:
                wanted[...] = found

    def row_energy(self) -> float:
        return 1.0


class UndecimatedWavelet(Operator):
    """The signal with these coefficients in a redundant wavelet frame, which has every shift.

    It is a tight frame at any size: ``U @ U.H`` is the identity, and ``U.H`` is the analysis that
    `analysis_lasso` takes. The coefficients are bands of the signal's shape: the approximation,
    then 2 ** ndim - 1 details for each level, from the coarsest. The edges wrap around.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal, with at most three axes longer than one.
    wavelet : str or pywt.Wavelet
        An orthogonal wavelet.
    level : int, optional
        The number of levels; by default 2, or fewer for a very short signal.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> U = csrec.UndecimatedWavelet((5, 7), level=2)
    >>> U.shape, np.allclose(U @ (U.H @ np.arange(35.0)), np.arange(35))
    ((35, 245), True)
    """

    def __init__(self, shape: Shape, wavelet: Any = "haar", level: int | None = None) -> None:
        grid = checks.grid(shape)
        most = (max(grid) - 1).bit_length()
        level = min(2, most) if level is None else level
        level = checks.integer("level", level, 0, most)
        engine = UndecimatedEngine(grid, orthogonal_filters(grid, wavelet), level)
        super().__init__(engine, shape=grid, wavelet=wavelet, level=level)
