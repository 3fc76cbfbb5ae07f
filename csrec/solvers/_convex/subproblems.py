"""The lasso on a working set of atoms that only grows, for each way of holding those atoms."""

import abc
from typing import NamedTuple

import numpy as np

from csrec._core.convex import active_set, coordinate
from csrec._core.linalg import blas, dense_columns, row_norms, sparse_vectors
from csrec._runtime import memory
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._matrix.dense import MatrixEngine
from csrec.operators._matrix.sparse import SparseEngine
from csrec.operators._matrix.survey import is_tall
from csrec.solvers._base.screening import Screening
from csrec.solvers._base.system import Residual, System

# All of a tall matrix's atoms join if this share of them might, unless it has more than that.
_MOST, _WIDEST = 0.6, 4096
# One call of a kernel does about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 28
# On a Gram matrix, an active-set method finishes what this many sweeps do not. Without one there
# are at most the second number.
_SWEEPS_BEFORE_PIVOTS, _MOST_SWEEPS = 100, 1000
# Dense columns get this many sweeps for each nonzero value, and at least the second number. Beyond
# that a Gram matrix and the active-set method cost less.
_SWEEPS_FOR_EACH, _FEWEST_SWEEPS = 0.5, 25


class Subproblem(abc.ABC):
    """The lasso on the `atoms` of a working set that only grows, with their values `x`."""

    # The fewest atoms that may join at once. Beyond that it is `growth` for each nonzero value.
    fewest_new: int
    growth = 1.0
    # Whether the last solve met its tolerance, where the method can tell.
    settled = True

    def __init__(self, system: System, y: Array, positive: bool) -> None:
        self.system, self.y, self.positive = system, y, positive
        self.atoms, self.x = np.empty(0, np.intp), np.empty(0, y.dtype)
        # The most atoms that it can hold.
        self.room = system.shape[1]

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        """The correlations with every atom, and the residual, are those of x."""
        self.atoms, self.x = np.r_[self.atoms, new], np.r_[self.x, np.zeros(len(new), self.x.dtype)]

    def wants_everything(self, waiting: int) -> bool:
        """Whether all atoms should join at once, when so many more exceed their levels."""
        return False

    def sparse(self, values: Array) -> Sparse:
        """Rows of values for the atoms."""
        return Sparse(np.tile(self.atoms, (len(values), 1)), values).where(values != 0).trimmed()

    def residuals(self, values: Array) -> Residual:
        """Of each row of values, worked out afresh."""
        return self.system.residual(self.y[None].repeat(len(values), axis=0), self.sparse(values))

    def correlations(self, residuals: Array, gain: Array) -> Array:
        """With every atom. Outside the set, only the largest times its `gain` need be exact."""
        out = np.empty((len(residuals), self.system.shape[1]), residuals.dtype)
        return self.system.backward(residuals, out)

    @abc.abstractmethod
    def solve(self, levels: Array, tolerance: Array) -> None: ...


class OnResidual(Subproblem):
    """Coordinate descent that keeps the residual up to date, and forms no Gram matrix."""

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        super().add(new, correlation, residual)
        self._residual = residual.astype(self.y.dtype)

    @property
    def misfit(self) -> float:
        return float(row_norms.norms(self._residual[None])[0])

    def _descend(self, columns: "_Columns", levels: Array, tolerance: Array, most: int) -> bool:
        """Whether it meets the tolerance in about so many sweeps."""
        entries = int(np.sum(columns.starts[columns.chosen + 1] - columns.starts[columns.chosen]))
        sweeps = min(max(_SLICE // (8 * entries + 1), 6), most)
        for _ in range(most // sweeps):
            self.system.work.checkpoint()
            if coordinate.descend_columns(
                *columns, self.x, self._residual, levels, tolerance, self.positive, sweeps
            ):
                return True
        return False


class _Columns(NamedTuple):
    """A matrix in compressed columns, some of which `scale` brings to unit length."""

    starts: Array
    # None if every column has an entry in every row.
    rows: Array | None
    data: Array
    chosen: Array
    scale: Array


class OnSparseColumns(OnResidual):
    """For a sparse matrix, whose columns cost less than rows of its Gram matrix would."""

    fewest_new = 2000

    def solve(self, levels: Array, tolerance: Array) -> None:
        engine, scale = self.system.engine, self.system.scale[self.atoms]
        assert isinstance(engine, SparseEngine)
        columns = _Columns(*engine.columns_in(self.y.dtype), self.atoms, scale)
        self.settled = self._descend(columns, levels, tolerance, _MOST_SWEEPS)


class OnDenseColumns(OnResidual):
    """On copies of the columns. Unless they are coherent, it is done before their Gram matrix
    could have been formed."""

    fewest_new, growth = 96, 0.7

    def __init__(self, system: System, y: Array, positive: bool) -> None:
        super().__init__(system, y, positive)
        self._screening = Screening(system)
        self.room = self.room_for(system.shape)
        self._table = np.empty((0, len(y)), y.dtype)

    @classmethod
    def room_for(cls, shape: tuple[int, int]) -> int:
        """A support has at most m atoms, and about as many again come near to joining it."""
        return min(shape[1], 3 * shape[0] + 10 * cls.fewest_new)

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        system, old = self.system, len(self.atoms)
        assert isinstance(system.engine, MatrixEngine)
        super().add(new, correlation, residual)
        # In place, which seldom copies. No view of the table outlives a method.
        self._table.resize((len(self.atoms), len(self.y)), refcheck=False)
        added = self._table[None, old:]
        system.engine.columns_once(new[None], system.scale[new][None], added, system.work)

    def solve(self, levels: Array, tolerance: Array) -> None:
        size, data = len(self.atoms), self._table.ravel()
        places = np.arange(size + 1)
        columns = _Columns(places * len(self.y), None, data, places[:-1], np.ones(size))
        sweeps = max(_FEWEST_SWEEPS, int(_SWEEPS_FOR_EACH * np.count_nonzero(self.x)))
        self.settled = self._descend(columns, levels, tolerance, sweeps)

    def residuals(self, values: Array) -> Residual:
        residuals = np.empty((len(values), len(self.y)), self.y.dtype)
        dense_columns.encode(self._table, self._places(len(values)), values, residuals)
        np.subtract(self.y, residuals, out=residuals)
        return Residual(residuals, row_norms.norms(residuals))

    def correlations(self, residuals: Array, gain: Array) -> Array:
        """A product in A's own precision is close enough, since a residual has no large part."""
        system, held, found = self.system, np.tile(self.atoms, (len(residuals), 1)), None
        known = dense_columns.restrict(self._table, residuals, self._places(len(residuals)))
        narrow = residuals.astype(system.dtype, copy=False)
        if system.screen(len(narrow)) is not None:
            exact = known.astype(system.dtype, copy=False)
            found = self._screening.proxy(narrow, 1, held, self.positive, gain, exact)
        if found is None:
            found = super().correlations(narrow, gain)
        found = found.astype(known.dtype, copy=False)
        sparse_vectors.put(found, held, known)
        return found

    def _places(self, count: int) -> Array:
        return np.tile(np.arange(len(self.atoms)), (count, 1))


class OnGram(Subproblem):
    fewest_new = 48

    def __init__(self, system: System, y: Array, positive: bool) -> None:
        super().__init__(system, y, positive)
        self._G, self._rows = np.empty((1, 0, 0), y.dtype), np.empty((0, len(y)), y.dtype)

    def wants_everything(self, waiting: int) -> bool:
        """All of a tall matrix costs less than copies of most of its columns would."""
        n = self.system.shape[1]
        return is_tall(self.system.shape) and _MOST * n < len(self.atoms) + waiting and n <= _WIDEST

    def add(self, new: Array, correlation: Array, residual: Array) -> None:
        n, engine, old = self.system.shape[1], self.system.engine, len(self.atoms)
        assert isinstance(engine, MatrixEngine)
        super().add(new, correlation, residual)
        if old < n == len(self.atoms) and self.wants_everything(0):
            # Every round starts from the true gradient, so a rough Gram matrix only adds a round.
            engine.prepare(rough := self.system.low_dtype, n, self.system.threads)
            self._G = np.empty((1, n, n), rough)
            stored = engine.gram(rough)
            assert stored is not None
            stored.submatrix(self.atoms[None], self.atoms[None], self._G, False)
            self._G = self._G.astype(self.y.dtype, copy=False)
        elif len(new):
            self._extend(new, old)
        self._gradient = correlation[self.atoms][None]

    def _extend(self, new: Array, old: int) -> None:
        size, dtype = len(self.atoms), self.y.dtype
        memory.require(2 * size * (size + len(self.y)) * dtype.itemsize, f"{size:,} atoms")
        if size > len(self._rows):
            kept, self._rows = self._rows[:old], np.empty((size + old, len(self.y)), dtype)
            self._rows[:old] = kept
        added, system = self._rows[old:size], self.system
        system.engine.columns(new[None], system.scale[new][None], added[None], system.work)
        G, beside = np.empty((1, size, size), dtype), np.empty((len(new), size), dtype)
        blas.matmul(added, self._rows[:size], beside, "C")
        G[:, :old, :old], G[0, old:], self._G = self._G, beside.conj(), G

    def solve(self, levels: Array, tolerance: Array) -> None:
        size, real = len(self.atoms), self.y.dtype.kind == "f"
        sweeps = min(_SWEEPS_BEFORE_PIVOTS if real else _MOST_SWEEPS, max(20, _SLICE // size**2))
        state = self._G, self.x[None], self._gradient, levels[None], tolerance.min(keepdims=True)
        if coordinate.descend(*state, self.positive, sweeps)[0] and real:
            pivots = min(10 * size, max(100, _SLICE // size**2))
            active_set.finish(
                self._G[0],
                self.x,
                self._gradient[0],
                levels,
                tolerance.min(),
                self.positive,
                pivots,
            )
