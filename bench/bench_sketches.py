"""The sketches: size, exact recovery, word counts, and the speed of decoding and updating."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness as h
import numpy as np
from harness import Array, Row

import csrec

N, K = 2**32, 100
KINDS = (csrec.HHSSketch, csrec.ChainingSketch)


def _sketch(kind: Any, n: int, keys: Array, values: Array) -> Any:
    sketch = kind(n, K)
    sketch.update(keys, values, workers=1)
    return sketch


def _signal(i: int, rng: np.random.Generator) -> tuple[Array, Array]:
    base = rng.integers(N // 2)
    keys = (
        rng.choice(N, K, replace=False),
        base + np.arange(K),
        base + (np.arange(K) << rng.integers(1, 25)),
        (base >> 8 << 8) + rng.choice(256, K, replace=False),
    )[i % 4]
    return np.sort(keys), rng.choice([-1, 1], K) * 10 ** rng.uniform(0, (0, 3, 8)[i % 3], K)


def _exact(kind: Any) -> Row:
    rng, hits = np.random.default_rng(0), 0
    for i in range(1000):
        keys, values = _signal(i, rng)
        result = _sketch(kind, N, keys, values).recover()
        hits += np.array_equal(result.support, keys) and np.allclose(result.values, values, 1e-6, 0)
    return Row(
        f"`{kind.__name__}`, 1,000 sparse signals", "every entry to 1e-6", hits / 10, "%", 99
    )


def _decoding() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    values = rng.standard_normal(K)
    small, medium, large = (
        _sketch(csrec.HHSSketch, n, rng.choice(n, K, replace=False), values)
        for n in (2**16, 2**24, N)
    )
    A, _, _, y = h.fourier_problem(2**24, 4096, K)
    (short, _), (middle, _), (long, _), (theirs, _) = h.race(
        small.recover, medium.recover, large.recover, lambda: csrec.cosamp(A, y, K, workers=1)
    )
    detail = f"{h.show_time(long)}; at 2^16 {h.show_time(short)}"
    yield Row(
        "`HHSSketch.recover`, cost at 2^32 over 2^16",
        detail,
        long / short,
        floor=6,
        lower_is_better=True,
    )
    yield h.speed_up(
        "`HHSSketch.recover`, n = 2^24", middle, "`cosamp`, m = 4096,", theirs, floor=20
    )


def _mix(z: Array) -> Array:
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9
    z = (z ^ z >> 27) * 0x94D049BB133111EB
    return np.asarray(z ^ z >> 31)


def in_numpy(sketch: Any, keys: Array, values: Array, factored: bool) -> Array:
    """The same measurements. The Fourier rows are taken one by one, or by csrec's factorisation."""
    keys, inverse = np.unique(keys.astype(np.uint64), return_inverse=True)
    values, tests = np.bincount(inverse, values), sketch._tests
    table, spread = np.zeros((tests.size // tests.width, tests.width)), _mix(keys)
    bits = np.vstack([np.ones(len(keys)), keys >> np.arange(32, dtype=np.uint64)[:, None] & 1])
    for first, shared, sifting, own, noise in np.concatenate(tests.stages):
        u, v = _mix(spread + shared), _mix(spread + own)
        bucket = (((u >> 32) * sifting >> 32) * noise + ((v >> 32) * noise >> 32)).astype(np.intp)
        signed, rows = np.where(v & 1, -values, values), slice(first, first + sifting * noise)
        table[rows] = np.transpose(
            [np.bincount(bucket, signed * bit, sifting * noise) for bit in bits]
        )
    if not isinstance(sketch, csrec.HHSSketch):
        return table.ravel()
    a, b = (each[0] for each in sketch._waves._lists)
    total = 0
    for some in map(slice, range(0, len(keys), 256), range(256, len(keys) + 256, 256)):
        if factored:
            angles = (2 * np.pi / N * (keys[some, None] * f % N) for f in (a, b))
            U, V = (np.hstack([np.cos(angle), np.sin(angle)]) for angle in angles)
            total += U.T * values[some] @ V
        else:
            f = np.stack([a[:, None] + b, a[:, None] - b]).ravel()
            total += values[some] @ np.exp(2j * np.pi / N * (keys[some, None] * f % N))
    if not factored:
        plus, minus = np.reshape(total, (2, len(a), -1)) / 2
        total = np.block(
            [[(plus + minus).real, (plus - minus).imag], [(plus + minus).imag, (minus - plus).real]]
        )
    return np.r_[table.ravel(), np.ravel(total) / len(a)]


def _updates(kind: Any, stream: str, keys: Array) -> Iterator[Row]:
    values, empty = np.ones(len(keys)), kind(N, K)
    peers = {"NumPy": lambda: in_numpy(empty, keys, values, False)}
    if kind is csrec.HHSSketch:
        peers["NumPy with csrec's factorisation"] = lambda: in_numpy(empty, keys, values, True)
    (ours, sketch), *others = h.race(
        lambda: _sketch(kind, N, keys, values), *peers.values(), seconds=2
    )
    name = f"`{kind.__name__}.update`, {stream}: {len(keys) / ours / 1e6:.2f} million a second"
    for label, (theirs, data) in zip(peers, others, strict=True):
        h.exact(data, sketch._state.data, 1e-10)
        yield h.versus(name, ours, label, theirs, floor=10 if label == "NumPy" else None)


def synthetic() -> Iterator[Row]:
    for k in 10, 100, 1000, 10_000:
        hhs, chaining = (kind(N, k).nbytes / 2**20 for kind in KINDS)
        targets = (16, 2) if k == K else (None, None)
        yield Row(
            f"`HHSSketch`, size at k = {k:,}",
            f"`ChainingSketch` {chaining:.3g} MiB",
            hhs,
            " MiB",
            *targets,
            True,
        )
    yield from map(_exact, KINDS)
    yield from _decoding()
    rng = np.random.default_rng(0)
    streams = {
        "distinct keys": rng.choice(N, 200_000, replace=False),
        "Zipf 1.2": (_mix(rng.zipf(1.2, 10**6).astype(np.uint64)) >> 32).astype(np.int64),
    }
    for kind in KINDS:
        for stream, keys in streams.items():
            yield from _updates(kind, stream, keys)


def real(data: Path) -> Iterator[Row]:
    counts = np.sort(h.load(data, "wordcounts_english")["counts"])[::-1].astype(float)
    keys = np.random.default_rng(0).choice(N, len(counts), replace=False)
    for kind in KINDS:
        result, name = _sketch(kind, N, keys, counts).recover(), f"`{kind.__name__}`, word counts"
        union = np.unique(np.r_[keys, result.support], return_inverse=True)[1]
        error = np.linalg.norm(np.bincount(union, np.r_[counts, -result.values]))
        bound, promised = counts[K:].sum() / K**0.5, kind is csrec.HHSSketch
        yield Row(
            name,
            "error over Theorem 1's bound",
            error / bound,
            floor=1 if promised else None,
            lower_is_better=True,
        )
        top = keys[:50]
        yield Row(
            name,
            "the top 50 words found",
            np.isin(top, result.support).sum(),
            "",
            45 if promised else None,
        )
