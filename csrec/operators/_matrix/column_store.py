"""Contiguous copies of the columns that a solve keeps coming back to."""

import numpy as np

from csrec._core.linalg import dense_columns
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array

_BYTES = 1 << 25
# A frugal store holds this share of the columns, a little more than a screen lets through.
_FRUGAL_SHARE = 1 / 8
# Any other holds at most this share.
_SHARE = 0.25


class ColumnStore:
    """One worker's. In a large C-order matrix, every entry of a column is a cache miss."""

    def __init__(self, atoms: Array, work: Workspace, frugal: bool) -> None:
        n, m = atoms.shape
        self._atoms, self._count = atoms, 0
        capacity = min(
            int((_FRUGAL_SHARE if frugal else _SHARE) * n), _BYTES // (m * atoms.itemsize)
        )
        self._table = work.array(self, (capacity, m), atoms.dtype)
        # Each column's row of the table, or -1; the last entry serves the padding of a support.
        self._row = np.full(n + 1, -1, np.intp)

    def gathered(self, index: Array) -> tuple[Array, Array]:
        """(atoms, places), where atoms[places] are the columns at `index`."""
        if index.size > len(self._table):
            return self._atoms, index
        places = self._row[index]
        new = index[(places < 0) & (index >= 0)]
        if new.size:
            if self._count + new.size > len(self._table):
                self._count, self._row[:], new = 0, -1, index[index >= 0]
            new = np.unique(new)
            first, self._count = self._count, self._count + new.size
            out = self._table[None, first : self._count]
            dense_columns.columns(self._atoms, new[None], np.ones((1, new.size)), out)
            self._row[new] = np.arange(first, self._count)
            places = self._row[index]
        return self._table, places
