"""The operator as solvers see it: unit columns, in one dtype."""

import copy
import functools
import threading
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from csrec import _threads
from csrec._core import blas, rows
from csrec._core.rows import norms
from csrec._memory import Flag, Workspace
from csrec._sparse import Sparse
from csrec._types import Array, DType, as_real, as_single, real_view
from csrec.operators import _scaling
from csrec.operators._algebra import Rows
from csrec.operators._engine import Engine, Gram
from csrec.operators._survey import Screen

# Rows or columns of A are formed about this many entries at a time.
_CHUNK = 1 << 21
# Multiply-adds that take about a second.
_AFFORDABLE = 4e9
_LANCZOS_STEPS = 20
# `row_spectrum` is worth its cost on a matrix with at most this many rows.
MOST_FACTORISED_ROWS = 2500
# From this many it takes long enough to hold up Ctrl-C.
_SLOW_FROM = 700


class System:
    """A · diag(scale) for one call, with a workspace for each thread that uses it.

    Where the column norms are unknown, one scale makes their mean square one.
    """

    def __init__(self, engine: Engine, dtype: DType, exponent: Array | int, threads: int) -> None:
        self.engine, self.dtype, self.shape = engine, dtype, engine.shape
        self.threads, self.cancelled = threads, Flag()
        self._workspaces: dict[int, Workspace] = {}
        # The caller's column j is the engine's times 2 ** exponent[j].
        self.exponent = _for_each(exponent, self.shape[1], np.intc)
        known = engine.column_norms()
        self.unit_columns = known is not None
        known = self._typical_norm() if known is None else known
        if isinstance(known, np.ndarray):
            self._scale_by((1 / (known + (known == 0))).astype(as_real(dtype), copy=False))
        else:
            self._scale_by(1 / (float(known) or 1))

    def _scale_by(self, factor: Array | float) -> None:
        self._factor, self.scale = factor, _for_each(factor, self.shape[1], np.float64)

    @cached_property
    def low_dtype(self) -> DType:
        """Single precision if it can hold the scale, which is good enough to choose a support."""
        single = as_single(self.dtype)
        return self.dtype if _scaling.extreme(np.asarray(self._factor), single).any() else single

    @property
    def rough_dtype(self) -> DType:
        """That, if products in it are cheaper."""
        return self.low_dtype if self.engine.has_single else self.dtype

    def scale_alike(self) -> None:
        """Give every column the same scale, which makes their mean square one."""
        if not isinstance(self._factor, float):
            lengths = np.asarray(self.engine.column_norms(), float)
            self._scale_by(1 / (float(np.sqrt(np.mean(lengths**2))) or 1))
            self.unit_columns = False

    def gram(self, dtype: DType) -> Gram | None:
        """Cheap entries of A^H A. An engine's are for unit columns."""
        return self.engine.gram(dtype) if self.unit_columns else None

    def screen(self, signals: int) -> Screen | None:
        """Rough products for that many signals. An engine's are for unit columns."""
        return self.engine.screen(signals) if self.unit_columns else None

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

    @property
    def row_spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of A A^H, and its eigenvectors as columns."""
        return self.engine.kept(("spectrum", self.dtype, self.unit_columns), self._row_spectrum)

    def _row_spectrum(self) -> tuple[Array, Array]:
        (m, n), step = self.shape, max(1, _CHUNK // self.shape[0])
        total, part = np.zeros((2, 1, m, m), self.dtype)
        for first in range(0, n, step):
            self.work.checkpoint()
            atoms = self.columns(np.arange(first, min(first + step, n))[None], self.dtype)
            blas.gram(np.ascontiguousarray(atoms.swapaxes(1, 2)), part)
            total += part
        # NumPy's releases the GIL, so it can be left to run out.
        task = functools.partial(np.linalg.eigh, total[0].conj())
        values, vectors = (
            task()
            if m < _SLOW_FROM
            else _threads.interruptibly(task, self.work.checkpoint, self.threads)
        )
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
        with _threads.limit_blas(self.threads):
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
        part.shape = part.engine.shape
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

    def normal(self, index: Array, value: Array) -> Array:
        """A_S^H A_S value"""
        return self.restrict(self.encode(Sparse(index, value)), index)

    def columns(self, index: Array, dtype: DType, key: str = "columns") -> Array:
        """The columns at `index` as rows, shape (B, K, m), in scratch."""
        out = self.work.array(key, (*index.shape, self.shape[0]), dtype)
        self.engine.columns(index, self.scale[index], out, self.work)
        return out

    def residual(self, y: Array, x: Sparse) -> tuple[Array, Array]:
        """y - A @ x, and its norms."""
        residual = self.encode(x)
        np.subtract(y, residual, out=residual)
        return residual, norms(residual)


def _for_each(values: Array | float, n: int, dtype: type) -> Array:
    """n values, or one that stands for them all. `np.broadcast_to` takes five times as long."""
    array: Array = np.asarray(values, dtype)
    return array if array.ndim else np.ndarray(n, dtype, array.data, 0, (0,))
