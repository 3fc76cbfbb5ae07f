"""Basis pursuit on signals that are not sparse, whose answer fills every row."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import gaussian, normal

import csrec
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex import crossover, interior
from csrec.solvers._convex.penalty import penalty_for
from csrec.solvers._convex.whitening import whitening_of


def least_norm(A, y, weights, nonneg=False):
    A, cost = (A, weights) if nonneg else (np.hstack([A, -A]), np.r_[weights, weights])
    return scipy.optimize.linprog(cost, A_eq=A, b_eq=y).fun


def compressible(rng, n):
    return rng.permutation(np.arange(1.0, n + 1) ** -1.1) * rng.choice([-1, 1], n)


def conditioned(rng, m, n, condition, dtype=float):
    U, _, Vh = np.linalg.svd(normal(rng, (m, n), dtype), full_matrices=False)
    return (U * np.geomspace(1, 1 / condition, m)) @ Vh


def with_copies(A):
    A[:, 1::7] = -A[:, :-1:7]
    return A


MATRICES = {
    "gaussian": lambda rng: gaussian(rng, 120, 600),
    "unequal columns": lambda rng: gaussian(rng, 120, 600) * rng.uniform(0.2, 5, 600),
    "zeros and ones": lambda rng: rng.integers(0, 2, (120, 600)).astype(float),
    "ill-conditioned": lambda rng: conditioned(rng, 120, 600, 1e5),
    "repeated columns": lambda rng: with_copies(gaussian(rng, 120, 600)),
    "nearly square": lambda rng: gaussian(rng, 120, 123),
    "sparse": lambda rng: scipy.sparse.csc_array(
        gaussian(rng, 120, 600) * (rng.random((120, 600)) < 0.1)
    ),
    "fast": lambda rng: csrec.PartialDCT(1024, rng.choice(1024, 270, replace=False)),
}


@pytest.fixture
def solve(monkeypatch):
    """A callback rules out the small matrices' kernel, and no interior-point method steps in."""
    monkeypatch.setattr(interior, "_MAX_ENTRIES", 0)
    return lambda A, y, **options: csrec.basis_pursuit(A, y, callback=lambda _: None, **options)


@pytest.mark.parametrize("kind", MATRICES)
def test_the_answer_is_a_linear_program_s_vertex(rng, solve, kind):
    A = MATRICES[kind](rng)
    m, n = A.shape
    y = A @ compressible(rng, n)
    result = solve(A, y)
    assert result.status == "optimal"
    assert result.n_iter < 1000
    assert len(result.support) <= m
    assert np.linalg.norm(A @ result.x - y) < 1e-10 * np.linalg.norm(y)
    rows = np.linalg.qr((A @ np.eye(n)).T)[0].T
    assert result.objective == pytest.approx(least_norm(rows, rows @ result.x, np.ones(n)), 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nonneg", [False, True])
def test_weights_free_atoms_and_signs(rng, solve, dtype, nonneg):
    A, weights = gaussian(rng, 120, 600, dtype), rng.uniform(0.3, 3, 600) * (np.arange(600) > 2)
    Y = A @ np.abs([compressible(rng, 600) for _ in range(3)]).T.astype(dtype)
    result = solve(A, Y, weights=weights, nonneg=nonneg)
    assert (result.status == "optimal").all()
    assert (result.n_iter < 1000).all()
    assert not nonneg or result.x.min() >= 0
    least = [least_norm(A, y, weights, nonneg) for y in Y.T]
    np.testing.assert_allclose(result.objective, least, 2e-4 if dtype == np.float32 else 1e-6)


def test_dependent_rows_are_left_to_the_other_methods(rng):
    A = gaussian(rng, 60, 300)[np.r_[:60, :5]]
    y = A @ compressible(rng, 300)
    result = csrec.basis_pursuit(A, y, callback=lambda _: None)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least_norm(A[:60], y[:60], np.ones(300)), 1e-6)


@settings(max_examples=40)
@given(st.integers(1, 25), st.integers(1, 200), st.integers(1, 40), st.booleans(), st.integers(0))
def test_any_start_ends_at_the_optimum(m, extra, k, ties, seed):
    """Few atoms, and entries that are small integers, make the program degenerate."""
    rng, n = np.random.default_rng(seed), m + extra
    A = rng.integers(-2, 3, (m, n)).astype(float) if ties else gaussian(rng, m, n)
    A[:, :m] = np.eye(m)
    y = A[:, :k].sum(axis=1) + (not A[:, :k].sum(axis=1).any())
    problem = Problem.checked(A, y, convex=True)
    system, signals = problem.system, problem.load(slice(0, 1))
    start = crossover.Vertex(1.0 * (np.arange(n) < m), np.zeros(m), rng.standard_normal(n))
    found = crossover.cross_over(system, penalty_for(problem), signals.y[0], start, 1e-9)
    x = np.ldexp(found.x * system.scale, signals.exponent)
    np.testing.assert_allclose(A @ x, y, atol=1e-9)
    assert np.abs(x).sum() == pytest.approx(least_norm(A, y, np.ones(n)), 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("condition", [2, 1e3, 2e6])
def test_whitened_rows_are_orthonormal(rng, dtype, condition):
    """The three conditions call for Cholesky in single precision, in double, and for neither."""
    A = conditioned(rng, 20, 4000, condition, dtype)
    system = Problem.checked(A, A[:, 0], convex=True).system
    whitening = whitening_of(system)
    atoms, nu = whitening.atoms, normal(rng, (1, 20), dtype)
    np.testing.assert_allclose(atoms.conj().T @ atoms, np.eye(20), atol=2e-3)
    np.testing.assert_allclose(
        whitening.apply(np.ascontiguousarray((A * system.scale).T)), atoms, atol=1e-6
    )
    through_A = whitening.adjoint(nu) @ (A * system.scale).conj()
    np.testing.assert_allclose(through_A, nu @ atoms.conj().T, atol=1e-5)
