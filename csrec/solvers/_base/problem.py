"""A caller's A and y: checked and prepared once, for any number of solves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import row_norms
from csrec._runtime import checks, costs, memory
from csrec._runtime.threads import count_workers, limit_blas
from csrec._runtime.types import Array, DType, Matrix, Shape, as_real, is_single, real_view
from csrec.operators._algebra.adjoint_check import with_true_adjoint
from csrec.operators._algebra.composites import Composite, Rows
from csrec.operators._algebra.operator import as_engine
from csrec.operators._algebra.real_view import RealView
from csrec.operators._base.engine import Engine
from csrec.operators._base.scaling import times_power_of_two
from csrec.operators._matrix.dense import MatrixEngine
from csrec.solvers._base.grouping import Grouping
from csrec.solvers._base.system import System

# No solver gets by on fewer dense vectors than this.
_MIN_VECTORS = 4
# Convex solvers write out an operator with at most this many rows, which cost fewer products than
# iterating would. The methods for stored matrices also do not mind bad conditioning.
_MAX_WRITTEN_ROWS = 256
# A matrix of at most this many entries is cheap to write out or copy, and stays in cache.
SMALL_MATRIX_ENTRIES = 1 << 18
# The residual that counts as a fit by default, relative to y, in single and in double precision.
FIT_RTOL = (1e-5, 1e-10)
# That is at least this many times the error of an operator that is only an approximation.
_INEXACT_MARGIN = 5


@dataclass(frozen=True, slots=True)
class Signals:
    """Measurements one a row, each divided by 2 ** exponent to bring its peak near one."""

    y: Array
    exponent: Array
    norm: Array
    # A warm start in the solver's units, one a row.
    start: Array | None = None
    # The place of the first signal in the batch.
    first: int = 0


@dataclass(frozen=True, eq=False)
class Problem:
    """What every solver is given. Solvers see only `system`, and the rows from `load`.

    `checked` makes one from the caller's arguments. A solver may be given a `Problem` in place of
    A: it then shares all that has been checked, scaled and factorised for that one.
    """

    # The caller's A, with column j divided by 2 ** exponent[j] if its products would overflow.
    engine: Engine
    exponent: Array | int
    # The caller's measurements, one signal a row, and the dtype to which they are promoted.
    y: Array
    y_dtype: DType
    # The dtype of x. If it is real and y is complex, solvers see y's parts as separate entries.
    dtype: DType
    batch: bool
    workers: int
    nonneg: bool = False
    joint: bool = False
    grouping: Grouping | None = None
    # Whether `system` is scaled for convex solvers and VAMP, or for greedy ones.
    convex: bool = False
    # A warm start in the caller's units, one a row.
    x0: Array | None = None
    # The caller's own engine, if `engine` is a matrix that was written out from it.
    own: Engine | None = None
    # For a solver that treats x as a picture. Every column then gets the same scale.
    image_shape: tuple[int, ...] | None = None
    _systems: memory.Kept = field(default_factory=memory.Kept)

    @classmethod
    def checked(
        cls,
        A: Matrix,
        y: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        nonneg: bool = False,
        joint: bool = False,
        groups: Any = None,
        workers: int | None = None,
        convex: bool = False,
        image_shape: tuple[int, ...] | None = None,
        transforms: Sequence[Engine] = (),
        real: bool = False,
    ) -> "Problem":
        """`transforms` also act on x, and so have a say in its dtype. `real` keeps x real."""
        workers, nonneg = count_workers(workers), checks.flag("nonneg", nonneg)
        joint = checks.flag("joint", joint)
        engine = A.engine if isinstance(A, Problem) else as_engine(A)
        m, n = engine.shape
        grouping = Grouping(groups, n, joint, nonneg) if joint or groups is not None else None
        y = _measurements(y, engine.shape)
        signals = y.reshape(m, -1).T if y.size else y.T

        if isinstance(A, Problem):
            start = None if x0 is None else _warm_start(x0, n, y, A.dtype)
            return replace(A, y=signals, grouping=grouping, convex=convex, x0=start)
        y_dtype = checks.working_dtype("y", y.dtype)
        for each in engine, *transforms:
            y_dtype = each.range(
                np.result_type(y_dtype, y_dtype if each.precision is None else each.precision)
            )
        real = real or nonneg or any(each.real_domain for each in (engine, *transforms))
        dtype = as_real(y_dtype) if real else y_dtype
        if image_shape is not None and x0 is not None:
            x0 = _flattened(checks.as_array("x0", x0), image_shape)
        memory.require(_MIN_VECTORS * (m + n) * y_dtype.itemsize, f"n = {n:,}")
        own = with_true_adjoint(engine, y_dtype) if engine.has_foreign else engine
        engine, exponent = own.balanced(
            y_dtype, bool(image_shape) or (convex and groups is not None)
        )
        return cls(
            engine,
            exponent,
            signals,
            y_dtype,
            dtype,
            batch=y.ndim == 2,
            workers=workers,
            nonneg=nonneg,
            joint=joint,
            grouping=grouping,
            convex=convex,
            x0=None if x0 is None else _warm_start(x0, n, y, dtype),
            own=own if engine is not own and isinstance(own, Composite) else None,
            image_shape=image_shape,
        )

    @property
    def m(self) -> int:
        return self.engine.shape[0]

    @property
    def n(self) -> int:
        return self.engine.shape[1]

    @property
    def count(self) -> int:
        return len(self.y)

    @property
    def group_size(self) -> int:
        """The most atoms that each of the k may stand for."""
        return 1 if self.grouping is None else int(self.grouping.sizes.max())

    def sparsity(self, k: Any) -> int:
        """The caller's k, checked."""
        m, n = self.engine.shape
        why = f" (A has m = {m} rows and n = {n} columns)"
        if self.grouping is None or self.grouping.count == n:
            return checks.integer("k", k, 1, min(m, n), why)
        why = f"{why[:-1]}, in {self.grouping.count} groups)"
        return checks.integer("k", k, 1, min(m, self.grouping.count), why)

    def by_precision(self, single: float, double: float) -> float:
        return single if is_single(self.dtype) else double

    @property
    def fit_rtol(self) -> float:
        return max(
            self.by_precision(*FIT_RTOL), _INEXACT_MARGIN * (self.own or self.engine).accuracy
        )

    @property
    def _given_groups(self) -> Grouping | None:
        return self.grouping if self.grouping is not None and self.grouping.given else None

    @property
    def system(self) -> System:
        # The groupings that csrec itself tries on one problem differ in their counts.
        key = self.convex, self._given_groups and self._given_groups.count
        return self._systems.get_or_build(key, self._build_system)

    def _build_system(self) -> System:
        engine, own, exponent = self.engine, self.own, self.exponent
        if self.dtype != self.y_dtype:
            engine, own = RealView(engine), own and RealView(own)
        groups = self._given_groups
        small = engine.shape[0] <= _MAX_WRITTEN_ROWS and self.m * self.n <= SMALL_MATRIX_ENTRIES
        if self.convex and small and engine.is_matrix and not engine.explicit:
            own = engine if not np.any(exponent) else None
            engine, shift = _as_matrix(engine, self.dtype).balanced(self.dtype, bool(groups))
            exponent = exponent + shift
        # A batch is parallel over blocks only, so that its bits do not depend on `workers`.
        alone = self.batch or costs.BLAS_WAKES_FROM < engine.cost < costs.BLAS_THREADS_FROM
        # A convex penalty needs one scale in each group, and its methods gain more from
        # orthogonal rows than from unit columns.
        alike: bool | Array = self.convex and engine.row_energy() is not None
        alike = alike or self.image_shape is not None
        if self.convex and groups and not alike:
            alike = groups.labels
        system = System(engine, self.dtype, exponent, 1 if alone else self.workers, alike)
        if own is not None:
            system.stands_for(own)
        return system

    def of_rows(self, some: Array) -> "Problem":
        """The same signals, from some of their measurements."""
        engine, y = self.engine, self.y[:, some]
        if isinstance(engine, MatrixEngine) and engine.matrix.size <= SMALL_MATRIX_ENTRIES:
            engine = MatrixEngine(engine.matrix[some])
        else:
            engine = Rows(engine, some)
        return replace(self, engine=engine, y=y, own=None, _systems=memory.Kept())

    def in_engine_units(self) -> "Problem":
        """The problem in which `engine` is itself A, so that x cannot overflow."""
        if not np.any(self.exponent):
            return self
        return replace(self, exponent=0, own=None, _systems=memory.Kept())

    def norms(self) -> Array:
        """The norm of each of the caller's signals."""
        step = max(1, (1 << 20) // self.m)
        parts = (self.load(slice(first, first + step)) for first in range(0, self.count, step))
        with np.errstate(over="ignore"):
            return np.concatenate([[], *(np.ldexp(part.norm, part.exponent) for part in parts)])

    def load(self, signals: slice) -> Signals:
        """Private, scaled copies of some signals."""
        y = np.array(self.y[signals], self.y_dtype, order="C").view(self.dtype)
        exponent, norm = row_norms.normalise(real_view(y.reshape(1, -1) if self.joint else y))
        if self.joint:
            exponent, norm = exponent.repeat(len(y)), norm.repeat(len(y))
        start = None if self.x0 is None else self._scaled_start(self.x0[signals], exponent)
        return Signals(y, exponent, norm, start, signals.start)

    def _scaled_start(self, x0: Array, exponent: Array) -> Array:
        system, x0 = self.system, x0.astype(np.result_type(x0.dtype, self.dtype), copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            start = times_power_of_two(x0, system.exponent - exponent[:, None]) / system.scale
            start = start.astype(self.dtype, order="C", copy=False)
            # A start that dwarfs y beyond the precision carries nothing but its rounding.
            useful = np.abs(start) < 1 / np.finfo(self.dtype).eps
        if not self.image_shape and isinstance(norms := system.engine.column_norms(), np.ndarray):
            useful &= norms > 0  # no step would ever move a value on a zero column
        if self.nonneg:
            useful &= start > 0
        start[~useful] = 0
        return np.asarray(start)


def _as_matrix(engine: Engine, dtype: DType) -> Engine:
    dtype = dtype if engine.is_complex else as_real(dtype)
    work = memory.Workspace()
    with limit_blas(1):
        return MatrixEngine(engine.clear_rounding(engine.written_out(dtype, work), work))


def _measurements(value: ArrayLike, shape: tuple[int, int]) -> Array:
    y, m = checks.as_array("y", value), shape[0]
    if y.ndim not in (1, 2) or len(y) != m:
        hint = ""
        if y.ndim == 2 and y.shape[1] == m:
            hint = "; signals go in columns, so try y.T"
        elif y.ndim > 1 and y.size == m:
            hint = "; measurements are flat, so try y.ravel()"
        elif y.ndim > 2 and y.size == m * y.shape[-1]:
            hint = f"; ravel each signal into a column, with y.reshape({m}, -1)"
        elif y.ndim > 2 and y.size == m * len(y):
            hint = f"; ravel each signal into a column, with y.reshape(-1, {m}).T"
        if y.ndim > 1 and y.size == shape[1] != m:
            hint += "; if y is the whole image, its measurements are A @ y.ravel()"
        raise ValueError(
            f"y must have shape ({m},) or ({m}, B) for A of shape {shape}, got {y.shape}{hint}"
        )
    checks.check_finite("y", y)
    return y


def image_shape(given: Shape | None, known: tuple[int, ...] | None, n: int) -> tuple[int, ...]:
    """The caller's `shape`, or else the operator's own, or else that of a vector."""
    if given is None:
        return known or (n,)
    if math.prod(grid := checks.grid(given)) != n:
        raise ValueError(f"shape must have {n} entries, one for each column of A, got {grid}")
    return grid


def _flattened(x0: Array, grid: tuple[int, ...]) -> Array:
    """A warm start may be the `image` of a result."""
    shaped = x0.shape[: len(grid)] == grid and x0.ndim <= len(grid) + 1
    return x0.reshape(math.prod(grid), *x0.shape[len(grid) :]) if shaped else x0


def _warm_start(x0: ArrayLike, n: int, y: Array, dtype: DType) -> Array:
    start = checks.finite_array("x0", x0)
    shapes = [(n,), (n, y.shape[1])] if y.ndim == 2 else [(n,)]
    if start.shape not in shapes:
        raise ValueError(f"x0 must have shape {' or '.join(map(str, shapes))}, got {start.shape}")
    if dtype.kind != "c":
        if start.dtype.kind == "c" and start.imag.any():
            raise TypeError("x0 must be real, since x is, got complex values")
        start = start.real
    return np.broadcast_to(start.T, (y.shape[1] if y.ndim == 2 else 1, n))
