"""A complex operator on a real x, as a real one."""

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, DType, as_complex
from csrec.operators._algebra.composites import Composite, some_rows
from csrec.operators._base.engine import Engine, Gram
from csrec.operators._base.multiplier import Multiplier


class RealView(Composite):
    """For real x and complex y: the real system whose rows are y's parts, interleaved."""

    def __init__(self, inner: Engine) -> None:
        super().__init__((2 * inner.shape[0], inner.shape[1]), inner)
        self.inner = inner
        self.is_complex = self.real_domain = self.takes_complex = False
        self.has_columns, self.explicit = inner.has_columns, inner.explicit
        self.input_shape, self.is_matrix = inner.input_shape, True

    def _as_matrix(self, like: DType) -> None:
        """Never written out: `inner` already is a matrix wherever `Composite` allows one."""

    def _multiplier(self) -> Multiplier | None:
        return self.inner.multiplier and self.inner.multiplier.on_real_signals()

    def nearest_multiplier(self) -> Multiplier | None:
        near = self.inner.nearest_multiplier()
        return near and near.on_real_signals()

    def row_weights(self) -> Array | None:
        weights = self.inner.row_weights()
        return None if weights is None else weights.repeat(2)

    def equalised(self) -> Engine:
        return RealView(self.inner.equalised())

    def samples(self) -> Array:
        return self.inner.samples().repeat(2)

    def acquisitions(self) -> Array | None:
        labels = self.inner.acquisitions()
        return None if labels is None else labels.repeat(2)

    def visible(self) -> Array | None:
        return self.inner.visible()

    def of_rows(self, some: Array) -> Engine:
        return RealView(some_rows(self.inner, some[::2] // 2))

    def frames(self) -> list[Engine] | None:
        parts = self.inner.frames()
        return parts and [RealView(part) for part in parts]

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        signal = self._signal(x)
        out[...] = self.inner.normal(signal, np.empty_like(signal), work).real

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
