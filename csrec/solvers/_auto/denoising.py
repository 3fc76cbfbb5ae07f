"""Orthogonal columns, as in a basis: A^H y is x plus white noise, and nothing can be held out."""

import math

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.solvers._auto.task import Finding, Task
from csrec.solvers._base.problem import Problem

# Denoising needs at least this many columns. The distribution of fewer entries says too little
# about the noise level.
_MIN_COLUMNS = 16
# With no noise level or k given, x counts as sparse if this many entries pass the universal
# threshold. One or two would not do, since the largest entries of a dense Gaussian x often pass.
_MIN_SIGNIFICANT_ENTRIES = 5
# With fewer significant entries, x still counts as sparse if one is so large that noise would reach
# it with under this probability, which is low so that a dense x is seldom thresholded.
_FALSE_ALARM_PROBABILITY = 1e-3
# Entries between these multiples of the universal threshold are borderline: they are about as
# likely to be signal as noise, so keeping or dropping them is often wrong.
_BORDERLINE_RANGE = (0.6, 1.3)
# VAMP's posterior mean replaces hard thresholding if the count of borderline entries exceeds what
# noise would give by this many standard deviations, which chance hardly ever does.
_BORDERLINE_EXCESS_SIGMAS = 4.0
# The smaller half of the entries passes for Gaussian noise if its Kolmogorov-Smirnov distance is at
# most _KS_CRITICAL_VALUE / √count + _KS_ALLOWANCE. True noise rarely fails at this value.
_KS_CRITICAL_VALUE = 2.0
# This much more distance is allowed at any count. Otherwise a long signal's own small entries would
# make it fail the test.
_KS_ALLOWANCE = 0.04


def has_orthogonal_columns(problem: Problem) -> bool:
    system, (m, n) = problem.system, problem.system.shape
    if not _MIN_COLUMNS <= n <= m:
        return False
    x = np.random.default_rng(0).standard_normal((1, n)).astype(problem.dtype)
    image = system.normal(x)
    gain = float(row_norms.inner(x, image)[0] / row_norms.inner(x, x)[0])
    return bool(
        abs(gain - 1) < 1e-3 and row_norms.norms(image - gain * x) < 1e-3 * row_norms.norms(x)
    )


def _beyond(level: Array | float, parts: int) -> Array:
    """The probability that noise of unit variance exceeds `level` in magnitude. `parts` is 1 for
    real noise and 2 for complex."""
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
    if distance > _KS_CRITICAL_VALUE / math.sqrt(len(half)) + _KS_ALLOWANCE:
        return 0.0
    # The mean square varies less than the median, unless the signal has many small entries.
    spread = float(np.sqrt(np.mean(sizes[:below] ** 2)))
    return spread if spread < sigma * (1 + 3 / math.sqrt(below)) else sigma


def denoise(task: Task) -> Finding:
    """Estimate one signal's noise level, and keep the entries of A^H y that stand above it."""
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
        certain = math.sqrt(2 * math.log(n / _FALSE_ALARM_PROBABILITY) / parts) * sigma
        if k < _MIN_SIGNIFICANT_ENTRIES and sizes[-1] < certain:
            k, sigma = n, 0.0
    low, high = (universal * factor for factor in _BORDERLINE_RANGE)
    doubtful = np.count_nonzero((sizes > low * sigma) & (sizes < high * sigma))
    by_chance = (n - k) * float(_beyond(low, parts)) / (1 + problem.nonneg)
    missed = max(doubtful - by_chance, 0)
    dropped = max(float(np.sum(sizes[: n - k] ** 2)) - (n - k) * sigma**2, 0) * (task.k is not None)
    error = math.sqrt(sigma**2 * (k + missed * low**2) + dropped * (sigma == 0))
    estimate = error / max(math.hypot(float(np.linalg.norm(sizes[n - k :])), error), 1e-300)
    if (
        task.k is None
        and sigma > 0
        and missed > _BORDERLINE_EXCESS_SIGMAS * math.sqrt(by_chance + 1)
    ):
        return task.conclude(task.call("vamp", noise=sigma * math.sqrt(m)), estimate)
    return task.conclude(task.call("subspace_pursuit", k=max(k, 1)), estimate)
