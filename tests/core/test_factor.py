import numpy as np
import pytest
from problems import assert_close, fit, gaussian, normal

from csrec._core.greedy import hamming, updated_cholesky

pytestmark = pytest.mark.usefixtures("build")


def test_a_factor_follows_any_sequence_of_supports(rng, dtype):
    A, y = gaussian(rng, 80, 30, dtype), normal(rng, 80, dtype)
    G, correlation = A.conj().T @ A, (A.conj().T @ y)[None]
    L, held = np.full((1, 20, 20), np.nan, dtype), np.full((1, 20), -1)
    for _ in range(30):
        wanted = rng.choice(30, rng.integers(1, 21), replace=False)
        missing = updated_cholesky.drop_others(L, held, wanted[None])
        joined = np.r_[held[held >= 0], missing[missing >= 0]]
        products = np.ascontiguousarray(G[missing[missing >= 0]][:, joined])
        updated_cholesky.append(L, held, joined[None], products[None])
        atoms = held[held >= 0]
        assert sorted(atoms) == sorted(wanted)
        assert_close(
            updated_cholesky.solve(L, atoms[None], correlation[:, atoms].copy())[0],
            fit(A, y, atoms)[atoms],
        )


def test_a_dependent_atom_is_left_out(rng):
    A = gaussian(rng, 9, 3)[:, [0, 1, 0, 2]]
    L, held = np.zeros((1, 4, 4)), np.full((1, 4), -1)
    updated_cholesky.append(L, held, np.arange(4)[None], (A.T @ A)[None])
    assert held.tolist() == [[0, 1, 3, -1]]
    assert_close(np.tril(L[0, :3, :3]), np.linalg.cholesky((A.T @ A)[np.ix_([0, 1, 3], [0, 1, 3])]))


def test_hamming_scores(rng):
    codes, queries = rng.random((50, 512)) < 0.5, rng.random((3, 2, 512)) < 0.5
    packed = (np.packbits(bits, axis=-1).view(np.uint64) for bits in (codes, queries))
    expected = (((2 * queries - 1) @ (2 * codes - 1).T) ** 2).sum(axis=1)
    np.testing.assert_array_equal(hamming.scores(*packed), expected)
