"""The eigendecomposition of A A^H, and what it solves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csrec._core.linalg import blas
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import interruptibly
from csrec._runtime.types import Array, DType, as_real

# A A^H is factorised only for a matrix with at most this many rows. The cost grows as m³, so larger
# ones are left to conjugate gradients.
MAX_FACTORISED_ROWS = 2500
# From this many rows the factorisation takes long enough to hold up Ctrl-C, so it runs on a thread
# of its own.
_MIN_INTERRUPTIBLE_ROWS = 700
# A A^H is summed over chunks of columns of about this many entries, so that no scaled copy of all
# of A is needed. A chunk has at least m / 2 columns, since each takes a pass over the sum.
_CHUNK_ENTRIES = 1 << 18


@dataclass(frozen=True)
class RowSpectrum:
    """A A^H has the eigenvalues `values`, one for each row or one for all.

    `vectors` has the conjugate eigenvectors as columns. It is None where A's rows are orthogonal.
    """

    values: Array
    vectors: Array | None = None

    @classmethod
    def of_columns(
        cls,
        columns: Callable[[Array], Array],
        shape: tuple[int, int],
        dtype: DType,
        work: Workspace,
    ) -> "RowSpectrum":
        """Factorise the matrix whose columns at an index are the rows of `columns(index)`."""
        (m, n), step = shape, max(shape[0] // 2, _CHUNK_ENTRIES // shape[0])
        total, part = np.zeros((2, 1, m, m), dtype)
        for first in range(0, n, step):
            work.checkpoint()
            atoms = columns(np.arange(first, min(first + step, n)))
            blas.gram(np.ascontiguousarray(atoms.T, dtype)[None], part)
            total += part
        # NumPy's releases the GIL, so it can be left to run out.
        task = functools.partial(np.linalg.eigh, total[0].conj())
        values, vectors = (
            task()
            if m < _MIN_INTERRUPTIBLE_ROWS
            else interruptibly(task, work.checkpoint, work.threads)
        )
        return cls(np.maximum(values, 0).astype(float), np.ascontiguousarray(vectors.conj()))

    def to_eigenbasis(self, r: Array) -> Array:
        return self._turned(r, "N")

    def from_eigenbasis(self, coordinates: Array) -> Array:
        return self._turned(coordinates, "C")

    def _turned(self, block: Array, form: str) -> Array:
        if self.vectors is None:
            return block
        out = np.empty_like(block)
        blas.matmul(block, self.vectors, out, form)
        return out

    def solve(self, r: Array, shift: Array | float) -> Array:
        """(A A^H + shift · I)⁻¹ r, with one shift for each row of r or one for all."""
        factor = (1 / (self.values + np.asarray(shift)[..., None])).astype(as_real(r.dtype))
        return self.from_eigenbasis(self.to_eigenbasis(r) * factor)
