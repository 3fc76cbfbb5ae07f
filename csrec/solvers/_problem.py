"""A caller's A and y: checked, scaled for the solver, and the answer scaled back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks, _memory, _threads
from csrec._core import rows
from csrec._sparse import Sparse
from csrec._types import Array, DType, Matrix, as_real, is_single, real_view
from csrec.operators._algebra import RealView
from csrec.operators._engine import Engine
from csrec.operators._matrix import MatrixEngine
from csrec.operators._operator import as_engine
from csrec.operators._scaling import times_power_of_two
from csrec.solvers._grouping import Grouping
from csrec.solvers._system import System

# No solver gets by on fewer dense vectors than this.
_VECTORS = 4
# Below this cost of a product, waking BLAS's threads loses more than they gain. Far below it they
# are left asleep anyway, and setting a limit would be a tenth of the call.
_THREADED_FROM, _TINY = 1 << 19, 1 << 13
# Convex solvers write out an operator this small: its rows cost fewer products than iterating
# would, and methods for explicit matrices do not mind bad conditioning.
_FEW_ROWS, _FEW_ENTRIES = 256, 1 << 18


@dataclass(slots=True)
class Signals:
    """Measurements one a row, each divided by 2 ** exponent to bring its peak near one."""

    y: Array
    exponent: Array
    norm: Array
    start: Sparse | None


class Problem:
    """What every solver is given. Solvers see only `system` and the rows from `load`."""

    def __init__(
        self,
        A: Matrix,
        y: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        nonneg: bool = False,
        joint: bool = False,
        groups: Any = None,
        workers: int | None = None,
        convex: bool = False,
    ) -> None:
        self.workers = _threads.count_workers(workers)
        self.nonneg = _checks.flag("nonneg", nonneg)
        engine = as_engine(A)
        self.m, self.n = engine.shape
        self.joint = _checks.flag("joint", joint)
        structured = joint or groups is not None
        self.grouping = Grouping(groups, self.n, self.joint, self.nonneg) if structured else None
        y = _measurements(y, engine.shape)
        self.batch = y.ndim == 2
        self._y = y.reshape(self.m, -1).T if y.size else y.T
        self.count = len(self._y)

        dtype = _checks.working_dtype("y", y.dtype)
        if engine.precision is not None:
            dtype = np.result_type(dtype, engine.precision)
        self._y_dtype = dtype = engine.range(dtype)
        _memory.require(_VECTORS * (self.m + self.n) * dtype.itemsize, f"n = {self.n:,}")
        engine, exponent = engine.balanced(dtype, convex and groups is not None)
        if dtype.kind == "c" and (engine.real_domain or nonneg):
            engine, dtype = RealView(engine), as_real(dtype)
        if (
            convex
            and not engine.explicit
            and engine.shape[0] <= _FEW_ROWS
            and self.m * self.n <= _FEW_ENTRIES
        ):
            with _threads.limit_blas(1):
                engine, exponent = _written_out(engine, dtype, exponent, groups is not None)
        self.dtype = dtype
        self._x0 = None if x0 is None else self._warm_start(x0)
        # A batch is parallel over blocks only, so that its bits do not depend on `workers`.
        threads = self.workers if not (self.batch or _TINY < engine.cost < _THREADED_FROM) else 1
        self.system = System(engine, dtype, exponent, threads)
        # A convex penalty needs one scale in each group, and its methods gain more from
        # orthogonal rows than from unit columns.
        if convex and (groups is not None or engine.row_energy() is not None):
            self.system.scale_alike()

    def _warm_start(self, x0: ArrayLike) -> Array:
        start = _checks.finite_array("x0", x0)
        shapes = [(self.n,), (self.n, self.count)] if self.batch else [(self.n,)]
        if start.shape not in shapes:
            raise ValueError(
                f"x0 must have shape {' or '.join(map(str, shapes))}, got {start.shape}"
            )
        if self.dtype.kind != "c":
            if start.dtype.kind == "c" and start.imag.any():
                raise TypeError("x0 must be real, since x is, got complex values")
            start = start.real
        return np.broadcast_to(start.T, (self.count, self.n))

    def sparsity(self, k: Any) -> int:
        why = f" (A has m = {self.m} rows and n = {self.n} columns)"
        if self.grouping is None or self.grouping.count == self.n:
            return _checks.integer("k", k, 1, min(self.m, self.n), why)
        why = f"{why[:-1]}, in {self.grouping.count} groups)"
        return _checks.integer("k", k, 1, min(self.m, self.grouping.count), why)

    @property
    def group_size(self) -> int:
        """The most atoms that each of the k may stand for."""
        return 1 if self.grouping is None else int(self.grouping.sizes.max())

    def by_precision(self, single: float, double: float) -> float:
        return single if is_single(self.dtype) else double

    def norms(self) -> Array:
        """The norm of each of the caller's signals."""
        step = max(1, (1 << 20) // self.m)
        parts = (self.load(slice(first, first + step)) for first in range(0, self.count, step))
        with np.errstate(over="ignore"):
            return np.concatenate([[], *(np.ldexp(part.norm, part.exponent) for part in parts)])

    def measurements(self, signals: Array) -> Array:
        """A copy of some columns of y, in the dtype that was settled on."""
        return self._y[signals].T.astype(self._y_dtype)

    def load(self, signals: slice) -> Signals:
        """Private, scaled copies of some signals."""
        y = np.array(self._y[signals], self._y_dtype, order="C").view(self.dtype)
        exponent, norm = rows.normalise(real_view(y.reshape(1, -1) if self.joint else y))
        if self.joint:
            exponent, norm = exponent.repeat(len(y)), norm.repeat(len(y))
        if self._x0 is None:
            return Signals(y, exponent, norm, None)
        x0 = self._x0[signals]
        start = Sparse.from_dense(x0.astype(np.result_type(x0.dtype, self.dtype)))
        with np.errstate(over="ignore", invalid="ignore"):
            shift = self.system.exponent[start.index] - exponent[:, None]
            value = times_power_of_two(start.value, shift) / self.system.scale[start.index]
            start.value = value.astype(self.dtype)
            # A start that dwarfs y beyond the precision carries nothing but its rounding.
            useful = np.abs(start.value) < 1 / np.finfo(self.dtype).eps
        if isinstance(norms := self.system.engine.column_norms(), np.ndarray):
            useful &= norms[start.index] > 0  # no step would ever move a value on a zero column
        if self.nonneg:
            useful &= start.value > 0
        return Signals(y, exponent, norm, start.where(useful & (start.index >= 0)))


def _written_out(
    engine: Engine, dtype: DType, exponent: Array | int, alike: bool
) -> tuple[Engine, Array | int]:
    dtype = dtype if engine.is_complex else as_real(dtype)
    units = np.eye(engine.shape[0], dtype=dtype)
    matrix = engine.backward(units, np.empty(engine.shape, dtype), _memory.Workspace()).conj()
    # A transform leaves rounding error where a column should be zero.
    if engine.precision is None:
        peaks = np.abs(matrix).max(axis=0)
        matrix[:, peaks < 10 * np.finfo(dtype).eps * peaks.max()] = 0
    explicit, shift = MatrixEngine(matrix).balanced(dtype, alike)
    return explicit, exponent + shift


def _measurements(value: ArrayLike, shape: tuple[int, int]) -> Array:
    y, m = _checks.as_array("y", value), shape[0]
    if y.ndim not in (1, 2) or len(y) != m:
        hint = "; signals go in columns, so try y.T" if y.ndim == 2 and y.shape[1] == m else ""
        raise ValueError(
            f"y must have shape ({m},) or ({m}, B) for A of shape {shape}, got {y.shape}{hint}"
        )
    _checks.check_finite("y", y)
    return y
