import copy
import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sketch_reference

import csrec
from csrec.sketches import _hhs

KINDS = {
    "hhs": csrec.HHSSketch,
    "chained": functools.partial(csrec.HHSSketch, chaining=True),
    "chaining": csrec.ChainingSketch,
}


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


def of(make, n, k, keys, values=1, **options):
    sketch = make(n, k, **options)
    sketch.update(keys, values)
    return sketch


def assert_exact(result, keys, values):
    order = np.argsort(keys)
    assert result.status == "fit"
    np.testing.assert_array_equal(result.support, np.asarray(keys)[order])
    np.testing.assert_allclose(result.values, np.asarray(values)[order], rtol=1e-6)


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize("n", [1, 1000, 2**32, 2**61 - 1, 2**63 - 25, 2**63])
def test_the_measurements_are_the_documented_ones(rng, n):
    signal = {int(key): rng.standard_normal() for key in [0, n - 1, *rng.integers(n, size=20)]}
    k, seed, given = min(n, 70), 2**64 - 5, (list(signal), list(signal.values()))
    chain = sketch_reference.chaining(n, k, seed, signal)
    both = np.r_[sketch_reference.hhs(n, k, 0.9, seed, signal), chain]
    ours = of(csrec.HHSSketch, n, k, *given, eps=0.9, seed=seed, chaining=True)
    np.testing.assert_allclose(ours._state.data, both, atol=1e-14, rtol=0)
    ours = of(csrec.ChainingSketch, n, k, *given, seed=seed)
    np.testing.assert_allclose(ours._state.data, chain, atol=1e-14, rtol=0)


@pytest.mark.parametrize("layout", ["random", "consecutive", "strided", "prefix"])
@pytest.mark.parametrize("n", [10**6, 2**32, 2**63])
@pytest.mark.parametrize("decades", [0, 8])
def test_sparse_signals_come_back_exactly(make, rng, layout, n, decades):
    keys = {
        "random": rng.choice(n - 1, 100, replace=False),
        "consecutive": n - 100 + np.arange(100),
        "strided": np.arange(100) * (n // 128),
        "prefix": n // 4 + rng.choice(256, 100, replace=False),
    }[layout]
    values = rng.choice([-1, 1], 100) * 10 ** rng.uniform(0, decades, 100)
    assert_exact(of(make, n, 100, keys, values).recover(), keys, values)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 2), (7, 7), (64, 64), (2**20, 1), (2**40, 1500)])
@pytest.mark.parametrize("scale", [1e-290, 1, 1e290])
def test_every_size_and_scale(make, rng, n, k, scale):
    keys, values = rng.choice(n, k, replace=False), scale * rng.uniform(1, 2, k)
    assert_exact(of(make, n, k, keys, values).recover(), keys, values)


def test_estimation_without_a_gram_block(rng, monkeypatch):
    monkeypatch.setattr(_hhs, "_MAX_GRAM_KEYS", 0)
    keys = rng.choice(2**32, 50, replace=False)
    assert_exact(of(csrec.HHSSketch, 2**32, 50, keys).recover(), keys, np.ones(50))


@pytest.mark.parametrize("eps", [1, 0.5])
@pytest.mark.parametrize("tail", ["zipf", "flat", "few"])
def test_theorem_1(rng, eps, tail):
    k, rank = 50, np.arange(1.0, 20_001)
    values = {"zipf": 1 / rank, "flat": np.where(rank <= k, 30, 1), "few": rank <= 1.5 * k}[tail]
    keys = rng.choice(2**32, len(values), replace=False)
    result = of(csrec.HHSSketch, 2**32, k, keys, values, eps=eps).recover()
    difference = dict(zip(keys, values.astype(float), strict=True))
    for key, value in zip(result.support, result.values, strict=True):
        difference[key] = difference.get(key, 0) - value
    error = np.linalg.norm(list(difference.values()))
    assert error <= eps / k**0.5 * values[k:].sum()
    assert len(result.support) <= 2 * k / eps**2
    assert result.status == ("fit" if tail == "few" else "stationary")
    assert result.residual_norm == pytest.approx(error, rel=0.35, abs=1e-9)


def test_heavy_hitters_of_a_stream(make, rng):
    keys, ranks = rng.choice(2**32, 10**5, replace=False), rng.zipf(1.2, 300_000)
    result = of(make, 2**32, 50, keys[ranks[ranks < 10**5]]).recover()
    assert result.status == "stationary"
    assert np.isin(keys[1:21], result.support).all()


def test_sums_and_differences(make, rng):
    background = rng.integers(2**32, size=50_000), rng.uniform(0, 1e4, 50_000)
    today, yesterday = of(make, 2**32, 20, *background), make(2**32, 20)
    for piece in np.split(rng.permutation(50_000), 50):
        yesterday.update(background[0][piece], background[1][piece])
    nothing = (today - yesterday).recover()
    assert (nothing.status, len(nothing.support)) == ("fit", 0)
    today.update([5, 6], [100, -30])
    assert_exact((today - yesterday).recover(), [5, 6], [100, -30])
    assert_exact((sum([today, today]) - yesterday - yesterday).recover(), [5, 6], [200, -60])


def test_combining_unlike_sketches_names_the_difference():
    with pytest.raises(ValueError, match=r"k \(5 and 6\), seed \(0 and 1\), eps \(1.0 and 0.5\)"):
        csrec.HHSSketch(99, 5) + csrec.HHSSketch(99, 6, eps=0.5, seed=1)
    with pytest.raises(TypeError, match=r"HHSSketch.*ChainingSketch"):
        csrec.HHSSketch(99, 5) - csrec.ChainingSketch(99, 5)
    with pytest.raises(TypeError):
        csrec.HHSSketch(99, 5) + 1


@pytest.mark.parametrize(
    ("indices", "values", "message"),
    [
        ([1, 100], 1, r"indices\[1\] is 100"),
        ([1, -1], 1, r"indices\[1\] is -1"),
        (np.array([2**63], np.uint64), 1, r"indices\[0\]"),
        ([1, 2**70], 1, "indices"),
        ([1.0], 1, "integers"),
        ([True], 1, "integers"),
        ([1, 2], [1, np.nan], r"values\[1\] is nan"),
        ([1, 2], [1, 2, 3], "shape"),
        ([1], 1j, "real"),
        ([1, 2], 1e308, "sum"),
    ],
)
def test_a_refused_update_changes_nothing(make, indices, values, message):
    sketch = of(make, 100, 3, 7, 2.5)
    sketch.update([], [])
    with pytest.raises((ValueError, TypeError), match=message):
        sketch.update(indices, values)
    assert_exact(sketch.recover(), [7], [2.5])


def test_concurrent_updates_lose_nothing_and_workers_change_no_bit(make, rng):
    sketch = make(2**32, 5)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: sketch.update([i % 3, 9]), range(300)))
    assert_exact(sketch.recover(), [0, 1, 2, 9], [100, 100, 100, 300])
    keys, values = rng.integers(2**32, size=150_000), rng.standard_normal(150_000)
    one, two = make(2**32, 5), make(2**32, 5)
    one.update(keys, values, workers=1)
    two.update(keys.astype(">u4"), values, workers=2)
    np.testing.assert_array_equal(one._state.data, two._state.data)


def test_copies_are_independent(make):
    sketch = of(make, 1000, 3, [4])
    for twin in copy.copy(sketch), copy.deepcopy(sketch), pickle.loads(pickle.dumps(sketch)):
        twin.update([5])
        assert_exact(twin.recover(), [4, 5], [1, 1])
    assert_exact(sketch.recover(), [4], [1])


def test_nothing_is_of_size_n():
    assert csrec.HHSSketch(2**32, 100).nbytes < 2 * 2**20
    result = of(csrec.HHSSketch, 2**50, 3, [4]).recover()
    with pytest.raises(MemoryError, match=r"GiB.*\.support"):
        _ = result.x
    assert result.to_sparse().shape == (2**50,)
    with pytest.raises(MemoryError, match="GiB"):
        csrec.HHSSketch(2**63, 100, eps=1e-200)


@pytest.mark.parametrize(
    "options",
    [{"n": 0}, {"n": 2**63 + 1}, {"k": 0}, {"k": 101}, {"eps": 0}, {"eps": 2}, {"seed": -1}],
)
def test_bad_parameters(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        csrec.HHSSketch(**{"n": 100, "k": 3, **options})


def test_names_as_keys_are_pointed_to_hashlib():
    with pytest.raises(TypeError, match=r"indices must be integers.*hashlib"):
        csrec.HHSSketch(2**32, 4).update(["to", "be"])
