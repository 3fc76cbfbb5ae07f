"""A Gram matrix that is held whole."""

import itertools
from functools import cached_property

import numpy as np

from csrec._core import blas, gram
from csrec._runtime.threads import limit_blas, run_all
from csrec._types import Array, DType, as_single

# It is built in square tiles, so that threads share the work and its bits do not depend on them.
_TILE = 256


class StoredGram:
    """The products of `atoms`, which are the unit columns as rows."""

    coherence = 1.0

    def __init__(self, atoms: Array, dtype: DType, workers: int) -> None:
        n = len(atoms)
        self.table = np.empty((n, n), dtype)

        def fill(corner: tuple[int, ...]) -> None:
            down, across = (slice(first, first + _TILE) for first in corner)
            tile = np.empty((len(atoms[down]), len(atoms[across])), atoms.dtype)
            if down == across:
                blas.gram(atoms[None, down], tile[None])
                gram.mirror(tile)
                self.table[down, down] = tile if dtype.kind == "c" else tile.real
            else:
                blas.matmul(atoms[down], atoms[across], tile, "C")
                tile = tile if dtype.kind == "c" else tile.real
                self.table[down, across], self.table[across, down] = tile.conj(), tile.T

        corners = itertools.combinations_with_replacement(range(0, n, _TILE), 2)
        with limit_blas(1):
            run_all(fill, list(corners), workers)

    @cached_property
    def single(self) -> Array:
        return self.table.astype(as_single(self.table.dtype), copy=False)

    def submatrix(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        gram.stored(self.table, rows, cols, out, lower)
