"""The sketches' measurements in plain integer arithmetic, written from docs/sketches.md."""

import math

import numpy as np


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def stream(seed, number):
    start = mix(seed) ^ mix(number)
    return (mix((start + i * 0x9E3779B97F4A7C15) % 2**64) for i in range(1, 10**6))


def bit_tests(n, stages, source, signal):
    tables, bits = [], (n - 1).bit_length()
    for sifting, noise, trials in stages:
        shared = next(source)
        for own in [next(source) for _ in range(trials)]:
            table = np.zeros((sifting, noise, 1 + bits))
            for key, value in signal.items():
                u, v = (mix((mix(key) + seed) % 2**64) for seed in (shared, own))
                tests = np.array([1] + [key >> bit & 1 for bit in range(bits)])
                table[(u >> 32) * sifting >> 32, (v >> 32) * noise >> 32] += (
                    (-1) ** (v & 1) * value * tests
                )
            tables.append(table.ravel())
    return np.concatenate(tables)


def chaining(n, k, seed, signal):
    budgets = [k]
    while len(budgets) < 2 or budgets[-1] > 8:
        budgets.append(math.ceil(budgets[-1] / 8))
    return bit_tests(n, [(1, max(4 * b, 48), 5) for b in budgets], stream(seed, 3), signal)


def hhs(n, k, eps, seed, signal):
    s = max(math.ceil(min(k / eps / eps, n)), 24)
    stages = [(4**i, math.ceil(4 * s / 4**i), 3) for i in range(20) if 4**i <= s]
    count, source = math.ceil(math.sqrt(4 * s)), stream(seed, 2)
    lists = [[next(source) % n for _ in range(count)] for _ in "ab"]
    waves = np.zeros((2 * count, 2 * count))
    for key, value in signal.items():
        angles = (2 * np.pi * np.array([f * key % n / n for f in each]) for each in lists)
        waves += value / count * np.outer(*(np.r_[np.cos(a), np.sin(a)] for a in angles))
    return np.r_[bit_tests(n, stages, stream(seed, 1), signal), waves.ravel()]
