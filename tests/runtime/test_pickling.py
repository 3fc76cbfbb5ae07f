"""A pickle holds arguments and a version, and nothing that using the object adds."""

import copy
import pickle
import pickletools
import threading

import numpy as np
import pytest
from promises import answers, operators, others

import csrec
from csrec._runtime import costs, pickling
from csrec.operators._base import fft

THINGS = operators() | others()
# The private modules that a pickle may name. Each says so beside its classes.
NAMED = {
    "csrec._runtime.pickling",
    "csrec.operators._algebra.operator",
    "csrec.operators._algebra.blocks",
    "csrec.operators._algebra.building",
}


def words(data):
    return {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}


@pytest.mark.parametrize("name", [name for name in THINGS if name not in ("solver", "values")])
def test_use_leaves_no_trace(name):
    thing = THINGS[name]
    before = pickle.dumps(thing)
    answers(thing)
    assert len(pickle.dumps(thing)) == len(before)
    assert {"rebuild", "_csrec_pickle_version"} & words(before)
    assert {word for word in words(before) if "csrec" in word and "._" in word} <= NAMED


def test_a_recovery_stays_small_after_x_is_read():
    result = csrec.omp(csrec.PartialFourier(2**20, np.arange(50)), np.ones(50), 1)
    assert result.x[0] == pytest.approx(1)
    assert len(pickle.dumps(result)) < 2000


def test_a_convolution_does_not_depend_on_the_layout_of_its_fft(monkeypatch, rng):
    kernel, x = rng.standard_normal(5) + 1j, rng.standard_normal(4096)
    A = csrec.Convolution(4096, kernel)
    A @ x
    saved = pickle.dumps(A)
    monkeypatch.setattr(costs, "FOLD_FROM", 1 << 10)
    fft._prepare.cache_clear()
    try:
        np.testing.assert_allclose(pickle.loads(saved) @ x, np.convolve(x, kernel), atol=1e-10)
    finally:
        fft._prepare.cache_clear()


class Labelled(csrec.Diagonal):
    def __init__(self, n):
        super().__init__(np.arange(n))
        self.label, self.lock = "ramp", threading.Lock()

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


def test_a_subclass_keeps_its_type_and_its_attributes():
    A = pickle.loads(pickle.dumps(Labelled(3)))
    assert (type(A), A.label, (A @ np.ones(3)).tolist()) == (Labelled, "ramp", [0, 1, 2])


def test_an_operator_may_hold_its_own_adjoint_and_an_index_a_note():
    F, index = csrec.PartialFourier(12, [7, 0, 3]), csrec.LSHIndex(np.eye(3))
    F.adjoint_operator, F.twice, index.note = F.H, 2 * F, "kept"
    for twin in pickle.loads(pickle.dumps(F)), copy.deepcopy(F.H).H:
        assert twin.adjoint_operator.H is twin
        np.testing.assert_array_equal(twin.twice @ np.ones(12), [0, 24, 0])
    assert pickle.loads(pickle.dumps(index)).note == "kept"
    assert copy.copy(F)._engine is F._engine


def test_later_changes_to_an_argument_do_not_reach_the_pickle():
    weights, samples = np.arange(1, 4), np.array([2, 0])
    A = csrec.Subsample(3, samples) @ csrec.Diagonal(weights)
    weights[:], samples[:] = 0, 1
    assert (pickle.loads(pickle.dumps(A)) @ np.ones(3)).tolist() == [3, 1]


@pytest.mark.parametrize("name", ["dct", "recovery", "sketch, hhs", "index", "regressor"])
def test_a_newer_version_is_refused(name, monkeypatch):
    monkeypatch.setattr(pickling, "VERSION", 3)
    saved = pickle.dumps(THINGS[name])
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"format version 3.*upgrade csrec"):
        pickle.loads(saved)
