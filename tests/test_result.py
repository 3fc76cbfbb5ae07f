import dataclasses
import pickle

import numpy as np
import pytest
from problems import normal, planted

import csrec
from csrec._results.storage import Full
from csrec._runtime.sparse import Sparse


def test_one_signal():
    A, _, y = planted()
    result = csrec.cosamp(A, y, 4)
    assert result.status is csrec.Status.FIT
    assert (type(result.n_iter), type(result.residual_norm)) == (int, float)
    np.testing.assert_array_equal(result.x[result.support], result.values)
    np.testing.assert_array_equal(result.to_sparse().toarray(), result.x)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)
    assert repr(result).startswith("Recovery(n=100, nonzeros=4, status='fit'")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.x = None
    with pytest.raises(ValueError, match="read-only"):
        result.values[0] = 0
    with pytest.raises(TypeError, match="one signal"):
        result[0]


def test_a_batch():
    A, X, Y = planted(count=3)
    Y[:, 1] = X[:, 1] = 0
    result = csrec.cosamp(A, Y, 4)
    assert (result.status == "fit").all()
    assert repr(result) == "Recovery(n=100, signals=3, fit=3)"
    np.testing.assert_array_equal(result.to_sparse().toarray(), result.x)
    for j, one in enumerate(result):
        np.testing.assert_array_equal(one.x, result.x[:, j])
        assert one.support.tolist() == result.support[j].tolist() == X[:, j].nonzero()[0].tolist()
    assert result[-1].n_iter == result.n_iter[2]
    with pytest.raises(IndexError):
        result[3]


def test_a_dense_answer_is_stored_dense(rng, monkeypatch):
    A, Y = normal(rng, (30, 10)), normal(rng, (30, 3))
    monkeypatch.delattr(Sparse, "from_dense")
    assert isinstance(csrec.lasso(A, Y, 1e-3)._entries, Full)
    result = csrec.lasso(A, Y, 1e-3, x0=np.ones(10))
    assert isinstance(result._entries, Full)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, Y)[0], atol=1e-3)
    np.testing.assert_array_equal(result.to_sparse().toarray(), result.x)
    np.testing.assert_array_equal(result[1].values, result.x[result.support[1], 1])


def test_dense_and_sparse_signals_share_a_batch(rng):
    A, Y = normal(rng, (30, 10)), normal(rng, (30, 40))
    for quiet in 1, 39:  # these are done at once, and leave their block as a sparse part
        Y[:, :quiet] = 0
        result = csrec.lasso(A, Y, 1e-3, x0=np.zeros(10))  # step by step
        assert isinstance(result._entries, Full) == (quiet == 1)
        np.testing.assert_allclose(result.x, np.linalg.lstsq(A, Y)[0], atol=1e-3)


@pytest.mark.parametrize("y", [[0.0, 3, 0, 0], [1.0, 2, 3, 4]], ids=["sparse", "dense"])
def test_x_is_the_callers_own_copy(y):
    result = csrec.lasso(np.eye(4), y, 0.5)
    expected = np.maximum(np.array(y) - 0.5, 0)
    result.x[:] = 7
    result.to_sparse().data[:] = 8
    assert (result.x == 7).all()
    np.testing.assert_allclose(result.values, expected[expected > 0])
    np.testing.assert_allclose(result.to_sparse().toarray(), expected)
