"""Planted problems and comparisons that the tests share."""

import numpy as np

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def gaussian(rng, m, n, dtype=float):
    A = normal(rng, (m, n), dtype)
    return A / np.linalg.norm(A, axis=0)


def spikes(rng, n, k, dtype=float, count=None):
    """k amplitudes from 1 to 2 with random signs or phases; `count` such columns if given."""
    if count is not None:
        return np.stack([spikes(rng, n, k, dtype) for _ in range(count)], axis=1)
    x, phase = np.zeros(n, dtype), normal(rng, k, dtype)
    x[rng.choice(n, k, replace=False)] = rng.uniform(1, 2, k) * phase / np.abs(phase)
    return x


def planted(m=40, n=100, k=4, dtype=float, seed=0, count=None):
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, m, n, dtype), spikes(rng, n, k, dtype, count)
    return A, x, A @ x


def error(estimate, truth):
    peak = np.abs(truth).max()
    return np.linalg.norm(estimate / peak - truth / peak) / np.linalg.norm(truth / peak)


def accuracy(dtype):
    return 1e-4 if np.dtype(dtype).char in "fF" else 1e-8


def assert_close(actual, expected, dtype=None):
    """Equal to the rounding of `dtype`, by default that of `actual`."""
    assert actual.shape == expected.shape
    bound = 2000 * np.finfo(dtype or actual.dtype).eps * max(np.abs(expected).max(initial=0), 1e-30)
    assert np.abs(actual - expected).max(initial=0) <= bound


def largest(values, k):
    return np.sort(np.argsort(-np.abs(values), kind="stable")[:k])


def fit(A, y, support):
    x = np.zeros(A.shape[1], np.result_type(A, y))
    x[support] = np.linalg.lstsq(A[:, support], y, rcond=None)[0]
    return x


def iterates(solver, *args, **options):
    seen = []
    solver(*args, callback=lambda result: seen.append(result.x), **options)
    return seen


def direct_sum(shape, points):
    """The matrix of the Fourier transform at those points."""
    pixels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    return np.exp(-2j * np.pi * points @ (pixels / shape).T)
