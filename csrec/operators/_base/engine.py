"""The interface between operators and solvers."""

import abc
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np

from csrec._core.linalg import row_norms, sparse_vectors
from csrec._runtime import costs
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import FLOAT64, Array, DType, as_complex, as_real, real_view
from csrec.operators._base import row_spectrum
from csrec.operators._base.filtering import Filter
from csrec.operators._base.multiplier import Multiplier
from csrec.operators._base.row_spectrum import RowSpectrum

T = TypeVar("T")
_Map: TypeAlias = Callable[[Array, Array, Workspace], object]

# Many vectors are pushed through an engine in groups of about this many entries, which bounds the
# scratch memory and the time between checks for Ctrl-C.
_CHUNK_ENTRIES = 1 << 18
# A written-out column may be pure rounding error if its peak is under this many times eps times the
# largest entry of the matrix. The factor can be generous, because `clear_rounding` tests such a
# column before it sets it to zero.
_SUSPECT_COLUMN_EPS = 1000


class Gram(Protocol):
    """Cheap entries of A^H A, for A with its columns scaled to unit length."""

    @property
    def coherence(self) -> float:
        """An upper bound on the magnitudes off the diagonal."""

    def submatrix(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        """`out[b, i, j]` for columns `rows[b, i]` and `cols[b, j]`; see `gram_gather`."""


class Screen(Protocol):
    """Rough products with A's unit columns, which tell the few that are worth an exact one."""

    # The most columns that are worth taking one by one.
    most: int
    # Columns that the screen cannot judge, and whose products it gives as zero.
    loose: Array

    def correlate(self, r: Array) -> tuple[Array, Array]:
        """(Roughly A^H r[b], a bound on the error of every entry)"""


class Engine(abc.ABC):
    """A linear map on blocks of row vectors. It holds no scratch, so threads can share it.

    A subclass sets `shape` and `cost`, and gives `_forward` and `_backward`. Everything else has a
    default that is right, and is overridden where the operator can do it for less. All blocks are
    C-contiguous, in the precision that the caller works in. A complex engine gets complex blocks,
    except for the x of a `real_domain` one.
    """

    shape: tuple[int, int]
    # The price of one product with a vector, in the unit of csrec._runtime.costs.
    cost: float
    # The shapes that x and A @ x have before they are flattened, where those are known.
    input_shape: tuple[int, ...] | None = None
    output_shape: tuple[int, ...] | None = None
    is_complex = False
    # x must be real although the map is complex; the adjoint then keeps the real part.
    real_domain = False
    # False for a map of complex x that is linear only over the reals, and so is no matrix.
    is_matrix = True
    # False if `backward` is known not to be the adjoint of `forward`.
    true_adjoint = True
    # The precision of stored numbers, which the answer must not fall below. None adapts to y.
    precision: DType | None = None
    # The relative error of a product beyond rounding, if it is only an approximation.
    accuracy = 0.0
    # A product in single precision is cheaper, and needs no copy of anything large.
    has_single = False
    # A real engine that handles complex blocks itself; others get the two parts as rows.
    takes_complex = False
    # Sparse products cost their share of `cost`, not all of it.
    has_columns = False
    # Some part of it is another library's operator, whose adjoint may be wrong.
    has_foreign = False
    # Every entry is stored.
    explicit = False
    # The entries of the dense matrices that it is made of.
    stored_entries = 0
    # The receivers that measure each sample.
    coils = 1

    # What a subclass gives.

    @abc.abstractmethod
    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        """out[b] = A @ x[b]"""

    @abc.abstractmethod
    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        """out[b] = A^H @ r[b]"""

    # What it may do faster. Each serves the method of the same name without the underscore.

    def _encode(self, x: Sparse, out: Array, work: Workspace) -> None:
        dense = work.array((self, "x"), (len(out), self.shape[1]), x.value.dtype)
        self._forward(x.to_dense(dense), out, work)

    def _restrict(self, r: Array, index: Array, work: Workspace) -> Array:
        dense = work.array((self, "x"), (len(r), self.shape[1]), self.domain(r.dtype))
        self._backward(r, dense, work)
        return sparse_vectors.gather(dense, index)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        image = work.array((self, "image"), (len(x), self.shape[0]), self.range(x.dtype))
        self.backward(self.forward(x, image, work), out, work)

    def _multiplier(self) -> Multiplier | None:
        gain = self.isometry()
        return None if gain is None else Multiplier(gain**2)

    # What it may know. None means that the answer is not cheap.

    def column_norms(self) -> Array | float | None:
        """One norm a column, or one for them all."""
        return None

    def row_energy(self) -> Array | float | None:
        """The diagonal of A A^H, if the rows are known to be orthogonal."""
        return None

    def isometry(self) -> float | None:
        """c, if ‖Ax‖ = c ‖x‖ for every x."""
        return None

    def nearest_multiplier(self) -> Multiplier | None:
        """One that is close enough to A^H A to precondition it."""
        return self.multiplier

    def row_weights(self) -> Array | None:
        """Where rows crowd together, weights w of mean one that make A^H diag(w) A more like a
        projection."""
        return None

    def equalised(self) -> "Engine":
        """With each row times the root of its weight."""
        return self

    def normal_filter(self) -> Filter | None:
        """A^H A, if it is a convolution."""
        return self.multiplier.filter if self.multiplier else None

    def acquisitions(self) -> Array | None:
        """A label for each row, equal where rows can only be measured together; None if never."""
        return None

    def samples(self) -> Array:
        """A label for each row, equal for rows that may say nearly the same about an image: the
        coils and real parts of one sample, its close neighbours, and their mirror images."""
        return np.arange(self.shape[0])

    def visible(self) -> Array | None:
        """A mask of x, if it is known to be zero outside that."""
        return None

    def of_rows(self, some: Array) -> "Engine | None":
        """An engine of this kind for whole `samples`, whose rows are given in ascending order."""
        return None

    def frames(self) -> "list[Engine] | None":
        """The blocks on its diagonal, if each has its own rows and its own part of x."""
        return None

    def gram(self, dtype: DType) -> Gram | None:
        """The Gram entries in `dtype`."""
        return None

    def screen(self, signals: int) -> Screen | None:
        """Rough products that are far cheaper than `backward` on so many rows."""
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

    # How it may get ready for a solver.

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

    # What solvers call.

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

    @cached_property
    def multiplier(self) -> Multiplier | None:
        """A^H A, if it is diagonal as it stands or after a Fourier transform."""
        found = self._multiplier()
        return found.on_real_signals() if found and self.real_domain else found

    def normal(self, x: Array, out: Array, work: Workspace) -> Array:
        """out[b] = A^H A x[b], in one go."""
        (self.multiplier.apply if self.multiplier else self._normal)(x, out, work)
        return out

    def row_spectrum(
        self, dtype: DType, work: Workspace, scale: Array | float = 1.0
    ) -> RowSpectrum | None:
        """That of A · diag(scale), if its rows are orthogonal or it is stored and small enough."""
        (m, n), energy = self.shape, self.row_energy()
        if energy is not None and np.ndim(scale) == 0:
            return RowSpectrum(np.atleast_1d(energy * scale**2))
        if not self.explicit or m > row_spectrum.MAX_FACTORISED_ROWS:
            return None
        scales = np.broadcast_to(scale, n).astype(float)

        def columns(index: Array) -> Array:
            out = work.array("columns", (1, len(index), m), dtype)
            self.columns(index[None], scales[None, index], out, work)
            return np.asarray(out[0])

        key = "row spectrum", dtype, scales.tobytes()
        return self.kept(key, lambda: RowSpectrum.of_columns(columns, self.shape, dtype, work))

    def typical_norm(self, dtype: DType, work: Workspace) -> float:
        """An estimate of the root mean square of the column norms, from one random product."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, self.shape[1])).astype(dtype)
        image = self.forward(signs, np.empty((1, self.shape[0]), self.range(dtype)), work)
        exponent, norm = row_norms.normalise(real_view(image))
        return float(np.ldexp(norm / np.sqrt(self.shape[1]), exponent)[0])

    def columns(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        """out[b, j] = A[:, index[b, j]] * scale[b, j]"""
        units = Sparse(index.reshape(-1, 1), scale.reshape(-1, 1).astype(self.domain(out.dtype)))
        atoms = out.reshape(-1, self.shape[0])
        step = max(1, _CHUNK_ENTRIES // self.shape[0 if self.has_columns else 1])
        for start in range(0, len(atoms), step):
            work.checkpoint()
            self.encode(units[start : start + step], atoms[start : start + step], work)

    def columns_once(self, index: Array, scale: Array, out: Array, work: Workspace) -> None:
        """`columns`, for a caller that keeps them, so that the engine need not."""
        self.columns(index, scale, out, work)

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        """A[some] as a matrix of `dtype`, which may be a view of what is stored.

        The engine must be a matrix, and not a `real_domain` one.
        """
        wanted = range(self.shape[0])[some]
        units = np.eye(len(wanted), self.shape[0], wanted.start, dtype)
        return self.times_on_the_left(units, work)

    def clear_rounding(self, matrix: Array, work: Workspace) -> Array:
        """Zero the columns of `matrix`, this engine written out, that are only rounding error.

        A column that is merely short agrees with other products; rounding error does not.
        """
        parts, eps = (
            (matrix.real, matrix.imag)[: 1 + (matrix.dtype.kind == "c")],
            np.finfo(matrix.dtype).eps,
        )
        peaks = np.max([np.maximum(part.max(axis=0), -part.min(axis=0)) for part in parts], axis=0)
        suspects = np.flatnonzero((peaks > 0) & (peaks < _SUSPECT_COLUMN_EPS * eps * peaks.max()))
        if suspects.size:
            probes = np.random.default_rng(0).standard_normal((4, len(matrix))).astype(matrix.dtype)
            written = probes @ matrix[:, suspects]
            difference = self.times_on_the_left(probes, work)[:, suspects] - written
            unsteady = np.abs(difference).max(axis=0) > 0.1 * np.abs(written).max(axis=0)
            # With no stored numbers to make it short, a column this faint is rounding in any case.
            faint = (self.precision is None) & (peaks[suspects] < 10 * eps * peaks.max())
            matrix[:, suspects[unsteady | faint]] = 0
        return matrix

    def times_on_the_left(self, matrix: Array, work: Workspace) -> Array:
        """matrix @ A"""
        out = np.empty((len(matrix), self.shape[1]), matrix.dtype)
        for some in self._chunks(len(matrix), work):
            self.backward(np.ascontiguousarray(matrix[some].conj()), out[some], work)
        return np.conjugate(out, out=out)

    def times_on_the_right(self, matrix: Array, work: Workspace) -> Array:
        """A @ matrix"""
        out = np.empty((matrix.shape[1], self.shape[0]), matrix.dtype)
        for some in self._chunks(len(out), work):
            self.forward(np.ascontiguousarray(matrix.T[some]), out[some], work)
        return out.T

    def _chunks(self, count: int, work: Workspace) -> Iterator[slice]:
        step = max(costs.GEMM_ROWS if self.stored_entries else 1, _CHUNK_ENTRIES // max(self.shape))
        for first in range(0, count, step):
            work.checkpoint()
            yield slice(first, first + step)

    def _by_parts(self, product: _Map, x: Array, out: Array, work: Workspace) -> Array:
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
