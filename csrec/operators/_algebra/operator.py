"""The public face of an engine: a SciPy LinearOperator."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from csrec._runtime import checks, memory
from csrec._runtime.pickling import Rebuilt
from csrec._runtime.types import FLOAT64, Array, Matrix, as_real
from csrec.operators._algebra.composites import Adjoint, Product
from csrec.operators._algebra.foreign import ForeignEngine, is_operator
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine
from csrec.operators._matrix.dense import MatrixEngine
from csrec.operators._matrix.sparse import SparseEngine

# A product with many vectors runs in groups of about this many entries. That bounds the scratch
# memory, while a group is still large enough to hide the cost of a call.
_CHUNK_ENTRIES = 1 << 20


class Operator(Rebuilt, LinearOperator):  # type: ignore[misc]
    """Checks what a user passes to an engine, and composes engines."""

    _derived = frozenset({"shape", "ndim", "_xp", "_engine", "_arguments", "_original"})

    def __init__(self, engine: Engine, /, **arguments: Any) -> None:
        """A subclass passes the `arguments` with which its constructor would make it again."""
        precision = FLOAT64 if engine.precision is None else engine.precision
        super().__init__(engine.range(precision), engine.shape)
        self._engine, self._arguments = engine, arguments

    def _pickled_arguments(self) -> dict[str, Any]:
        return self._arguments

    def _rebuild(self, *args: Any, **arguments: Any) -> None:
        if "samples" in arguments:  # a pickle holds them as indices, whatever they were given as
            arguments["samples"] = arguments["samples"].view(checks.Indices)
        super()._rebuild(*args, **arguments)

    def _product(self, value: Any, adjoint: bool) -> Array:
        engine, x = self._engine, checks.as_array("x", value)
        length, depth = self.shape[:: -1 if adjoint else 1]
        if x.ndim != 2 or len(x) != depth:
            raise ValueError(f"x must have shape ({depth},) or ({depth}, B), got {x.shape}")
        dtype, count = checks.working_dtype("x", x.dtype), x.shape[1]
        if engine.precision is not None:
            dtype = np.result_type(dtype, engine.precision)
        source = target = engine.range(dtype)
        if adjoint:
            target = engine.domain(target)
        elif engine.real_domain:
            if x.dtype.kind == "c" and x.imag.any():
                raise ValueError("x must be real for an operator with real=True, got complex x")
            x, source = x.real, as_real(source)
        memory.require(length * count * target.itemsize, "the product")
        out, work = np.empty((count, length), target), memory.Workspace()
        step = max(1, _CHUNK_ENTRIES // max(engine.shape))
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
        if x.ndim == 1:  # PyLops calls this too, and needs a vector back
            return self._product(x.reshape(-1, 1), adjoint).reshape(-1)
        if x.shape == (self.shape[0 if adjoint else 1], 1):
            return self._product(x, adjoint)
        images = self._product(x.reshape(-1, x.shape[-1]).T, adjoint)
        return images.T.reshape(*x.shape[:-1], len(images))

    def _matvec(self, x: Array) -> Array:
        return self._vectors(x, adjoint=False)

    def _rmatvec(self, x: Array) -> Array:
        return self._vectors(x, adjoint=True)

    def _adjoint(self) -> "Operator":
        return AdjointOperator(self)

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
            return ProductOperator(self, x)
        if np.isscalar(x):
            return ScaledOperator(self, x)
        x = checks.as_array("x", x)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            n = self.shape[1]
            hint = "; signals are flat, so try x.ravel()" if x.size == n else ""
            raise ValueError(f"x must have shape ({n},) or ({n}, B), got {x.shape}{hint}")
        return super().dot(x)

    def _times_on_the_left(self, value: Any) -> Array:
        """value @ self, for a vector or a matrix, dense or sparse."""
        matrix, (m, n) = checks.as_array("the left operand", value), self.shape
        if matrix.shape[-1:] != (m,):
            raise ValueError(
                f"the left operand must have shape ({m},) or (B, {m}), got {matrix.shape}"
            )
        r = matrix.reshape(-1, m).conj().T
        product = self._product(r, adjoint=True)
        if self._engine.real_domain:  # the adjoint gives only Re(A^H r), and Im(z) = Re(-iz)
            product = product + 1j * self._product(-1j * r, adjoint=True)
        elif matrix.ndim == 2 and len(matrix) > 1 and np.isfinite(product).all():
            whole = Product(as_engine(matrix), self._engine)
            return whole.clear_rounding(product.T.conj(), memory.Workspace())
        return product.T.conj().reshape(*matrix.shape[:-1], n)

    def __rmul__(self, other: Any) -> Any:
        if np.isscalar(other):
            return self.dot(other)
        return super().__rmul__(other) if is_operator(other) else self._times_on_the_left(other)

    def __rmatmul__(self, other: Any) -> Any:
        return super().__rmatmul__(other) if np.isscalar(other) else self.__rmul__(other)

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


# Pickles name the four classes below, so they keep their names and this module.


class WrappedOperator(Operator):
    """A matrix or another library's operator, as a part of a csrec operator."""

    def __init__(self, A: Matrix) -> None:
        # An operator outlives the call, and a sparse matrix's indices are checked only once.
        engine = as_engine(A.copy() if scipy.sparse.issparse(A) else A)
        stored = isinstance(engine, MatrixEngine | SparseEngine)
        super().__init__(engine, A=engine.matrix if stored else A)  # type: ignore[attr-defined]


class ProductOperator(Operator):
    def __init__(self, left: Operator, right: Matrix) -> None:
        right = as_operator(right)
        super().__init__(Product(left._engine, right._engine), left=left, right=right)


class ScaledOperator(Operator):
    def __init__(self, original: Operator, factor: Any) -> None:
        engine = Product(DiagonalEngine(factor, original.shape[0]), original._engine)
        super().__init__(engine, original=original, factor=factor)


class AdjointOperator(Operator):
    """Keeps the types of `rmatvec`: real, when the original takes only real x."""

    def __init__(self, original: Operator) -> None:
        super().__init__(Adjoint(original._engine), original=original)

    @property
    def _original(self) -> Operator:
        return self._arguments["original"]  # type: ignore[no-any-return]

    def _product(self, value: Any, adjoint: bool) -> Array:
        return self._original._product(value, not adjoint)

    def _adjoint(self) -> Operator:
        return self._original


def as_operator(A: Matrix) -> Operator:
    return A if isinstance(A, Operator) else WrappedOperator(A)


def as_operators(operators: Iterable[Matrix]) -> list[Operator]:
    if is_operator(operators) or scipy.sparse.issparse(operators):
        raise TypeError("operators must be a list of operators, got a single one")
    return [as_operator(each) for each in operators]


def as_engine(A: Matrix) -> Engine:
    """The engine for anything that a solver takes as A."""
    if isinstance(A, Operator):
        return A._engine
    if isinstance(A, np.ndarray):
        return MatrixEngine(A)
    if isinstance(A, Engine):
        return A
    if scipy.sparse.issparse(A):
        return SparseEngine(A)
    return ForeignEngine(A) if is_operator(A) else MatrixEngine(A)
