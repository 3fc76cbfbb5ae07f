"""The interface between operators and solvers."""

import abc
from collections.abc import Callable, Hashable
from typing import Protocol, Self, TypeVar

import numpy as np

from csrec._core import support
from csrec._memory import Workspace
from csrec._sparse import Sparse
from csrec._types import FLOAT64, Array, DType, as_complex, as_real
from csrec.operators._survey import Screen

T = TypeVar("T")

# Unit vectors are pushed through an operator in groups of about this many entries.
_COLUMN_CHUNK = 1 << 18


class Gram(Protocol):
    """Cheap entries of A^H A, for A with its columns scaled to unit length."""

    @property
    def coherence(self) -> float:
        """An upper bound on the magnitudes off the diagonal."""

    def block(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        """`out[b, i, j]` for columns `rows[b, i]` and `cols[b, j]`; see csrec._core.gram."""


class Engine(abc.ABC):
    """A linear map on blocks of row vectors. It holds no scratch, so threads can share it.

    A subclass gives `_forward` and `_backward`, and overrides what else it can do cheaply. All
    blocks are C-contiguous, in the precision that the caller works in. A complex engine gets
    complex blocks, except for the x of a `real_domain` one.
    """

    shape: tuple[int, int]
    # The cost of one product with a vector, in multiply-adds at the speed of a cached GEMV.
    cost: float
    is_complex = False
    # x must be real although the map is complex; the adjoint then keeps the real part.
    real_domain = False
    # The precision of stored numbers, which the answer must not fall below. None adapts to y.
    precision: DType | None = None
    # A product in single precision is cheaper, and needs no copy of anything large.
    has_single = False
    # A real engine that handles complex blocks itself; others get the two parts as rows.
    takes_complex = False
    # Sparse products cost their share of `cost`, not all of it.
    has_columns = False
    # Every entry is stored.
    explicit = False

    @abc.abstractmethod
    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        """out[b] = A @ x[b]"""

    @abc.abstractmethod
    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        """out[b] = A^H @ r[b]"""

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        dense = work.array((self, "x"), (len(out), self.shape[1]), x.value.dtype)
        self._forward(x.to_dense(dense), out, work)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        dense = work.array((self, "x"), (len(r), self.shape[1]), self.domain(r.dtype))
        self._backward(r, dense, work)
        return support.gather(dense, index)

    def column_norms(self) -> Array | float | None:
        """One norm a column, one for them all, or None if they are not cheaply known."""
        return None

    def row_energy(self) -> Array | float | None:
        """The diagonal of A A^H, if the rows are known to be orthogonal."""
        return None

    def isometry(self) -> float | None:
        """c, if ‖Ax‖ = c ‖x‖ for every x."""
        return None

    def acquisitions(self) -> Array | None:
        """A label for each row, equal where rows can only be measured together; None if never."""
        return None

    def gram(self, dtype: DType) -> Gram | None:
        """The Gram entries in `dtype`, if they are cheap."""
        return None

    def screen(self, signals: int) -> Screen | None:
        """Rough products that are far cheaper than `backward` on so many rows, if there are any."""
        return None

    def distinct_columns(self) -> bool:
        """Whether it is cheaply known that no two columns are parallel."""
        gram = self.gram(self.domain(self.range(FLOAT64)))
        return gram is not None and gram.coherence < 0.999

    def copies(self) -> dict[int, tuple[int, complex]]:
        """{j: (i, phase)} where unit column j is `phase` times an earlier unit column i.

        Only needed where rounding can make the products of equal columns differ.
        """
        return {}

    def balanced(self, dtype: DType, alike: bool = False) -> tuple["Engine", Array | int]:
        """(B, e) with A = B · diag(2 ** e), where B's products stay well inside `dtype`.

        With `alike`, e is the same for every column.
        """
        return self, 0

    def prepare(self, dtype: DType, products: float, workers: int = 1) -> None:  # noqa: B027
        """Build what pays for itself over about this many products."""

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` makes. A stored matrix keeps it for the next time that `key` is given."""
        return build()

    def at_any_precision(self) -> Self:
        """For stored numbers that are csrec's own: the precision follows that of y."""
        self.precision = None
        return self

    def domain(self, dtype: DType) -> DType:
        """The dtype of x for measurements of `dtype`."""
        return as_real(dtype) if self.real_domain else dtype

    def range(self, dtype: DType) -> DType:
        """The dtype of A @ x for x of `dtype`."""
        return as_complex(dtype) if self.is_complex else dtype

    def forward(self, x: Array, out: Array, work: Workspace) -> Array:
        """out[b] = A @ x[b]"""
        return self._by_parts(self._forward, x, out, work)

    def backward(self, r: Array, out: Array, work: Workspace) -> Array:
        """out[b] = A^H @ r[b]"""
        return self._by_parts(self._backward, r, out, work)

    def encode(self, x: Sparse, out: Array, work: Workspace) -> Array:
        """out[b] = A @ x[b] for sparse x."""

        def product(value: Array, out: Array, work: Workspace) -> None:
            self._encode(Sparse(_for_rows(x.index, value), value), out, work)

        return self._by_parts(product, x.value, out, work)

    def restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        """(A^H @ r[b])[index[b]]"""

        def product(r: Array, out: Array, work: Workspace) -> None:
            out[...] = self._restrict(r, _for_rows(index, r), work)

        return self._by_parts(product, r, np.empty(index.shape, self.domain(r.dtype)), work)

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        """out[b, j] = A[:, index[b, j]] * scale[b, j]"""
        units = Sparse(index.reshape(-1, 1), scale.reshape(-1, 1).astype(self.domain(out.dtype)))
        rows = out.reshape(-1, self.shape[0])
        step = max(1, _COLUMN_CHUNK // self.shape[0 if self.has_columns else 1])
        for start in range(0, len(rows), step):
            work.checkpoint()
            self.encode(units[start : start + step], rows[start : start + step], work)

    def _by_parts(
        self,
        product: Callable[[Array, Array, Workspace], None],
        x: Array,
        out: Array,
        work: Workspace,
    ) -> Array:
        """Run `product`, on real and imaginary parts as separate rows if the engine needs it."""
        if self.is_complex or self.takes_complex or x.dtype.kind != "c":
            product(x, out, work)
            return out
        count, real = len(x), as_real(x.dtype)
        parts = work.array((self, "parts"), (2 * count, x.shape[1]), real)
        images = work.array((self, "images"), (2 * count, out.shape[1]), real)
        parts[:count], parts[count:] = x.real, x.imag
        product(parts, images, work)
        out.real, out.imag = images[:count], images[count:]
        return out


def _for_rows(index: Array, block: Array) -> Array:
    """`index`, twice over if `block` was split into its parts."""
    return index if len(index) == len(block) else np.concatenate([index, index])


class Basis(Engine):
    """A real orthonormal basis, from coefficients to signal."""

    has_single = True

    @abc.abstractmethod
    def _transform(self, x: Array, out: Array, analysis: bool, work: Workspace) -> None:
        """Signals to coefficients for `analysis`, and otherwise back."""

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self._transform(x, out, False, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self._transform(r, out, True, work)

    def isometry(self) -> float:
        return 1.0

    column_norms = row_energy = isometry
