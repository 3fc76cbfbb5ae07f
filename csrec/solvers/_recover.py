"""Recovery with nothing to tune."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from csrec import _checks, _threads
from csrec._result import FIT, STATIONARY, Recovery
from csrec._types import Array, Matrix
from csrec.operators._operator import Operator, as_engine
from csrec.operators._scaling import times_power_of_two
from csrec.solvers import _docs, _driver, _quick, _validation
from csrec.solvers._candidates import Answers, Candidate, Task
from csrec.solvers._problem import Problem, in_range
from csrec.solvers._pursuit import pursue

# An exact fit is trusted up to this share of the m atoms that would fit anything, and a fit to
# within the noise up to this share.
_TRUSTED, _TRUSTED_IN_NOISE = 0.7, 0.125
# A greedy finish from VAMP's last estimate may use this share.
_RESCUE = 0.4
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
    rules, m = _quick.rules_for(problem, None, noise or 0.0), problem.system.shape[0]
    with _driver.trying(), _driver.bar(progress, None, "candidate") as advance:
        quick = pursue(rules, _quick.stage, 100, None, False)
        advance(1)
        counts, norms = np.diff(quick._starts), problem.norms()
        exact = quick._norm <= rules.rtol * norms
        limit = np.minimum(np.where(exact, _TRUSTED, _TRUSTED_IN_NOISE) * m, k or m)
        doubtful = np.flatnonzero((quick._code != FIT) | (counts > limit))
        error = quick._norm / np.where(norms > 0, norms, 1) / np.maximum(1 - counts / m, 1 / m)
        result = dataclasses.replace(
            quick, _method=np.full(len(error), "stomp", object), _error=error
        )
        poor = 0
        if doubtful.size:
            task = Task(
                engine, np.empty(0), k, noise, problem.nonneg, problem.workers, problem.batch
            )
            with _threads.limit_blas(problem.system.threads):
                result, poor = _reconsider(
                    problem, task, result, doubtful, rules.rtol, lambda: advance(1)
                )
    if poor:
        who = f"{poor} of {problem.count} signals" if problem.batch else "y"
        _driver.warn(f"no sparse x predicts the held-out measurements of {who}; do not trust it")
    return result


def _reconsider(
    problem: Problem,
    task: Task,
    result: Recovery,
    doubtful: Array,
    rtol: float,
    tick: Callable[[], object],
) -> tuple[Recovery, int]:
    """`result` with the doubtful signals recovered by the full comparison, and how many of them
    have no sparse answer."""
    norm, n_iter, code = result._norm.copy(), result._n_iter.copy(), result._code.copy()
    method, error, y_norms = np.array(result._method), np.array(result._error), problem.norms()
    (engine, exponent), poor = task.engine.balanced(problem.dtype), 0
    shape, size = (problem.n, problem.count), max(1, _CHUNK // max(problem.n, problem.m))
    columns = [scipy.sparse.csc_array((result._value, result._index, result._starts), shape)]
    for first in range(0, len(doubtful), size):
        some = doubtful[first : first + size]
        # Candidates are compared in units where nothing can overflow. One noise needs one unit.
        shift = np.frexp(y_norms[some].max() if task.noise else y_norms[some])[1]
        noise = float(np.ldexp(task.noise, -shift)) if task.noise else task.noise
        y = times_power_of_two(problem.measurements(some), -shift)
        part = dataclasses.replace(task, engine=engine, y=y, noise=noise)
        atoms = _standing_out(problem, columns[0][:, some], norm[some])
        x, n_iter[some], method[some], error[some], unsupported = _choose(
            part, atoms, problem, tick
        )
        poor += unsupported
        norm[some] = np.ldexp(np.linalg.norm(y - part.A @ x, axis=0).astype(float), shift)
        x = in_range(x.T, (shift - np.reshape(exponent, (-1, 1))).T, False).T
        fit = norm[some] <= np.maximum(rtol * y_norms[some], task.noise or 0)
        code[some] = np.where(fit, FIT, STATIONARY)
        error[some] = np.where(
            np.isnan(error[some]), norm[some] / y_norms[some] / (1 - _TRUSTED), error[some]
        )
        columns.append(scipy.sparse.csc_array(x))
    source = np.arange(problem.count)
    source[doubtful] = problem.count + np.arange(len(doubtful))
    whole = scipy.sparse.hstack(columns, format="csc")[:, source]
    entries = whole.indptr.astype(np.intp), whole.indices.astype(np.intp), whole.data
    return Recovery(problem.n, problem.batch, *entries, norm, n_iter, code, method, error), poor


def _standing_out(problem: Problem, x: scipy.sparse.csc_array, residual_norm: Array) -> Array:
    """How many entries of each column are more than the largest of n chance ones would be."""
    (m, n), system = problem.system.shape, problem.system
    column = np.repeat(np.arange(x.shape[1]), np.diff(x.indptr))
    with np.errstate(over="ignore"):
        size = np.ldexp(np.abs(x.data) / system.scale[x.indices], system.exponent[x.indices])
    bar = math.sqrt(2 * math.log(2 * n) / m) * residual_norm
    return np.bincount(column, size > bar[column], x.shape[1])


def _choose(
    task: Task, atoms: Array, problem: Problem, tick: Callable[[], object]
) -> tuple[Array, Array, Array, Array, int]:
    """(x, iterations, method, held-out error or NaN for a trusted fit) for each signal, and the
    number with no sparse answer."""
    count, m = task.y.shape[1], problem.system.shape[0]
    x, n_iter = np.zeros((problem.n, count), problem.dtype), np.zeros(count, np.intp)
    method, error, left = np.full(count, "", object), np.full(count, np.nan), np.arange(count)

    def accept(some: Array, answers: Answers, name: str, keep: Array | slice = slice(None)) -> None:
        x[:, some], n_iter[some], method[some] = answers.x[:, keep], answers.n_iter[keep], name

    # Near its limit, exact recovery needs every measurement, so it is tried before any is held out.
    if problem.m <= _validation.MANY and not task.noise:
        priors = ("positive", "sparse") if task.nonneg else ("sparse", "two levels", "undamped")
        attempts = [Candidate("vamp", prior) for prior in priors]
        attempts.insert(1, Candidate("subspace_pursuit", task.k or max(1, int(_RESCUE * m))))
        start = None
        for candidate in attempts:
            if left.size:
                answers = task.signals(left).run(candidate, start)
                trusted = answers.fit & (np.count_nonzero(answers.x, axis=0) <= _TRUSTED * m)
                accept(left[trusted], answers, candidate.method, trusted)
                left, start = left[~trusted], answers.x[:, ~trusted]
                tick()
    unsupported = np.ones(len(left), bool)
    if left.size:
        if problem.m > 1:
            winners, error[left], unsupported = _validation.compare(
                task.signals(left), atoms[left], tick
            )
        else:
            winners, error[left] = [Candidate("subspace_pursuit", 1)] * len(left), 1
        for winner in dict.fromkeys(winners):
            some = left[[each == winner for each in winners]]
            accept(some, task.signals(some).run(winner, final=True), winner.method)
            tick()
    return x, n_iter, method, error, int(unsupported.sum())
