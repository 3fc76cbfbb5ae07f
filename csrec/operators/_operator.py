"""The public face of an engine: a SciPy LinearOperator."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from csrec import _checks, _memory
from csrec._types import FLOAT64, Array, Matrix, as_real
from csrec.operators._algebra import Adjoint, Product
from csrec.operators._engine import Engine
from csrec.operators._foreign import ForeignEngine, is_operator
from csrec.operators._matrix import MatrixEngine
from csrec.operators._pointwise import DiagonalEngine
from csrec.operators._sparse import SparseEngine

# A product with many vectors runs in groups of about this many entries, to bound the scratch.
_CHUNK = 1 << 20


class Operator(LinearOperator):  # type: ignore[misc]
    """Checks what a user passes to an engine, and composes engines."""

    def __init__(self, engine: Engine) -> None:
        precision = FLOAT64 if engine.precision is None else engine.precision
        super().__init__(engine.range(precision), engine.shape)
        self._engine = engine

    def _product(self, value: Any, adjoint: bool) -> Array:
        engine, x = self._engine, _checks.as_array("x", value)
        length, depth = self.shape[:: -1 if adjoint else 1]
        if x.ndim != 2 or len(x) != depth:
            raise ValueError(f"x must have shape ({depth},) or ({depth}, B), got {x.shape}")
        dtype, count = _checks.working_dtype("x", x.dtype), x.shape[1]
        if engine.precision is not None:
            dtype = np.result_type(dtype, engine.precision)
        source = target = engine.range(dtype)
        if adjoint:
            target = engine.domain(target)
        elif engine.real_domain:
            if x.dtype.kind == "c" and x.imag.any():
                raise ValueError("x must be real for an operator with real=True, got complex x")
            x, source = x.real, as_real(source)
        _memory.require(length * count * target.itemsize, "the product")
        out, work = np.empty((count, length), target), _memory.Workspace()
        step = max(1, _CHUNK // max(engine.shape))
        for start in range(0, count, step):
            rows = np.require(x.T[start : start + step], source, ["C", "ALIGNED"])
            (engine.backward if adjoint else engine.forward)(rows, out[start : start + step], work)
        work.release()
        return out.T

    def _matmat(self, X: Array) -> Array:
        return self._product(X, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._product(X, adjoint=True)

    def _vectors(self, x: Array, adjoint: bool) -> Array:
        """SciPy passes one vector, perhaps as a column, or from 1.18 a stack of rows."""
        if x.ndim == 1 or x.shape == (self.shape[0 if adjoint else 1], 1):
            return self._product(x.reshape(-1, 1), adjoint)
        images = self._product(x.reshape(-1, x.shape[-1]).T, adjoint)
        return images.T.reshape(*x.shape[:-1], len(images))

    def _matvec(self, x: Array) -> Array:
        return self._vectors(x, adjoint=False)

    def _rmatvec(self, x: Array) -> Array:
        return self._vectors(x, adjoint=True)

    def _adjoint(self) -> "Operator":
        return _AdjointOperator(self)

    def dot(self, x: Any) -> Any:
        """Apply or compose, as ``self @ x`` does.

        Parameters
        ----------
        x : array_like, LinearOperator, 2-D sparse array or number
            A vector or the columns of a matrix to apply this to, or what to compose it with.

        Returns
        -------
        ndarray or LinearOperator
        """
        if is_operator(x) or (scipy.sparse.issparse(x) and x.ndim == 2):
            return Operator(Product(self._engine, as_engine(x)))
        if np.isscalar(x):
            return Operator(Product(DiagonalEngine(x, self.shape[0]), self._engine))
        x = _checks.as_array("x", x)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            n = self.shape[1]
            raise ValueError(f"x must have shape ({n},) or ({n}, B), got {x.shape}")
        return super().dot(x)

    def __rmul__(self, other: Any) -> Any:
        return self.dot(other) if np.isscalar(other) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return (
            self.dot(1 / other)
            if isinstance(other, numbers.Complex)
            else super().__truediv__(other)
        )

    def __neg__(self) -> Any:
        return self.dot(-1)

    def __matmul__(self, other: Any) -> Any:
        return super().__matmul__(other) if np.isscalar(other) else self.dot(other)


class _AdjointOperator(Operator):
    """Keeps the types of `rmatvec`: real, when the original takes only real x."""

    def __init__(self, original: Operator) -> None:
        super().__init__(Adjoint(original._engine))
        self._original = original

    def _product(self, value: Any, adjoint: bool) -> Array:
        return self._original._product(value, not adjoint)

    def _adjoint(self) -> Operator:
        return self._original


def as_engine(A: Matrix) -> Engine:
    """The engine for anything that a solver takes as A."""
    if isinstance(A, Operator):
        return A._engine
    if isinstance(A, np.ndarray):
        return MatrixEngine(A)
    if scipy.sparse.issparse(A):
        return SparseEngine(A)
    return ForeignEngine(A) if is_operator(A) else MatrixEngine(A)
