import pickle

import numpy as np
import pytest
from problems import accuracy, error, gaussian, normal, planted, spikes
from scipy.sparse.linalg import LinearOperator

import csrec


def test_hashed_ompr_recovers(dtype):
    A, X, Y = planted(150, 4000, 10, dtype, count=4)
    index = pickle.loads(pickle.dumps(csrec.LSHIndex(A, rng=0)))
    assert error(csrec.ompr(A, Y, 10, index=index).x, X) < accuracy(dtype)


def test_a_query_finds_an_atom_at_any_phase(rng):
    for A in gaussian(rng, 60, 3000), gaussian(rng, 60, 3000, complex):
        index = csrec.LSHIndex(A, rng=0)
        queries = np.outer([1, -1, 1j, np.exp(2j)], A[:, 1234])
        assert index._query(queries, 1).tolist() == [[1234]] * 4


def test_only_the_start_takes_a_product_with_a(rng):
    A, x, y = planted(150, 4000, 14)
    index, passes = csrec.LSHIndex(A, rng=0), []
    backward = index._engine._backward
    index._engine._backward = lambda *args: passes.append(backward(*args))
    result = csrec.ompr(A, y, 14, index=index)
    assert error(result.x, x) < 1e-8
    assert result.n_iter > 3
    assert len(passes) == 1


def test_an_exact_finish_makes_up_for_a_poor_index(rng):
    A = gaussian(rng, 300, 6000)
    Y = A @ spikes(rng, 6000, 30, count=10)
    index = csrec.LSHIndex(A, bits=256, candidates=1, rng=0)
    assert "stationary" in csrec.ompr(A, Y, 30, index=index).status
    assert (csrec.ompr(A, Y, 30, index=index, exact_finish=True).status == "fit").all()


def test_operators_and_mismatches(rng):
    A, x, y = planted(80, 500, 5)
    foreign = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    index = csrec.LSHIndex(foreign, rng=0)
    assert index.nbytes == 500 * 64 + 4 * 80 * 512
    assert error(csrec.ompr(A, y, 5, index=index).x, x) < 1e-8
    with pytest.raises(ValueError, match="different A"):
        csrec.ompr(normal(rng, A.shape), y, 5, index=index)
    with pytest.raises(ValueError, match=r"\(80, 500\)"):
        csrec.ompr(A[:, 1:], y, 5, index=index)
    with pytest.raises(ValueError, match="multiple of 256"):
        csrec.LSHIndex(A, bits=300)
