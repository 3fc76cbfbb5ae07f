"""Recovery with nothing to tune."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csrec import _entries
from csrec._result import FIT, STATIONARY, Recovery, Summary
from csrec._runtime import checks
from csrec._runtime.progress import bar, trying, warn
from csrec._runtime.threads import limit_blas
from csrec._types import Array, Matrix
from csrec.operators._base.scaling import times_power_of_two
from csrec.solvers._auto.candidates import Task
from csrec.solvers._auto.choosing import TRUSTED, choose
from csrec.solvers._base import docstrings
from csrec.solvers._base.block import FIT_RTOL
from csrec.solvers._base.driver import Part, assemble
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy import unknown_sparsity

# A fit to within the noise is trusted up to this share of m atoms.
_TRUSTED_IN_NOISE = 0.125
# The signals that go on to the full comparison are taken about this many entries at a time.
_CHUNK = 1 << 21


@docstrings.solver
def recover(
    A: Matrix,
    y: ArrayLike,
    *,
    k: int | None = None,
    noise: float | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a sparse or compressible signal, choosing the method and its settings.

    It tries a cheap greedy method first, and stops if that fits y with few enough atoms to be
    trusted. Otherwise it compares message passing, the lasso and subspace pursuit on measurements
    that it holds out, and runs the winner on all of them. The same input gives the same answer.

    The result's `method` names the winner, and `error_estimate` is its relative error on the
    held-out measurements; for a trusted fit, that is worked out from the residual instead. If
    hardly anything can be predicted, there is a `ConvergenceWarning`.

    Parameters
    ----------
    k : int, optional
        The most nonzero entries, if that is known. Without it, x may be dense.
    noise : float, optional
        The ℓ2 norm of the noise in a signal's measurements, if that is known.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.recover(A, A[:, [5, 50, 150]] @ [2, 1, 3]).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, nonneg=nonneg, workers=workers)
    k = None if k is None else problem.sparsity(k)
    noise = None if noise is None else checks.number("noise", noise)
    m, y_norms, poor = problem.system.shape[0], problem.norms(), 0
    with trying(), bar(progress, None, "candidate") as advance:
        quick = unknown_sparsity.search(problem, Options(atol=noise or 0.0))
        advance(1)
        counts, summary = quick._entries.counts, quick._summary
        exact = summary.norm <= problem.by_precision(*FIT_RTOL) * y_norms
        limit = np.minimum(np.where(exact, TRUSTED, _TRUSTED_IN_NOISE) * m, k or m)
        trusted = (summary.code == FIT) & (counts <= limit)
        summary = summary._replace(
            method=np.full(problem.count, "stomp", object), error=np.full(problem.count, np.nan)
        )
        result = Recovery(quick._entries, summary, problem.batch)
        if (doubtful := np.flatnonzero(~trusted)).size:
            parts = [Part(kept := np.flatnonzero(trusted), result._take(kept, problem.batch))]
            atoms, size = _standing_out(problem, quick), max(1, _CHUNK // max(problem.m, problem.n))
            task = Task(problem, k, noise)
            for first in range(0, len(doubtful), size):
                some = doubtful[first : first + size]
                again = _reconsider(task.signals(some), atoms[some], lambda: advance(1))
                parts.append(Part(some, again.result))
                poor += again.unsupported
            result = assemble(problem, parts)
    # A fit on k atoms has used up k of the m dimensions in which it could have erred.
    spare, summary = np.maximum(1 - result._entries.counts / m, 1 / m), result._summary
    unseen = summary.norm / np.where(y_norms > 0, y_norms, 1) / spare
    if poor:
        who = f"{poor} of {problem.count} signals" if problem.batch else "y"
        warn(f"no sparse x predicts the held-out measurements of {who}; do not trust it")
    assert summary.error is not None
    summary = summary._replace(error=np.where(np.isnan(summary.error), unseen, summary.error))
    return Recovery(result._entries, summary, problem.batch)


class _Reconsidered(NamedTuple):
    result: Recovery
    # The number of signals whose held-out measurements no sparse x predicts.
    unsupported: int


def _reconsider(task: Task, atoms: Array, tick: Callable[[], object]) -> _Reconsidered:
    """The full comparison, in units where nothing can overflow."""
    problem, y_norms = task.problem, task.problem.norms()
    # One noise level needs one unit for all the signals.
    shift = np.frexp(np.full_like(y_norms, y_norms.max()) if task.noise else y_norms)[1]
    noise = float(np.ldexp(task.noise, -shift[0])) if task.noise else task.noise
    y = times_power_of_two(problem.y.astype(problem.y_dtype), -shift[:, None])
    scaled = Task(problem.in_engine_units().with_signals(y), task.k, noise)
    with limit_blas(problem.system.threads):
        chosen = choose(scaled, atoms, tick)
        norm = np.ldexp(np.linalg.norm(y - scaled.measure(chosen.x), axis=1).astype(float), shift)
    units = _entries.Units(
        np.ones(problem.n), np.zeros(problem.n, np.intc) + problem.exponent, shift
    )
    fit = norm <= np.maximum(problem.by_precision(*FIT_RTOL) * y_norms, task.noise or 0)
    code = np.where(fit, FIT, STATIONARY).astype(np.int8)
    entries = _entries.store(_entries.compact(chosen.x), problem.n, units)
    summary = Summary(norm, chosen.n_iter, code, chosen.method, chosen.error)
    return _Reconsidered(Recovery(entries, summary, problem.batch), int(chosen.unsupported.sum()))


def _standing_out(problem: Problem, fit: Recovery) -> Array:
    """How many entries of each signal are more than the largest of n chance ones would be."""
    (m, n), system, entries = problem.system.shape, problem.system, fit._entries.compressed()
    with np.errstate(over="ignore"):
        size = np.abs(entries.value) / system.scale[entries.index]
        size = np.ldexp(size, system.exponent[entries.index])
    signal = np.arange(problem.count).repeat(entries.counts)
    chance = math.sqrt(2 * math.log(2 * n) / m) * fit._summary.norm
    return np.bincount(signal, size > chance[signal], problem.count)
