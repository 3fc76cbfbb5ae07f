"""`recover` on large problems, where one greedy search is often the answer."""

import numpy as np
import pytest
from problems import error, normal

import csrec


def measured(rng, A, k, noise, dtype):
    x = np.zeros(A.shape[1], dtype)
    x[rng.choice(len(x), k, replace=False)] = normal(rng, k, dtype)
    y = A @ x
    return x, y + noise * np.sqrt(np.mean(np.abs(y) ** 2)) * normal(rng, len(y), dtype)


@pytest.mark.parametrize("noise", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("dtype", [float, complex])
def test_one_search_is_as_good_as_cosamp_told_k(rng, dtype, noise):
    rows = rng.choice(1 << 14, 2048, replace=False)
    A = csrec.PartialFourier(1 << 14, rows) if dtype is complex else normal(rng, (700, 3000))
    x, y = measured(rng, A, 50, noise, dtype)
    result = csrec.recover(A, y)
    assert result.method == "stomp"
    assert error(result.x, x) < 1.15 * error(csrec.cosamp(A, y, 50).x, x)
    assert 0.4 < result.error_estimate / error(result.x, x) < 2.5
    np.testing.assert_allclose(csrec.stomp(A, y, **result.settings).x, result.x, atol=1e-9)


def test_a_compressible_signal_is_left_to_other_methods(rng):
    A = normal(rng, (400, 1000))
    x = rng.permutation(np.arange(1.0, 1001) ** -1) * rng.choice([-1, 1], 1000)
    result = csrec.recover(A, A @ x)
    assert result.method != "stomp"
    assert error(result.x, x) < error(csrec.stomp(A, A @ x).x, x)
