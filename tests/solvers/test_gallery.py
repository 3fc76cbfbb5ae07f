"""Every solver on the matrices that people really have."""

import warnings

import gallery
import numpy as np
import pytest
import truth
from solver_list import NAMES

import csrec

# Each family in each form. The benchmark goes on from here.
SEEDS = range(len(gallery.FAMILIES) * len(gallery.FORMS))


def test_no_solver_is_left_out():
    assert sorted(truth.SOLVERS) == sorted(NAMES)


@pytest.mark.parametrize("seed", SEEDS)
def test_reports_are_true(seed):
    case = gallery.draw(seed)
    assert [(name, fault) for name in NAMES for fault in truth.untruths(name, case)] == []


@pytest.mark.parametrize("seed", range(2000, 2000 + len(SEEDS)))
def test_recover_names_its_call_and_is_exact_where_basis_pursuit_is(seed):
    case = gallery.draw(seed)
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        result = csrec.recover(case.A, case.y, nonneg=case.nonneg)
        again = getattr(csrec, result.method)(case.A, case.y, **result.settings)
        least = csrec.basis_pursuit(case.A, case.y, nonneg=case.nonneg)
    assert np.linalg.norm(again.x - result.x) <= 1e-6 * np.linalg.norm(result.x)
    assert case.error(result.x) < 1e-6 or case.error(least.x) >= 1e-6


@pytest.mark.parametrize("seed", [30, 52, 211, 213, 267, 322, 448, 610])
def test_single_precision_on_nearly_dependent_columns(seed):
    """Rounding leaves the Gram matrix of a working set indefinite."""
    case = gallery.draw(seed)
    A, y = case.matrix.astype(np.float32), case.y.astype(np.float32)
    sigma = 3e-4 * float(np.linalg.norm(y))
    x, A, y = (each.astype(float) for each in (csrec.basis_pursuit(A, y, sigma).x, A, y))
    assert np.linalg.norm(y - A @ x) <= 1.01 * sigma
    assert np.abs(x).sum() <= 1.01 * np.abs(csrec.basis_pursuit(A, y, sigma).x).sum()
