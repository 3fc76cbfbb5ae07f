"""How a result holds its signals: compressed or dense, whichever is the smaller."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from csrec._core.linalg import sparse_vectors
from csrec._runtime import memory
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, DType

# The compression kernel sorts each row by insertion, which is the faster way up to this many
# entries. Wider rows are sorted before they reach it.
_MAX_INSERTION_SORT_WIDTH = 64


@dataclass(frozen=True, slots=True)
class Compressed:
    """Signal j has the nonzero values `value[starts[j]:starts[j + 1]]`, at ascending `index`."""

    n: int
    starts: Array
    index: Array
    value: Array

    @classmethod
    def from_counts(cls, n: int, counts: Array, index: Array, value: Array) -> "Compressed":
        starts = np.zeros(len(counts) + 1, np.intp)
        counts.cumsum(out=starts[1:])
        return cls(n, starts, index, value)

    @property
    def counts(self) -> Array:
        return np.asarray(self.starts[1:] - self.starts[:-1])

    @property
    def dtype(self) -> DType:
        return self.value.dtype

    def compressed(self) -> "Compressed":
        return self

    def dense(self) -> Array:
        """A new array with one signal a row."""
        count = len(self.starts) - 1
        _require_dense(self.n, count, self.dtype)
        rows = np.zeros((count, self.n), self.dtype)
        if count == 1:
            rows.put(self.index, self.value)
        else:
            rows[np.arange(count).repeat(self.counts), self.index] = self.value
        return rows

    def take(self, signals: Array) -> "Compressed":
        first = self.starts[signals]
        counts = self.starts[signals + 1] - first
        places = np.repeat(first - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        return Compressed.from_counts(self.n, counts, self.index[places], self.value[places])


@dataclass(frozen=True, slots=True)
class Full:
    """One signal a row."""

    rows: Array

    @property
    def n(self) -> int:
        return int(self.rows.shape[1])

    @property
    def counts(self) -> Array:
        return np.asarray(np.count_nonzero(self.rows, axis=1))

    @property
    def dtype(self) -> DType:
        return self.rows.dtype

    def compressed(self) -> Compressed:
        signal, index = map(np.ascontiguousarray, self.rows.nonzero())
        return Compressed.from_counts(self.n, self.counts, index, self.rows[signal, index])

    def dense(self) -> Array:
        """A new array with one signal a row."""
        _require_dense(self.n, len(self.rows), self.dtype)
        return self.rows.copy()

    def take(self, signals: Array) -> "Full":
        return Full(self.rows[signals])


Entries: TypeAlias = Compressed | Full


class Units(NamedTuple):
    """Entry j of signal b is to be multiplied by scale[j] · 2 ** (shift[b] − exponent[j])."""

    scale: Array
    exponent: Array
    shift: Array


def _require_dense(n: int, count: int, dtype: DType) -> None:
    if (nbytes := n * count * dtype.itemsize) > memory.total_memory():
        advice = "; use .support and .values, or .to_sparse()"
        memory.require(nbytes, f"a dense x of {n:,} by {count:,}", advice)


def _is_smaller_dense(nonzeros: int, size: int, dtype: DType) -> bool:
    return nonzeros * (dtype.itemsize + np.dtype(np.intp).itemsize) > size * dtype.itemsize


def compact(x: Sparse | Array) -> Sparse | Array:
    """A block of signals in the smaller of the two forms. A sparse one stays as it is."""
    if isinstance(x, Sparse) or _is_smaller_dense(int(np.count_nonzero(x)), x.size, x.dtype):
        return x
    return Sparse.from_dense(x)


def store(x: Sparse | Array, n: int, units: Units | None = None, joint: bool = False) -> Entries:
    """A block of signals, taken into other units if those are given.

    No signal may overflow or vanish by that, though one of some `joint` signals may be negligible
    beside the others.
    """
    entries: Entries
    if isinstance(x, Sparse):
        x = x.ascending() if x.width > _MAX_INSERTION_SORT_WIDTH else x
        counts, index, value, least, most = sparse_vectors.compress(
            x.index, x.value, *units or [None] * 3
        )
        entries = Compressed.from_counts(n, counts, index, value)
    elif units is None:
        return Full(x)
    else:
        rows, least, most = sparse_vectors.rescale(x, *units)
        entries = Full(rows)
    if most == math.inf or max(least, most * joint) < np.finfo(entries.dtype).tiny.item():
        raise ValueError(f"x is outside the range of {entries.dtype}: rescale A or y")
    return entries


def smallest(entries: Entries) -> Entries:
    """The same signals, made dense if that takes less memory."""
    if isinstance(entries, Full):
        return entries
    size = (len(entries.starts) - 1) * entries.n
    dense = _is_smaller_dense(len(entries.index), size, entries.dtype)
    return Full(entries.dense()) if dense else entries


def concatenate(parts: Sequence[Entries]) -> Entries:
    """The signals of all the parts, one after another."""
    counts, n = np.concatenate([part.counts for part in parts]), parts[0].n
    some_dense = any(isinstance(part, Full) for part in parts)
    if some_dense and _is_smaller_dense(int(counts.sum()), len(counts) * n, parts[0].dtype):
        return Full(np.concatenate([p.rows if isinstance(p, Full) else p.dense() for p in parts]))
    pieces = [part.compressed() for part in parts]
    index = np.concatenate([piece.index for piece in pieces])
    return Compressed.from_counts(n, counts, index, np.concatenate([p.value for p in pieces]))
