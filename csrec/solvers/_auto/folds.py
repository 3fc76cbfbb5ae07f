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

# Each fold holds out this share of the measurements. It is small so that a solver does about as
# well on the rest as it will on all of them.
_FOLD_SHARE = 0.1
# Folds are added until this many measurements have been held out, with twins counted once. More
# would steady the scores, but each fold costs a solve of every candidate.
_TARGET_HELD_OUT = 120
# Where whole lines are held out, folds are added until this many have been. Few are needed, since
# each line has many measurements.
_TARGET_HELD_OUT_LINES = 8
# There are at most this many folds, which bounds the solves on a problem with few measurements.
_MAX_FOLDS = 6
# Sampling counts as uneven if the mean of |y|² is over this many times its median. That is well
# above the 2.2 that real Gaussian rows give.
_UNEVEN_MEAN_TO_MEDIAN = 6.0
# This share of the measurements, the strongest, is never held out of a picture or of unevenly
# sampled data. They are low frequencies, which nothing predicts and no solver can do without.
PROTECTED_SHARE = 0.1
# `visibility` projects this many random vectors on the null space of the kept rows. A few are
# enough, since it averages over all their entries.
_NULL_SPACE_PROBES = 3
# Unless A is small, that projection takes at most this many steps of conjugate gradients. It only
# scales an error estimate, so it need not converge.
_PROJECTION_CG_STEPS = 40
# The conjugate gradients stop sooner at this relative tolerance, which single precision can reach.
_PROJECTION_CG_RTOL = 1e-5
# If the projection leaves under this share of the probes' energy, that is put down to its own
# error, and the kept rows are taken to have no null space.
_MIN_NULL_SPACE_ENERGY = 1e-4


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
    peaked = energy.size and energy.mean() > _UNEVEN_MEAN_TO_MEDIAN * np.median(energy)
    return bool(peaked) or task.problem.engine.acquisitions() is not None


def _energy(task: Task) -> Array:
    """The energy of each measurement, summed over the signals once each has a peak of one."""
    sizes = np.abs(task.problem.y).astype(float)
    return np.asarray(
        ((sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)) ** 2).sum(axis=0)
    )


def _merged(first: Array, second: Array) -> Array:
    """Merge two labellings of the rows: rows that share a label in either get the same one."""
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
    unit, enough = labels[live], _TARGET_HELD_OUT
    if lines is not None and (whole := _merged(unit, lines[live])).max() > 0:
        unit, enough = whole, _TARGET_HELD_OUT_LINES
    count = int(unit.max()) + 1
    order, size = np.random.default_rng(0).permutation(count), max(1, round(_FOLD_SHARE * count))
    if is_uneven(task):
        energy = np.bincount(unit, _energy(task)[live]) / np.bincount(unit)
        order = order[np.isin(order, np.argsort(-energy)[int(PROTECTED_SHARE * count) :])]
    masks = np.zeros(
        (min(math.ceil(enough / size), _MAX_FOLDS, len(order) // size), len(labels)), bool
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
    error = np.random.default_rng(0).standard_normal((_NULL_SPACE_PROBES, problem.n))
    if models.is_small(problem):
        seen = np.linalg.svd(system.written_out() / system.scale * scale, full_matrices=False)
        directions = seen.Vh[30 * np.finfo(problem.dtype).eps * seen.S[0] < seen.S]
        error = error - error @ directions.T @ directions.conj()
        x = error * scale
    else:
        error = error.astype(problem.dtype)
        image = system.forward(
            error, np.empty((_NULL_SPACE_PROBES, system.shape[0]), problem.dtype)
        )
        rhs = system.backward(image, np.empty_like(error))
        equations = krylov.Equations(rhs, row_norms.inner(image, image), _PROJECTION_CG_RTOL)

        def normal(p: Array, out: Array, active: Array) -> None:
            out[...] = system.normal(p)

        error -= krylov.iterate(normal, equations, _PROJECTION_CG_STEPS, system.work.checkpoint).x
        x = error * system.scale
    left = float(np.mean(np.abs(x / scale) ** 2))
    if left < _MIN_NULL_SPACE_ENERGY:  # the rows see every error
        return 1.0
    shown = float(np.mean(np.abs(task.measure(x)[:, held]) ** 2))
    return math.sqrt(problem.m * shown / (problem.n * left))
