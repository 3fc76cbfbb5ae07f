"""Engines made of other engines."""

import functools
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from csrec._core.linalg.row_norms import norms as row_norms
from csrec._runtime.memory import Kept, Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import FLOAT64, Array, DType, as_real, real_view
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine, Gram
from csrec.operators._base.multiplier import Multiplier, total
from csrec.operators._matrix.dense import MatrixEngine

# To find their norms, columns are gathered about this many entries at a time, which stay in cache.
_CHUNK_ENTRIES = 1 << 16
# If ‖Lx‖ = c ‖x‖, the normal product of L @ R is c² R^H R, and needs no product with L. That form
# is used only for c between this and its reciprocal: a more extreme c may be making up for the
# scale of R, and R^H R alone could then overflow or underflow.
_MIN_DEFERRED_GAIN = 2.0**-20


class Composite(Engine):
    """An engine whose abilities follow from those of its parts.

    Its types and its cost are those of all the parts together. One rule decides whether solvers
    get it as an explicit matrix, with column norms and a Gram form: it is written out when that
    takes no more memory than the dense matrices among its parts already do.
    """

    takes_complex = True

    def __init__(self, shape: tuple[int, int], *parts: Engine) -> None:
        self.shape = shape
        self.cost = sum(part.cost for part in parts)
        self.coils = max(part.coils for part in parts)
        self.stored_entries = sum(part.stored_entries for part in parts)
        self.is_complex = any(part.is_complex for part in parts)
        self.real_domain = any(part.real_domain for part in parts)
        self.is_matrix = all(part.is_matrix for part in parts)
        self.true_adjoint = all(part.true_adjoint for part in parts)
        self.has_single = all(part.has_single for part in parts)
        self.has_foreign = any(part.has_foreign for part in parts)
        self.accuracy = max(part.accuracy for part in parts)
        stored = [part.precision for part in parts if part.precision is not None]
        self.precision = np.result_type(*stored) if stored else None
        self._matrices = Kept()

    def _as_matrix(self, like: DType) -> Engine | None:
        """The same map as an explicit matrix in the precision of `like`, if the rule allows."""
        if self.real_domain or not self.is_matrix or not _is_compact(self):
            return None
        dtype = self.range(as_real(like))

        def write() -> Engine:
            with limit_blas(1):
                work = Workspace()
                return MatrixEngine(self.clear_rounding(self.written_out(dtype, work), work))

        return self._matrices.get_or_build(dtype, write)

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        matrix = self._as_matrix(dtype)
        return (self, 0) if matrix is None else matrix.balanced(dtype, alike)


def _is_compact(engine: Engine) -> bool:
    return engine.shape[0] * engine.shape[1] <= engine.stored_entries


def spans(lengths: Iterable[int]) -> list[slice]:
    """The places of pieces that follow each other."""
    edges = np.cumsum([0, *lengths]).tolist()
    return list(map(slice, edges, edges[1:]))


def richer_shape(*shapes: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """Among several shapes for the same vector, the first one with the most axes."""
    return max(shapes, key=lambda shape: len(shape or ()))


class Product(Composite):
    """left @ right"""

    def __init__(self, left: Engine, right: Engine, norms: Array | None = None) -> None:
        """`norms` are those of the columns, if the caller knows them."""
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"cannot compose operators of shapes {left.shape} and {right.shape}")
        if left.real_domain and right.is_complex:
            raise TypeError("an operator with real=True must be followed by a real operator")
        super().__init__((left.shape[0], right.shape[1]), left, right)
        self.left, self.right, self._norms = left, right, norms
        # Weights leave each entry in its place, so shapes and cheap columns pass through them.
        self.input_shape, self.output_shape = right.input_shape, left.output_shape
        if isinstance(right, DiagonalEngine):
            self.input_shape = richer_shape(left.input_shape, right.input_shape)
        if isinstance(left, DiagonalEngine):
            self.output_shape = richer_shape(right.output_shape, left.output_shape)
            self.has_columns = right.has_columns

    def _middle(self, measured: Array, work: Workspace) -> Array:
        dtype = self.left.domain(measured.dtype)
        if self.real_domain and not self.right.is_complex:
            dtype = as_real(dtype)
        return work.array((self, "middle"), (len(measured), self.right.shape[0]), dtype)

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self.left.forward(self.right.forward(x, self._middle(out, work), work), out, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self.right.backward(self.left.backward(r, self._middle(r, work), work), out, work)

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        self.left.forward(self.right.encode(x, self._middle(out, work), work), out, work)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        return self.right.restrict(self.left.backward(r, self._middle(r, work), work), index, work)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        gain = self.left.isometry()
        if gain is not None and _MIN_DEFERRED_GAIN < gain < 1 / _MIN_DEFERRED_GAIN:
            real_view(self.right.normal(x, out, work))[...] *= gain**2
            return
        shape, dtype = (len(x), self.right.shape[0]), self.right.range(x.dtype)
        middle, back = (work.array((self, key), shape, dtype) for key in ("middle", "back"))
        self.left.normal(self.right.forward(x, middle, work), back, work)
        self.right.backward(back, out, work)

    def _multiplier(self) -> Multiplier | None:
        if (gain := self.left.isometry()) is not None:
            return self.right.multiplier and self.right.multiplier.times(gain**2)
        outer = self.left.multiplier
        if outer and isinstance(self.right, DiagonalEngine):
            if outer.grid is None:
                return Multiplier(outer.gains * self.right.row_energy())
            if self.right.weights.size == 1:
                return outer.times(float(np.abs(self.right.weights[0])) ** 2)
        return None

    def nearest_multiplier(self) -> Multiplier | None:
        if self.multiplier or (gain := self.left.isometry()) is None:
            return self.multiplier
        near = self.right.nearest_multiplier()
        return near and near.times(gain**2)

    def row_weights(self) -> Array | None:
        return (
            self.right.row_weights()
            if isinstance(self.left, DiagonalEngine) and self.left.isometry()
            else None
        )

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        if some == slice(None) and _is_compact(self.right) and not _is_compact(self.left):
            return self.left.times_on_the_right(self.right.written_out(dtype, work), work)
        if not self.left.stored_entries:
            return super().written_out(dtype, work, some)
        return self.right.times_on_the_left(self.left.written_out(dtype, work, some), work)

    def column_norms(self) -> Array | float | None:
        if self._norms is not None:
            return self._norms
        if (gain := self.left.isometry()) is not None:
            norms = self.right.column_norms()
            return None if norms is None else gain * norms
        if isinstance(self.right, DiagonalEngine):
            norms = self.left.column_norms()
            return None if norms is None else norms * self.right.column_norms()
        return None

    def row_energy(self) -> Array | float | None:
        inner = self.right.row_energy()
        if isinstance(self.left, DiagonalEngine) and inner is not None:
            return self.left.row_energy() * inner
        outer = self.left.row_energy()
        return outer * inner if outer is not None and isinstance(inner, float) else None

    def isometry(self) -> float | None:
        outer, inner = self.left.isometry(), self.right.isometry()
        return None if outer is None or inner is None else outer * inner

    def acquisitions(self) -> Array | None:
        return (self.right if isinstance(self.left, DiagonalEngine) else self.left).acquisitions()

    def equalised(self) -> Engine:
        return self if self.row_weights() is None else Product(self.left, self.right.equalised())

    def samples(self) -> Array:
        return (self.right if isinstance(self.left, DiagonalEngine) else self.left).samples()

    def of_rows(self, some: Array) -> Engine:
        if not isinstance(self.left, DiagonalEngine):
            return Product(some_rows(self.left, some), self.right)
        given = self.left.given
        weights = DiagonalEngine(given.ravel()[some] if given.ndim else given, len(some))
        return Product(weights, some_rows(self.right, some))

    def frames(self) -> list[Engine] | None:
        if not isinstance(self.left, DiagonalEngine) or (parts := self.right.frames()) is None:
            return None
        weights = np.broadcast_to(self.left.weights, self.shape[0])
        return [
            Product(DiagonalEngine(weights[rows]).at_any_precision(), part)
            if len(weights[rows])
            else part
            for part, rows in zip(parts, spans(part.shape[0] for part in parts), strict=True)
        ]

    def gram(self, dtype: DType) -> Gram | None:
        return self.right.gram(dtype) if self.left.isometry() else None


class Stack(Composite):
    """np.vstack(parts)"""

    def __init__(self, parts: Sequence[Engine]) -> None:
        if len({part.shape[1] for part in parts}) != 1:
            shapes = [part.shape for part in parts]
            raise ValueError(f"operators must be one or more of one width, got shapes {shapes}")
        rows = spans(part.shape[0] for part in parts)
        super().__init__((rows[-1].stop, parts[0].shape[1]), *parts)
        self.parts = list(zip(parts, rows, strict=True))
        self.input_shape = richer_shape(*(part.input_shape for part in parts))

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        for part, rows in self.parts:
            image = work.array((self, "part"), (len(x), part.shape[0]), out.dtype)
            out[:, rows] = part.forward(x.astype(part.domain(out.dtype), copy=False), image, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        out.fill(0)
        for part, rows in self.parts:
            term = work.array((self, "part"), out.shape, part.domain(r.dtype))
            part.backward(np.ascontiguousarray(r[:, rows]), term, work)
            out += term.real if self.real_domain else term

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        out.fill(0)
        for part, _ in self.parts:
            given = x.astype(part.domain(part.range(x.dtype)), copy=False)
            term = part.normal(given, work.array((self, "part"), x.shape, given.dtype), work)
            out += term.real if self.real_domain else term

    def _multiplier(self) -> Multiplier | None:
        return total(part.multiplier for part, _ in self.parts)

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        if some != slice(None):
            return super().written_out(dtype, work, some)
        return np.vstack([part.written_out(dtype, work) for part, _ in self.parts])

    def column_norms(self) -> Array | float | None:
        norms = [part.column_norms() for part, _ in self.parts]
        known = [each for each in norms if each is not None]
        return functools.reduce(np.hypot, known) if len(known) == len(norms) else None

    def acquisitions(self) -> Array | None:
        # Parts that sample the same lines, such as coils, measure them at the same time.
        labels = [part.acquisitions() for part, _ in self.parts]
        known = [each for each in labels if each is not None]
        return np.concatenate(known) if len(known) == len(labels) else None


class Adjoint(Composite):
    """inner^H"""

    def __init__(self, inner: Engine) -> None:
        super().__init__((inner.shape[1], inner.shape[0]), inner)
        self.inner = inner
        self.real_domain, self.is_matrix = False, inner.is_matrix and not inner.real_domain
        self.input_shape, self.output_shape = inner.output_shape, inner.input_shape

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        if not _is_compact(self):
            return super().written_out(dtype, work, some)
        return np.conjugate(self.inner.written_out(dtype, work).T[some])

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        if self.inner.real_domain:
            real = work.array((self, "real"), out.shape, as_real(out.dtype))
            out[...] = self.inner.backward(x, real, work)
        else:
            self.inner.backward(x, out, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self.inner.forward(np.ascontiguousarray(r.real) if self.inner.real_domain else r, out, work)

    def isometry(self) -> float | None:
        energy = self.inner.row_energy()
        return energy**0.5 if isinstance(energy, float) else None

    def row_energy(self) -> float | None:
        gain = None if self.inner.real_domain else self.inner.isometry()
        return None if gain is None else gain**2

    def column_norms(self) -> Array | float | None:
        energy = self.inner.row_energy()
        return None if energy is None else energy**0.5


class Rows(Composite):
    """inner[rows], for distinct rows."""

    def __init__(self, inner: Engine, rows: Array) -> None:
        super().__init__((len(rows), inner.shape[1]), inner)
        self.inner, self.rows, self.has_columns = inner, rows, inner.has_columns
        self.input_shape, self.explicit = inner.input_shape, inner.explicit

    def _as_matrix(self, like: DType) -> None:
        """It stays a view, since a solver may hold many sets of rows at once."""

    def column_norms(self) -> Array | None:
        return self._norms if self.explicit else None

    @cached_property
    def _norms(self) -> Array:
        (m, n), work = self.shape, Workspace()
        dtype, step = self.range(self.precision or FLOAT64), max(1, _CHUNK_ENTRIES // m)
        norms, ones = np.empty(n), np.ones((1, step))
        for first in range(0, n, step):
            index = np.arange(first, min(first + step, n))[None]
            atoms = work.array("atoms", (1, index.size, m), dtype)
            self.columns(index, ones[:, : index.size], atoms, work)
            norms[index[0]] = row_norms(atoms[0])
        return norms

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        whole = work.array(
            (self.inner, "whole columns"), (*index.shape, self.inner.shape[0]), out.dtype
        )
        self.inner.columns(index, scale, whole, work)
        np.take(whole, self.rows, axis=2, out=out, mode="clip")

    def row_energy(self) -> Array | float | None:
        energy = self.inner.row_energy()
        return energy[self.rows] if isinstance(energy, np.ndarray) else energy

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        if not _is_compact(self.inner):
            return super().written_out(dtype, work, some)
        return np.asarray(self.inner.written_out(dtype, work)[self.rows[some]])

    def _whole(self, part: Array, work: Workspace) -> Array:
        return work.array((self.inner, "rows"), (len(part), self.inner.shape[0]), part.dtype)

    def _filled(self, r: Array, work: Workspace) -> Array:
        whole = self._whole(r, work)
        whole.fill(0)
        whole[:, self.rows] = r
        return whole

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        out[...] = self.inner.forward(x, self._whole(out, work), work)[:, self.rows]

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self.inner.backward(self._filled(r, work), out, work)

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        out[...] = self.inner.encode(x, self._whole(out, work), work)[:, self.rows]

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        return self.inner.restrict(self._filled(r, work), index, work)


def some_rows(engine: Engine, some: Array) -> Engine:
    """engine[some], as `Engine.of_rows` takes them."""
    return engine.of_rows(some) or Rows(engine, some)


def any_rows(engine: Engine, some: Array) -> Engine:
    """engine[some], for ascending rows that need not make up whole samples."""
    labels = engine.samples()
    is_whole = np.isin(labels, labels[some]).sum() == len(some)
    return some_rows(engine, some) if is_whole else Rows(engine, some)
