"""A filter against NumPy's transforms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import DTYPES, assert_close, normal

from csrec._runtime.memory import Workspace
from csrec.operators._base.filtering import Filter, Weights, symmetrised


def filtered(gains, x):
    spectrum = np.fft.fftn(x, gains.shape, range(x.ndim))
    found = np.fft.ifftn(gains * spectrum)[tuple(map(slice, x.shape))]
    return (found if np.iscomplexobj(x) else found.real).ravel()


@given(
    st.lists(st.sampled_from([1, 2, 3, 8, 13, 37]), min_size=1, max_size=3),
    st.sampled_from(DTYPES),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_any_shape_window_and_weights(window, dtype, padded, seed):
    rng = np.random.default_rng(seed)
    grid = [size * (1 + (padded and size > 1)) for size in window]
    varying = [size if rng.random() < 0.7 else 1 for size in grid]
    gains = symmetrised(np.broadcast_to(rng.random(varying), grid))
    x, weights, start = normal(rng, (3, *window), dtype)
    each, out, flat = Filter(gains, tuple(window)), start.ravel().copy(), weights.ravel()
    each.apply_to_one(x.ravel(), out, Workspace(), Weights(flat, flat.conj()), add=True)
    assert_close(out, start.ravel() + flat.conj() * filtered(gains, x * weights), dtype)
    row = x.reshape(1, -1).copy()
    assert_close(each.apply(row, row, Workspace())[0], filtered(gains, x), dtype)


@pytest.mark.parametrize("shape", [(390, 350), (70, 45, 50), (150_000,), (20, 30, 64, 4)])
def test_threads_give_the_same_bits(rng, dtype, shape):
    gains, x = symmetrised(rng.random(shape)), normal(rng, shape, dtype)
    row = x.reshape(1, -1)
    one, three = (Filter(gains).apply(row, np.empty_like(row), Workspace(n)) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert_close(one[0], filtered(gains, x), dtype)
