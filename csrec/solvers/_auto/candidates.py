"""The solvers that `recover` compares on held-out measurements, each with one setting."""

from typing import Any, Literal, NamedTuple

import numpy as np

from csrec._runtime.types import Array, as_real
from csrec.operators._matrix.dense import MatrixEngine
from csrec.solvers._auto.task import Call, Task
from csrec.solvers._base.problem import SMALL_MATRIX_ENTRIES

# In a trial, candidates run no further than the differences between them need. For the lasso that
# is this relative gap.
_TRIAL_GAP = 1e-2
# It gets at most this many steps, except on a small matrix, where they cost little.
_MAX_LASSO_STEPS = 100
# Subspace pursuit starts from the answer at a smaller k, and so needs few.
_MAX_GREEDY_STEPS = 5
# Message passing near its limit of recovery takes hundreds.
_MAX_VAMP_STEPS = 400
# Beyond this many entries in x a step is dear.
_LONG_SIGNAL = 1 << 15
# No candidate then gets more than this many.
_MAX_STEPS_IF_LONG = 30
# Ridge regression adds at least this to AᴴA, as the logarithm of a share of its norm.
_LEAST_LOG_MU = -40.0
# The winner runs to its end, which for the lasso is this gap.
_FINAL_GAP = 3e-3


class Candidate(NamedTuple):
    """`setting` is lam over its maximum, k, or the name of a prior.

    "ridge" is the lasso with all atoms in one group, which penalises ‖x‖₂. At a small lam it gives
    the minimum-norm answer.
    """

    family: Literal["lasso", "ridge", "greedy", "vamp"]
    setting: Any
    # For the lasso: whether each atom is weighted by its column's norm.
    normalised: bool = False


def _penalty(task: Task, candidate: Candidate) -> dict[str, Any]:
    if candidate.family == "ridge":
        return {"groups": task.problem.n}
    norms = task.problem.engine.column_norms()
    if candidate.normalised and isinstance(norms, np.ndarray) and norms.any():
        return {"weights": np.where(norms > 0, norms / norms.max(), 1).astype(float)}
    return {}


def _largest_lam(task: Task, penalty: dict[str, Any]) -> Array:
    """For each signal, the lam from which x is zero."""
    sizes = np.abs(task.correlate()) / penalty.get("weights", 1)
    largest = np.linalg.norm(sizes, axis=1) if "groups" in penalty else sizes.max(axis=1)
    return np.where(largest > 0, largest, 1).astype(as_real(task.problem.dtype))


def _vamp(task: Task, prior: str, **settings: Any) -> Call:
    return task.call("vamp", prior=prior, **settings, **{"noise": task.noise} if task.noise else {})


def _greedy(task: Task, k: int, **settings: Any) -> Call:
    return task.call("subspace_pursuit", k=min(k, task.problem.m, task.problem.n), **settings)


def _is_crowded(task: Task, x: Array) -> bool:
    return task.k is not None and np.count_nonzero(x, axis=1).max() > task.k


def _small_matrix(task: Task) -> Array | None:
    engine = task.problem.engine
    if isinstance(engine, MatrixEngine) and engine.matrix.size <= SMALL_MATRIX_ENTRIES:
        return engine.matrix
    return None


def _ridge(task: Task, A: Array, share: float) -> Array:
    """From one SVD for all signals and lams: x = (AᴴA + mu I)⁻¹ Aᴴy, where mu ‖x‖₂ = lam."""
    wide = np.promote_types(A.dtype, float)
    U, strengths, Vh = task.problem.system.kept.get_or_build(
        "svd", lambda: np.linalg.svd(A.astype(wide), full_matrices=False)
    )
    unit = strengths[0] or 1.0
    strengths = strengths / unit
    pulls = (task.problem.y @ U.conj()) * strengths
    energies, low = np.abs(pulls) ** 2, np.full((task.count, 1), _LEAST_LOG_MU)
    wanted = share**2 * energies.sum(axis=1, keepdims=True)
    for width in -_LEAST_LOG_MU / 2.0 ** np.arange(1, 15):  # bisection, since mu is at most one
        kept = 1 / (1 + strengths**2 / np.exp(low + width))
        low += width * ((energies * kept**2).sum(axis=1, keepdims=True) < wanted)
    x = (pulls / (strengths**2 + np.exp(low))) @ Vh.conj() / unit
    return np.asarray(x, task.problem.y_dtype)


def try_out(task: Task, candidate: Candidate, start: Array | None) -> Array:
    """The candidate's x for each signal, as rows, perhaps from a warm start."""
    most, A = _MAX_STEPS_IF_LONG if task.problem.n > _LONG_SIGNAL else np.inf, _small_matrix(task)
    if candidate.family == "greedy":
        warm = {} if start is None else {"x0": start.T}
        call = _greedy(task, candidate.setting, max_iter=_MAX_GREEDY_STEPS, **warm)
        return task.run(call)._entries.dense()
    if candidate.family == "vamp":
        call = _vamp(task, candidate.setting, max_iter=min(_MAX_VAMP_STEPS, most))
        x = task.run(call)._entries.dense()
    elif candidate.family == "ridge" and A is not None and not task.problem.nonneg:
        x = _ridge(task, A, candidate.setting)
    else:
        # Dividing each signal by its largest lam lets the whole batch share one.
        penalty = _penalty(task, candidate)
        largest = _largest_lam(task, penalty)[:, None]
        limits: dict[str, Any] = {"rtol": _TRIAL_GAP}
        if candidate.family == "ridge" or A is None:
            limits |= {"max_iter": min(_MAX_LASSO_STEPS, most)}
        limits |= {} if start is None else {"x0": (start / largest).T}
        call = task.call("lasso", lam=candidate.setting, **penalty, **limits)
        x = task.with_signals(task.problem.y / largest).run(call)._entries.dense() * largest
    if _is_crowded(task, x):
        x = task.run(
            _greedy(task, task.k or 1, x0=x.T, max_iter=_MAX_GREEDY_STEPS)
        )._entries.dense()
    return x


def final_call(task: Task, candidate: Candidate) -> Call:
    """The call that runs the candidate to its end on one signal."""
    if candidate.family == "greedy":
        return _greedy(task, candidate.setting)
    if candidate.family == "vamp":
        call = _vamp(task, candidate.setting)
    else:
        penalty = _penalty(task, candidate)
        lam = candidate.setting * float(_largest_lam(task, penalty)[0])
        call = task.call("lasso", lam=lam, **penalty, rtol=_FINAL_GAP)
    if task.k is not None and _is_crowded(task, x := task.run(call)._entries.dense()):
        return _greedy(task, task.k, x0=x[0])
    return call
