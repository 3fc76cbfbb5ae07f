"""Engines made of other engines."""

import functools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from csrec import _threads
from csrec._memory import Workspace
from csrec._sparse import Sparse
from csrec._types import FLOAT64, Array, DType, as_complex, as_real
from csrec.operators._engine import Engine, Gram
from csrec.operators._matrix import MatrixEngine
from csrec.operators._pointwise import DiagonalEngine


class Composite(Engine):
    """An engine whose types follow from those of its parts."""

    takes_complex = True

    def __init__(self, shape: tuple[int, int], *parts: Engine) -> None:
        self.shape = shape
        self.cost = sum(part.cost for part in parts)
        self.is_complex = any(part.is_complex for part in parts)
        self.real_domain = any(part.real_domain for part in parts)
        self.has_single = all(part.has_single for part in parts)
        stored = [part.precision for part in parts if part.precision is not None]
        self.precision = np.result_type(*stored) if stored else None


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

    def gram(self, dtype: DType) -> Gram | None:
        return self.right.gram(dtype) if self.left.isometry() else None

    def balanced(self, dtype: DType, alike: bool = False) -> tuple[Engine, Array | int]:
        explicit = self._multiplied_out
        return (self, 0) if explicit is None else explicit.balanced(dtype, alike)

    @cached_property
    def _multiplied_out(self) -> Engine | None:
        """A matrix times a basis, as a matrix no larger: that has column norms and a Gram form."""
        left = self.left._multiplied_out if isinstance(self.left, Product) else self.left
        if not isinstance(left, MatrixEngine) or self.real_domain or self.shape[1] > left.shape[1]:
            return None
        dtype = self.range(self.precision or FLOAT64)
        rows = np.array(left.matrix.conj(), dtype, order="C")
        with _threads.limit_blas(1):
            product = self.right.backward(rows, np.empty(self.shape, dtype), Workspace())
        return MatrixEngine(product.conj())


class Stack(Composite):
    """np.vstack(parts)"""

    def __init__(self, parts: Sequence[Engine]) -> None:
        if len({part.shape[1] for part in parts}) != 1:
            shapes = [part.shape for part in parts]
            raise ValueError(f"operators must be one or more of one width, got shapes {shapes}")
        edges = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        super().__init__((edges[-1], parts[0].shape[1]), *parts)
        self.parts = list(zip(parts, map(slice, edges, edges[1:]), strict=True))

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
        self.real_domain = False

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

    def row_energy(self) -> Array | float | None:
        energy = self.inner.row_energy()
        return energy[self.rows] if isinstance(energy, np.ndarray) else energy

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


class RealView(Composite):
    """For real x and complex y: the real system whose rows are y's parts, interleaved."""

    def __init__(self, inner: Engine) -> None:
        super().__init__((2 * inner.shape[0], inner.shape[1]), inner)
        self.inner = inner
        self.is_complex = self.real_domain = self.takes_complex = False
        self.has_columns, self.explicit = inner.has_columns, inner.explicit

    def _signal(self, x: Array) -> Array:
        return x if self.inner.real_domain else x.astype(as_complex(x.dtype))

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self.inner.forward(self._signal(x), _paired(out), work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        if self.inner.real_domain:
            self.inner.backward(_paired(r), out, work)
        else:
            whole = work.array((self, "x"), out.shape, as_complex(out.dtype))
            out[...] = self.inner.backward(_paired(r), whole, work).real

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        self.inner.encode(Sparse(x.index, self._signal(x.value)), _paired(out), work)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        return np.ascontiguousarray(self.inner.restrict(_paired(r), index, work).real)

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        self.inner.columns(index, scale, _paired(out), work)

    def column_norms(self) -> Array | float | None:
        return self.inner.column_norms()

    def gram(self, dtype: DType) -> Gram | None:
        return self.inner.gram(dtype)

    def distinct_columns(self) -> bool:
        return self.inner.distinct_columns()

    def prepare(self, dtype: DType, products: float, workers: int = 1) -> None:
        self.inner.prepare(dtype, products, workers)


def _paired(x: Array) -> Array:
    """Neighbouring entries as the parts of complex numbers."""
    return x.view(as_complex(x.dtype))
