"""The search for x under white noise: a quick fit for a whole batch, and then the stages."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from csrec._results import storage
from csrec._results.recovery import FIT, MAX_ITER, STATIONARY, Recovery, Summary
from csrec._runtime import costs
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Array
from csrec.operators._base.scaling import times_power_of_two
from csrec.solvers._auto.scrutiny import scrutinise
from csrec.solvers._auto.stages import investigate, stagewise_call
from csrec.solvers._auto.task import Call, Finding, Task
from csrec.solvers._base.driver import Part

# A quick fit that only reaches the noise level is trusted if at least this share of A's energy lies
# outside the span of its support. A support that spans more may have fitted y by chance.
_MIN_ENERGY_OUTSIDE_SPAN = 0.85
# Signals that the quick fit does not settle are investigated in chunks of about this many entries,
# which bounds the memory that their dense candidates take.
_CHUNK_ENTRIES = 1 << 21
# They are investigated with BLAS on one thread if A has at most this many entries, since such
# products are too short to repay waking more.
_SERIAL_BLAS_MAX_ENTRIES = 1 << 21


def chunks(task: Task, signals: Array) -> Iterator[Array]:
    size = max(1, _CHUNK_ENTRIES // max(task.problem.m, task.problem.n))
    return (signals[first : first + size] for first in range(0, len(signals), size))


def findings(task: Task, signals: Array) -> Iterator[tuple[int, Finding]]:
    """For each of those signals, which the quick fit did not settle."""
    for some in chunks(task, signals):
        yield from zip(some.tolist(), _in_safe_units(task.signals(some)), strict=True)


def alone(task: Task) -> Finding:
    """The whole search, for a task of one signal."""
    ids, result = quick_fits(task)
    if not ids.size:
        return _in_safe_units(task)[0]
    return Finding(result, _quick_call(task), np.asarray(result.error_estimate).item(), False)


def _quick_call(task: Task) -> Call:
    """The first, cheap attempt: OMP where that is one kernel call, and otherwise StOMP."""
    problem, stagewise = task.problem, stagewise_call(task)
    k = min(task.k or problem.n, max(problem.m // 2, 1))
    small = problem.m * problem.n <= costs.WHOLE_GREEDY_ENTRIES and problem.dtype == problem.y_dtype
    if small and problem.engine.explicit and k < problem.n:
        return Call("omp", stagewise.settings | {"k": k})
    return stagewise


def objects(value: object, count: int) -> Array:
    array = np.empty(count, object)
    array.fill(value)
    return array


def quick_fits(task: Task) -> Part:
    """The signals that a greedy search settles."""
    problem, call, y_norms = task.problem, _quick_call(task), task.problem.norms()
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
        method=objects(call.method, len(ids)),
        error=estimate,
        settings=objects(call.settings, len(ids)),
    )
    return Part(ids, Recovery(result._entries, summary, problem.batch))


def _in_safe_units(task: Task) -> list[Finding]:
    """Investigate in units where nothing can overflow, and take the findings back from them."""
    problem, y_norms = task.problem, task.problem.norms()
    # One noise level needs one unit for all the signals.
    shifts = np.frexp(np.full_like(y_norms, y_norms.max()) if task.noise else y_norms)[1]
    noise = float(np.ldexp(task.noise, -shifts[0])) if task.noise else task.noise
    y = times_power_of_two(problem.y.astype(problem.y_dtype), -shifts[:, None])
    scaled = replace(task, problem=replace(problem.in_engine_units(), y=y), noise=noise)
    with limit_blas(
        1 if problem.m * problem.n <= _SERIAL_BLAS_MAX_ENTRIES else problem.system.threads
    ):
        found_in_units = investigate(scaled)
    exponent = np.zeros(problem.n, np.intc) + problem.exponent
    tolerances = np.maximum(problem.fit_rtol * y_norms, task.noise or 0)
    return [
        found._replace(
            result=_reported(found, exponent, int(shift), tolerance, problem.batch),
            miss=float(np.ldexp(found.miss, shift)),
        )
        for found, shift, tolerance in zip(found_in_units, shifts, tolerances, strict=True)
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
        method=objects(found.call.method, 1),
        error=np.array([found.estimate]),
        settings=objects(_in_callers_units(found.call, exponent, shift), 1),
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
