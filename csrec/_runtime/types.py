"""Type aliases, and the rules for moving between the four dtypes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = int | Sequence[int]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# An array, a SciPy sparse array, or any linear operator.
Matrix: TypeAlias = Any

FLOAT32, FLOAT64, COMPLEX64, COMPLEX128 = (np.dtype(code) for code in "fdFD")


def is_single(dtype: DType) -> bool:
    return dtype.char in "fF"


def as_real(dtype: DType) -> DType:
    return FLOAT32 if is_single(dtype) else FLOAT64


def as_complex(dtype: DType) -> DType:
    return COMPLEX64 if is_single(dtype) else COMPLEX128


def as_single(dtype: DType) -> DType:
    return COMPLEX64 if dtype.kind == "c" else FLOAT32


def with_precision(dtype: DType, like: DType) -> DType:
    """`dtype`, real or complex as it is, in the precision of `like`."""
    return as_complex(like) if dtype.kind == "c" else as_real(like)


def real_view(x: Array) -> Array:
    """A complex array's parts side by side along its last axis; a real array as it is."""
    return x.view(as_real(x.dtype))


def index_dtype(*sizes: int) -> DType:
    """For a SciPy sparse array with these lengths and this count of entries.

    It is 32 bits wherever those suffice, since much of scikit-learn takes nothing else.
    """
    return np.dtype(np.int32 if max(sizes) <= np.iinfo(np.int32).max else np.int64)
