"""Recovery with nothing to tune."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks, _reporting, _threads
from csrec._result import FIT, STATIONARY, Recovery
from csrec._sparse import Sparse
from csrec._types import Array, Matrix
from csrec.operators._engine import Engine
from csrec.operators._operator import Operator, as_engine
from csrec.operators._scaling import times_power_of_two
from csrec.solvers import _docs, _quick
from csrec.solvers._candidates import Known, Task
from csrec.solvers._choosing import TRUSTED, choose
from csrec.solvers._driver import Part, assemble
from csrec.solvers._problem import Problem
from csrec.solvers._pursuit import pursue

# A fit to within the noise is trusted up to this share of m atoms.
_TRUSTED_IN_NOISE = 0.125
# The signals that go on to the full comparison are taken about this many entries at a time.
_CHUNK = 1 << 21


@_docs.solver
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
    engine = as_engine(A)
    problem = Problem(Operator(engine), y, nonneg=nonneg, workers=workers)
    k = None if k is None else problem.sparsity(k)
    noise = None if noise is None else _checks.number("noise", noise)
    known = Known(k, noise, problem.nonneg, problem.workers, problem.batch)
    rules, m = _quick.rules_for(problem, None, noise or 0.0), problem.system.shape[0]
    with _reporting.trying(), _reporting.bar(progress, None, "candidate") as advance:
        quick = Part.of(pursue(rules, _quick.stage, 100, None, False))
        advance(1)
        y_norms = problem.norms()
        exact = quick.norm <= rules.rtol * y_norms
        limit = np.minimum(np.where(exact, TRUSTED, _TRUSTED_IN_NOISE) * m, k or m)
        trusted = (quick.code == FIT) & (quick.counts <= limit)
        method, error = np.full(problem.count, "stomp", object), np.full(problem.count, np.nan)
        parts, poor, doubtful = [quick.only(trusted)], 0, np.flatnonzero(~trusted)
        size = max(1, _CHUNK // max(engine.shape))
        atoms = _standing_out(problem, quick) if doubtful.size else np.empty(0)
        for first in range(0, len(doubtful), size):
            some = doubtful[first : first + size]
            given = problem, engine, known, some, y_norms[some], atoms[some], rules.rtol
            part, method[some], error[some], unsupported = _reconsider(*given, lambda: advance(1))
            parts.append(part)
            poor += unsupported
    result = assemble(problem, parts)
    # A fit on k atoms has used up k of the m dimensions in which it could have erred.
    spare = np.maximum(1 - np.diff(result._starts) / m, 1 / m)
    unseen = result._norm / np.where(y_norms > 0, y_norms, 1) / spare
    if poor:
        who = f"{poor} of {problem.count} signals" if problem.batch else "y"
        _reporting.warn(f"no sparse x predicts the held-out measurements of {who}; do not trust it")
    return replace(result, _method=method, _error=np.where(np.isnan(error), unseen, error))


def _reconsider(
    problem: Problem,
    engine: Engine,
    known: Known,
    signals: Array,
    y_norms: Array,
    atoms: Array,
    rtol: float,
    tick: Callable[[], object],
) -> tuple[Part, Array, Array, int]:
    """Some signals by the full comparison, with the last three of what `choose` returns."""
    # Candidates are compared in units where nothing can overflow. One noise needs one unit.
    engine, exponent = engine.balanced(problem.dtype)
    shift = np.frexp(np.full_like(y_norms, y_norms.max()) if known.noise else y_norms)[1]
    noise = float(np.ldexp(known.noise, -shift[0])) if known.noise else known.noise
    y = times_power_of_two(problem.measurements(signals), -shift)
    task = Task(engine, y, replace(known, noise=noise))
    with _threads.limit_blas(problem.system.threads):
        x, n_iter, method, error, unsupported = choose(task, atoms, problem, tick)
        norm = np.ldexp(np.linalg.norm(y - task.A @ x, axis=0).astype(float), shift)
    units = np.ones(problem.n), np.zeros(problem.n, np.intc) + exponent, shift
    code = np.where(norm <= np.maximum(rtol * y_norms, known.noise or 0), FIT, STATIONARY)
    entries = Sparse.from_dense(x.T).compressed(units)
    return Part(signals, *entries, norm, n_iter, code.astype(np.int8)), method, error, unsupported


def _standing_out(problem: Problem, fit: Part) -> Array:
    """How many entries of each signal are more than the largest of n chance ones would be."""
    (m, n), system, signal = problem.system.shape, problem.system, fit.ids.repeat(fit.counts)
    with np.errstate(over="ignore"):
        size = np.abs(fit.values) / system.scale[fit.positions]
        size = np.ldexp(size, system.exponent[fit.positions])
    bar = math.sqrt(2 * math.log(2 * n) / m) * fit.norm
    return np.bincount(signal, size > bar[signal], len(fit.ids))
