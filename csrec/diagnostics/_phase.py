"""Measuring where a solver works."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csrec import ensembles
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.memory import Flag
from csrec._runtime.progress import bar, trying
from csrec._runtime.threads import count_workers, limit_blas, run_all
from csrec._runtime.types import Array, Seed
from csrec.solvers._base import solver_arguments

# A new matrix is drawn after this many trials. Trials that share a matrix are solved faster, as one
# batch, but are not fully independent.
_TRIALS_PER_MATRIX = 10


class PhaseTransition(NamedTuple):
    """Success rates on a grid.

    Attributes
    ----------
    deltas : ndarray
        m/n, one for each column of `success`.
    rhos : ndarray
        k/m, one for each row.
    success : ndarray
        The share of signals recovered.

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.phase_transition(csrec.omp, 20, trials=1, rng=0).success.shape
    (10, 9)
    """

    deltas: Array
    rhos: Array
    success: Array


def _grid(name: str, value: ArrayLike | None, default: Array) -> Array:
    grid = default if value is None else np.atleast_1d(checks.finite_array(name, value))
    if grid.ndim != 1 or grid.dtype.kind == "c" or not ((grid > 0) & (grid <= 1)).all():
        raise ValueError(f"{name} must be a list of numbers above 0 and at most 1, got {grid}")
    return grid.astype(float)


def phase_transition(
    solver: Callable[..., Any],
    m: int = 100,
    *,
    deltas: ArrayLike | None = None,
    rhos: ArrayLike | None = None,
    trials: int = 20,
    values: str = "gaussian",
    ensemble: Callable[..., Any] = ensembles.spherical,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool = False,
) -> PhaseTransition:
    """Measure how often a solver recovers a planted signal to 1%, over sizes and sparsities.

    Parameters
    ----------
    solver : callable
        Called as ``solver(A, y, k)`` if its third positional parameter is named k, and otherwise
        as ``solver(A, y)``. It returns a `Recovery` or x. csrec's solvers get a batch.
    m : int
        The number of measurements.
    deltas, rhos : array_like, optional
        The values of m/n and k/m; by default 0.1 to 0.9, and 0.05 to 0.5.
    trials : int
        The signals at each point.
    values : {"gaussian", "signs", "complex", "nonneg"}
        The nonzero entries.
    ensemble : callable
        Makes A from ``(m, n, rng=...)``.
    rng : int or numpy.random.Generator, optional
        With a seed, the result is the same for any `workers`.
    workers : int, optional
        The cores to use, as for the solvers.
    progress : bool
        Show a progress bar.

    Returns
    -------
    PhaseTransition

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.phase_transition(csrec.htp, deltas=0.2, rhos=[0.1, 0.8], rng=0).success
    array([[1.],
           [0.]])
    """
    if not callable(solver):
        raise TypeError(f"solver must be a function such as csrec.omp, got {solver!r}")
    m, trials = checks.integer("m", m, 1), checks.integer("trials", trials, 1)
    deltas = _grid("deltas", deltas, np.arange(1, 10) / 10)
    rhos = _grid("rhos", rhos, np.arange(1, 11) / 20)
    checks.choice("values", values, ("gaussian", "signs", "complex", "nonneg"))
    solve, workers, cancelled = _uniform(solver), count_workers(workers), Flag()
    points = list(itertools.product(rhos, deltas))
    cells = list(zip(points, np.random.default_rng(rng).spawn(len(points)), strict=True))

    def rate(cell: tuple[tuple[float, float], np.random.Generator]) -> float:
        ((rho, delta), generator), hits = cell, 0
        n, k = round(m / delta), max(1, round(rho * m))
        for first in range(0, trials, _TRIALS_PER_MATRIX):
            if cancelled.raised:
                break
            A, X = (
                ensemble(m, n, rng=generator),
                _planted(n, k, min(_TRIALS_PER_MATRIX, trials - first), values, generator),
            )
            with trying():
                errors = np.linalg.norm(solve(A, A @ X, k) - X, axis=0)
            hits += int((errors < 0.01 * np.linalg.norm(X, axis=0)).sum())
        advance(1)
        return hits / trials

    with limit_blas(1), bar(progress, len(cells), "point") as advance:
        rates = run_all(rate, cells, workers, cancelled)
    return PhaseTransition(deltas, rhos, np.reshape(rates, (len(rhos), len(deltas))))


def _planted(n: int, k: int, count: int, values: str, rng: np.random.Generator) -> Array:
    draws = rng.standard_normal((k, count, 2)) @ ([1, 1j] if values == "complex" else [1, 0])
    X = np.zeros((n, count), draws.dtype)
    X[:k] = np.sign(draws) if values == "signs" else np.abs(draws) if values == "nonneg" else draws
    return rng.permuted(X, axis=0)


def _uniform(solver: Callable[..., Any]) -> Callable[[Any, Array, int], Array]:
    """Any solver, as a function from (A, Y, k) to X."""
    parameters = inspect.signature(solver).parameters
    third = [*parameters.values(), None, None, None][2]
    told = third is not None and third.name == "k" and third.kind is not third.KEYWORD_ONLY
    own = getattr(solver_arguments.unwrapped(solver)[0], "__module__", "") == "csrec"

    def call(A: Any, y: Array, k: int) -> Any:
        result = solver(A, y, *[k] * told, **({"workers": 1} if own else {}))
        return result.x if isinstance(result, Recovery) else result

    if own and not solver_arguments.is_joint(solver, {}):
        return call
    return lambda A, Y, k: np.transpose([call(A, y, k) for y in Y.T])
