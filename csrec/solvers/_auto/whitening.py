"""The noise model around the search, which itself knows only white noise.

An answer's residual may show wild readings, or noise that grows with the signal. The search is then
made again on rows that have been whitened, until the residual shows nothing new.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from csrec._results.recovery import FIT, MAX_ITER, STATIONARY, Recovery
from csrec._runtime import memory
from csrec._runtime.types import Array, as_real
from csrec.operators._algebra.composites import Product, Rows, any_rows
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine
from csrec.operators._base.scaling import times_power_of_two
from csrec.operators._matrix.dense import MatrixEngine
from csrec.operators._matrix.sparse import SparseEngine
from csrec.solvers._auto import search
from csrec.solvers._auto.task import Finding, Task
from csrec.solvers._base.driver import Part
from csrec.solvers._evidence.noise import NoiseModel, growth_of
from csrec.solvers._evidence.trust import Doubt, structure_in

# The search is made again at most this many times. Each may uncover wild readings that larger ones
# had hidden, but one is usually enough.
_MAX_ROUNDS = 5
# The noise is learned from a least-squares fit on at most this share of m atoms. More would take in
# much of a wild reading.
_MAX_ATOMS_PER_ROW = 0.2
# A reading cannot be judged if that fit follows it by more than this share: the rest then say next
# to nothing about it, and the answer would be ruined without it.
_MAX_LEVERAGE = 0.9
# A reading that was set aside comes back if it is within this many deviations, which is harmless.
_SOUND_WITHIN_DEVIATIONS = 5.0
# It also comes back if it is within this many times what held-out readings were missed by, since
# the residual of a close fit understates the deviation.
_SOUND_WITHIN_MISSES = 3.0
# Rows count as sorted by y if its steps have under this share of the energy of the residual's. A
# sound residual rises with y then, and so only seems to have structure.
_SORTED_STEP_ENERGY = 0.5


class Answer(NamedTuple):
    """For a lone signal, or for several that leave no doubt and have no wild readings."""

    part: Part
    doubt: Doubt | None = None
    wild: Array | None = None


class _Fit(NamedTuple):
    """y and the caller's own A @ x, one signal a row, each divided by 2 ** shift."""

    y: Array
    predicted: Array
    shift: Array

    @classmethod
    def of(cls, task: Task, result: Recovery) -> "_Fit":
        problem = task.problem
        y, x = problem.y.astype(problem.y_dtype), result._entries.dense()
        shift = np.frexp(np.abs(y).max(axis=1, keepdims=True))[1]
        x = times_power_of_two(x, problem.exponent - shift)
        return cls(times_power_of_two(y, -shift), task.measure(x), shift[:, 0])

    @property
    def residual(self) -> Array:
        return np.asarray(self.y - self.predicted)


class _Record(NamedTuple):
    """What earlier rounds have shown of each reading."""

    # The size of its residual in a fit that had it, when it was set aside.
    within: Array
    # Whether it has come back, after which it stays.
    cleared: Array

    @classmethod
    def blank(cls, count: int) -> "_Record":
        return cls(np.zeros(count), np.zeros(count, bool))


def answers(task: Task, stated: Array | None) -> Iterator[Answer]:
    """They cover each signal once. `stated` has the caller's deviations, one signal a row."""
    everyone = np.arange(task.count)
    if stated is not None and (stated != stated[:1]).any():
        for j in range(task.count):
            yield _learned(task, j, NoiseModel.of(stated[j], task.problem.m), None)
        return
    model = NoiseModel.of(None if stated is None or not task.count else stated[0], task.problem.m)
    is_white = model.weights() is None
    quick = search.quick_fits(_whitened(task, model))
    if not is_white:
        result = _restated(task.signals(quick.ids), quick.result, model.stated)
        quick = Part(quick.ids, result)
    yield Answer(quick)
    left = np.setdiff1d(everyone, quick.ids, assume_unique=True)
    if is_white:
        yield from (_learned(task, j, model, found) for j, found in search.findings(task, left))
    else:
        yield from (_learned(task, j, model, None) for j in left.tolist())


def _learned(whole: Task, j: int, model: NoiseModel, found: Finding | None) -> Answer:
    """The answer for signal j. `found` is that of its batch, if there has been a search."""
    task, shared = whole.signals([j]), found is not None and whole.count > 1
    first = model, (found := found or search.alone(_whitened(task, model)))
    fit, record = _Fit.of(task, found.result), _Record.blank(task.problem.m)
    for _ in range(0 if task.noise == 0 else _MAX_ROUNDS):
        if (sound := _sound_after_all(task, model, found, fit, record)).any():
            better: NoiseModel | None = model._replace(wild=model.wild & ~sound)
            record.cleared[sound] = True
        else:
            better = _extended(task, model, found, fit, record)
        if better is None:
            break
        if shared:  # what is learned must not depend on the rest of the batch
            return _learned(whole, j, model, None)
        if better.grown is None and not better.wild.any():
            model, found = first
        else:
            model, found = better, search.alone(_whitened(task, better))
        fit = _Fit.of(task, found.result)
    weights = model.weights()
    result = found.result if weights is None else _restated(task, found.result, model.stated)
    doubt = Doubt.UNDETERMINED if found.untrusted else _structure(task, fit, weights)
    return Answer(Part(np.array([j]), result), doubt, model.wild)


def _extended(
    task: Task, model: NoiseModel, found: Finding, fit: _Fit, record: _Record
) -> NoiseModel | None:
    """The model with the growth or the further wild readings that an answer shows, if any."""
    if found.result._summary.code[0] == FIT and not task.noise:
        return None  # an exact fit leaves only the solver's own error, which follows no law
    layout = task.sampling.places() or task.sampling.engine.output_shape
    y, residual, predicted, weights = fit.y[0], fit.residual[0], fit.predicted[0], model.weights()
    kept = np.ones(len(y), bool) if weights is None else weights > 0

    def standing_out(values: Array) -> Array:
        seen = model.learned(values * kept, predicted, kept, layout, may_grow=False) or model
        return np.asarray(seen.wild & kept & ~record.cleared)

    suspects = standing_out(residual)
    if found.miss:  # a close fit may have taken in what stands out in y itself
        suspects |= standing_out(y - np.median(y.real[kept]))
    may_grow = (weights is None or np.ptp(weights[kept]) == 0) and residual.dtype.kind == "f"
    if not (suspects.any() or (may_grow and growth_of(residual[kept], predicted[kept]))):
        return None
    inside = _refitted(task, model, found)
    record.within[kept] = np.abs(inside.residual[0, kept])
    residual, predicted = _studentised(task, model, found, inside, suspects)
    # The suspects have no say in the law of growth, which would otherwise bend to excuse them.
    seen = model.learned(residual * kept, predicted, kept & ~suspects, layout) or model
    wild = model.wild | (seen.wild & ~record.cleared)
    is_new = seen.grown is not model.grown or (wild != model.wild).any()
    return seen._replace(wild=wild) if is_new else None


def _studentised(
    task: Task, model: NoiseModel, found: Finding, inside: _Fit, suspects: Array
) -> tuple[Array, Array]:
    """The residual and the prediction of a least-squares fit without the suspects.

    A sound reading may also stand out: shrinkage leaves signal in the residual, and nothing
    predicts a low frequency. So a suspect gets the geometric mean of its residuals in the fits with
    and without it.
    """
    within = inside.residual[0]
    judged = suspects & (np.abs(within) > np.median(np.abs(within)))
    while judged.any():
        fit = _refitted(task, model._replace(wild=model.wild | judged), found)
        product = (within * fit.residual[0].conj()).real
        followed = judged & (product <= (1 - _MAX_LEVERAGE) * np.abs(fit.residual[0]) ** 2)
        if not followed.any():
            residual = np.where(judged, np.sqrt(product.clip(0)), fit.residual[0] * ~suspects)
            return residual, fit.predicted[0]
        judged &= ~followed
    return within * ~suspects, inside.predicted[0]


def _refitted(task: Task, model: NoiseModel, found: Finding) -> _Fit:
    """By least squares, on about the largest terms of an answer."""
    white, x = _whitened(task, model), found.result._entries.dense()[0]
    k = max(min(np.count_nonzero(x), int(_MAX_ATOMS_PER_ROW * white.problem.m)), 1)
    return _Fit.of(task, white.run(white.call("subspace_pursuit", k=k, x0=x, max_iter=1)))


def _sound_after_all(
    task: Task, model: NoiseModel, found: Finding, fit: _Fit, record: _Record
) -> Array:
    """Those of the readings set aside that an answer without them predicts as well as it can."""
    if (weights := model.weights()) is None or not model.wild.any():
        return model.wild
    followed = model.wild & (record.within <= (1 - _MAX_LEVERAGE) * np.abs(fit.residual[0]))
    if followed.any():  # an answer without those says nothing about the rest
        return np.asarray(followed)
    scales, counted = model.scales(), weights > 0
    sizes = np.abs(fit.residual[0]) * (1.0 if scales is None else scales)
    bar = max(
        _SOUND_WITHIN_DEVIATIONS * np.sqrt(np.mean(sizes[counted] ** 2)),
        _SOUND_WITHIN_MISSES * np.ldexp(found.miss, -fit.shift[0]),
        task.problem.fit_rtol * np.linalg.norm(fit.y[0] * weights),
    )
    return np.asarray(model.wild & (sizes <= bar))


def _structure(task: Task, fit: _Fit, weights: Array | None) -> Doubt | None:
    if task.sampling.places() is not None:
        return None  # between gaps any samples can be fitted, and a smooth residual is only signal
    y, residual, kept = fit.y[0], fit.residual[0], slice(None) if weights is None else weights > 0
    y_steps, steps = (np.linalg.norm(np.diff(each[kept])) ** 2 for each in (y, residual))
    if y_steps < _SORTED_STEP_ENERGY * steps:
        return None
    if weights is not None:
        y, residual = y * weights, residual * weights
    return structure_in(residual, y, task.sampling.engine.output_shape)


def _whitened(task: Task, model: NoiseModel) -> Task:
    """The task on the rows that count, each divided by its deviation."""
    if (weights := model.weights()) is None:
        return task
    problem, weights = task.problem, weights.astype(as_real(task.problem.y_dtype))
    rows = np.flatnonzero(weights)
    weights = weights[rows]
    white = replace(
        problem,
        engine=_weighted_rows(problem.engine, rows, weights),
        y=problem.y[:, rows] * weights,
        own=None,
        _systems=memory.Kept(),
    )
    # The caller's norm of the noise may or may not count wild readings, so it is no guide then.
    noise = None if model.wild.any() else task.noise
    if noise:
        relative = weights.min() / weights.astype(float)
        noise *= float(weights.min() / np.sqrt(np.mean(relative**2)))
    k = task.k and min(task.k, len(rows))
    return replace(
        task, problem=white, k=k, noise=noise, sampling=task.sampling.take(rows, weights)
    )


def _weighted_rows(engine: Engine, rows: Array, weights: Array) -> Engine:
    """diag(weights) @ engine[rows]. A stored matrix stays one, since solvers are best on those."""
    if isinstance(engine, MatrixEngine) and memory.can_spare(engine.matrix.nbytes):
        matrix = engine.matrix[rows].astype(np.result_type(engine.matrix, weights), copy=False)
        return MatrixEngine(np.multiply(matrix, weights[:, None], out=matrix))
    if isinstance(engine, SparseEngine):
        stored = scipy.sparse.diags_array(weights) @ engine.matrix[rows]
        if engine.removed is None:
            return SparseEngine(stored)
        # Column a is stored as it was before it lost its part q (q · a).
        q, parts = weights * engine.removed[rows], engine.removed @ engine.matrix
        energies = stored.power(2).sum(axis=0) - 2 * parts * (q @ stored) + parts**2 * (q @ q)
        return Product(DiagonalEngine(weights), Rows(engine, rows), np.sqrt(energies.clip(0)))
    if len(rows) < engine.shape[0]:
        engine = any_rows(engine, rows)
    return engine if (weights == 1).all() else Product(DiagonalEngine(weights), engine)


def _restated(task: Task, result: Recovery, stated: Array | None) -> Recovery:
    """What a result on whitened rows says of the caller's own. No named solver can repeat it."""
    present = slice(None) if stated is None else stated < np.inf
    summary, norm, tolerance = result._summary, np.empty(task.count), np.empty(task.count)
    for some in search.chunks(task, np.arange(task.count)):
        fit = _Fit.of(task.signals(some), result._take(some))
        norm[some], tolerance[some] = (
            np.ldexp(np.linalg.norm(each[:, present], axis=1).astype(float), fit.shift)
            for each in (fit.residual, task.problem.fit_rtol * fit.y)
        )
    given: dict[str, Any] = {"k": task.k, "noise": task.noise}
    if stated is not None:
        given["uncertainty"] = stated.copy()
    call = task.call("recover", **{name: it for name, it in given.items() if it is not None})
    unfinished = np.where(summary.code == MAX_ITER, MAX_ITER, STATIONARY)
    summary = summary._replace(
        norm=norm,
        code=np.where(norm <= tolerance.clip(task.noise or 0), FIT, unfinished).astype(np.int8),
        method=search.objects(call.method, task.count),
        settings=search.objects(call.settings, task.count),
    )
    return replace(result, _summary=summary)
