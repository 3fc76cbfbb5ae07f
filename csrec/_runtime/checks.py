"""Argument checks. Each error names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from csrec._runtime import memory
from csrec._runtime.types import FLOAT32, FLOAT64, Array, DType, Shape

# An array is searched for NaN and infinity about this many entries at a time, so that the mask of
# its finite entries takes about 1 MiB however large the array is.
_CHUNK_ENTRIES = 1 << 20


def working_dtype(name: str, dtype: DType) -> DType:
    """The one of the four dtypes that holds values of `dtype`."""
    if dtype.char in "fdFD":
        return np.dtype(dtype.char)
    if dtype.kind in "biu":
        return FLOAT64
    if dtype.char == "e":
        return FLOAT32
    raise TypeError(f"{name} must hold numbers of at most double precision, got dtype {dtype}")


def as_array(name: str, value: Any) -> Array:
    """`value` as a numeric array, without a copy where it is one already."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.getmaskarray(value).any():
        raise bad_entry(name, np.argwhere(np.ma.getmaskarray(value))[0].tolist(), "masked")
    if not isinstance(value, np.ndarray) and scipy.sparse.issparse(value):
        memory.require(math.prod(value.shape) * value.dtype.itemsize, f"{name} as a dense array")
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim:  # such as a data frame of mixed columns
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    working_dtype(name, array.dtype)
    return array


def bad_entry(name: str, position: Sequence[int], found: object, advice: str = "") -> ValueError:
    where = f"{name}[{', '.join(map(str, position))}]" if position else name
    message = f"{name} must be finite, but {where} is {found}"
    if advice:
        return ValueError(message + advice)
    if name == "y" and len(position) == 2:
        message += f" (signal {position[1]})"
    if name in ("A", "y"):
        message += ". If samples are missing, leave their rows out; see csrec.Subsample"
    return ValueError(message)


def check_finite(name: str, array: Array, advice: str = "") -> None:
    if array.dtype.kind not in "fc" or array.size == 0:
        return
    if array.size <= _CHUNK_ENTRIES and np.count_nonzero(np.isfinite(array)) == array.size:
        return
    array = np.atleast_1d(array)
    flipped = array.flags.f_contiguous  # read it in the order of its memory
    array = array.T if flipped else array
    step = max(1, _CHUNK_ENTRIES * len(array) // array.size)
    for start in range(0, len(array), step):
        finite = np.isfinite(array[start : start + step])
        if not finite.all():
            position = np.argwhere(~finite)[0].tolist()
            position[0] += start
            raise bad_entry(name, position[:: -1 if flipped else 1], array[tuple(position)], advice)


def finite_array(name: str, value: Any) -> Array:
    array = as_array(name, value)
    check_finite(name, array)
    return array


def is_integer(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def integer(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    if is_integer(value) and low <= value and (high is None or value <= high):
        return int(value)
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    error = ValueError if is_integer(value) else TypeError
    raise error(f"{name} must be an integer {span}{why}, got {value!r}")


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite real number that is at least zero, or above it."""
    real = isinstance(value, (float, numbers.Real)) and not isinstance(value, bool)
    if real and math.isfinite(value) and (value > 0 if positive else value >= 0):
        return float(value)
    kind = "positive" if positive else "nonnegative"
    error = ValueError if real else TypeError
    raise error(f"{name} must be a finite {kind} number, got {value!r}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def grid(shape: Shape, name: str = "shape") -> tuple[int, ...]:
    """A signal's shape as a tuple."""
    sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
    if not sizes:
        raise ValueError(f"{name} must have at least one axis, got ()")
    checked = tuple(integer(f"each size in {name}", size, 1) for size in sizes)
    if math.prod(checked) >= 2**62:
        raise ValueError(f"{name} must have fewer than 2**62 entries, got {checked}")
    return checked


def mask(value: Any, shape: tuple[int, ...]) -> Array:
    """Booleans, or zeros and ones, broadcast to that shape."""
    array = as_array("mask", value)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    fits = array.ndim <= len(shape) and all(size in (1, full) for size, full in sizes)
    binary = array.dtype == bool or bool(np.isin(array, (0, 1)).all())
    if fits and binary:
        return np.broadcast_to(array.astype(bool), shape)
    hint = "" if binary else "; for a list of indices, set mask[indices] = True"
    if binary and array.ndim < len(shape) and array.shape == shape[: array.ndim]:
        hint = f"; for the first axes, try mask[...{', None' * (len(shape) - array.ndim)}]"
    raise ValueError(
        f"mask must be boolean and fit shape {shape}, "
        f"got {array.dtype} of shape {array.shape}{hint}"
    )


class Indices(np.ndarray[Any, Any]):
    """A view of samples that are known to be indices, even if they look like a mask."""


def flat_samples(samples: Any, shape: tuple[int, ...]) -> Array:
    """A mask or a list of flat indices, as a read-only array of flat indices."""
    array, n = as_array("samples", samples), math.prod(shape)
    if array.dtype == bool:
        if array.shape not in (shape, (n,)):
            raise ValueError(f"samples, as a mask, must have shape {shape}, got {array.shape}")
        array = np.flatnonzero(array)
    if array.size == 0:
        raise ValueError("samples must select at least one entry, got none")
    if array.dtype.kind not in "iu":
        raise TypeError(f"samples must be a boolean mask or integers, got dtype {array.dtype}")
    like_a_mask = not isinstance(samples, Indices) and _is_integer_mask(array, n)
    if array.ndim != 1 or like_a_mask:
        raise ValueError(
            f"samples must be a boolean mask or a 1-D array of flat indices, got integers of "
            f"shape {array.shape}{' that are all 0 or 1' if like_a_mask else ''}; "
            "see ndarray.astype(bool) and np.ravel_multi_index"
        )
    outside = np.flatnonzero((array < 0) | (array >= n))
    if outside.size:
        at = outside[0]
        raise ValueError(f"samples must be from 0 to {n - 1}, but samples[{at}] is {array[at]}")
    indices = np.array(array, np.intp)
    indices.flags.writeable = False
    return indices


def _is_integer_mask(array: Array, n: int) -> bool:
    """Whether it has a 0 or a 1 for each of n entries, and as indices would repeat itself."""
    if array.size != n or array.min() < 0 or array.max() > 1:
        return False
    return n > 2 or len(np.unique(array)) < n
