"""A Gram matrix that is held whole."""

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np

from csrec._core.linalg import blas, gram_gather
from csrec._runtime.threads import limit_blas, run_all
from csrec._runtime.types import Array, DType

# The Gram matrix is built in square tiles of this side, which threads share out. The size is fixed
# so that the rounding does not depend on the threads. Larger tiles suit BLAS, but are fewer to
# share.
_TILE_SIZE = 256


class StoredGram:
    """The products of a matrix's n unit columns."""

    coherence = 1.0

    def __init__(self, pieces: Iterable[Array], n: int, dtype: DType, workers: int) -> None:
        """Each piece is some rows of the unit columns, transposed. Their products add up."""
        self.table = np.empty((n, n), dtype)
        corners = list(itertools.combinations_with_replacement(range(0, n, _TILE_SIZE), 2))
        with limit_blas(1):
            for count, atoms in enumerate(pieces):
                run_all(partial(self._add_tile, atoms, count == 0), corners, workers)

    def _add_tile(self, atoms: Array, is_first: bool, corner: tuple[int, ...]) -> None:
        down, across = (slice(first, first + _TILE_SIZE) for first in corner)
        tile = np.empty((len(atoms[down]), len(atoms[across])), atoms.dtype)
        if down == across:
            blas.gram(atoms[None, down], tile[None])
            gram_gather.mirror(tile)
        else:
            blas.matmul(atoms[down], atoms[across], tile, "C")
            tile = tile.conj()
        tile = tile if self.table.dtype.kind == "c" else tile.real
        if not is_first:
            tile += self.table[down, across]
        self.table[down, across] = tile
        if down != across:
            self.table[across, down] = tile.conj().T

    def submatrix(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        gram_gather.stored(self.table, rows, cols, out, lower)
