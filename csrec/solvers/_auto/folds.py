"""Which measurements to hold out: only those that the rest do not repeat."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.operators._base import krylov
from csrec.solvers._auto import models
from csrec.solvers._auto.task import Task
from csrec.solvers._base.problem import Problem

# A fold holds out this share of the measurements. Folds are added until this many measurements,
# or this many lines, have been held out, up to this many folds.
_SHARE, _ENOUGH, _ENOUGH_LINES, _MOST_FOLDS = 0.1, 120, 8, 6
# Sampling is uneven if the mean energy of y is this many times its median; it is 2.2 for Gaussian
# rows. The strongest measurements, up to this share, are then never held out: they are low
# frequencies, which nothing predicts and no solver can do without.
_PEAKED, _PROTECTED = 6.0, 0.1
# Errors that some rows cannot see are this many random vectors, less their fit to those rows by at
# most this many steps of CG. If less than the last share of their energy is left, there are none.
_PROBES, _CG_STEPS, _CG_FLOOR, _NOTHING_LEFT = 3, 40, 1e-5, 1e-4


def twins(task: Task) -> Array:
    """A label for each row, which rows that are multiples of each other share. Zero rows get -1.

    Such rows have products of equal ratios with any real vectors. So do conjugate rows. They count
    as twins even if x may be complex, since it often is not, and the ℓ1 norm makes use of that.
    """
    problem = task.problem
    x = np.random.default_rng(0).standard_normal((3, problem.n))
    sizes = np.abs(task.measure(x * problem.system.scale)).astype(float)
    length, eps = np.linalg.norm(sizes, axis=0), float(np.finfo(problem.dtype).eps)
    live = length > 30 * eps * length.max()
    labels = np.zeros(np.count_nonzero(live), np.intp)
    for mark in sizes[:2, live] / length[live]:
        order = np.lexsort((mark, labels))
        apart = (np.diff(mark[order]) > eps**0.7) | (np.diff(labels[order]) > 0)
        labels[order] = np.r_[0, np.cumsum(apart)][: len(order)]
    every = np.full(problem.m, -1)
    every[live] = labels
    return every


def is_uneven(task: Task) -> bool:
    energy = _energy(task)[twins(task) >= 0]
    peaked = energy.size and energy.mean() > _PEAKED * np.median(energy)
    return bool(peaked) or task.problem.engine.acquisitions() is not None


def _energy(task: Task) -> Array:
    """Of each measurement, over signals that count alike."""
    sizes = np.abs(task.problem.y).astype(float)
    return np.asarray(
        ((sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)) ** 2).sum(axis=0)
    )


def _merged(first: Array, second: Array) -> Array:
    """Labels that are equal where either kind is, or where a chain of such ties runs."""
    from scipy.sparse.csgraph import connected_components

    ends = first, first.max() + 1 + np.unique(second, return_inverse=True)[1]
    size = int(ends[1].max()) + 1
    graph = scipy.sparse.coo_array((np.ones(len(first)), ends), shape=(size, size))
    return np.unique(connected_components(graph, directed=False)[1][first], return_inverse=True)[1]


def folds(task: Task) -> list[Array]:
    """Masks of the rows to hold out, of which there may be none.

    Twins are held out together. So are whole lines, where those were sampled, since it is the
    missing lines that a solver must predict.
    """
    labels, lines = twins(task), task.problem.engine.acquisitions()
    live = np.flatnonzero(labels >= 0)
    if not live.size or labels.max() < 1:
        return []
    unit, enough = labels[live], _ENOUGH
    if lines is not None and (whole := _merged(unit, lines[live])).max() > 0:
        unit, enough = whole, _ENOUGH_LINES
    count = int(unit.max()) + 1
    order, size = np.random.default_rng(0).permutation(count), max(1, round(_SHARE * count))
    if is_uneven(task):
        energy = np.bincount(unit, _energy(task)[live]) / np.bincount(unit)
        order = order[np.isin(order, np.argsort(-energy)[int(_PROTECTED * count) :])]
    masks = np.zeros(
        (min(math.ceil(enough / size), _MOST_FOLDS, len(order) // size), len(labels)), bool
    )
    for mask, units in zip(masks, order[: len(masks) * size].reshape(-1, size), strict=True):
        mask[live] = np.isin(unit, units)
    return list(masks)


def with_independent_rows(task: Task) -> Task:
    """The same task, on rows of which none is a combination of others, if A is small enough.

    Otherwise any x that fits the rest would predict a held-out row.
    """
    problem = task.problem
    if not models.is_small(problem):
        return task
    reduced, parts = models.Reduced.of(problem), problem.system.shape[0] // problem.m
    # Twins are dealt with by holding them out together. Two rows may be their own conjugates.
    distinct = parts * (twins(task).max() + 1) - 2 * (parts - 1)
    if reduced.independent or not 1 < reduced.rank < distinct:
        return task
    # The orthogonal rows differ in strength, so they are mixed to be alike.
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((reduced.rank,) * 2))[0]
    A = (mixing @ reduced.columns / reduced.gains).astype(problem.dtype)
    y = (reduced.coordinates(task.system_rows()) @ mixing.T).astype(problem.dtype)
    mixed = Problem.checked(A, y.T, nonneg=problem.nonneg, workers=problem.workers)
    noise = task.noise and task.noise * math.sqrt(reduced.rank / problem.system.shape[0])
    return replace(task, problem=replace(mixed, batch=problem.batch), noise=noise)


def visibility(task: Task, part: Task, held: Array) -> float:
    """How strongly an error that the rows of `part` cannot see shows in the `held` ones.

    It is one for Gaussian rows. It is far less if A is smooth or its columns are alike, and a good
    prediction then says little about x.
    """
    problem, scale, system = task.problem, task.problem.system.scale, part.problem.system
    error = np.random.default_rng(0).standard_normal((_PROBES, problem.n))
    if models.is_small(problem):
        seen = np.linalg.svd(system.written_out() / system.scale * scale, full_matrices=False)
        directions = seen.Vh[30 * np.finfo(problem.dtype).eps * seen.S[0] < seen.S]
        error = error - error @ directions.T @ directions.conj()
        x = error * scale
    else:
        error = error.astype(problem.dtype)
        image = system.forward(error, np.empty((_PROBES, system.shape[0]), problem.dtype))
        rhs = system.backward(image, np.empty_like(error))
        equations = krylov.Equations(rhs, row_norms.inner(image, image), _CG_FLOOR)

        def normal(p: Array, out: Array, active: Array) -> None:
            out[...] = system.normal(p)

        error -= krylov.iterate(normal, equations, _CG_STEPS, system.work.checkpoint).x
        x = error * system.scale
    left = float(np.mean(np.abs(x / scale) ** 2))
    if left < _NOTHING_LEFT:  # the rows see every error
        return 1.0
    shown = float(np.mean(np.abs(task.measure(x)[:, held]) ** 2))
    return math.sqrt(problem.m * shown / (problem.n * left))
