"""Orthogonal columns, as in a basis: A^H y is x plus white noise, and nothing can be held out."""

import math

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.solvers._auto.task import Finding, Task
from csrec.solvers._base.problem import Problem

# With fewer entries than this, their distribution tells nothing about the noise.
_FEWEST = 16
# x is taken to be sparse if this many entries pass the threshold, or one is so large that noise
# would reach it with less than this chance.
_SEVERAL, _FALSE_ALARM = 5, 1e-3
# The zone of doubt about the threshold, as multiples of it. If it holds this many standard
# deviations more entries than noise would put there, a posterior mean beats keep-or-kill.
_DOUBT, _CROWDED = (0.6, 1.3), 4.0
# The small entries are not noise if their distribution differs from its by more than the first
# number over the root of their count, plus the second for the signal's own small entries.
_CHANCE, _LEEWAY = 2.0, 0.04


def has_orthogonal_columns(problem: Problem) -> bool:
    system, (m, n) = problem.system, problem.system.shape
    if not _FEWEST <= n <= m:
        return False
    x = np.random.default_rng(0).standard_normal((1, n)).astype(problem.dtype)
    image = system.normal(x)
    gain = float(row_norms.inner(x, image)[0] / row_norms.inner(x, x)[0])
    return bool(
        abs(gain - 1) < 1e-3 and row_norms.norms(image - gain * x) < 1e-3 * row_norms.norms(x)
    )


def _beyond(level: Array | float, parts: int) -> Array:
    """The chance that noise of unit variance exceeds that magnitude."""
    from scipy.special import erfc

    return np.asarray(erfc(level / np.sqrt(2)) if parts == 1 else np.exp(-np.square(level)))


def _noise_floor(sizes: Array, universal: float, parts: int) -> float:
    """The noise level in ascending magnitudes, or zero if the small ones do not look like noise."""
    median = 0.6745 if parts == 1 else math.sqrt(math.log(2))
    below = len(sizes)
    for _ in range(5):  # without the entries that stand out, which would raise the median
        sigma = float(sizes[below // 2]) / median
        below = max(int(np.searchsorted(sizes, universal * sigma)), 1)
    if sigma == 0:
        return 0.0
    half = sizes[: max(below // 2, 1)]
    expected = 2 * (1 - _beyond(half / sigma, parts))
    distance = np.abs(expected - (np.arange(len(half)) + 0.5) / len(half)).max()
    if distance > _CHANCE / math.sqrt(len(half)) + _LEEWAY:
        return 0.0
    # The mean square varies less than the median, unless the signal has many small entries.
    spread = float(np.sqrt(np.mean(sizes[:below] ** 2)))
    return spread if spread < sigma * (1 + 3 / math.sqrt(below)) else sigma


def denoise(task: Task) -> Finding:
    """For one signal."""
    problem, system, (m, n) = task.problem, task.problem.system, task.problem.system.shape
    y, parts = task.system_rows(), 1 + (problem.dtype.kind == "c")
    c = system.backward(y, np.empty((1, n), problem.dtype))
    sizes, universal = np.sort(np.abs(c[0]).astype(float)), math.sqrt(2 * math.log(n) / parts)
    if task.noise is not None:
        sigma = task.noise / math.sqrt(m)
    elif m - n >= n // 4:
        sigma = float(system.residual(y, c).norm[0]) / math.sqrt(m - n)
    else:
        sigma = _noise_floor(sizes, universal, parts)
    if problem.nonneg:
        sizes = np.sort(np.maximum(c[0], 0).astype(float))
    # If at most k entries are there, fewer can be mistaken for one.
    level = universal if task.k is None else math.sqrt(2 * math.log(max(n / task.k, 1)) / parts)
    k = min(int(np.count_nonzero(sizes > level * sigma)), task.k or n)
    if task.noise is None and m - n < n // 4 and task.k is None:
        # The largest of many Gaussian entries often passes the threshold. If no more than that
        # stands out, x is dense and nothing shows that there is any noise.
        certain = math.sqrt(2 * math.log(n / _FALSE_ALARM) / parts) * sigma
        if k < _SEVERAL and sizes[-1] < certain:
            k, sigma = n, 0.0
    low, high = (universal * factor for factor in _DOUBT)
    doubtful = np.count_nonzero((sizes > low * sigma) & (sizes < high * sigma))
    by_chance = (n - k) * float(_beyond(low, parts)) / (1 + problem.nonneg)
    missed = max(doubtful - by_chance, 0)
    dropped = max(float(np.sum(sizes[: n - k] ** 2)) - (n - k) * sigma**2, 0) * (task.k is not None)
    error = math.sqrt(sigma**2 * (k + missed * low**2) + dropped * (sigma == 0))
    estimate = error / max(math.hypot(float(np.linalg.norm(sizes[n - k :])), error), 1e-300)
    if task.k is None and sigma > 0 and missed > _CROWDED * math.sqrt(by_chance + 1):
        return task.conclude(task.call("vamp", noise=sigma * math.sqrt(m)), estimate)
    return task.conclude(task.call("subspace_pursuit", k=max(k, 1)), estimate)
