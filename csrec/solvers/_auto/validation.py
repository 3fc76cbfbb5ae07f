"""Comparing candidates on measurements that they did not see."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from csrec._types import Array
from csrec.solvers._auto.candidates import Candidate, Task

# A fold holds out this share of the measurements. Folds are added until this many measurements,
# or this many lines, have been held out, up to this many folds.
_SHARE, _ENOUGH, _ENOUGH_LINES, _MOST_FOLDS = 0.1, 120, 8, 6
# The lasso's lam, over its maximum, falls by this factor down to this.
_LAM_STEP, _LEAST_LAM = 0.25, 1e-6
# A path ends when a step gains less than this.
_FLAT = 0.99
# A score is multiplied by these before scores are compared. Held-out errors are noisy: among
# near ties a sparse answer is the more useful, and the banded prior has the most to gain.
_HANDICAP = {"subspace_pursuit": 0.95, "compressible": 0.93}
# With more measurements than this, only the likeliest prior is tried.
MANY = 4096
# Sampling is uneven if the mean energy of y is this many times its median; it is 2.2 for Gaussian
# rows. These ratios of scores are then a near tie and a clear win.
_PEAKED, _NEAR_TIE, _CLEARLY = 6.0, 1.2, 0.7
# A score above this share of that of x = 0 means that hardly anything was predicted.
_USELESS = 0.75


class Verdict(NamedTuple):
    """For each signal: its candidate, the relative held-out error, and whether all did badly."""

    winners: list[Candidate]
    error: Array
    unsupported: Array


def folds(task: Task) -> list[Array]:
    """Masks of the rows to hold out. Where whole lines were sampled, whole lines are held out,
    since it is the missing lines that a solver must predict."""
    m, labels = task.problem.m, task.problem.engine.acquisitions()
    unit = np.arange(m) if labels is None else np.unique(labels, return_inverse=True)[1]
    count, enough = int(unit.max()) + 1, _ENOUGH if labels is None else _ENOUGH_LINES
    if count < 2:
        unit, count, enough = np.arange(m), m, _ENOUGH
    size = max(1, round(_SHARE * count))
    fold = np.random.default_rng(0).permutation(count)[unit] // size
    return [fold == f for f in range(min(math.ceil(enough / size), _MOST_FOLDS, count // size))]


class Trials:
    """The squared held-out errors of each candidate tried, one row for each measurement."""

    def __init__(self, task: Task, tick: Callable[[], object]) -> None:
        self.task, self.tick, self.held = task, tick, folds(task)
        self.parts = [task.rows(np.flatnonzero(~held)) for held in self.held]
        self.errors: dict[Candidate, Array] = {}
        # Each signal's errors are relative to its own peak, so their squares cannot overflow.
        self._y = task.problem.y.T
        self._peak = np.abs(self._y).max(axis=0)
        self.baseline = np.concatenate(
            [np.abs(self._y[held] / self._peak) ** 2 for held in self.held]
        )

    def attempt(self, candidate: Candidate, starts: Iterable[Array | None]) -> list[Array]:
        xs = [part.run(candidate, x0).x for part, x0 in zip(self.parts, starts, strict=False)]
        misses = [
            (self._y - self.task.measure(x).T)[held] for x, held in zip(xs, self.held, strict=True)
        ]
        with np.errstate(over="ignore"):
            errors = np.abs(np.concatenate(misses) / self._peak).astype(float) ** 2
        self.errors[candidate] = np.nan_to_num(errors, nan=1e100).clip(max=1e100)
        self.tick()
        return xs

    def follow(self, path: Iterable[Candidate], patience: int) -> None:
        """Try candidates in turn, each from the last, while some signal still gains."""
        starts: Iterable[Array | None] = [None] * len(self.parts)
        seen, stalls = [], 0
        for candidate in path:
            starts = self.attempt(candidate, starts)
            seen.append(self.errors[candidate])
            if len(seen) > 1:
                scores = self.scores(seen)
                stalls = 0 if (scores[-1] < _FLAT * scores[:-1].min(axis=0)).any() else stalls + 1
            if stalls >= patience:
                break

    def scores(self, each: list[Array]) -> Array:
        """Mean squared errors, (candidates, signals). A measurement that even the best candidates
        miss by far, such as a low frequency, is weighted down so that it cannot decide alone."""
        errors = np.stack(each)
        typical = np.sort(errors, axis=0)[: max(2, len(errors) // 2)].mean(axis=0)
        usual = 10 * np.median(typical, axis=0) + 1e-300
        return np.asarray((errors / (typical + usual)).mean(axis=1))

    def winners(self) -> Verdict:
        candidates = list(self.errors)
        scores = self.scores([*self.errors.values(), self.baseline])
        scores, unaided = scores[:-1], scores[-1]
        handicap = [_HANDICAP.get(c.method, _HANDICAP.get(str(c.setting), 1)) for c in candidates]
        # For the same reason, k is chosen by the risk inflation criterion on top of the scores.
        m, n = self.task.problem.engine.shape
        greedy = np.array([c.method == "subspace_pursuit" for c in candidates])
        atoms = np.array([c.setting for c in candidates if c.method == "subspace_pursuit"], float)
        risk = scores[greedy] * (1 + math.log(n) * atoms / m)[:, None]
        compared = scores * np.array(handicap)[:, None]
        compared[greedy] = np.where(risk > risk.min(axis=0), np.inf, compared[greedy])
        best = compared.argmin(axis=0)
        # With uneven sampling the rows that were measured hold much of the signal, and held-out
        # errors cannot reward fitting them. Then take the lasso that fits them most closely
        # among its near ties, unless another method is clearly better.
        lam = np.array([c.setting if c.method == "lasso" else np.inf for c in candidates], float)
        least = scores[np.isfinite(lam)].min(axis=0)
        closest = np.where(scores <= _NEAR_TIE * least, lam[:, None], np.inf).argmin(axis=0)
        best = np.where(self._uneven() & (scores.min(axis=0) > _CLEARLY * least), closest, best)
        missed = [self.errors[candidates[c]][:, j].sum() for j, c in enumerate(best)]
        error = np.sqrt(missed / np.maximum(self.baseline.sum(axis=0), 1e-30))
        return Verdict(
            [candidates[c] for c in best], error, scores.min(axis=0) >= _USELESS * unaided
        )

    def _uneven(self) -> Array:
        energy = np.abs(self._y / self._peak) ** 2
        peaked = energy.mean(axis=0) > _PEAKED * np.median(energy, axis=0)
        return np.asarray(peaked | (self.task.problem.engine.acquisitions() is not None))


def compare(task: Task, atoms: Array, tick: Callable[[], object]) -> Verdict:
    """Try every family. `atoms` is a rough count of the atoms that stand out in each signal."""
    trials, (m, n) = Trials(task, tick), task.problem.engine.shape
    priors = ["compressible", "positive" if task.problem.nonneg else "sparse"]
    for prior in priors[: 2 if m <= MANY else 1]:
        trials.follow([Candidate("vamp", prior)], 1)
    norms = task.problem.engine.column_norms()
    uneven = isinstance(norms, np.ndarray) and norms.max() > 2 * norms[norms > 0].min(
        initial=np.inf
    )
    for normalised in (True, False) if uneven else (True,):
        trials.follow(_lams(normalised), 2)
    # A grid of sparsities that is shared, so that a batch needs few calls.
    grid = np.unique(np.rint(2 ** np.arange(0, math.log2(max(min(m // 2, n), 1)) + 0.01, 1 / 3)))
    if len(atoms) == 1 and m <= MANY:
        grid = np.union1d(grid, atoms.clip(1, grid[-1]))
    near = (grid >= atoms.min() / (3 if m <= MANY else 1.6)) & (grid <= 4 * max(atoms.max(), 1))
    ks = grid[near].astype(int).tolist()[:: 1 if m <= MANY else 3]
    ks = [task.k] if task.k else ks
    trials.follow([Candidate("subspace_pursuit", k) for k in ks or [1]], 3 if m <= MANY else 1)
    return trials.winners()


def _lams(normalised: bool) -> Iterator[Candidate]:
    share = _LAM_STEP
    while share >= _LEAST_LAM:
        yield Candidate("lasso", share, normalised)
        share *= _LAM_STEP
