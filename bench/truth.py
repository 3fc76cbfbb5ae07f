"""Holding what solvers say against what is so, on problems from the gallery."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import gallery
import numpy as np
import optimality
from harness import Array

import csrec

GREEDY = (
    *("cosamp", "omp", "ompr", "htp", "iht", "subspace_pursuit", "two_stage"),
    *("stomp", "romp", "dthresh", "thresh_ii", "rank_aware_omp"),
)
CONVEX = ("lasso", "basis_pursuit", "dantzig")
SOLVERS = (*GREEDY, *CONVEX, "vamp", "recover")
# The documented tolerance of a fit in double precision.
_FIT = 1e-10
# That of a convex solver's gap.
_GAP = 1e-6
# CVXPY's answers are good to this.
_PEER = 1e-4
# What `untruths` gives for a claim that is neither borne out nor refuted.
UNCHECKED = "'optimal' where no independent check succeeds"


class Outcome(NamedTuple):
    """What `recover` made of a problem."""

    error: float
    estimate: float
    warned: bool

    @property
    def silently_wrong(self) -> bool:
        return self.error > 0.5 and self.estimate < 0.25 and not self.warned

    @property
    def needlessly_warned(self) -> bool:
        return self.error < 0.01 and self.warned


def recovery(A: Any, y: Array, x: Array, nonneg: bool = False) -> Outcome:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = csrec.recover(A, y, nonneg=nonneg, workers=1)
    warned = any(each.category is csrec.ConvergenceWarning for each in caught)
    error = float(np.linalg.norm(result.x - x) / np.linalg.norm(x))
    return Outcome(error, result.error_estimate, warned)


def _arguments(name: str, case: gallery.Case) -> dict[str, Any]:
    accepted = inspect.signature(getattr(csrec, name)).parameters
    arguments: dict[str, Any] = {"nonneg": case.nonneg} if "nonneg" in accepted else {}
    if name in GREEDY:
        arguments["k"] = min(case.k, *case.matrix.shape)
    if name == "basis_pursuit":
        arguments["sigma"] = case.noise
    elif name in CONVEX:
        share = (0.3, 1e-2, 1e-4)[case.k % 3]
        arguments["lam"] = share * float(np.abs(case.matrix.conj().T @ case.y).max())
    return arguments


def _as_real_problem(case: gallery.Case, nonneg: bool) -> tuple[Array, Array]:
    """A and y, with their real and imaginary parts stacked if x has to be real."""
    A, y = case.matrix, case.y
    if np.iscomplexobj(A) and (nonneg or case.family == "symmetric mask"):
        return np.vstack([A.real, A.imag]), np.r_[y.real, y.imag]
    return A, y


def untruths(name: str, case: gallery.Case) -> Iterator[str]:
    """Each way in which that solver's report differs from its definition."""
    arguments = _arguments(name, case)
    A, y = _as_real_problem(case, arguments.get("nonneg", False))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = getattr(csrec, name)(case.A, case.y, workers=1, **arguments)
    x, size = result.x, np.linalg.norm(y)
    # Another order of summation gives another residual, by up to this much.
    rounding = 20 * np.finfo(float).eps * (size + np.linalg.norm(A, axis=0) @ np.abs(x))
    residual = np.linalg.norm(y - A @ x)
    if not abs(result.residual_norm - residual) <= rounding:
        yield f"a residual of {result.residual_norm:.3g} for {residual:.3g}"
    # A fit that rounding could undo need not be claimed.
    claimed = result.status == "fit"
    fits = result.residual_norm + (0 if claimed else rounding) <= _FIT * size
    if name not in CONVEX and claimed != fits:
        yield f"{result.status!r} at a relative residual of {residual / size:.3g}"
    if result.status == "max_iter" and not caught:
        yield "'max_iter' without a warning"
    if arguments.get("nonneg") and (np.iscomplexobj(x) or x.min() < 0):
        yield "an x that is not nonnegative"
    if len(result.support) > arguments.get("k", np.inf) * (2 if name == "thresh_ii" else 1):
        yield f"{len(result.support)} atoms"
    if name in CONVEX:
        yield from _convex_untruths(name, A, y, result, arguments)


def _convex_untruths(
    name: str, A: Array, y: Array, result: csrec.Recovery, arguments: dict[str, Any]
) -> Iterator[str]:
    level = arguments["sigma" if name == "basis_pursuit" else "lam"]
    value = optimality.objective(name, A, y, result.x, level)
    if not np.isclose(result.objective, value, rtol=1e-7, atol=0):
        yield f"an objective of {result.objective:.9g} for {value:.9g}"
    if (result.status == "optimal") != (result.gap <= _GAP):
        yield f"{result.status!r} at a gap of {result.gap:.3g}"
    nonneg = arguments.get("nonneg", False)
    if result.status == "optimal":
        verdict = optimality.is_optimal(name, A, y, result.x, level, _PEER, nonneg)
        if not verdict:
            yield UNCHECKED if verdict is None else "'optimal' where CVXPY does better"
