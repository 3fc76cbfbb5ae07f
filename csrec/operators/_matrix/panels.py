"""Products with a stored matrix, also in another precision than its own without a converted copy.

A panel is a rectangle of the matrix that is converted, used while it is in cache, and overwritten
by the next. `atoms` is A.T, and blocks hold one vector a row, as in `dense_columns`.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import blas, dense_columns
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, DType, with_precision

# The entries of a panel, which take 512 KiB in float64 and so stay in the second-level cache.
ENTRIES = 1 << 16
# A panel takes at least this many consecutive entries from each line of the matrix, so that memory
# is read in long runs.
_MIN_CONTIGUOUS_ENTRIES = 512
# Gathered columns are converted at least this many rows at a time (or m / 8, if that is less), even
# if that overfills a panel. With fewer rows, Python's loop would cost more than the products.
_MIN_GATHERED_ROWS = 32


def spans(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` entries, and at least one."""
    step = max(1, step)
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def forward(A: Array, x: Array, out: Array) -> None:
    """out[b] = A @ x[b], for a contiguous A in the precision of x."""
    if A.flags.c_contiguous:
        blas.matmul(x, A, out, "T")
    else:
        blas.matmul(x, A.T, out)


def backward(A: Array, r: Array, out: Array) -> None:
    """out[b] = A^H @ r[b], for a contiguous A in the precision of r."""
    if not A.flags.c_contiguous:
        blas.matmul(r, A.T, out, "C")
    elif A.dtype.kind == "c":  # BLAS cannot conjugate without transposing
        blas.matmul(r.conj(), A, out)
        np.conjugate(out, out=out)
    else:
        blas.matmul(r, A, out)


class Place(NamedTuple):
    rows: slice
    columns: slice


def places(A: Array) -> Iterator[Place]:
    """The panels of a contiguous matrix, in the order of its memory."""
    by_rows = A.flags.c_contiguous
    count, length = A.shape if by_rows else A.T.shape
    run = min(length, max(_MIN_CONTIGUOUS_ENTRIES, ENTRIES // count))
    for lines, part in itertools.product(spans(count, ENTRIES // run), spans(length, run)):
        yield Place(lines, part) if by_rows else Place(part, lines)


def product(A: Array, x: Array, out: Array, work: Workspace, adjoint: bool) -> None:
    """`forward` or `backward` for an A of another precision."""
    out.fill(0)
    buffer, multiply = work.array("panel", (ENTRIES,), x.dtype), backward if adjoint else forward
    for rows, columns in places(A):
        work.checkpoint()
        stored = A[rows, columns]
        panel = buffer[: stored.size].reshape(stored.shape, order="F" if A.flags.fnc else "C")
        panel[...] = stored
        source, target = (rows, columns) if adjoint else (columns, rows)
        term = np.empty((len(x), target.stop - target.start), x.dtype)
        multiply(panel, np.ascontiguousarray(x[:, source]), term)
        out[:, target] += term


def _row_spans(m: int, columns: int) -> Iterator[slice]:
    return spans(m, max(ENTRIES // max(columns, 1), min(_MIN_GATHERED_ROWS, m // 8)))


def columns(atoms: Array, index: Array, scale: Array, out: Array, work: Workspace) -> None:
    """out[b, j] = A[:, index[b, j]] * scale[b, j], scaled only once it has been widened."""
    ones = np.ones(index.shape)
    for rows in _row_spans(atoms.shape[1], index.size):
        stored = work.array("gathered", out[..., rows].shape, atoms.dtype)
        dense_columns.columns(atoms[:, rows], index, ones, stored)
        np.multiply(stored, scale[..., None], out=out[..., rows])


class _Gathered:
    """The distinct columns at an index. Signals that share a column share its conversion."""

    def __init__(self, atoms: Array, index: Array) -> None:
        distinct = np.unique(np.maximum(index, 0))
        self._atoms, self._distinct = atoms, distinct[None]
        # Each column's row of a table, with -1 for padding as in `index`.
        self.places = np.where(index < 0, -1, distinct.searchsorted(index))

    def tables(self, like: DType, work: Workspace) -> Iterator[tuple[slice, Array]]:
        """Some rows of A at a time, and those rows of the columns in the precision of `like`."""
        atoms, distinct = self._atoms, self._distinct
        ones, dtype = np.ones(distinct.shape), with_precision(atoms.dtype, like)
        for rows in _row_spans(atoms.shape[1], distinct.size):
            shape = (*distinct.shape, rows.stop - rows.start)
            stored = work.array("gathered", shape, atoms.dtype)
            dense_columns.columns(atoms[:, rows], distinct, ones, stored)
            table = work.array("panel", shape[1:], dtype)
            table[...] = stored[0]
            yield rows, table


def encode(atoms: Array, x: Sparse, out: Array, work: Workspace) -> None:
    """out[b] = A @ x[b] for sparse x."""
    gathered = _Gathered(atoms, x.index)
    for rows, table in gathered.tables(out.dtype, work):
        part = np.empty((len(out), table.shape[1]), out.dtype)
        dense_columns.encode(table, gathered.places, x.value, part)
        out[:, rows] = part


def restrict(atoms: Array, r: Array, index: Array, work: Workspace) -> Array:
    """(A^H @ r[b])[index[b]]"""
    gathered, total = _Gathered(atoms, index), np.zeros(index.shape, r.dtype)
    for rows, table in gathered.tables(r.dtype, work):
        total += dense_columns.restrict(table, np.ascontiguousarray(r[:, rows]), gathered.places)
    return total
