"""Every solver on the matrices that people really have."""

import warnings

import gallery
import numpy as np
import optimality
import pytest
import truth
from solver_list import NAMES

import csrec

FAMILIES, FORMS = len(gallery.FAMILIES), len(gallery.FORMS)


def pytest_generate_tests(metafunc):
    """Each family in one form that is drawn at random, or with --whole-gallery in each form.

    The benchmark goes on from there.
    """
    if "place" in metafunc.fixturenames:
        forms = np.random.default_rng(0).permutation(FAMILIES) % FORMS
        share = (FAMILIES * forms + np.arange(FAMILIES)).tolist()
        whole = metafunc.config.getoption("--whole-gallery")
        metafunc.parametrize("place", range(FAMILIES * FORMS) if whole else share)


def test_no_solver_is_left_out():
    assert sorted(truth.SOLVERS) == sorted(NAMES)


def test_reports_are_true(place):
    case = gallery.draw(place)
    assert [(name, fault) for name in NAMES for fault in truth.untruths(name, case)] == []


def test_recover_names_its_call_and_is_exact_where_basis_pursuit_is(place):
    case = gallery.draw(2000 + place)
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


def test_a_claim_is_not_taken_on_trust_when_cvxpy_fails(rng, monkeypatch):
    A, y = rng.standard_normal((20, 50)), rng.standard_normal(20)
    x = csrec.lasso(A, y, 1).x
    assert optimality.is_optimal("lasso", A, y, 0.9 * x, 1, 1e-4) is False
    monkeypatch.setattr(optimality, "solve", lambda *_: None)
    assert optimality.is_optimal("lasso", A, y, x, 1, 1e-4) is True
    assert optimality.is_optimal("lasso", A, y, 0.9 * x, 1, 1e-4) is None
