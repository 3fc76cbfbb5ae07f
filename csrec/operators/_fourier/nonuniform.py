"""The Fourier transform at points that lie on no grid."""

import collections
import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from csrec._runtime import checks, costs, memory
from csrec._runtime.memory import Kept, Workspace
from csrec._runtime.types import (
    COMPLEX64,
    COMPLEX128,
    FLOAT32,
    Array,
    DType,
    Shape,
    as_real,
    is_single,
)
from csrec.operators._algebra.operator import Operator
from csrec.operators._base.engine import Engine
from csrec.operators._base.fft import NORMS, planning
from csrec.operators._base.filtering import Filter, symmetrised
from csrec.operators._base.multiplier import Multiplier

# FINUFFT's type 1 transform, from points to the grid.
_TO_GRID = 1
# FINUFFT's type 2 transform, from the grid to points.
_TO_POINTS = 2
# The smallest relative error that a caller may ask for, which is about FINUFFT's best.
_MIN_EPS = 1e-15
# The largest relative error that a caller may ask for, which is about that of its narrowest kernel.
_MAX_EPS = 0.1
# On a grid N pixels wide, rounding a point's coordinates shifts the phase at the furthest pixel by
# about this factor times N times the machine epsilon. No better accuracy is asked of FINUFFT.
_PHASE_ERROR_FACTOR = 2
# The width of FINUFFT's widest kernel. A narrower grid has as much rounding error as one of this
# width, so N is taken to be at least this.
_MAX_KERNEL_WIDTH = 16
# A smaller error than this is computed in double precision, as FINUFFT's manual advises.
_MIN_EPS_SINGLE = 1e-5
# FINUFFT's smaller grid has wider kernels. It is quicker if the accuracy is at most this, and there
# are under this many points for each pixel.
_MIN_EPS_SMALL_GRID = 1e-4
_MAX_SPARSE_SHARE = 0.25
# The steps of Pipe and Menon's iteration for the density weights. Each costs two transforms, and
# the weights need only be rough.
_DENSITY_STEPS = 4
# Points in one cell of k-space, this many cycles per field of view wide, are held out together.
# Close neighbours nearly predict each other, so splitting them would understate the error.
_HOLDOUT_CELL = 3
# Along a readout the points are at most a cell of k-space apart. A step of this many ends it.
_MAX_READOUT_STEP = 2.0
# Runs with fewer points than this, on average, are just scattered points that fell together.
_MIN_READOUT_POINTS = 8
# Other libraries' units for points, which get a warning. Each entry has the name of the units, the
# lower and upper limits on a largest coordinate that suggests them, and the end of the expression
# that converts them.
_OTHER_UNITS = ("[-0.5, 0.5)", 0, 0.501, ""), ("radians", 2.8, 3.15, " / (2 * np.pi)")


class NonuniformEngine(Engine):
    """gain * the sum over pixels r of x[r] exp(-i angle · r), with r counted from the centre.

    The gain is one number, or one for each point.
    """

    is_complex = has_single = True

    def __init__(
        self, shape: tuple[int, ...], points: Array, gain: Array | float, real: bool, eps: float
    ) -> None:
        n, long = math.prod(shape), [axis for axis, size in enumerate(shape) if size > 1] or [0]
        self.shape, self.input_shape, self.real_domain = (len(points), n), shape, real
        self.grid, self.gain = tuple(shape[axis] for axis in long), gain
        # The transform is periodic in each point, so it is folded here, in double precision.
        turns = points[:, long] / self.grid
        self.angles = np.ascontiguousarray(2 * np.pi * (turns - np.rint(turns)).T)
        self.accuracy = max(
            eps,
            _PHASE_ERROR_FACTOR * max(*self.grid, _MAX_KERNEL_WIDTH) * float(np.finfo(float).eps),
        )
        width = math.ceil(1 - math.log10(self.accuracy))
        self.cost = 2 ** len(long) * costs.fft(n) + 8 * len(points) * width ** len(long)
        is_rough = self.accuracy >= _MIN_EPS_SMALL_GRID and len(long) > 1
        self._oversampling = 1.25 if is_rough and len(points) < _MAX_SPARSE_SHARE * n else 2.0
        self._idle_plans, self._filters = Kept(), Kept()

    def _precision_for(self, like: DType) -> DType:
        """Single precision only if rounding the points to it keeps the accuracy."""
        rounding = max(
            _PHASE_ERROR_FACTOR * max(self.grid) * np.finfo(FLOAT32).eps, _MIN_EPS_SINGLE
        )
        return COMPLEX64 if is_single(like) and rounding <= self.accuracy else COMPLEX128

    @contextlib.contextmanager
    def _plan(self, kind: int, dtype: DType) -> Iterator[Any]:
        """A plan holds its own scratch, so one thread uses it at a time.

        It has one thread itself: FINUFFT's threads add in an order that varies, and do not survive
        a fork.
        """
        import finufft

        idle = self._idle_plans.get_or_build((kind, dtype), collections.deque[Any])
        try:
            plan = idle.pop()
        except IndexError:
            fine = math.prod(max(2 * size, 32) for size in self.grid)
            memory.require(fine * dtype.itemsize, f"a transform of shape {self.grid}")
            sign = 1 if kind == _TO_GRID else -1
            with planning():
                # One oversampling for both transforms makes each the exact adjoint of the other.
                plan = finufft.Plan(
                    kind,
                    self.grid,
                    1,
                    self.accuracy,
                    sign,
                    dtype.name,
                    nthreads=1,
                    upsampfac=self._oversampling,
                )
                plan.setpts(*self.angles.astype(as_real(dtype), copy=False))
        try:
            yield plan
        finally:
            idle.append(plan)

    def _run(self, kind: int, x: Array, out: Array, gain: Array | float, work: Workspace) -> Array:
        dtype, shape = self._precision_for(x.dtype), self.grid if kind == _TO_POINTS else (-1,)
        with self._plan(kind, dtype) as plan:
            for row, result in zip(x, out, strict=True):
                work.checkpoint()
                found = plan.execute(row.astype(dtype, copy=False).reshape(shape)).ravel()
                np.multiply(found if out.dtype.kind == "c" else found.real, gain, out=result)
        return out

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self._run(_TO_POINTS, x, out, self.gain, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self._run(_TO_GRID, np.multiply(r, self.gain, dtype=r.dtype), out, 1, work)

    def _spread(self, values: Array) -> Array:
        """The sum over points of values * exp(i angle · r), for each pixel."""
        out = np.empty((1, self.shape[1]), COMPLEX128)
        return self._run(_TO_GRID, values[None], out, 1, Workspace()).reshape(self.grid)

    def _lags(self, weights: Array | float) -> Array:
        """`_spread` for each difference r between pixels, from -size to size - 1 in FFT order.

        It is done in pieces the size of the image, which need no larger plan.
        """
        grid, lags = self.grid, np.empty([2 * size for size in self.grid], COMPLEX128)
        for negative in itertools.product([False, True], repeat=len(grid)):
            shift = [size // 2 - size * each for size, each in zip(grid, negative, strict=True)]
            piece = [slice(s * each, s + s * each) for s, each in zip(grid, negative, strict=True)]
            lags[tuple(piece)] = self._spread(weights * np.exp(1j * (shift @ self.angles)))
        return lags

    @cached_property
    def _gains(self) -> tuple[Array, Array]:
        """The Fourier gains of A^H A on the doubled grid, and of its nearest circulant matrix."""
        memory.require(48 * 2 ** len(self.grid) * self.shape[1], "a Toeplitz embedding")
        folded = lags = self._lags(self.gain**2)
        for axis, size in enumerate(self.grid):
            lags[(slice(None),) * axis + (size,)] = 0  # no two pixels are that far apart
            near, far = np.split(folded, 2, axis)
            share = _along(np.arange(size) / size, axis, lags.ndim)
            folded = (1 - share) * near + share * far
        exact = scipy.fft.fftn(lags, overwrite_x=True).real.copy()
        return exact, np.maximum(scipy.fft.fftn(folded).real, 0)

    def normal_filter(self) -> Filter:
        def build() -> Filter:
            gains = self._gains[0]
            return Filter(symmetrised(gains) if self.real_domain else gains, self.grid)

        return self._filters.get_or_build("normal", build)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        self.normal_filter().apply(x, out, work)

    def nearest_multiplier(self) -> Multiplier:
        """Its gains are the density of the points about each frequency of the grid."""
        nearest = Multiplier(self._gains[1].ravel(), self.grid)
        return nearest.on_real_signals() if self.real_domain else nearest

    @cached_property
    def density_weights(self) -> Array:
        """The area of k-space that each point stands for, by Pipe and Menon's iteration."""
        window, weights, work = np.ones(self.grid), np.ones(self.shape[0]), Workspace()
        for axis, size in enumerate(self.grid):  # a triangle, whose transform is never negative
            taper = 1 - np.abs(np.arange(size) - size // 2) / ((size + 1) // 2)
            window *= _along(np.maximum(taper, 0) / size, axis, window.ndim)
        for _ in range(_DENSITY_STEPS):
            image, out = window * self._spread(weights + 0j), np.empty((1, len(weights)), complex)
            weights /= np.abs(self._run(_TO_POINTS, image.reshape(1, -1), out, 1, work)[0])
        return weights

    def row_weights(self) -> Array:
        weights = self.density_weights / np.square(self.gain)
        return np.asarray(weights / weights.mean())

    def samples(self) -> Array:
        cells = np.rint(self.angles.T * self.grid / (2 * np.pi * _HOLDOUT_CELL)).astype(np.intp)
        sizes = [size // _HOLDOUT_CELL + 3 for size in self.grid]
        own, mirrored = (
            np.ravel_multi_index((sign * cells).T, sizes, mode="wrap") for sign in (1, -1)
        )
        return np.asarray(np.minimum(own, mirrored))

    def acquisitions(self) -> Array | None:
        """A readout, such as a spoke, is a run of points with short steps between them."""
        steps = np.linalg.norm(np.diff(self.angles.T * self.grid, axis=0), axis=1) / (2 * np.pi)
        labels = np.r_[0, np.cumsum(steps > _MAX_READOUT_STEP)]
        return labels if len(labels) >= _MIN_READOUT_POINTS * (labels[-1] + 1) > 0 else None

    def of_rows(self, some: Array, gains: Array | float = 1.0) -> Engine:
        points = self.angles.T[some] * self.grid / (2 * np.pi)
        gain = np.broadcast_to(self.gain, self.shape[0])[some] * gains
        return NonuniformEngine(self.grid, points, gain, self.real_domain, self.accuracy)

    def equalised(self) -> Engine:
        return self.of_rows(np.arange(self.shape[0]), np.sqrt(self.row_weights()))

    def column_norms(self) -> float:
        return math.sqrt(self.shape[0] * np.mean(np.square(self.gain)))


def _along(values: Array, axis: int, ndim: int) -> Array:
    return values.reshape([-1 if each == axis else 1 for each in range(ndim)])


def checked_points(value: ArrayLike, grid: tuple[int, ...]) -> Array:
    """A private (m, d) copy in double precision. Units that are evidently wrong get a warning."""
    points, d = checks.finite_array("points", value), len(grid)
    if d > 3:
        raise ValueError(f"shape must have at most three axes, got {grid}")
    if points.dtype.kind == "c":
        raise TypeError("points must be real; for kx + i ky, pass np.c_[k.real, k.imag]")
    points = points[:, None] if points.ndim == d == 1 else points
    if points.ndim != 2 or points.shape[1] != d or not len(points):
        hint = f"; try points.reshape(-1, {d})" if points.shape[-1:] == (d,) and points.size else ""
        hint = hint or ("; try points.T" if points.ndim == 2 and len(points) == d else "")
        if points.ndim == 2 and points.shape[1] == d + 1 and not points[:, -1].any():
            hint = "; drop the last column, which is zero"
        raise ValueError(f"points must have shape (m, {d}) for {grid}, got {points.shape}{hint}")
    points, reach = np.array(points, float, order="C"), float(np.abs(points).max())
    if max(grid) >= 16 and len(points) >= 16 and (points != np.rint(points)).any():
        for units, least, most, factor in _OTHER_UNITS:
            if least < reach <= most:
                warnings.warn(
                    f"points reach only {reach:.3g}, as if they were in {units}. They must be in "
                    f"cycles per field of view: pass points * {grid}{factor}",
                    stacklevel=3,
                )
    return points


class NonuniformFourier(Operator):
    """The Fourier transform of a 1-D to 3-D signal at any points, such as radial spokes.

    Entry j of ``A @ x.ravel()`` is the sum over pixels r of ``x[r] * exp(-2πi Σ points[j] * r /
    shape)``, with r counted from ``shape // 2``. Whole-numbered points therefore give
    ``PartialFourier(centered=True)``, counted from the centre. It runs on FINUFFT.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    points : array_like, shape (m, d)
        In cycles per field of view, so that ``±shape / 2`` is the Nyquist limit. Column i goes
        with axis i. The transform is periodic beyond that limit.
    norm : {"backward", "ortho", "forward"}
        As in `numpy.fft`.
    inverse : bool
        Use the sign and the scale of `ifftn`.
    real : bool
        x is real. Solvers return a real x, and the adjoint keeps the real part.
    eps : float
        The relative accuracy, from 1e-15 to 0.1. Solvers ask for no closer fit than this allows.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = csrec.NonuniformFourier(8, [0.5, -1.25])
    >>> x, r = np.arange(8.0), np.arange(-4, 4)
    >>> np.allclose(A @ x, np.exp(-2j * np.pi * np.outer([0.5, -1.25], r) / 8) @ x)
    True
    """

    def __init__(
        self,
        shape: Shape,
        points: ArrayLike,
        *,
        norm: str = "backward",
        inverse: bool = False,
        real: bool = False,
        eps: float = 1e-6,
    ) -> None:
        grid = checks.grid(shape)
        points = checked_points(points, grid)
        sign = -1 if checks.flag("inverse", inverse) else 1
        power = NORMS[::sign].index(checks.choice("norm", norm, NORMS)) / 2
        if not _MIN_EPS <= checks.number("eps", eps) <= _MAX_EPS:
            raise ValueError(f"eps must be from {_MIN_EPS} to {_MAX_EPS}, got {eps!r}")
        gain, real = float(math.prod(grid)) ** -power, checks.flag("real", real)
        super().__init__(
            NonuniformEngine(grid, sign * points, gain, real, float(eps)),
            shape=grid,
            points=points,
            norm=norm,
            inverse=inverse,
            real=real,
            eps=eps,
        )
