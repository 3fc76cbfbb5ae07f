"""Small problems, where two explanations of y can be weighed directly: a few atoms plus noise, and
a dense x. Nothing is held out, so this also serves square and tall matrices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from csrec._core.linalg import row_norms
from csrec._runtime.types import Array
from csrec.solvers._auto.stepwise import COHERENT_SQUARED_DISTANCE, Regression, Stepwise
from csrec.solvers._auto.task import Finding, Task, unseen_share
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.subset import Subset

# A matrix counts as small up to this many entries. The methods here take an SVD of it and many
# dense products, so their cost sets the limit.
_SMALL_MAX_ENTRIES = 1 << 18
# A tall matrix counts as small up to this many entries, since one QR factorisation reduces it to a
# square one.
_TALL_MAX_ENTRIES = 1 << 23
# Such a tall matrix may have at most this many columns, which bounds the n³ cost of what follows.
_TALL_MAX_COLUMNS = 1000
# A square system is taken to have noise only if that raises the log likelihood of y by this much,
# or odds of about 55 to 1. It can fit any y exactly, so the evidence must be strong.
_NOISE_EVIDENCE_NATS = 4.0
# From this smaller rise in log likelihood, noise in a square system raises the error estimate,
# though it does not change the answer.
_WEAK_NOISE_EVIDENCE_NATS = 0.5
# Least squares for a dense x, and the subset that `evident` finds, are accepted only up to this
# estimated relative error. Beyond it, a slower method may well do better.
_MAX_ACCEPTED_ERROR = 0.2
# A subset's error is mostly small, and now and then large, where an atom is wrong. The estimate is
# its usual size, for which a mistake counts in full if it or a larger one has this chance.
_USUAL_MISTAKE_CHANCE = 0.5
# A larger mistake still counts if it has this chance, so that the estimate is seldom far too low.
_RARE_MISTAKE_CHANCE = 0.1
# It then counts for this share of its length.
_RARE_MISTAKE_SHARE = 0.5
# On a wide matrix the relative error is taken to be at least this share of the relative residual.
# That is within a factor of four if the residual is all signal, and seldom too high if it is noise.
_DENSE_REST_SHARE = 0.3
# The odds of a rival subset are exp(−Δ / this), where Δ is how many nats worse it scores than the
# best. It is above one because the search finds only a few of the rivals that there are.
_RIVAL_ODDS_TEMPERATURE = 2.0
# `evident` accepts fewer atoms than this share of m, so that most of the measurements are left to
# show that the residual is noise.
_EVIDENT_MAX_SPARSITY = 0.3
# At most this share of those atoms may fall short of `Tuning.clearance`. A sparse signal may have a
# few weak atoms, whereas a compressible one has many.
_EVIDENT_MAX_WEAK_SHARE = 0.25
# Rows count as white if their effective rank, tr(G)² / ‖G‖² for G = AA^H, is over this share of the
# m / (1 + m / n) that random rows have. The margin allows for the scatter of random matrices.
_WHITE_MIN_RANK_RATIO = 0.85
# The likelihood is maximised over these ratios of signal to noise energy, 2.5 dB apart. The first
# stands for noise alone, and the last, at the rounding of double precision, for no noise.
_SNR_GRID = 10 ** np.arange(-4, 32.1, 0.25)


def is_small(problem: Problem) -> bool:
    m, n = problem.system.shape
    tall = n <= min(m, _TALL_MAX_COLUMNS) and m * n <= _TALL_MAX_ENTRIES
    return problem.system.engine.is_matrix and (m * n <= _SMALL_MAX_ENTRIES or tall)


class _UnitColumns(NamedTuple):
    """A's normalised columns, as rows in double precision. Those that are not `live` are zero."""

    atoms: Array
    live: Array
    # A value on a unit column is this many times that in x.
    gains: Array

    @classmethod
    def of(cls, problem: Problem) -> "_UnitColumns":
        system, (m, n) = problem.system, problem.system.shape
        atoms = np.empty((1, n, m), problem.dtype)
        system.engine.columns(np.arange(n)[None], system.scale[None].copy(), atoms, system.work)
        atoms = atoms[0].astype(np.promote_types(problem.dtype, float), copy=False)
        lengths, eps = row_norms.norms(atoms), float(np.finfo(problem.dtype).eps)
        live = lengths > 30 * eps * lengths.max() * (not system.unit_columns)
        lengths[~live] = np.inf
        atoms /= lengths[:, None]
        return cls(atoms, live, np.where(live, system.scale / lengths, system.scale.max()))

    @classmethod
    def kept_by(cls, problem: Problem) -> "_UnitColumns":
        return problem.system.kept.get_or_build("unit", lambda: cls.of(problem))


def _svd(matrix: Array) -> Any:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail on many dependent columns
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


class Reduced:
    """A with unit columns is basis @ columns, where `basis` has orthonormal columns and the rows of
    `columns` are orthogonal, with the lengths `strengths`."""

    def __init__(self, problem: Problem) -> None:
        (m, n), self.eps = problem.system.shape, float(np.finfo(problem.dtype).eps)
        atoms, self.live, self.gains = _UnitColumns.of(problem)
        self._Q = None
        if m > n:
            self._Q, R = scipy.linalg.qr(atoms.T, True, mode="economic", check_finite=False)
        U, strengths, Vh = _svd(R if m > n else atoms.T)
        self.rank = int(np.count_nonzero(strengths > 3 * self.eps * math.sqrt(n) * strengths[0]))
        self._U, self.strengths = U[:, : self.rank], strengths[: self.rank]
        self.columns = Vh[: self.rank]
        self.columns *= self.strengths[:, None]

    @classmethod
    def of(cls, problem: Problem) -> "Reduced":
        return problem.system.kept.get_or_build("reduced", lambda: cls(problem))

    @property
    def independent(self) -> bool:
        """Whether the nonzero columns are linearly independent."""
        return self.rank == np.count_nonzero(self.live)

    def coordinates(self, y: Array) -> Array:
        """basis^H y, for rows of y."""
        return np.asarray((y if self._Q is None else (y.conj() @ self._Q).conj()) @ self._U.conj())

    def regression(self, y: Array, positive: bool) -> Regression:
        inside = self.coordinates(y)
        back = self._U @ inside
        outside = float(np.linalg.norm(y - (back if self._Q is None else self._Q @ back))) ** 2
        # Rows that repeat others without any noise of their own are no further measurements.
        noisy = outside > (100 * self.eps * float(np.linalg.norm(y))) ** 2
        count = len(y) if noisy else self.rank
        return Regression(self.columns, inside, outside * noisy, count, positive, self.eps)


class _Evidence(NamedTuple):
    """Minus the log likelihood of y under Gaussian values and noise, at their likeliest sizes."""

    cost: float
    # The same with no noise, and with no signal.
    noiseless: float
    noise_alone: float
    # The variance of the noise.
    variance: float


def _evidence(
    energies: Array, strengths: Array, outside: float, count: int, parts: int
) -> _Evidence:
    """y has these energies along the directions in which A has those singular values."""
    spreads = 1 + _SNR_GRID[:, None] * strengths**2
    totals = np.maximum((energies / spreads).sum(axis=1) + outside, 1e-300)
    costs = parts / 2 * (np.log(spreads).sum(axis=1) + count * np.log(totals))
    best = int(costs.argmin())
    return _Evidence(costs[best], costs[-1], costs[0], totals[best] / count)


def _sparse_cost(search: Stepwise, fit: Subset) -> float:
    """Minus the log likelihood of y under Gaussian values on a subset, plus the nats that it takes
    to say which subset that is."""
    regression, k, n = search.regression, len(fit.atoms), search.regression.columns.shape[1]
    directions, strengths, _ = np.linalg.svd(fit.columns, full_matrices=False)
    energies = np.abs(regression.y @ directions.conj()) ** 2
    cost = _evidence(
        energies, strengths, search.energy(fit), regression.measurements, regression.parts
    ).cost
    return cost + math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) + math.log(k + 1)


def _rest_is_signal(regression: Regression, fit: Subset) -> bool:
    """For a square system: whether what the subset leaves is better seen as many small atoms."""
    rest = regression.columns - fit.Q @ (fit.Q.conj().T @ regression.columns)
    left = regression.measurements - len(fit.atoms)
    directions, strengths, _ = np.linalg.svd(rest, full_matrices=False)
    energies = np.abs(fit.residual[:, 0] @ directions[:, :left].conj()) ** 2
    evidence = _evidence(energies, strengths[:left], 0, left, regression.parts)
    return (
        evidence.noiseless < evidence.cost + _NOISE_EVIDENCE_NATS
        and evidence.noiseless < evidence.noise_alone
    )


def _mistakes(search: Stepwise, fit: Subset, gains: Array, variance: float) -> Array:
    """The ways in which a subset may be one move from the truth: two rows, with the odds of each
    and its squared error. A true value is taken to be Gaussian, of the size of those found."""
    regression, moves, energy = search.regression, search.moves(fit), search.energy(fit)
    k, half, values = len(fit.atoms), regression.parts / 2, np.abs(fit.values[:, 0])
    others, own = np.delete(np.arange(len(gains)), fit.atoms), gains[fit.atoms] ** 2
    # An atom may stand in for another.
    swaps = np.exp(-half * np.maximum(moves.swapping - energy, 0) / variance).sum(axis=1)
    # One may have gone unnoticed, and the subset has then taken in its projection.
    usual, gained = np.median(values) ** 2, (energy - moves.adding[others]) / variance
    unsure = 1 / (1 + usual * moves.distance[others] / variance)
    odds = (
        k / max(len(others), 1) * unsure**half * np.exp((half * gained * (1 - unsure)).clip(max=50))
    )
    taken_in = own @ np.abs(fit.inverse @ (fit.Q.conj().T @ regression.columns)[:, others]) ** 2
    missed = usual * unsure * (1 + gained * (1 - unsure)) * (gains[others] ** 2 + taken_in)
    return np.array([np.r_[swaps, odds], np.r_[2 * own * values**2, missed]])


def _median_energy(matrix: Array, parts: int) -> float:
    """That of the matrix times white noise, by Wilson and Hilferty's formula for a chi-square."""
    gram = matrix @ matrix.conj().T
    mean = float(np.trace(gram).real)
    freedom = parts / float(np.linalg.norm(gram / mean)) ** 2
    return mean * (1 - 2 / (9 * freedom)) ** 3


def _subset_error(
    search: Stepwise, fit: Subset, gains: Array, rivals: Sequence[Subset] = ()
) -> float:
    """The relative error of a subset's fit. It comes from the noise in the values, from mistakes in
    the choice of atoms, and from `rivals` that score nearly as well."""
    regression, gains = search.regression, gains / gains[fit.atoms].max()
    variance = search.energy(fit) / max(regression.measurements - len(fit.atoms), 1)
    x = np.zeros((1 + len(rivals), len(gains)), regression.y.dtype)
    for row, each in zip(x, (fit, *rivals), strict=True):
        row[each.atoms] = each.values[:, 0] * gains[each.atoms]
    behind = np.array([search.score(each) - search.score(fit) for each in rivals])
    nats = behind * regression.parts / 2 * regression.measurements
    disputes = np.exp(-nats / _RIVAL_ODDS_TEMPERATURE), np.linalg.norm(x[1:] - x[0], axis=1) ** 2
    odds, sizes = np.hstack([_mistakes(search, fit, gains, variance), disputes])
    noise = variance * _median_energy(gains[fit.atoms, None] * fit.inverse, regression.parts)
    order = np.argsort(-sizes, kind="stable")
    chances, sizes = (odds / (1 + odds))[order], sizes[order]
    at_least = 1 - np.cumprod(1 - chances)
    usual, rare = np.r_[sizes, 0][
        np.searchsorted(at_least, [_USUAL_MISTAKE_CHANCE, _RARE_MISTAKE_CHANCE])
    ]
    error = max(noise + chances @ np.minimum(sizes, usual), _RARE_MISTAKE_SHARE**2 * rare)
    relative = math.sqrt(error / (float(np.linalg.norm(x[0])) ** 2 + error))
    if regression.measurements < len(gains):  # many small atoms could have left the same residual
        return max(relative, _DENSE_REST_SHARE * fit.misfit / float(np.linalg.norm(regression.y)))
    return relative


def _least_squares_error(reduced: Reduced, regression: Regression, variance: float) -> float:
    gains = reduced.gains / reduced.gains.max()
    inverse = reduced.columns.conj().T / reduced.strengths**2 * gains[:, None]
    noise = math.sqrt(variance) * float(np.linalg.norm(inverse))
    size = max(float(np.linalg.norm(inverse @ regression.y)) ** 2 - noise**2, noise**2, 1e-300)
    unseen = unseen_share(1 - reduced.live.mean(), reduced.rank)
    return math.hypot(noise / math.sqrt(size), float(unseen))


def _concluded(task: Task, fit: Subset, gains: Array, estimate: float) -> Finding:
    """Reproduce a subset's fit by a public call: OMP if that finds the same atoms, and otherwise
    subspace pursuit started from them."""
    k, x0 = len(fit.atoms), np.zeros(task.problem.n, task.problem.dtype)
    rule = {} if task.problem.nonneg else {"order_recursive": True}
    found = task.conclude(task.call("omp", k=k, **rule), estimate)
    if np.array_equal(found.result._entries.compressed().index, np.sort(fit.atoms)):
        return found
    x0[fit.atoms] = fit.values[:, 0] * gains[fit.atoms]
    return task.conclude(task.call("subspace_pursuit", k=k, x0=x0), estimate)


def has_white_rows(problem: Problem) -> bool:
    """Whether the rows are about as far from each other as random ones. If they are not, the part
    of a dense x that a few atoms leave is smaller than noise would be, and they look evident."""

    def decide() -> bool:
        atoms = _UnitColumns.kept_by(problem).atoms
        (n, m), gram = atoms.shape, atoms.conj().T @ atoms
        return bool(
            np.trace(gram).real ** 2
            > _WHITE_MIN_RANK_RATIO * m / (1 + m / n) * np.vdot(gram, gram).real
        )

    return problem.system.kept.get_or_build("white rows", decide)


def evident(task: Task) -> Finding | None:
    """For one signal on a wide matrix: a few atoms that stand clear of a residual like noise.

    A compressible signal leaves such a residual too, but many of its atoms only just stand out.
    """
    problem, (m, n) = task.problem, task.problem.system.shape
    atoms, _, gains = _UnitColumns.kept_by(problem)
    y, eps = task.system_rows()[0].astype(atoms.dtype), float(np.finfo(problem.dtype).eps)
    most = min(task.k or n, problem.m, max(int(_EVIDENT_MAX_SPARSITY * m), 1))
    search = Stepwise(Regression(atoms.T, y, 0.0, m, problem.nonneg, eps), most)
    fit = search.quickly()
    k, moves = len(fit.atoms), search.moves(fit)
    if k == 0 or search.score(fit) == np.inf or (k == most and k != task.k):
        return None
    chance = search.energy(fit) * np.expm1(search.prices[k - 1])
    weak = np.count_nonzero(fit.losses**2 < task.tuning.clearance * chance)
    alike = np.count_nonzero(moves.distance < COHERENT_SQUARED_DISTANCE) > k
    if (
        alike
        or weak > _EVIDENT_MAX_WEAK_SHARE * k
        or (estimate := _subset_error(search, fit, gains)) > _MAX_ACCEPTED_ERROR
    ):
        return None
    return _concluded(task, fit, gains, estimate)


def explain(task: Task, hint: Array | None) -> Finding | None:
    """For one signal, or None if neither explanation is clearly right. `hint` is a rough x."""
    problem, tuning, reduced = task.problem, task.tuning, Reduced.of(task.problem)
    if reduced.rank == 0:
        return task.conclude(task.call("subspace_pursuit", k=1), 1.0)
    regression = reduced.regression(task.system_rows()[0], problem.nonneg)
    n, count, parts = problem.n, regression.measurements, regression.parts
    tall = reduced.independent and count > reduced.rank
    most = min(task.k or n, problem.m, reduced.rank if tall else max(count // 2, 1))
    search = Stepwise(regression, most)
    fit = search.best(reduced.independent, None if hint is None else hint / reduced.gains)
    rivals = [fit, *search.alternatives(fit)]
    fit = min(rivals, key=search.score)
    dense = _evidence(
        np.abs(regression.y) ** 2, reduced.strengths, regression.outside, count, parts
    )
    sparse = len(fit.atoms) > 0 and search.score(fit) < np.inf
    sparse = sparse and _sparse_cost(search, fit) < dense.cost
    square = reduced.independent and not tall
    if sparse and square and task.k is None and not task.noise and _rest_is_signal(regression, fit):
        sparse, dense = False, dense._replace(noiseless=dense.cost)
    if sparse:
        k, energy = len(fit.atoms), search.energy(fit)
        weakest = fit.losses.min() ** 2 / (energy * np.expm1(search.prices[k - 1]))
        if reduced.independent or weakest >= tuning.clearance:
            estimate = _subset_error(search, fit, reduced.gains, rivals)
            return _concluded(task, fit, reduced.gains, estimate)
    elif reduced.independent and n <= min(problem.m, task.k or n):
        if task.noise is not None:
            variance = task.noise**2 / problem.system.shape[0]
        elif tall:
            variance = regression.outside / (count - reduced.rank)
        else:
            variance = dense.variance * (dense.noiseless > dense.cost + _NOISE_EVIDENCE_NATS)
        if (estimate := _least_squares_error(reduced, regression, variance)) < _MAX_ACCEPTED_ERROR:
            if (
                square
                and task.noise is None
                and dense.noiseless > dense.cost + _WEAK_NOISE_EVIDENCE_NATS
            ):
                doubt = _least_squares_error(reduced, regression, dense.variance)
                estimate = max(estimate, doubt / 2)
            return task.conclude(task.call("subspace_pursuit", k=n), estimate)
    return None
