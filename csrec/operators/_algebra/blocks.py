"""Operators that act on parts of x: side by side, or tile by tile."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, DType, Matrix, Shape
from csrec.operators._algebra.composites import Composite, richer_shape, spans
from csrec.operators._algebra.operator import Operator, as_operator, as_operators
from csrec.operators._base.engine import Engine


class Union(Composite):
    """np.hstack(parts)"""

    def __init__(self, parts: Sequence[Engine]) -> None:
        if len({part.shape[0] for part in parts}) != 1:
            shapes = [part.shape for part in parts]
            raise ValueError(f"operators must be one or more of one height, got shapes {shapes}")
        columns = spans(part.shape[1] for part in parts)
        super().__init__((parts[0].shape[0], columns[-1].stop), *parts)
        self.parts = list(zip(parts, columns, strict=True))
        self.output_shape = richer_shape(*(part.output_shape for part in parts))

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        out.fill(0)
        for part, columns in self.parts:
            given = np.ascontiguousarray(x[:, columns], part.domain(out.dtype))
            out += part.forward(given, work.array((self, "part"), out.shape, out.dtype), work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        for part, columns in self.parts:
            term = work.array((self, "part"), (len(r), part.shape[1]), part.domain(r.dtype))
            part.backward(r, term, work)
            out[:, columns] = term.real if self.real_domain else term

    def written_out(self, dtype: DType, work: Workspace, some: slice = slice(None)) -> Array:
        return np.hstack([part.written_out(dtype, work, some) for part, _ in self.parts])

    def column_norms(self) -> Array | None:
        norms = [(part.column_norms(), part.shape[1]) for part, _ in self.parts]
        known = [np.broadcast_to(each, n) for each, n in norms if each is not None]
        return np.concatenate(known) if len(known) == len(norms) else None

    def row_energy(self) -> Array | float | None:
        energies = [part.row_energy() for part, _ in self.parts]
        known = [each for each in energies if each is not None]
        return sum(known) if len(known) == len(energies) and not self.real_domain else None


class Tiled(Composite):
    """`inner` on each tile of an image. All the tiles are rows of one product."""

    def __init__(self, inner: Engine, grid: tuple[int, ...], block: tuple[int, ...]) -> None:
        self.inner, self.block = inner, block
        self.counts = tuple(size // side for size, side in zip(grid, block, strict=True))
        self.tiles, n = math.prod(self.counts), math.prod(grid)
        super().__init__((self.tiles * inner.shape[0], n), inner)
        product = inner.cost * (costs.LEVEL3 if inner.explicit and self.tiles > 8 else 1)
        self.cost, self.input_shape = self.tiles * product + costs.ENTRYWISE * n, grid

    def _by_tile(self, x: Array) -> Array:
        """A view of rows of pixels, with the axes (row, *tile, *pixel)."""
        split = [size for pair in zip(self.counts, self.block, strict=True) for size in pair]
        axes = range(1, 1 + len(split))
        return x.reshape(len(x), *split).transpose(0, *axes[::2], *axes[1::2])

    def _scratch(self, x: Array, work: Workspace) -> Array:
        return work.array((self, "tiles"), (len(x) * self.tiles, self.inner.shape[1]), x.dtype)

    def _cut(self, x: Array, work: Workspace) -> Array:
        tiles, view = self._scratch(x, work), self._by_tile(x)
        tiles.reshape(view.shape)[...] = view
        return tiles

    def _paste(self, tiles: Array, out: Array) -> Array:
        view = self._by_tile(out)
        view[...] = tiles.reshape(view.shape)
        return out

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self.inner.forward(self._cut(x, work), out.reshape(-1, self.inner.shape[0]), work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        each = r.reshape(-1, self.inner.shape[0])
        self._paste(self.inner.backward(each, self._scratch(out, work), work), out)

    def column_norms(self) -> Array | float | None:
        norms = self.inner.column_norms()
        if not isinstance(norms, np.ndarray):
            return norms
        return self._paste(np.tile(norms, self.tiles), np.empty((1, self.shape[1])))[0]  # type: ignore[no-any-return]

    def row_energy(self) -> Array | float | None:
        energy = self.inner.row_energy()
        return np.tile(energy, self.tiles) if isinstance(energy, np.ndarray) else energy

    def isometry(self) -> float | None:
        return self.inner.isometry()


class Blockwise(Operator):
    """The same measurements of each tile of an image, as a block camera takes them.

    ``A @ image.ravel()`` holds the measurements of one tile after another. Tiles, and the pixels
    of a tile, are in C order.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator
        With a column for each pixel of a tile. A matrix takes all the tiles in one product.
    shape : int or tuple of int
        The shape of the image, which is a whole number of tiles along each axis.
    block : int or tuple of int
        The shape of a tile. One number stands for every axis.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.Blockwise(np.ones((1, 4)), (2, 4), 2) @ np.arange(8)
    array([10., 18.])
    """

    def __init__(self, A: Matrix, shape: Shape, block: Shape) -> None:
        inner, grid = as_operator(A), checks.grid(shape)
        tile = checks.grid((block,) * len(grid) if np.ndim(block) == 0 else block, "block")  # type: ignore[arg-type]
        if len(tile) != len(grid) or any(s % t for s, t in zip(grid, tile, strict=True)):
            raise ValueError(f"block must divide shape {grid} along every axis, got {tile}")
        if inner.shape[1] != math.prod(tile):
            raise ValueError(
                f"A must have {math.prod(tile)} columns for tiles of {tile}, got {inner.shape}"
            )
        super().__init__(Tiled(inner._engine, grid, tile), A=inner, shape=grid, block=tile)


class UnionOperator(Operator):
    """Pickles name this class, so it keeps its name and this module."""

    def __init__(self, operators: Iterable[Matrix]) -> None:
        parts = as_operators(operators)
        super().__init__(Union([part._engine for part in parts]), operators=parts)


def hstack(operators: Iterable[Matrix]) -> Operator:
    """Join dictionaries, so that x holds their coefficients one after another.

    Parameters
    ----------
    operators : iterable of array_like, sparse array or LinearOperator
        All with the same number of rows.

    Returns
    -------
    LinearOperator
        The union, which composes like any csrec operator.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = csrec.hstack([csrec.DCT(64), np.eye(64)])  # cosines and spikes
    >>> csrec.omp(A, np.ones(64) + np.eye(64)[7], 2).support
    array([ 0, 71])
    """
    return UnionOperator(operators)
