"""The operator as solvers see it: unit columns, in one dtype."""

import copy
import threading
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csrec._core.linalg.row_norms import norms
from csrec._runtime.memory import Flag, Kept, Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array, DType, as_real, as_single, real_view
from csrec.operators._algebra.composites import Product, Rows
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base import krylov, scaling
from csrec.operators._base.engine import Engine, Gram, Screen, T
from csrec.operators._base.row_spectrum import RowSpectrum

# Rows of A are formed about this many entries at a time, which bounds their memory.
_CHUNK_ENTRIES = 1 << 21
# The most multiply-adds that are spent on a factorisation of all of A: about a second's worth.
_MAX_WORK = 4e9
# The largest singular value is estimated by this many steps of Lanczos' method.
_LANCZOS_STEPS = 20
# That estimate is from below, and by then within this factor, so it is raised by as much.
_LANCZOS_MARGIN = 1.02


class Residual(NamedTuple):
    rows: Array
    norm: Array


class System:
    """A · diag(scale) in one dtype, with a workspace for each thread that uses it.

    The scale gives the columns unit length. Where their norms are unknown, or they are to be
    scaled `alike`, one scale makes their mean square one. If `alike` is a label for each column,
    those with the same label share a scale.
    """

    def __init__(
        self, engine: Engine, dtype: DType, exponent: Array | int, threads: int, alike: bool | Array
    ) -> None:
        self.engine, self.dtype, self.shape = engine, dtype, engine.shape
        self.threads, self.cancelled = threads, Flag()
        self._workspaces: dict[int, Workspace] = {}
        # The caller's column j is the engine's times 2 ** exponent[j].
        self.exponent = _for_each(exponent, self.shape[1], np.intc)
        # What is worked out for one solve and serves the next.
        self.kept, self._building = Kept(), threading.RLock()
        self._original: System | None = None
        known = engine.column_norms()
        self.unit_columns = known is not None
        if known is None:
            with limit_blas(threads):
                known = engine.typical_norm(dtype, self.work)
        elif alike is not False and isinstance(known, np.ndarray):
            energy, self.unit_columns = known.astype(float) ** 2, False
            if alike is True:
                known = float(np.sqrt(energy.mean()))
            else:
                known = np.sqrt(np.bincount(alike, energy) / np.bincount(alike))[alike]
        if isinstance(known, np.ndarray):
            # Some rows of a matrix may leave a column too short for its reciprocal to exist.
            empty = known < np.finfo(dtype).tiny
            self._scale_by((1 / (known + empty)).astype(as_real(dtype), copy=False))
        else:
            self._scale_by(1 / (float(known) or 1))

    def stands_for(self, engine: Engine) -> None:
        """Say that this system's engine was written out from that one, the caller's own."""
        if self.exponent.any():
            units = DiagonalEngine(np.ldexp(1.0, -self.exponent)).at_any_precision()
            engine = Product(engine, units)
        self._original = copy.copy(self)
        self._original.engine, self._original.unit_columns = engine, False

    @property
    def original(self) -> "System":
        """The same system, through products with the caller's own operator."""
        return self._original or self

    def written_out(self) -> Array:
        """A new matrix."""
        return np.asarray(self.engine.written_out(self.dtype, self.work) * self._factor)

    def _scale_by(self, factor: Array | float) -> None:
        self._factor, self.scale = factor, _for_each(factor, self.shape[1], np.float64)

    @cached_property
    def low_dtype(self) -> DType:
        """Single precision if it can hold the scale, which is good enough to choose a support."""
        single = as_single(self.dtype)
        return self.dtype if scaling.extreme(np.asarray(self._factor), single).any() else single

    @property
    def rough_dtype(self) -> DType:
        """That, if products in it are cheaper."""
        return self.low_dtype if self.engine.has_single else self.dtype

    def gram(self, dtype: DType) -> Gram | None:
        """Cheap entries of A^H A. An engine's are for unit columns."""
        return self.engine.gram(dtype) if self.unit_columns else None

    def screen(self, signals: int) -> Screen | None:
        """Rough products for that many signals. An engine's are for unit columns."""
        return self.engine.screen(signals) if self.unit_columns else None

    def column_energy(self) -> Array:
        """Squared column norms. Unknown ones are worked out if that is cheap, or taken as one."""
        (m, n), step = self.shape, max(1, _CHUNK_ENTRIES // max(self.shape))
        if self.unit_columns or m * self.engine.cost > _MAX_WORK:
            return np.ones(n)
        energy = np.zeros(n)
        for first in range(0, m, step):
            some = self.engine.written_out(self.dtype, self.work, slice(first, first + step))
            energy += (np.abs(some * self._factor) ** 2).sum(axis=0, dtype=float)
        return energy

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        """Something costly, which the first thread to ask works out for all."""
        with self._building:
            return self.kept.get_or_build(key, build)

    def row_spectrum(self) -> RowSpectrum | None:
        """The eigendecomposition of A A^H, if it is known or affordable."""
        return self.shared(
            "rows", lambda: self.engine.row_spectrum(self.dtype, self.work, self._factor)
        )

    def spectral_norm(self) -> float:
        """A little more than the largest singular value."""

        def estimate() -> float:
            energy = self.engine.row_energy()
            if energy is not None and isinstance(self._factor, float):
                return float(np.sqrt(np.max(energy))) * self._factor
            start = np.random.default_rng(0).standard_normal((1, self.shape[1])).astype(self.dtype)
            nodes = krylov.lanczos(self.normal, start, _LANCZOS_STEPS, self.work.checkpoint).nodes
            return _LANCZOS_MARGIN * float(np.sqrt(nodes[-1]))

        return self.kept.get_or_build("norm", estimate)

    @property
    def work(self) -> Workspace:
        thread = threading.get_ident()
        if thread not in self._workspaces:
            self._workspaces[thread] = Workspace(self.threads, self.cancelled)
        return self._workspaces[thread]

    def release(self) -> None:
        """Give up the scratch, once every worker has finished."""
        while self._workspaces:
            self._workspaces.popitem()[1].release()

    def scratch(self, key: Hashable, count: int, axis: int, dtype: DType) -> Array:
        """`count` rows of length m (axis 0) or n (axis 1), valid until `key` is next used."""
        return self.work.array(key, (count, self.shape[axis]), dtype)

    def with_engine(self, engine: Engine) -> "System":
        """Another operator on the same x, at the same scale."""
        other = copy.copy(self)
        other.engine, other.shape, other.kept, other._original = engine, engine.shape, Kept(), None
        return other

    def of_rows(self, rows: Array) -> tuple["System", float]:
        """(The system of some rows, times a gain that keeps its columns near unit length; gain)."""
        part, gain = self.with_engine(Rows(self.engine, rows)), (self.shape[0] / len(rows)) ** 0.5
        part._scale_by(self._factor * gain)
        return part, gain

    def _scaled(self, index: Array, value: Array) -> Array:
        factor = self._factor if isinstance(self._factor, float) else self._factor[index]
        scaled: Array = np.multiply(value, factor, dtype=value.dtype)
        return scaled

    def forward(self, x: Array, out: Array) -> Array:
        """A @ x"""
        if isinstance(self._factor, float):
            self.engine.forward(x, out, self.work)
            real_view(out)[...] *= self._factor
            return out
        scaled = np.multiply(x, self._factor, out=self.scratch("scaled", len(x), 1, x.dtype))
        return self.engine.forward(scaled, out, self.work)

    def backward(self, r: Array, out: Array) -> Array:
        """A^H @ r, in the precision of `out`."""
        if isinstance(self._factor, float):  # r is the shorter one to scale
            scaled = np.multiply(r, self._factor, out=self.scratch("scaled", len(r), 0, out.dtype))
            return self.engine.backward(scaled, out, self.work)
        self.engine.backward(r.astype(out.dtype, copy=False), out, self.work)
        out *= self._factor
        return out

    def encode(self, x: Sparse) -> Array:
        """A @ x for sparse x."""
        out = np.empty((len(x.index), self.shape[0]), x.value.dtype)
        if x.width == 0:
            out.fill(0)
            return out
        return self.engine.encode(Sparse(x.index, self._scaled(x.index, x.value)), out, self.work)

    def restrict(self, r: Array, index: Array) -> Array:
        """(A^H @ r)[index]"""
        return self._scaled(index, self.engine.restrict(r, index, self.work))

    def normal(self, x: Array) -> Array:
        """A^H A x"""
        image = self.forward(x, self.scratch("image", len(x), 0, x.dtype))
        return self.backward(image, np.empty_like(x))

    def normal_on(self, index: Array, value: Array) -> Array:
        """A_S^H A_S value"""
        return self.restrict(self.encode(Sparse(index, value)), index)

    def columns(self, index: Array, dtype: DType, key: str = "columns") -> Array:
        """The columns at `index` as rows, shape (B, K, m), in scratch."""
        out = self.work.array(key, (*index.shape, self.shape[0]), dtype)
        self.engine.columns(index, self.scale[index], out, self.work)
        return out

    def residual(self, y: Array, x: Sparse | Array) -> Residual:
        """y - A @ x, and its norms."""
        residual = self.encode(x) if isinstance(x, Sparse) else self.forward(x, np.empty_like(y))
        np.subtract(y, residual, out=residual)
        return Residual(residual, norms(residual))


def _for_each(values: Array | float, n: int, dtype: type) -> Array:
    """n values, or one that stands for them all. `np.broadcast_to` takes five times as long."""
    array: Array = np.asarray(values, dtype)
    return array if array.ndim else np.ndarray(n, dtype, array.data, 0, (0,))
