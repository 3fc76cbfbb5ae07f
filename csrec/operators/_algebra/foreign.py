"""The engine of another library's linear operator."""

import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import FLOAT64, Array, as_real
from csrec.operators._algebra.probing import Kind, Probe
from csrec.operators._base.engine import Engine


class _Locks:
    """One lock for each foreign operator in use, however many calls wrap it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._guard = threading.Lock()
        self._locks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def of(self, operator: object) -> Any:
        with self._guard:
            return self._locks.setdefault(id(operator), threading.RLock())


_locks = _Locks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.reset)


def is_operator(A: object) -> bool:
    """Whether A looks like a LinearOperator. PyLops' does not inherit from SciPy's."""
    return hasattr(A, "matvec") and hasattr(A, "shape")


class ForeignEngine(Engine):
    """Calls `matvec` and `rmatvec` from one thread at a time, and checks what they return."""

    has_foreign = True

    def __init__(self, A: Any) -> None:
        if len(A.shape) != 2 or min(A.shape) < 1:
            raise ValueError(f"A must have a nonempty shape (m, n), got {A.shape}")
        declared = getattr(A, "dtype", None)
        dtype = FLOAT64 if declared is None else checks.working_dtype("A", np.dtype(declared))
        self.operator, self.shape = A, (int(A.shape[0]), int(A.shape[1]))
        self.precision = as_real(dtype)
        self.cost = costs.FOREIGN_CALL + costs.FOREIGN_ENTRY * sum(self.shape)
        kind = Probe(self._matvec, self._rmatvec, self.shape, dtype).kind()
        self.is_complex, self.real_domain = kind is not Kind.REAL, kind is Kind.REAL_DOMAIN

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        _by_rows(self._matvec, x, out, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        _by_rows(self._rmatvec, r, out, work)

    def _matvec(self, x: Array) -> Array:
        return self._call("matvec", x, self.shape[0])

    def _rmatvec(self, r: Array) -> Array:
        try:
            return self._call("rmatvec", r, self.shape[1])
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"A must have an adjoint, but its rmatvec failed: {error}") from error

    def _call(self, name: str, vector: Array, length: int) -> Array:
        with _locks.of(self.operator):
            # It may overwrite its argument, or return a buffer that it reuses.
            image = checks.finite_array(f"A.{name}(v)", getattr(self.operator, name)(vector.copy()))
            if image.size != length:
                raise ValueError(f"A.{name} must return {length} entries, got {image.size}")
            return image.astype(checks.working_dtype(name, image.dtype), order="C").ravel()


def _by_rows(product: Callable[[Array], Array], x: Array, out: Array, work: Workspace) -> None:
    for source, target in zip(x, out, strict=True):
        work.checkpoint()
        image = product(source)
        # A real operator may leave rounding in an imaginary part, and the adjoint of one that
        # takes only real x is the real part.
        target[:] = image if out.dtype.kind == "c" else image.real
