"""The order in which `recover` tries things on signals that a quick greedy fit did not settle."""

import math

import numpy as np

from csrec._results.recovery import Recovery
from csrec._runtime.types import Array
from csrec.solvers._auto import denoising, estimates, models, validation
from csrec.solvers._auto.candidates import final_call
from csrec.solvers._auto.exact import Fits
from csrec.solvers._auto.task import Call, Finding, Task

# On a large problem basis pursuit is slow, so it is tried only on signals whose estimated relative
# error is below this, where an exact fit is likely. The key is whether sampling is uneven. Such
# rows hold most of any signal's energy, so a small error is weaker evidence of sparsity.
_BASIS_PURSUIT_MAX_ERROR = {False: 0.35, True: 0.02}


def investigate(task: Task) -> list[Finding]:
    """A finding for each signal."""
    (m, n), findings = task.problem.system.shape, dict[int, Finding]()
    if m < n and models.is_small(task.problem) and models.has_white_rows(task.problem):
        found = ((j, models.evident(task.signals([j]))) for j in range(task.count))
        findings = {j: finding for j, finding in found if finding}
    if findings and not task.noise:  # what looks like noise may be a few more atoms
        fits = Fits(task)
        fits.open = np.array(list(findings))
        fits.pursue_basis()
        findings |= fits.findings
    if left := [j for j in range(task.count) if j not in findings]:
        findings |= zip(left, _thoroughly(task.signals(left)), strict=True)
    return [findings[j] for j in range(task.count)]


def stagewise_call(task: Task) -> Call:
    return task.call("stomp", **{"atol": task.noise} if task.noise else {})


def _thoroughly(task: Task) -> list[Finding]:
    quick = stagewise_call(task)
    problem, first, fits = task.problem, task.run(quick), Fits(task)
    small, orthogonal = models.is_small(problem), denoising.has_orthogonal_columns(problem)
    if not task.noise:
        fits.offer(quick, first)
        if not orthogonal:
            fits.pass_messages()
        if small or orthogonal:
            fits.pursue_basis()
    findings = fits.findings
    for j in range(task.count):
        if j in findings:
            continue
        if orthogonal:
            findings[j] = denoising.denoise(task.signals([j]))
        elif small and (found := models.explain(task.signals([j]), fits.hints.get(j))):
            findings[j] = found
    if left := [j for j in range(task.count) if j not in findings]:
        atoms = _standing_out(task, first)[left]
        findings |= zip(left, _validated(task.signals(left), atoms, not small), strict=True)
    return [findings[j] for j in range(task.count)]


def _validated(task: Task, atoms: Array, pursue_basis: bool) -> list[Finding]:
    trials, alone = validation.try_all(task, atoms), [task.signals([j]) for j in range(task.count)]
    if trials is None:
        return [one.conclude(one.call("subspace_pursuit", k=1), 1.0) for one in alone]
    verdicts, fits = list(trials.verdicts(task.tuning)), Fits(task)
    nearly_exact = _BASIS_PURSUIT_MAX_ERROR[trials.uneven]
    del trials
    if pursue_basis and not task.noise:
        hopeful = [v.held_out.bound() < nearly_exact and not v.noisy for v in verdicts]
        fits.open = np.flatnonzero(hopeful)
        fits.pursue_basis()
    return [
        fits.findings.get(j) or _winning(one, verdict)
        for j, (one, verdict) in enumerate(zip(alone, verdicts, strict=True))
    ]


def _winning(task: Task, verdict: validation.Verdict) -> Finding:
    result = task.run(call := final_call(task, verdict.winner))
    x = result._entries.dense()[0]
    misses = verdict.held_out.misses(x)
    estimate = estimates.with_spare_rows(task, x, verdict.held_out.error(misses))
    return Finding.of(result, call, estimate)._replace(miss=math.sqrt(misses.before))


def _standing_out(task: Task, fit: Recovery) -> Array:
    """How many entries of each signal are more than the largest of n chance ones would be."""
    system, entries = task.problem.system, fit._entries.compressed()
    (m, n), signal = system.shape, np.arange(task.count).repeat(entries.counts)
    chance = math.sqrt(2 * math.log(2 * n) / m) * fit._summary.norm
    size = np.abs(entries.value) / system.scale[entries.index]
    return np.bincount(signal, size > chance[signal], task.count)
