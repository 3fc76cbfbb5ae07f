"""Learning finds planted atoms, in bounded memory."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import DTYPES, gaussian, normal, spikes

import csrec

PENALTIES = pytest.mark.parametrize("penalty", [{"k": 2}, {"lam": 0.1}], ids=list)


def share_found(atoms, hidden):
    return np.mean(abs(atoms.conj().T @ hidden).max(axis=0) > 0.99)


@PENALTIES
def test_planted_atoms_are_found(rng, dtype, penalty):
    hidden = gaussian(rng, 16, 24, dtype)
    Y = hidden @ spikes(rng, 24, 2, dtype, 800) + 0.01 * normal(rng, (16, 800), dtype)
    found = csrec.learn_dictionary(Y, 24, rng=0, **penalty)
    assert (found.atoms.shape, found.atoms.dtype) == ((16, 24), dtype)
    np.testing.assert_allclose(np.linalg.norm(found.atoms, axis=0), 1, 1e-5)
    assert share_found(found.atoms, hidden) > 0.9
    assert (np.diff(found.objectives) <= 0).all()


@PENALTIES
def test_nonnegative_signals_give_nonnegative_atoms(rng, penalty):
    hidden = abs(spikes(rng, 30, 5, count=12))
    hidden /= np.linalg.norm(hidden, axis=0)
    Y = hidden @ abs(spikes(rng, 12, 2, count=600))
    atoms = csrec.learn_dictionary(Y, 12, nonneg=True, rng=0, **penalty).atoms
    assert atoms.min() >= 0
    assert share_found(atoms, hidden) > 0.8


@PENALTIES
def test_unused_atoms_are_replaced(rng, penalty):
    # Nearly all signals are one atom, so the first dictionary is mostly copies of that.
    Y = np.eye(20)[:, np.r_[np.zeros(1000, int), np.arange(100) % 10]] * rng.uniform(1, 2, 1100)
    penalty = {"k": 1} if "k" in penalty else penalty
    assert share_found(csrec.learn_dictionary(Y, 10, rng=0, **penalty).atoms, np.eye(20, 10)) == 1


def test_the_objective_is_that_of_the_atoms(rng):
    Y = 1e6 * normal(rng, (8, 200))
    found = csrec.learn_dictionary(Y, 12, k=2, rng=0)
    left = csrec.omp(found.atoms, Y, 2).residual_norm
    assert found.objectives[-1] == pytest.approx(np.mean(left**2) / 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).atoms, found.atoms)


@PENALTIES
def test_the_seed_decides_and_workers_do_not(rng, penalty):
    Y = normal(rng, (8, 2000))
    one, two, other = (
        csrec.learn_dictionary(Y, 12, rng=seed, workers=workers, max_iter=2, **penalty).atoms
        for seed, workers in ((0, 1), (0, 2), (1, 1))
    )
    assert np.array_equal(one, two)
    assert not np.array_equal(one, other)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", [np.float32, np.uint8])
def test_a_memory_map_is_never_loaded(rng, tmp_path, order, kind):
    Y = np.memmap(tmp_path / "signals", kind, "w+", shape=(16, 1_500_000), order=order)
    Y[...] = rng.integers(256, size=Y.shape, dtype=np.uint8)
    tracemalloc.start()
    try:
        csrec.learn_dictionary(Y, 20, k=2, rng=0, max_iter=2)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": 1}, "exactly one"),
        ({"k": None}, "exactly one"),
        ({"k": 5}, "k must"),
        ({"k": None, "lam": 0}, "lam"),
        ({"n_atoms": 0}, "n_atoms"),
        ({"n_atoms": 10**9}, "atoms"),
        ({"Y": np.ones(4)}, "Y must"),
        ({"Y": np.ones((4, 0))}, "Y must"),
        ({"Y": np.full((4, 9), np.nan)}, "Y"),
        ({"Y": 1j * np.eye(4), "nonneg": True}, "nonneg"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        csrec.learn_dictionary(**{"Y": np.eye(4), "n_atoms": 6, "k": 1} | change)


@given(
    st.integers(0, 2**32),
    st.lists(st.sampled_from([1, 2, 9]), min_size=3, max_size=3),
    st.sampled_from(DTYPES),
    st.sampled_from([0, 1e-20, 1, 1e15]),
    st.sampled_from([{"k": 1}, {"lam": 0.1}]),
)
def test_any_small_input_gives_unit_atoms(seed, sizes, dtype, scale, penalty):
    m, count, n = sizes
    Y = np.rint(normal(np.random.default_rng(seed), (m, count), dtype)) * scale
    atoms = csrec.learn_dictionary(Y, n, rng=seed, max_iter=3, **penalty).atoms
    np.testing.assert_allclose(np.linalg.norm(atoms, axis=0), np.ones(n), 1e-5)


@pytest.mark.parametrize("blanks", [0, 300])
@pytest.mark.parametrize("penalty", [{"k": 1}, {"lam": 0.1}], ids=list)
def test_signals_that_are_single_atoms_give_them_all(rng, penalty, blanks):
    hidden, Y = gaussian(rng, 16, 24), np.zeros((16, 700 * (1 + blanks)))
    Y[:, :: 1 + blanks] = hidden[:, rng.integers(24, size=700)]
    assert share_found(csrec.learn_dictionary(Y, 24, rng=0, **penalty).atoms, hidden) > 0.9
