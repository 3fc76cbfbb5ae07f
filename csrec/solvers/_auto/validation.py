"""Comparing candidates on measurements that they did not see."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import sparse_vectors
from csrec._runtime.types import Array
from csrec.solvers._auto import folds
from csrec.solvers._auto.candidates import Candidate, try_out
from csrec.solvers._auto.estimates import HeldOut
from csrec.solvers._auto.task import MANY_MEASUREMENTS, Task
from csrec.solvers._auto.tuning import Tuning

# Along the lasso's path, lam falls by this factor at each step. A finer path would come nearer to
# the best lam, but each step costs a solve on every fold.
_LASSO_LAM_FACTOR = 0.25
# Ridge regression is far less sensitive to lam, so its path falls by this factor.
_RIDGE_LAM_FACTOR = 0.05
# Both paths end by this share of the lam from which x is zero, where y is fitted all but exactly.
_MIN_LAM_RATIO = 1e-6
# A step along a path counts as stalled unless some signal's score falls under this share of its
# best so far. A smaller gain does not repay more solves.
_STALL_SCORE_RATIO = 0.99
# The data count as noisy if the lasso's last score is over this many times its best, since fitting
# y closely then predicts worse. The margin allows for the scatter of the scores.
_OVERFIT_SCORE_RATIO = 1.15
# Candidates are compared by a count sketch of each x with this many entries, so that no x need be
# kept. It gives their distances to about a tenth, which is enough for an error estimate.
_SKETCH_ENTRIES = 64


class Verdict(NamedTuple):
    """For one signal: the best candidate, and how it did."""

    winner: Candidate
    held_out: HeldOut
    # Whether the lasso predicts worse for fitting y closely.
    noisy: bool


class _Trial(NamedTuple):
    """How one candidate did on each signal."""

    # The residuals, one row for each held-out measurement.
    misses: Array
    # The mean squared error on the other measurements.
    misfit: Array
    # The squared norm of x on unit columns, and a sketch of x from each fold.
    energy: Array
    sketches: Array

    @property
    def errors(self) -> Array:
        return np.asarray(np.abs(self.misses) ** 2)


class Trials:
    def __init__(self, task: Task, plan: folds.Folds) -> None:
        self.task, self.held, self.uneven = task, plan.held, plan.uneven
        self.rows = np.nonzero(plan.held)[1]
        weights = plan.weights[self.rows]
        self.weights = weights if weights.any() else np.ones(len(weights))
        self.start_afresh()
        self.visibility = max(folds.visibility(task, self.parts[0], self.held[0]), 1e-30)
        self.trials: dict[Candidate, _Trial] = {}
        rng, n = np.random.default_rng(0), task.problem.n
        self._buckets, self._signs = (
            rng.permutation(n) % _SKETCH_ENTRIES,
            rng.choice([-1.0, 1.0], n),
        )

    def start_afresh(self) -> None:
        """Let go of the factorisations that solvers have kept."""
        self.parts = [self.task.rows(np.flatnonzero(~mask)) for mask in self.held]

    def _sketch(self, x: Array) -> Array:
        out = np.zeros((len(x), _SKETCH_ENTRIES), x.dtype)
        sparse_vectors.scatter_add(
            self._buckets[None], (x * self._signs).astype(x.dtype, order="C"), out
        )
        return out.astype(complex)

    def attempt(self, candidate: Candidate, starts: Iterable[Array | None]) -> list[Array]:
        problem = self.task.problem
        xs = [try_out(part, candidate, x0) for part, x0 in zip(self.parts, starts, strict=False)]
        with np.errstate(over="ignore", invalid="ignore"):
            wide = np.promote_types(problem.y_dtype, float)
            residuals = [(problem.y - self.task.measure(x)).astype(wide) for x in xs]
            pairs = list(zip(residuals, self.held, strict=True))
            misses = np.hstack([each[:, held] for each, held in pairs]).T
            misfit = np.mean(
                [(np.abs(each[:, ~held]) ** 2).mean(axis=1) for each, held in pairs], axis=0
            )
            energy = np.mean(
                [np.linalg.norm(x / problem.system.scale, axis=1) ** 2 for x in xs], axis=0
            )
        misses[~(np.abs(misses) < 1e50)] = 1e50
        self.trials[candidate] = _Trial(
            misses, misfit, energy, np.hstack([self._sketch(x) for x in xs])
        )
        return xs

    def follow(self, path: Iterable[Candidate], patience: int) -> None:
        """Try candidates in turn, each from the last, while some signal still gains."""
        starts: Iterable[Array | None] = [None] * len(self.parts)
        seen, stalls = [], 0
        for candidate in path:
            starts = self.attempt(candidate, starts)
            seen.append(self.trials[candidate].errors)
            if len(seen) > 1:
                scores = _scores(seen)
                stalls = (
                    0
                    if (scores[-1] < _STALL_SCORE_RATIO * scores[:-1].min(axis=0)).any()
                    else stalls + 1
                )
            if stalls >= patience:
                break

    def verdicts(self, tuning: Tuning) -> Iterator[Verdict]:
        candidates, trials = list(self.trials), list(self.trials.values())
        for j, scores in enumerate(_scores([trial.errors for trial in trials]).T):
            best = self._choose(candidates, scores, tuning)
            before = trials[best].misses[:, j].copy()
            miss = float(np.mean(np.abs(before) ** 2))
            sketches = np.array([trial.sketches[j] for trial in trials])
            apart = np.linalg.norm(sketches - sketches[best], axis=1)
            misfits = np.array([trial.misfit[j] for trial in trials])
            fitting = misfits <= tuning.rival * max(miss, misfits[best])
            rivals = apart[fitting & (scores <= tuning.rival * scores[best])]
            disputed = float(rivals.max(initial=0)) / max(
                float(np.linalg.norm(sketches[best])), 1e-300
            )
            path = scores[[candidate.family == "lasso" for candidate in candidates]]
            noisy = bool(path[-1] > _OVERFIT_SCORE_RATIO * path.min())
            one, energy = self.task.signals([j]), float(trials[best].energy[j])
            held_out = HeldOut(
                one, self.rows, before, self.weights, self.visibility, energy, disputed
            )
            yield Verdict(candidates[best], held_out, noisy)

    def _choose(self, candidates: list[Candidate], scores: Array, tuning: Tuning) -> int:
        families = np.array([candidate.family for candidate in candidates])
        compared = scores * np.where(families == "ridge", tuning.ridge_handicap, 1)
        # Scores are too noisy to tell neighbouring k apart, so the risk inflation criterion does.
        (m, n), greedy = self.task.problem.engine.shape, families == "greedy"
        atoms = np.array([c.setting for c in candidates if c.family == "greedy"], float)
        risk = scores[greedy] * (1 + math.log(n) * atoms / m)
        compared[greedy] = np.where(risk > risk.min(), np.inf, compared[greedy])
        best = int(compared.argmin())
        if self.uneven and families[best] in ("lasso", "ridge"):
            near = (families == families[best]) & (scores <= tuning.closer_fit * scores[best])
            return min(np.flatnonzero(near).tolist(), key=lambda i: candidates[i].setting)
        return best


def _scores(each: list[Array]) -> Array:
    """Mean squared errors, (candidates, signals). A measurement that even the best candidates miss
    by far is weighted down, so that it cannot decide alone."""
    errors = np.stack(each)
    typical = np.sort(errors, axis=0)[: max(2, len(errors) // 2)].mean(axis=0)
    usual = 10 * np.median(typical, axis=0) + 1e-300
    return np.asarray((errors / (typical + usual)).mean(axis=1))


def try_all(task: Task, atoms: Array) -> Trials | None:
    """Try every family. `atoms` is a rough count of the atoms that stand out in each signal.

    None means that nothing can be held out.
    """
    task = folds.with_independent_rows(task)
    if not len((plan := folds.folds(task)).held):
        return None
    trials, (m, n) = Trials(task, plan), task.problem.engine.shape
    for prior in ("compressible", "sparse")[: 2 if m <= MANY_MEASUREMENTS else 1]:
        trials.follow([Candidate("vamp", prior)], 1)
    trials.start_afresh()
    norms = task.problem.engine.column_norms()
    uneven = isinstance(norms, np.ndarray) and norms.max() > 2 * norms[norms > 0].min(
        initial=np.inf
    )
    for normalised in (True, False) if uneven else (True,):
        trials.follow(
            (Candidate("lasso", share, normalised) for share in _falling(_LASSO_LAM_FACTOR)), 2
        )
    if task.k is None:
        trials.follow((Candidate("ridge", share) for share in _falling(_RIDGE_LAM_FACTOR)), 2)
    ks = [task.k] if task.k else _sparsities(m, n, atoms)
    trials.follow([Candidate("greedy", k) for k in ks], 3 if m <= MANY_MEASUREMENTS else 1)
    return trials


def _falling(step: float) -> list[float]:
    return [step**power for power in range(1, 1 + int(math.log(_MIN_LAM_RATIO, step)))]


def _sparsities(m: int, n: int, atoms: Array) -> list[int]:
    """The values of k to try. All signals take them from one grid, so a batch needs few calls."""
    grid = np.unique(np.rint(2 ** np.arange(0, math.log2(max(min(m // 2, n), 1)) + 0.01, 1 / 3)))
    if len(atoms) == 1 and m <= MANY_MEASUREMENTS:
        grid = np.union1d(grid, atoms.clip(1, grid[-1]))
    near = (grid >= atoms.min() / (3 if m <= MANY_MEASUREMENTS else 1.6)) & (
        grid <= 4 * max(atoms.max(), 1)
    )
    return list(grid[near].astype(int).tolist()[:: 1 if m <= MANY_MEASUREMENTS else 3]) or [1]
