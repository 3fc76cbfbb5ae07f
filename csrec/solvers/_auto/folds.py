"""Which measurements to hold out: only those that the rest do not repeat."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.operators._base import krylov
from csrec.solvers._auto import models
from csrec.solvers._auto.sampling import Sampling
from csrec.solvers._auto.task import Task
from csrec.solvers._base.problem import Problem
from csrec.solvers._evidence import holdout

# Each fold holds out this share of the units. It is small so that a solver does about as
# well on the rest as it will on all of them.
_FOLD_SHARE = 0.1
# Folds are added until this many units have been held out: rows, twins or blocks of a grid. More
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


def _energy(task: Task) -> Array:
    """The energy of each measurement, summed over the signals once each has a peak of one."""
    sizes = np.abs(task.problem.y) / task.sampling.factors
    return np.asarray(
        ((sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)) ** 2).sum(axis=0)
    )


class Folds(NamedTuple):
    # Masks of the rows to hold out, one a row. There may be none.
    held: Array
    # Whether a few rows hold most of the energy, or whole lines were sampled.
    uneven: bool
    # How much of what is missing each row stands for.
    weights: Array


def folds(task: Task) -> Folds:
    """Twins are held out together. So are whole lines, and runs or blocks as wide as the gaps of a
    grid, since it is those that a solver must predict."""
    labels, energy, places = twins(task), _energy(task), task.sampling.places()
    units, live, lines = task.sampling.units(labels), labels >= 0, task.sampling.has_lines()
    if not live.any():
        return Folds(np.zeros((0, len(live)), bool), False, energy)
    usual = energy[live].mean() / _UNEVEN_MEAN_TO_MEDIAN
    uneven, weights = bool(usual > np.median(energy[live])) or lines, np.ones(len(live))
    protected = uneven
    if places is not None:
        reach = places.reach()
        # A spectrum is sampled densely where it is strong. Its gaps are then like the weak rows.
        if protected := bool(energy @ reach < usual * reach.sum()):
            weights = reach
        else:
            units = places.like_gaps(units)
    enough = _TARGET_HELD_OUT_LINES if lines and units.max() < labels.max() else _TARGET_HELD_OUT
    plan = holdout.Plan(_FOLD_SHARE, most_folds=_MAX_FOLDS, enough=enough)
    return Folds(holdout.folds(units, plan, energy if protected else None), uneven, weights)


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
    mixed = replace(mixed, batch=problem.batch)
    return replace(task, problem=mixed, noise=noise, sampling=Sampling.of(mixed.engine))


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
