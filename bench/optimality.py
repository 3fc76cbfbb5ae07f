"""The convex problems stated in CVXPY, as an independent check on a claim of "optimal"."""

import warnings

import cvxpy as cp
import numpy as np


def penalty(X, joint=False):
    return float(np.linalg.norm(X, axis=1).sum() if joint else np.abs(X).sum())


def lasso_objective(A, Y, X, lam, joint=False):
    return float(np.linalg.norm(Y - A @ X) ** 2 / 2 + lam * penalty(X, joint))


def solve(name, A, Y, level, nonneg=False, joint=False):
    """CVXPY's x for the problem of that name at a lam or sigma, or None if it finds none.

    Y is one signal, or several that are solved jointly.
    """
    is_complex = not nonneg and (np.iscomplexobj(A) or np.iscomplexobj(Y))
    X = cp.Variable((A.shape[1], *Y.shape[1:]), complex=is_complex, nonneg=nonneg)
    size = cp.sum(cp.norm(X, 2, axis=1) if joint else cp.abs(X))
    R = Y - A @ X
    if np.iscomplexobj(Y) or np.iscomplexobj(A):
        parts = cp.hstack([cp.vec(cp.real(R), "C"), cp.vec(cp.imag(R), "C")])
    else:
        parts = cp.vec(R, "C")
    if name == "lasso":
        problem = cp.Problem(cp.Minimize(cp.sum_squares(parts) / 2 + level * size))
    elif name == "dantzig":
        problem = cp.Problem(cp.Minimize(size), [cp.abs(A.conj().T @ R) <= level])
    else:
        problem = cp.Problem(cp.Minimize(size), [cp.norm(parts) <= level if level else parts == 0])
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    if problem.status != "optimal":
        return None
    return np.maximum(X.value, 0) if nonneg else X.value


def assert_optimal(name, A, Y, X, level, rtol, nonneg=False, joint=False):
    """X meets its constraint, and CVXPY finds nothing better, both to within `rtol`."""
    theirs, size = solve(name, A, Y, level, nonneg, joint), np.linalg.norm(Y)
    if name == "lasso":
        if theirs is not None:
            ours, least = (lasso_objective(A, Y, Z, level, joint) for Z in (X, theirs))
            assert ours <= least * (1 + rtol) + (rtol * size) ** 2
        return
    if name == "dantzig":
        peak = np.abs(A.conj().T @ Y).max()
        assert np.abs(A.conj().T @ (Y - A @ X)).max() <= level + rtol * max(level, 1e-3 * peak)
    else:
        assert np.linalg.norm(Y - A @ X) <= max(level * (1 + rtol), rtol * size)
    if theirs is not None:
        assert penalty(X, joint) <= penalty(theirs, joint) * (1 + rtol) + 1e-7
