"""Gram matrices that one column determines."""

from functools import cached_property

import numpy as np

from csrec._core.linalg import gram_gather
from csrec._runtime.types import Array, DType


class ShiftGram:
    """Entry (i, j) is `column` at i - j along each axis of `shape`, or with no shape at i ^ j."""

    def __init__(self, column: Array, shape: tuple[int, ...] | None) -> None:
        self.column, self.shape = column, shape
        self._periods = np.cumprod((shape or ())[::-1], dtype=np.intp)[::-1].copy()
        self._casts: dict[DType, ShiftGram] = {}

    def in_dtype(self, dtype: DType) -> "ShiftGram":
        if dtype == self.column.dtype:
            return self
        if dtype not in self._casts:
            column = self.column if dtype.kind == "c" else self.column.real
            self._casts[dtype] = ShiftGram(np.ascontiguousarray(column, dtype), self.shape)
        return self._casts[dtype]

    @cached_property
    def coherence(self) -> float:
        return float(np.abs(self.column[1:]).max(initial=0))

    def submatrix(self, rows: Array, cols: Array, out: Array, lower: bool) -> None:
        if self.shape is None:
            gram_gather.dyadic(self.column, rows, cols, out, lower)
        else:
            gram_gather.circulant(self.column, self._periods, rows, cols, out, lower)
