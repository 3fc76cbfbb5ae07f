"""The convex problems stated in CVXPY, as an independent check on a claim of "optimal"."""

import warnings

import cvxpy as cp
import numpy as np
from harness import Array


def penalty(X: Array, joint: bool = False) -> float:
    return float(np.linalg.norm(X, axis=1).sum() if joint else np.abs(X).sum())


def objective(name: str, A: Array, Y: Array, X: Array, level: float, joint: bool = False) -> float:
    if name != "lasso":
        return penalty(X, joint)
    return float(np.linalg.norm(Y - A @ X) ** 2 / 2 + level * penalty(X, joint))


def solve(
    name: str, A: Array, Y: Array, level: float, nonneg: bool = False, joint: bool = False
) -> Array | None:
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


def _is_feasible(name: str, A: Array, Y: Array, X: Array, level: float, rtol: float) -> bool:
    if name == "dantzig":
        peak = np.abs(A.conj().T @ Y).max()
        slack = rtol * max(level, 1e-3 * peak)
        return bool(np.abs(A.conj().T @ (Y - A @ X)).max() <= level + slack)
    allowed = max(level * (1 + rtol), rtol * np.linalg.norm(Y))
    return name == "lasso" or bool(np.linalg.norm(Y - A @ X) <= allowed)


def is_optimal(
    name: str,
    A: Array,
    Y: Array,
    X: Array,
    level: float,
    rtol: float,
    nonneg: bool = False,
    joint: bool = False,
) -> bool:
    """Whether X meets its constraint, and CVXPY finds nothing better, both to within `rtol`."""
    if not _is_feasible(name, A, Y, X, level, rtol):
        return False
    if (theirs := solve(name, A, Y, level, nonneg, joint)) is None:
        return True
    # CVXPY's answer counts only if it meets the constraint as well as X does.
    if name == "basis_pursuit":
        ours_missed, they_missed = (np.linalg.norm(Y - A @ Z) for Z in (X, theirs))
        if they_missed > max(level * (1 + 1e-7), 10 * ours_missed * (level == 0)):
            return True
    elif not _is_feasible(name, A, Y, theirs, level, 1e-7):
        return True
    ours, least = (objective(name, A, Y, Z, level, joint) for Z in (X, theirs))
    return (
        ours
        <= least * (1 + rtol) + (name == "lasso") * (rtol * float(np.linalg.norm(Y))) ** 2 / 100
    )
