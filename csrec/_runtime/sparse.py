"""A block of sparse vectors, in the layout that the kernels share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csrec._core.linalg import select, sparse_vectors
from csrec._runtime.types import Array, DType


@dataclass(slots=True)
class Sparse:
    """Row b has `value[b]` at `index[b]`. Shorter rows end in index -1, with value zero."""

    index: Array
    value: Array

    @classmethod
    def zeros(cls, rows: int, dtype: DType, width: int = 0) -> "Sparse":
        index = np.empty((rows, width), np.intp)
        index.fill(-1)
        return cls(index, np.zeros((rows, width), dtype))

    @classmethod
    def from_dense(cls, x: Array) -> "Sparse":
        nonzero = x != 0
        counts = nonzero.sum(axis=1)
        block = cls.zeros(len(x), x.dtype, int(counts.max(initial=0)))
        filled = np.arange(block.width) < counts[:, None]
        block.index[filled], block.value[filled] = np.nonzero(nonzero)[1], x[nonzero]
        return block

    @classmethod
    def stack(cls, blocks: Sequence["Sparse"]) -> "Sparse":
        width = max(block.width for block in blocks)
        wide = [block.widened(width) for block in blocks]
        return cls(np.concatenate([b.index for b in wide]), np.concatenate([b.value for b in wide]))

    @property
    def width(self) -> int:
        return int(self.index.shape[1])

    @property
    def counts(self) -> Array:
        return sparse_vectors.counts(self.index)[0]

    def __getitem__(self, rows: Array | slice) -> "Sparse":
        return Sparse(self.index[rows], self.value[rows])

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse(*sparse_vectors.merge(self.index, self.value, other.index, other.value))

    def merge(self, index: Array) -> "Sparse":
        """The same vectors on a wider support; the new positions come last."""
        return Sparse(*sparse_vectors.merge(self.index, self.value, index))

    def values_of(self, other: "Sparse") -> Array:
        """The values that `other` has on this support."""
        total = Sparse(self.index, np.zeros_like(self.value)) + other
        return np.where(self.index >= 0, total.value[:, : self.width], 0)

    def pick(self, places: Array) -> "Sparse":
        return Sparse(*sparse_vectors.pick(self.index, self.value, places))

    def where(self, keep: Array) -> "Sparse":
        """Only the entries marked in `keep`, in order."""
        return self.pick(select.top_k(keep.astype(np.float32, order="C"), self.width))

    def ascending(self) -> "Sparse":
        # Unsigned, the padding sorts last.
        return self.pick(np.argsort(self.index.view(np.uintp), axis=1))

    def trimmed(self) -> "Sparse":
        """Without the padding that every row has."""
        width = sparse_vectors.counts(self.index)[1]
        if width == self.width:
            return self
        return Sparse(self.index[:, :width].copy(), self.value[:, :width].copy())

    def widened(self, width: int) -> "Sparse":
        if width <= self.width:
            return self
        wide = Sparse.zeros(len(self.index), self.value.dtype, width)
        wide.index[:, : self.width], wide.value[:, : self.width] = self.index, self.value
        return wide

    def replaced(self, rows: Array, other: "Sparse") -> "Sparse":
        """This block with the chosen rows taken from `other`, which has just that many."""
        if len(other.index) == len(self.index) and rows.dtype == bool:
            return other
        width = max(self.width, other.width)
        old, new = self.widened(width), other.widened(width)
        index, value = old.index.copy(), old.value.copy()
        index[rows], value[rows] = new.index, new.value
        return Sparse(index, value)

    def to_dense(self, out: Array) -> Array:
        out.fill(0)
        sparse_vectors.scatter_add(self.index, self.value, out)
        return out
