import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import largest, normal

from csrec._core.linalg import select, sparse_vectors
from csrec._core.loops import simd

pytestmark = pytest.mark.usefixtures("build")


@pytest.mark.parametrize(("n", "k"), [(1, 1), (7, 3), (33, 33), (1000, 1), (5000, 70), (900, 800)])
def test_top_k_matches_a_stable_sort(rng, dtype, n, k):
    x = normal(rng, (3, n), dtype)
    assert select.top_k(x, k).tolist() == [largest(row, k).tolist() for row in x]


@pytest.mark.parametrize("pattern", ["rising", "falling", "equal", "pipe", "saw", "two values"])
def test_top_k_on_patterns_that_defeat_quickselect(pattern):
    ramp = np.arange(1.0, 200_001)
    x = {
        "rising": ramp,
        "falling": ramp[::-1].copy(),
        "equal": np.ones_like(ramp),
        "pipe": np.minimum(ramp, ramp[::-1]),
        "saw": 1 + ramp % 1000,
        "two values": 1 + ramp % 2,
    }[pattern]
    for k in (1, 999, 100_000):
        np.testing.assert_array_equal(select.top_k(x[None], k)[0], largest(x, k))


def test_ties_go_to_the_lower_index_and_zeros_are_left_out():
    @given(st.lists(st.integers(-3, 3), min_size=1, max_size=300), st.integers(1, 40))
    def check(values, k):
        x = np.array(values, float)
        expected = [j for j in largest(x, k) if x[j]]
        assert select.top_k(x[None], k)[0].tolist() == expected + [-1] * (k - len(expected))

    check()


def test_threshold_sign_and_nan():
    x = np.tile([1, -5, np.nan, 3, 2.0], (2, 1))
    assert select.top_k(x, 3, np.array([2.0, 4.0])).tolist() == [[1, 3, -1], [1, -1, -1]]
    assert select.top_k(x, 2, None, True).tolist() == [[3, 4], [3, 4]]
    assert select.top_k(np.array([[3 + 4j, 4j]]), 2, np.array([4.5])).tolist() == [[0, -1]]


def test_merge_adds_on_the_union(rng, dtype):
    first, second = (rng.permuted(np.tile(np.arange(60) << 40, (4, 1)), axis=1) for _ in "ab")
    first, second = first[:, :20].copy(), second[:, :30].copy()
    first[0, 5:] = -1
    a, b = normal(rng, first.shape, dtype), normal(rng, second.shape, dtype)
    for row, (index, value) in enumerate(
        zip(*sparse_vectors.merge(first, a, second, b), strict=True)
    ):
        expected = {}
        for j, v in zip([*first[row], *second[row]], [*a[row], *b[row]], strict=True):
            if j >= 0:
                expected[j] = expected.get(j, 0) + v
        assert index[index >= 0].tolist() == list(expected)
        assert value[index >= 0].tolist() == list(expected.values())
        assert not value[index < 0].any()


def test_gather_scatter_and_pick(rng, dtype):
    x, index = normal(rng, (2, 6), dtype), np.array([[4, 1, -1], [0, 5, 2]])
    value = sparse_vectors.gather(x, index)
    np.testing.assert_array_equal(value, np.take_along_axis(x, index, 1) * (index >= 0))
    out = np.zeros_like(x)
    sparse_vectors.scatter_add(index, value, out)
    np.testing.assert_array_equal(out, x * [[0, 1, 0, 0, 1, 0], [1, 0, 1, 0, 0, 1]])
    picked = sparse_vectors.pick(index, value, np.array([[1, -1], [2, 0]]))
    assert picked[0].tolist() == [[1, -1], [2, 0]]
    assert picked[1].tolist() == [[x[0, 1], 0], [x[1, 2], x[1, 0]]]


def test_an_unknown_build_is_refused():
    with pytest.raises(ValueError, match="baseline"):
        simd.use("avx9000")
