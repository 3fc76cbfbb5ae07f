"""What theory says from the sizes alone."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from csrec._runtime import checks
from csrec._runtime.types import Array


def welch_bound(m: int, n: int) -> float:
    """The least coherence that an m by n matrix can have.

    Parameters
    ----------
    m, n : int

    Returns
    -------
    float
        ``√((n − m) / (m (n − 1)))``, or zero if n ≤ m.

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.welch_bound(2, 3)
    0.5
    """
    m, n = checks.integer("m", m, 1), checks.integer("n", n, 1)
    return math.sqrt((n - m) / (m * (n - 1))) if n > m else 0.0


def _curve(t: Array, kind: str) -> tuple[Array, Array]:
    """(k / n, m / n) on the ℓ1 limit, where t is the best threshold for unit Gaussian noise g.

    With d real dimensions an entry, m / n is the least over t of
    (e (d + t²) + (1 − e) E(|g| − t)₊²) / d, for e = k / n. It is least where
    e t = (1 − e) E(|g| − t)₊.
    """
    tail, bell = ndtr(-t), np.exp(-t * t / 2)
    if kind == "complex":
        d, first = 2, math.sqrt(2 * math.pi) * tail
        second = 2 * (bell - t * first)
    else:
        d, sides = 1, 2 if kind == "real" else 1
        first = sides * (bell / math.sqrt(2 * math.pi) - t * tail)
        second = sides * tail - t * first
    share = first / (first + t)
    return share, (share * (d + t * t) + (1 - share) * second) / d


def _on_curve(target: Array, coordinate: int, kind: str) -> tuple[Array, Array]:
    """The point of the curve with this coordinate; both fall as t grows."""
    checks.choice("kind", kind, ("real", "complex", "nonneg"))
    low, high = np.zeros(target.shape), np.full(target.shape, 30.0)
    for _ in range(60):
        middle = (low + high) / 2
        beyond = _curve(middle, kind)[coordinate] < target
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return _curve(high, kind)


def donoho_tanner(delta: ArrayLike, *, kind: str = "real") -> Any:
    """The largest k/m at which ℓ1 minimisation recovers most signals from Gaussian measurements.

    Parameters
    ----------
    delta : float or array_like
        m/n, above 0 and at most 1.
    kind : {"real", "complex", "nonneg"}
        The signal.

    Returns
    -------
    float or ndarray
        The weak phase transition, in the limit of large n.

    References
    ----------
    Donoho and Tanner, "Observed universality of phase transitions in high-dimensional geometry",
    2009.

    Examples
    --------
    >>> import csrec
    >>> round(csrec.diagnostics.donoho_tanner(0.25), 3)
    0.267
    """
    deltas = checks.finite_array("delta", delta)
    if deltas.dtype.kind == "c" or not ((deltas > 0) & (deltas <= 1)).all():
        raise ValueError(f"delta must be above 0 and at most 1, got {deltas}")
    rho = np.where(deltas == 1, 1, np.divide(*_on_curve(deltas, 1, kind)))
    return rho if rho.ndim else float(rho)


def measurements_needed(n: int, k: int, *, kind: str = "real", probability: float = 0.95) -> int:
    """How many Gaussian measurements ℓ1 minimisation needs for a k-sparse signal of length n.

    Noise, and signals that are only roughly sparse, need more. `csrec.recover` often needs fewer.

    Parameters
    ----------
    n, k : int
    kind : {"real", "complex", "nonneg"}
        The signal.
    probability : float
        The chance of success. At 0.5 the answer is on the Donoho-Tanner curve; the margin beyond
        it is a normal approximation.

    Returns
    -------
    int

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.measurements_needed(1000, 50, probability=0.5)
    204
    """
    n = checks.integer("n", n, 1)
    k = checks.integer("k", k, 1, n, " (n)")
    if checks.number("probability", probability, positive=True) >= 1:
        raise ValueError(f"probability must be between 0 and 1, got {probability}")
    delta = float(_on_curve(np.array(k / n), 0, kind)[1])
    spread = math.sqrt((1 if kind == "complex" else 2) * n * max(delta * (1 - delta), 0))
    return min(max(math.ceil(delta * n + float(ndtri(probability)) * spread), k), n)
