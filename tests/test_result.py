import dataclasses
import pickle

import numpy as np
import pytest
from problems import planted

import csrec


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
