"""Contiguous copies of the columns that a solve keeps coming back to."""

import numpy as np

from csrec._core.linalg import dense_columns
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array

# The most memory in one store. Every worker has its own, so this is kept modest.
_MAX_BYTES = 1 << 25
# A store holds at most this share of the columns, so that it never amounts to a second copy of A.
_MAX_COLUMN_SHARE = 0.25
# The same where memory is short. It is a little more than the share that a screen lets through,
# `costs.SCREEN_SHARE_C`, so that one step's candidates still fit.
_MAX_COLUMN_SHARE_FRUGAL = 1 / 8


class ColumnStore:
    """One worker's cache of columns, since in a large C-order matrix each entry is a cache miss."""

    def __init__(self, atoms: Array, work: Workspace, frugal: bool) -> None:
        n, m = atoms.shape
        self._atoms, self._count = atoms, 0
        capacity = min(
            int((_MAX_COLUMN_SHARE_FRUGAL if frugal else _MAX_COLUMN_SHARE) * n),
            _MAX_BYTES // (m * atoms.itemsize),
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
