"""Recovery with nothing to tune."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._results import storage
from csrec._results.recovery import FIT, MAX_ITER, STATIONARY, Recovery, Summary
from csrec._runtime import checks, costs
from csrec._runtime.progress import bar, trying, warn
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array, Matrix
from csrec.operators._base.scaling import times_power_of_two
from csrec.solvers._auto import tuning
from csrec.solvers._auto.scrutiny import scrutinise
from csrec.solvers._auto.stages import investigate, stagewise_call
from csrec.solvers._auto.task import Call, Finding, Task
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import Part, assemble, warn_if_unfinished
from csrec.solvers._base.problem import Problem

# A quick fit that only reaches the noise level is trusted if at least this share of A's energy lies
# outside the span of its support. A support that spans more may have fitted y by chance.
_MIN_ENERGY_OUTSIDE_SPAN = 0.85
# Signals that the quick fit does not settle are investigated in chunks of about this many entries,
# which bounds the memory that their dense candidates take.
_CHUNK_ENTRIES = 1 << 21
# They are investigated with BLAS on one thread if A has at most this many entries, since such
# products are too short to repay waking more.
_SERIAL_BLAS_MAX_ENTRIES = 1 << 21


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

    It looks for an exact fit first, and trusts one only if no other atoms could have given it.
    Failing that it denoises, if A is a basis; weighs a few atoms plus noise against a dense x, if A
    is small; and otherwise compares solvers on measurements that it holds out. A may have any
    shape. The same input gives the same answer.

    The result's `method` and `settings` are the public call that gave the answer, and its
    `error_estimate` estimates the relative error in x. If the data do not determine x, there is a
    `ConvergenceWarning`.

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
    >>> y = A[:, [5, 50, 150]] @ [2, 1, 3]
    >>> result = csrec.recover(A, y)
    >>> result.support
    array([  5,  50, 150])
    >>> getattr(csrec, result.method)(A, y, **result.settings).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, nonneg=nonneg, workers=workers)
    k = None if k is None else problem.sparsity(k)
    noise = None if noise is None else checks.number("noise", noise)
    untrusted, y_norms = 0, problem.norms()
    with trying(), bar(progress, None, "solve") as advance:
        task = Task(problem, k, noise, tuning.TUNING, lambda: advance(1))
        parts = [_quick_fits(task, y_norms)]
        doubtful = np.setdiff1d(np.arange(problem.count), parts[0].ids, assume_unique=True)
        size = max(1, _CHUNK_ENTRIES // max(problem.m, problem.n))
        for some in np.split(doubtful, range(size, len(doubtful), size)) if doubtful.size else ():
            findings = _in_safe_units(task.signals(some), y_norms[some])
            parts += [Part(some[j : j + 1], found.result) for j, found in enumerate(findings)]
            untrusted += sum(found.untrusted for found in findings)
    result = assemble(problem, parts)
    if untrusted:
        who = f"{untrusted} of {problem.count} signals" if problem.batch else "y"
        warn(f"the measurements of {who} do not determine x; do not trust it")
    else:
        warn_if_unfinished(result)
    return result


def _quick_call(task: Task) -> Call:
    """The first, cheap attempt: OMP where that is one kernel call, and otherwise StOMP."""
    problem, stagewise = task.problem, stagewise_call(task)
    k = min(task.k or problem.n, max(problem.m // 2, 1))
    small = problem.m * problem.n <= costs.WHOLE_GREEDY_ENTRIES and problem.dtype == problem.y_dtype
    if small and problem.engine.explicit and k < problem.n:
        return Call("omp", stagewise.settings | {"k": k})
    return stagewise


def _objects(value: object, count: int) -> Array:
    array = np.empty(count, object)
    array.fill(value)
    return array


def _quick_fits(task: Task, y_norms: Array) -> Part:
    """The signals that a greedy search settles."""
    problem, call = task.problem, _quick_call(task)
    result = task.run(call)
    few = result._entries.counts <= (task.k or problem.n)
    ids = np.flatnonzero((result._summary.code == FIT) & few)
    estimate = np.empty(0)
    result = result if len(ids) == problem.count else result._take(ids, problem.batch)
    if ids.size:
        seen = scrutinise(problem, result, y_norms[ids])
        exact = result._summary.norm <= problem.fit_rtol * y_norms[ids]
        trusted = (seen.hidden == 0) & (exact | (seen.spare >= _MIN_ENERGY_OUTSIDE_SPAN))
        if not (trusted := trusted | (y_norms[ids] == 0)).all():
            result = result._take(np.flatnonzero(trusted), problem.batch)
        ids, estimate = ids[trusted], seen.estimate[trusted]
    summary = result._summary._replace(
        method=_objects(call.method, len(ids)),
        error=estimate,
        settings=_objects(call.settings, len(ids)),
    )
    return Part(ids, Recovery(result._entries, summary, problem.batch))


def _in_safe_units(task: Task, y_norms: Array) -> list[Finding]:
    """Investigate in units where nothing can overflow, and take the findings back from them."""
    problem = task.problem
    # One noise level needs one unit for all the signals.
    shifts = np.frexp(np.full_like(y_norms, y_norms.max()) if task.noise else y_norms)[1]
    noise = float(np.ldexp(task.noise, -shifts[0])) if task.noise else task.noise
    y = times_power_of_two(problem.y.astype(problem.y_dtype), -shifts[:, None])
    scaled = replace(task, problem=replace(problem.in_engine_units(), y=y), noise=noise)
    with limit_blas(
        1 if problem.m * problem.n <= _SERIAL_BLAS_MAX_ENTRIES else problem.system.threads
    ):
        findings = investigate(scaled)
    exponent = np.zeros(problem.n, np.intc) + problem.exponent
    tolerances = np.maximum(problem.fit_rtol * y_norms, task.noise or 0)
    return [
        found._replace(result=_reported(found, exponent, int(shift), tolerance, problem.batch))
        for found, shift, tolerance in zip(findings, shifts, tolerances, strict=True)
    ]


def _reported(
    found: Finding, exponent: Array, shift: int, tolerance: float, batch: bool
) -> Recovery:
    """A finding in the caller's units. Its residual is the one that its solver reported."""
    inner, n = found.result._summary, len(exponent)
    norm = np.ldexp(inner.norm, shift)
    unfinished = MAX_ITER if inner.code[0] == MAX_ITER else STATIONARY
    summary = Summary(
        norm,
        inner.n_iter,
        np.where(norm <= tolerance, FIT, unfinished).astype(np.int8),
        method=_objects(found.call.method, 1),
        error=np.array([found.estimate]),
        settings=_objects(_in_callers_units(found.call, exponent, shift), 1),
    )
    units = storage.Units(np.ones(n), exponent, np.array([shift], np.intc))
    x = storage.compact(found.result._entries.dense())
    return Recovery(storage.store(x, n, units), summary, batch)


def _in_callers_units(call: Call, exponent: Array, shift: int) -> dict[str, Any]:
    """The settings for y times 2 ** shift, and column j of A times 2 ** exponent[j]."""
    settings, largest = dict(call.settings), int(exponent.max())
    with np.errstate(over="ignore", under="ignore"):
        for name, power in ("atol", shift), ("noise", shift), ("lam", shift + largest):
            if name in settings:
                settings[name] = float(np.ldexp(settings[name], power))
        if "x0" in settings:
            settings["x0"] = times_power_of_two(settings["x0"], shift - exponent)
        if (
            call.method in ("lasso", "basis_pursuit")
            and np.ptp(exponent)
            and "groups" not in settings
        ):
            settings["weights"] = np.ldexp(settings.get("weights", 1.0), exponent - largest)
    return settings
