"""Learning from a few products what numbers a foreign operator takes and gives.

Its `dtype` and PyLops' `clinear` are often wrong: a sum or a product forgets that one of its parts
takes only real x, and some operators disclaim a linearity that they have. The declared dtype only
settles what the products leave open.
"""

import enum
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from csrec._runtime import memory
from csrec._runtime.types import Array, DType, as_complex, as_real

_Product: TypeAlias = Callable[[Array], Array]

# An operator counts as linear if it obeys superposition to this relative error. The test is loose
# because it may compute in single precision whatever its dtype, or hold an iterative solver.
_LINEARITY_RTOL = 1e-3
# A vector counts as real if its imaginary part is at most this many times eps times the peak of its
# real part. A real operator that uses complex FFTs leaves rounding errors there.
_IMAGINARY_ROUNDING_EPS = 100
# A probe needs memory for about this many vectors of length m and as many of length n.
_VECTORS_HELD = 4
# The exceptions by which an operator says that it takes no complex x.
_COMPLEX_INPUT_ERRORS = (TypeError, ValueError, AssertionError, np.exceptions.ComplexWarning)


class Kind(enum.Enum):
    REAL = enum.auto()
    COMPLEX = enum.auto()
    # A complex matrix that takes only real x.
    REAL_DOMAIN = enum.auto()


class Probe:
    """Finds the `Kind` of an operator from its two products, which return flat arrays."""

    def __init__(
        self, forward: _Product, backward: _Product, shape: tuple[int, int], declared: DType
    ) -> None:
        memory.require(
            _VECTORS_HELD * sum(shape) * declared.itemsize, f"an operator of shape {shape}"
        )
        self._forward, self._backward, self._declared = forward, backward, declared
        rng, real = np.random.default_rng(0), as_real(declared)
        self._u, self._v = rng.standard_normal((2, shape[1]), real)
        self._r, self._s = rng.standard_normal((2, shape[0]), real)

    def kind(self) -> Kind:
        """Raises TypeError for a map that is none of the kinds."""
        # Complex numbers are passed only where they must be, since a real operator may warn.
        if self._declared.kind != "c" and _is_real(self._on_real_x()):
            back = self._adjoint(self._r)
            if back is None or _is_real(back):
                return Kind.REAL
        back = self._adjoint(self._r + 1j * self._s)
        keeps_real_part = back is not None and back.any() and _is_real(back)
        if not keeps_real_part and self._takes_complex_x():
            return Kind.COMPLEX
        real_both_ways = _is_real(self._on_real_x()) and back is None
        return Kind.REAL if real_both_ways else Kind.REAL_DOMAIN

    def _adjoint(self, r: Array) -> Array | None:
        """None if it fails. Products forwards need no adjoint, and a solver meets the error."""
        try:
            return self._backward(r)
        except Exception:
            return None

    def _on_real_x(self) -> Array:
        """The image of a real x, once the operator has proved linear on those."""
        image = self._forward(self._u)
        self._require_linear(self._u, self._v, image, self._forward(self._v))
        return image

    def _takes_complex_x(self) -> bool:
        """False if the operator refuses an imaginary part, or ignores it."""
        u, v = self._u.astype(as_complex(self._declared)), 1j * self._v
        try:
            of_real, of_imaginary = self._forward(u), self._forward(v)
        except _COMPLEX_INPUT_ERRORS:
            return False
        if of_real.any() and not of_imaginary.any():
            return False
        if self._combines(u, v, of_real, of_imaginary, 0.75 + 0.5j):
            return True
        self._require_linear(u, v, of_real, of_imaginary)
        raise TypeError(
            "A must be linear over complex numbers, or take only real x, but A.matvec(1j * x) is "
            "not 1j * A.matvec(x)"
        )

    def _require_linear(self, u: Array, v: Array, of_u: Array, of_v: Array) -> None:
        if not self._combines(u, v, of_u, of_v, 0.75):
            raise TypeError(
                "A must be linear, but A.matvec(a * u + b * v) is not a * A.matvec(u) + "
                "b * A.matvec(v) for random u and v. If it adds a constant, subtract that from y"
            )

    def _combines(self, u: Array, v: Array, of_u: Array, of_v: Array, factor: complex) -> bool:
        """Whether A(factor · (u − 2v)) = factor · (Au − 2Av).

        The minus sign exposes a magnitude, and weights that do not sum to one expose an offset.
        """
        error = self._forward(factor * (u - 2 * v)) - factor * (of_u - 2 * of_v)
        return _peak(error) <= _LINEARITY_RTOL * max(_peak(of_u), _peak(of_v))


def _peak(values: Array) -> float:
    return float(np.abs(values).max())


def _is_real(values: Array) -> bool:
    if values.dtype.kind != "c":
        return True
    eps = float(np.finfo(values.dtype).eps)
    return _peak(values.imag) <= _IMAGINARY_ROUNDING_EPS * eps * _peak(values.real)
