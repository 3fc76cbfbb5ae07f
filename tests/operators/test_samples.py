"""A mask of integers is not mistaken for indices, by any operator that takes samples."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from problems import assert_close

import csrec

SAMPLERS = ["Subsample", "PartialFourier", "PartialDCT", "PartialHadamard", "RandomConvolution"]
# Version 0.1.0 took [0, 1, 1, 0] at n = 4 as indices. These are its pickles, with their matrices.
SAVED = Path(__file__).parents[1] / "release/0.1.0/indices_like_a_mask.xz"


@pytest.fixture(params=SAMPLERS)
def sampler(request):
    return getattr(csrec, request.param)


@pytest.mark.parametrize(
    "mask", [[0, 1, 1, 0], np.uint8([1, 0, 0, 0]), [1, 1, 1, 1], [0, 0, 0, 0], [1, 1]]
)
def test_a_mask_of_integers_is_refused(sampler, mask):
    with pytest.raises(ValueError, match=r"all 0 or 1; see ndarray.astype\(bool\)"):
        sampler(len(mask), mask)


def test_a_flat_mask_of_integers_for_an_image_is_refused():
    with pytest.raises(ValueError, match=r"astype\(bool\)"):
        csrec.PartialFourier((3, 3), np.eye(3, dtype=int).ravel())


@pytest.mark.parametrize(
    ("n", "indices"), [(1, [0]), (2, [0, 1]), (2, [1, 0]), (4, [0, 1, 1]), (4, [0, 1, 1, 2])]
)
def test_other_indices_stay_valid(sampler, n, indices):
    assert sampler(n, indices).shape == (len(indices), n)


def test_pickles_that_hold_such_indices_load():
    for saved, matrix in pickle.loads(lzma.decompress(SAVED.read_bytes())).values():
        loaded = pickle.loads(saved)
        for A in loaded, pickle.loads(pickle.dumps(loaded)):
            assert_close(A @ np.eye(4), matrix)
