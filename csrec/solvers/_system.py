"""The operator as solvers see it: unit columns, in one dtype."""

import copy
import threading
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from csrec._core import blas, rows
from csrec._memory import Workspace
from csrec._sparse import Sparse
from csrec._types import Array, DType, as_real, as_single, real_view
from csrec.operators import _scaling
from csrec.operators._algebra import Rows
from csrec.operators._engine import Engine, Gram

# Rows or columns of A are formed about this many entries at a time.
_CHUNK = 1 << 21
# Multiply-adds that take about a second.
_AFFORDABLE = 4e9
_LANCZOS_STEPS = 20
# `row_spectrum` is worth its cost on a matrix with at most this many rows.
MOST_FACTORISED_ROWS = 2500


class System:
    """A · diag(scale) for one call, with a workspace for each thread that uses it.

    Where the column norms are unknown, one scale makes their mean square one.
    """

    def __init__(self, engine: Engine, dtype: DType, exponent: Array | int, threads: int) -> None:
        self.engine, self.dtype, self.shape = engine, dtype, engine.shape
        self.threads, self.cancelled = threads, threading.Event()
        self._workspaces: dict[int, Workspace] = {}
        # The caller's column j is the engine's times 2 ** exponent[j].
        self.exponent = np.broadcast_to(exponent, self.shape[1])
        norms = engine.column_norms()
        self.unit_columns = norms is not None
        known = np.asarray(self._typical_norm() if norms is None else norms)
        scale = 1 / np.where(known > 0, known, 1)
        self._factor = scale.astype(as_real(dtype)) if scale.ndim else float(scale)
        self.scale = np.broadcast_to(self._factor, self.shape[1])
        single = as_single(dtype)
        # Single precision if it can hold the scale, which is good enough to choose a support.
        self.low_dtype = dtype if _scaling.extreme(scale, single).any() else single
        self.rough_dtype = self.low_dtype if engine.has_single else dtype

    def scale_alike(self) -> None:
        """Give every column the same scale, which makes their mean square one."""
        if not isinstance(self._factor, float):
            lengths = np.asarray(self.engine.column_norms(), float)
            self._factor = 1 / (float(np.sqrt(np.mean(lengths**2))) or 1)
            self.scale, self.unit_columns = np.broadcast_to(self._factor, self.shape[1]), False

    def gram(self, dtype: DType) -> Gram | None:
        """Cheap entries of A^H A. An engine's are for unit columns."""
        return self.engine.gram(dtype) if self.unit_columns else None

    def row_energy(self) -> Array | None:
        """The diagonal of A A^H, if the rows are known to be orthogonal."""
        energy = self.engine.row_energy()
        if energy is None or not isinstance(self._factor, float):
            return None
        return np.asarray(energy * self._factor**2)

    def _rows(self) -> Iterator[Array]:
        """The conjugated rows of A, a few at a time."""
        (m, n), step = self.shape, max(1, _CHUNK // max(self.shape))
        for first in range(0, m, step):
            self.work.checkpoint()
            units = np.eye(min(step, m - first), m, first, self.dtype)
            yield self.backward(units, np.empty((len(units), n), self.dtype))

    def column_energy(self) -> Array:
        """Squared column norms. Unknown ones are worked out if that is cheap, or taken as one."""
        if self.unit_columns or self.shape[0] * self.engine.cost > _AFFORDABLE:
            return np.ones(self.shape[1])
        return np.asarray(
            sum((np.abs(some) ** 2).sum(axis=0, dtype=float) for some in self._rows())
        )

    @cached_property
    def row_spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of A A^H, and its eigenvectors as columns."""
        (m, n), step = self.shape, max(1, _CHUNK // self.shape[0])
        total, part = np.zeros((2, 1, m, m), self.dtype)
        for first in range(0, n, step):
            self.work.checkpoint()
            atoms = self.columns(np.arange(first, min(first + step, n))[None], self.dtype)
            blas.gram(np.ascontiguousarray(atoms.swapaxes(1, 2)), part)
            total += part
        values, vectors = scipy.linalg.eigh(total[0].conj(), check_finite=False, driver="evd")
        return np.maximum(values, 0), vectors

    @cached_property
    def spectral_norm(self) -> float:
        """A little more than the largest singular value."""
        if (energy := self.row_energy()) is not None:
            return float(np.sqrt(energy.max()))
        # Golub-Kahan bidiagonalisation, whose largest singular value converges first.
        v = np.random.default_rng(0).standard_normal((1, self.shape[1])).astype(self.dtype)
        u, entries = np.zeros((1, self.shape[0]), self.dtype), [float(norms(v)[0])]
        for step in range(2 * _LANCZOS_STEPS):
            self.work.checkpoint()
            v /= entries[-1]
            image = (self.backward if step % 2 else self.forward)(v, np.empty_like(u))
            u, v = v, image - entries[-1] * u
            entries.append(float(norms(v)[0]))
            if entries[-1] <= 1e-6 * max(entries[1:]):
                break
        zeros = np.zeros(len(entries))
        return 1.02 * float(scipy.linalg.eigvalsh_tridiagonal(zeros, entries[1:])[-1])

    def _typical_norm(self) -> float:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, self.shape[1]))
        image = np.empty((1, self.shape[0]), self.dtype)
        self.engine.forward(signs.astype(self.dtype), image, self.work)
        exponent, norm = rows.normalise(real_view(image))
        return float(np.ldexp(norm / np.sqrt(self.shape[1]), exponent)[0])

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

    def of_rows(self, rows: Array) -> tuple["System", float]:
        """(The system of some rows, times a gain that keeps its columns near unit length; gain)."""
        part, gain = copy.copy(self), (self.shape[0] / len(rows)) ** 0.5
        part.engine = Rows(self.engine, rows)
        part.shape, part._factor = part.engine.shape, self._factor * gain
        part.scale = np.broadcast_to(part._factor, self.shape[1])
        return part, gain

    def _scaled(self, index: Array, value: Array) -> Array:
        factor = self._factor if isinstance(self._factor, float) else self._factor[index]
        return np.asarray(np.multiply(value, factor, dtype=value.dtype))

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

    def normal(self, index: Array, value: Array) -> Array:
        """A_S^H A_S value"""
        return self.restrict(self.encode(Sparse(index, value)), index)

    def columns(self, index: Array, dtype: DType) -> Array:
        """The columns at `index` as rows, shape (B, K, m), in scratch."""
        out = self.work.array("columns", (*index.shape, self.shape[0]), dtype)
        self.engine.columns(index, self.scale[index].astype(np.float64), out, self.work)
        return out

    def residual(self, y: Array, x: Sparse) -> tuple[Array, Array]:
        """y - A @ x, and its norms."""
        residual = self.encode(x)
        np.subtract(y, residual, out=residual)
        return residual, norms(residual)


def norms(block: Array) -> Array:
    """The norm of each row, in float64."""
    return np.sqrt(rows.inner(block, block))
