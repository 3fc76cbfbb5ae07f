"""The engine of another library's linear operator."""

import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._types import FLOAT64, Array, as_real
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
        self.is_complex, self.precision = dtype.kind == "c", as_real(dtype)
        self.cost = costs.FOREIGN_CALL + costs.FOREIGN_ENTRY * sum(self.shape)
        if self.is_complex and not getattr(A, "clinear", True):  # PyLops' word for linear in 1j
            self.real_domain, probe = True, np.exp(1j * np.arange(1, self.shape[0] + 1))
            with _locks.of(A):
                if np.imag(A.rmatvec(probe.astype(dtype))).any():
                    raise TypeError("A must be linear over complex numbers, or take only real x")

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self._call("matvec", self.operator.matvec, x, out, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        try:
            self._call("rmatvec", self.operator.rmatvec, r, out, work)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"A must have an adjoint, but its rmatvec failed: {error}") from error

    def _call(
        self, name: str, product: Callable[[Array], Any], x: Array, out: Array, work: Workspace
    ) -> None:
        for source, target in zip(x, out, strict=True):
            with _locks.of(self.operator):
                work.checkpoint()
                # It may overwrite its argument, or return a buffer that it reuses.
                image = checks.finite_array(f"A.{name}(v)", product(source.copy())).ravel()
                if image.size != target.size:
                    raise ValueError(
                        f"A.{name} must return {target.size} entries, got {image.size}"
                    )
                if image.dtype.kind == "c" and out.dtype.kind != "c":
                    if image.imag.any():
                        raise TypeError(f"A has a real dtype, but A.{name} returned complex values")
                    image = image.real
                target[:] = image
