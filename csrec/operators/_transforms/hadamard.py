"""Rows of a Hadamard matrix."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.transforms import hadamard
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, DType
from csrec.operators._algebra.operator import Operator
from csrec.operators._algebra.pointwise import SampleEngine
from csrec.operators._base.engine import Gram
from csrec.operators._fourier.shift_gram import ShiftGram


class HadamardEngine(SampleEngine):
    """(scipy.linalg.hadamard(n) @ x)[samples]"""

    def __init__(self, n: int, samples: Array) -> None:
        super().__init__((n,), samples)
        self.cost += costs.fft(n) / 2
        self.input_shape = None  # n does not tell the shape of a camera's picture

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        spectrum = work.array("hadamard", x.shape, x.dtype)
        spectrum[...] = x
        hadamard.transform(spectrum)
        super()._forward(spectrum, out, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        super()._backward(r, out, work)
        hadamard.transform(out)

    def column_norms(self) -> float:
        return float(np.sqrt(self.shape[0]))

    def row_energy(self) -> float | None:
        return float(self.shape[1]) if self._distinct else None

    def _multiplier(self) -> None:
        """A^H A is diagonal only after a Hadamard transform."""

    def gram(self, dtype: DType) -> Gram:
        return self._gram.in_dtype(dtype)

    @cached_property
    def _gram(self) -> ShiftGram:
        m, n = self.shape
        return ShiftGram(
            self.backward(np.full((1, m), 1 / m), np.empty((1, n)), Workspace())[0], None
        )


class PartialHadamard(Operator):
    """Rows of the ±1 Hadamard matrix, applied by the fast transform.

    ``A @ x`` equals ``scipy.linalg.hadamard(n)[samples] @ x``.

    Parameters
    ----------
    n : int
        The length of the signal, a power of two.
    samples : array_like
        A boolean mask of length n, or row numbers in the order of y. They may repeat.
    order : {"natural", "sequency"}
        With "sequency", row i is the one that changes sign i times.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.PartialHadamard(4, [0, 1], order="sequency") @ np.eye(4)
    array([[ 1.,  1.,  1.,  1.],
           [ 1.,  1., -1., -1.]])
    """

    def __init__(self, n: int, samples: ArrayLike, *, order: str = "natural") -> None:
        n = checks.integer("n", n, 1, 2**61)
        if n & (n - 1):
            raise ValueError(f"n must be a power of two, got {n}")
        rows = picks = checks.flat_samples(samples, (n,))
        if checks.choice("order", order, ("natural", "sequency")) == "sequency":
            gray, bits = rows ^ (rows >> 1), n.bit_length() - 1
            rows = np.zeros_like(rows)
            for bit in range(bits):  # the Gray code, with its bits reversed
                rows |= (gray >> bit & 1) << (bits - 1 - bit)
        super().__init__(HadamardEngine(n, rows), n=n, samples=picks, order=order)
