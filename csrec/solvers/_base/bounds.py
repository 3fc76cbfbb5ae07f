"""Limits on the entries of a real x."""

import math
from typing import Any, NamedTuple

import numpy as np

from csrec._runtime import checks
from csrec._runtime.types import Array, DType


class Bounds(NamedTuple):
    """low ≤ x ≤ high. Each is flat, or a float if it is the same everywhere. No limit is ±inf."""

    low: Array | float
    high: Array | float

    @classmethod
    def checked(cls, bounds: Any, nonneg: bool, shape: tuple[int, ...]) -> "Bounds | None":
        """What the caller's `bounds` and `nonneg` ask together of an x of that shape."""
        nonneg = checks.flag("nonneg", nonneg)
        if bounds is None:
            return cls(0.0, math.inf) if nonneg else None
        listed = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) == 1
        if not listed or len(bounds) != 2:
            got = f"{len(bounds)} items" if listed else type(bounds).__name__
            raise (ValueError if listed else TypeError)(
                f"bounds must be a pair (low, high), with None for no limit, got {got}"
            )
        low = _limit("low", bounds[0], -math.inf, shape)
        high = _limit("high", bounds[1], math.inf, shape)
        if (crossed := low > high).any():
            at = _first(crossed)
            low, high = np.broadcast_arrays(low, high)
            raise ValueError(f"bounds must have low ≤ high, got {low[at]} > {high[at]}{_at(at)}")
        if nonneg and (high < 0).any():
            at = _first(high < 0)
            raise ValueError(
                f"with nonneg=True, bounds must have high ≥ 0, got {high[at]}{_at(at)}"
            )
        return cls(_flat(np.maximum(low, 0) if nonneg else low), _flat(high))

    @property
    def uniform(self) -> bool:
        """Whether every entry has the same limits."""
        return np.ndim(self.low) == np.ndim(self.high) == 0

    @property
    def least_peak(self) -> float:
        """The least that the largest magnitude in x can be. It is zero if x may be zero."""
        return max(float(np.max(self.low)), -float(np.min(self.high)), 0.0)

    def clip(self, x: Array, out: Array | None = None) -> Array:
        """The nearest x within the limits, in x's own dtype. The last axis has the entries."""
        return np.clip(x, self.low, self.high, out=np.empty_like(x) if out is None else out)

    def scaled(self, factor: float, exponent: int = 0) -> "Bounds":
        """The limits on x · factor · 2 ** exponent, for a positive factor."""
        with np.errstate(over="ignore", under="ignore"):
            return Bounds(*(_plain(np.ldexp(each, exponent) * factor) for each in self))

    def rounded(self, dtype: DType) -> "Bounds":
        """As numbers of that dtype: rounded inwards, unless none lies between the limits."""
        with np.errstate(over="ignore", under="ignore"):
            low, high = (np.asarray(each).astype(dtype) for each in self)
            above = np.where(low < np.asarray(self.low), np.nextafter(low, np.inf), low)
            below = np.where(high > np.asarray(self.high), np.nextafter(high, -np.inf), high)
        if (crossed := above > below).any():
            above, below = np.where(crossed, low, above), np.where(crossed, low, below)
        return Bounds(_plain(above), _plain(below))


def _limit(name: str, value: Any, absent: float, shape: tuple[int, ...]) -> Array:
    """One side, as a number or in the shape of x."""
    limit = checks.as_array(f"{name} in bounds", absent if value is None else value)
    if limit.dtype.kind == "c":
        raise TypeError(f"{name} in bounds must be real, got dtype {limit.dtype}")
    limit = limit.astype(float)
    if (bad := np.isnan(limit) | (limit == -absent)).any():
        at = _first(bad)
        raise ValueError(
            f"{name} in bounds must be finite, or {absent} for no limit, got {limit[at]}{_at(at)}"
        )
    try:
        return np.broadcast_to(limit, shape) if limit.ndim else limit
    except ValueError:
        raise ValueError(
            f"{name} in bounds must be a number, or broadcast to the shape of x, {shape}, "
            f"got shape {limit.shape}"
        ) from None


def _first(marked: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(marked), np.shape(marked)))


def _at(position: tuple[int, ...]) -> str:
    return f" at {list(position)}" if position else ""


def _flat(limit: Array) -> Array | float:
    return float(limit.min()) if limit.min() == limit.max() else limit.flatten()


def _plain(limit: Array) -> Array | float:
    return limit if np.ndim(limit) else float(limit)
