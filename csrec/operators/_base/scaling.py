"""Keeping the columns of a stored matrix clear of overflow and underflow."""

import numpy as np

from csrec._runtime.types import Array, DType, is_single, real_view


def extreme(norms: Array, dtype: DType) -> Array:
    """Marks the norms that are zero, not finite, or unsafe to square in `dtype`."""
    limit = 2.0**30 if is_single(dtype) else 2.0**200
    return np.asarray(~((norms > 1 / limit) & (norms < limit)))


def peak(values: Array) -> Array:
    """Magnitudes to within a factor of 2 ** 0.5, which cannot overflow."""
    if values.dtype.kind != "c":
        return np.asarray(np.abs(values))
    return np.asarray(np.maximum(np.abs(values.real), np.abs(values.imag)))


def times_power_of_two(values: Array, exponent: Array | int) -> Array:
    """values * 2 ** exponent, without rounding."""
    if values.dtype.kind != "c":
        return np.asarray(np.ldexp(values, exponent))
    parts = real_view(np.ascontiguousarray(values)[..., None])
    return np.asarray(np.ldexp(parts, np.asarray(exponent)[..., None]).view(values.dtype)[..., 0])


def exponents(peaks: Array, alike: bool) -> Array:
    """For columns with these largest entries, the powers of two that bring them near one.

    A zero column takes that of the largest, as all do if they are to be scaled `alike`.
    """
    return np.asarray(np.frexp(np.where(alike | (peaks == 0), peaks.max(), peaks))[1])
