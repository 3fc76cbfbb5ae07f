"""The convex problems stated in CVXPY, as an independent check on a claim of "optimal"."""

import warnings

import cvxpy as cp
import numpy as np
from harness import Array

# Clarabel calls an answer inaccurate if it is good only to this.
_REDUCED_ACCURACY = 1e-4


def penalty(X: Array, joint: bool = False) -> float:
    return float(np.linalg.norm(X, axis=1).sum() if joint else np.abs(X).sum())


def objective(name: str, A: Array, Y: Array, X: Array, level: float, joint: bool = False) -> float:
    if name != "lasso":
        return penalty(X, joint)
    return float(np.linalg.norm(Y - A @ X) ** 2 / 2 + level * penalty(X, joint))


def stated(
    name: str, A: Array, Y: Array, level: float, nonneg: bool = False, joint: bool = False
) -> cp.Problem:
    """The problem of that name at a lam or sigma. Y is one signal, or several joint ones."""
    is_complex = not nonneg and (np.iscomplexobj(A) or np.iscomplexobj(Y))
    X = cp.Variable((A.shape[1], *Y.shape[1:]), complex=is_complex, nonneg=nonneg)
    size = cp.sum(cp.norm(X, 2, axis=1) if joint else cp.abs(X))
    R = Y - A @ X
    if np.iscomplexobj(Y) or np.iscomplexobj(A):
        parts = cp.hstack([cp.vec(cp.real(R), "C"), cp.vec(cp.imag(R), "C")])
    else:
        parts = cp.vec(R, "C")
    if name == "lasso":
        return cp.Problem(cp.Minimize(cp.sum_squares(parts) / 2 + level * size))
    if name == "dantzig":
        return cp.Problem(cp.Minimize(size), [cp.abs(A.conj().T @ R) <= level])
    return cp.Problem(cp.Minimize(size), [cp.norm(parts) <= level if level else parts == 0])


def solve(
    name: str,
    A: Array,
    Y: Array,
    level: float,
    nonneg: bool = False,
    joint: bool = False,
    rtol: float = 0,
) -> Array | None:
    """CVXPY's x, or None if it finds none. A rough one will do if `rtol` allows it."""
    problem = stated(name, A, Y, level, nonneg, joint)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    roughly = problem.status == "optimal_inaccurate" and rtol >= _REDUCED_ACCURACY
    if not (problem.status == "optimal" or roughly):
        return None
    X = problem.variables()[0].value
    return np.maximum(X, 0) if nonneg else X


def _lower_bound(
    name: str, A: Array, Y: Array, X: Array, level: float, nonneg: bool, joint: bool
) -> float:
    """On the least objective, by weak duality. The dual directions come from X alone: its residual,
    and the shortest vector whose correlations are the signs of X."""
    used = np.linalg.norm(X.reshape(len(X), -1), axis=1) > 0
    sizes = np.linalg.norm(X[used], axis=1, keepdims=True) if joint else np.abs(X[used])
    signs, bounds = X[used] / np.where(sizes > 0, sizes, 1), [0.0]
    for theta in Y - A @ X, np.linalg.lstsq(A[:, used].conj().T, signs)[0]:
        pull = np.maximum((A.conj().T @ theta).real, 0) if nonneg else A.conj().T @ theta
        peak = (np.linalg.norm(pull, axis=1) if joint else np.abs(pull)).max()
        along, length = np.vdot(theta, Y).real, np.linalg.norm(theta)
        if name == "basis_pursuit" and peak:
            bounds.append((along - level * length) / peak)
        elif name == "lasso" and length:
            scale = np.clip(along / length**2, 0, level / peak if peak else np.inf)
            bounds.append(scale * along - (scale * length) ** 2 / 2)
    return float(max(bounds))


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
) -> bool | None:
    """Whether X meets its constraint and has the least objective, both to within `rtol`.

    Weak duality decides that where it can, and otherwise CVXPY. None means that neither could.
    """
    if not _is_feasible(name, A, Y, X, level, rtol):
        return False
    rounding = (name == "lasso") * (rtol * float(np.linalg.norm(Y))) ** 2 / 100
    needed = (objective(name, A, Y, X, level, joint) - rounding) / (1 + rtol)
    if _lower_bound(name, A, Y, X, level, nonneg, joint) >= needed:
        return True
    if (theirs := solve(name, A, Y, level, nonneg, joint, rtol)) is None:
        return None
    if objective(name, A, Y, theirs, level, joint) >= needed:
        return True
    # A lower objective counts against X only if it meets the constraint as well as X does.
    if name == "basis_pursuit":
        ours_missed, they_missed = (np.linalg.norm(Y - A @ Z) for Z in (X, theirs))
        comparable = they_missed <= max(level * (1 + 1e-7), 10 * ours_missed * (level == 0))
    else:
        comparable = _is_feasible(name, A, Y, theirs, level, 1e-7)
    return False if comparable else None
