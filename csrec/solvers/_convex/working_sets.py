"""The lasso, and basis pursuit with noise, on a stored matrix: screen, fit and check.

A round adds the groups that most want to join to a working set, fits that in one kernel call, and
takes one product with all of A. That product both proves the answer and screens the next round.
The rows of a block share one working set. They are one signal, joint signals, some lams of a path,
or a batch for which every atom is held.
"""

from typing import NamedTuple

import numpy as np

from csrec._core.convex import working_set_fit
from csrec._core.linalg import row_norms, select, sparse_vectors
from csrec._results.recovery import OPTIMAL
from csrec._runtime import costs
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.block import Audit
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal, Rowwise
from csrec.solvers._base.system import Residual
from csrec.solvers._base.tracking import Stalls
from csrec.solvers._convex.certificate import TINY, Direction, Gap, Goal
from csrec.solvers._convex.choice import WORKING_SETS
from csrec.solvers._convex.held import WorkingSet
from csrec.solvers._convex.penalty import Penalty
from csrec.solvers._convex.state import STALL_GAIN, ConvexState

# A group joins from this share of its level, since it would often be needed next.
_NEARLY_VIOLATED = 0.8
# A round adds as many groups as are nonzero, and at least this many atoms. Fitting so few costs
# less than one more round.
_MIN_NEWCOMERS = 96
# It also adds at least this share of all the atoms, which costs less than a product with A.
_MIN_NEWCOMER_SHARE = 0.02
# A round of a path checks many lams, and so is dearer to repeat. It adds this many times as many.
_PATH_FACTOR = 2
# Every atom of a tall matrix joins once this share of them wants to. The whole Gram matrix then
# costs less than copies of their columns.
_WHOLE_SHARE = 0.6
# A working set starts afresh from its support once it is this many times what a round may add.
_MAX_BLOAT = 6
# The relative gap is at most twice the share of their levels by which groups miss their conditions,
# and meeting sigma adds up to 3/8 of rtol. So the fit is to this share of rtol.
_SHARE_OF_RTOL = 0.25
# No fit can be closer than this share of a level.
_LEAST_SHARE = 100 * float(np.finfo(float).eps)
# A signal with a working set of its own takes about this many rounds.
USUAL_ROUNDS = 4
# Python's share of such a round, as a price.
_ROUND_OVERHEAD = 6 * costs.GREEDY_STEP
# Where rounds are taken only for the caller to see, round i solves to this share to the power i.
_WATCHED_SHARE = 0.03
# Each round is a nearly exact solve, so this many without progress mean that rounding has won.
_MAX_STALLED_ROUNDS = 3


class Point(Rowwise):
    """Values for the working set, their residual θ, and its correlations with every atom."""

    values: PerSignal[Array]
    theta: PerSignal[Array]
    correlation: PerSignal[Array]

    def __init__(self, values: Array, theta: Array, correlation: Array) -> None:
        self.values, self.theta, self.correlation = values, theta, correlation


class _SigmaSearch(NamedTuple):
    """See `working_set_fit.fit`."""

    sigma: Array
    lowest: Array
    rtol: float
    eps: float


def whole_set(problem: Problem, penalty: Penalty, rounds_saved: float) -> WorkingSet | None:
    """Every atom and the Gram matrix, if that costs less than so many rounds would."""
    held = WorkingSet(problem, penalty)
    if held.gram_price(whole=True) > rounds_saved * (_ROUND_OVERHEAD + problem.system.engine.cost):
        return None
    held.add_all()
    return held


def most_newcomers(held: WorkingSet, values: Array, for_path: bool) -> int:
    """How many groups a round may add, given the present values."""
    (m, n), terms = held.system.shape, len(held.outside)
    fewest = max(_MIN_NEWCOMERS, _MIN_NEWCOMER_SHARE * n)
    fewest = (fewest if for_path else min(fewest, m / 2)) * terms / n
    most = max(int(fewest), int(held.used(values).sum()), 4)
    return min(most * (_PATH_FACTOR if for_path else 1), terms)


class _Screened(NamedTuple):
    """The largest ratio of correlation to level among the groups that joined, and the rest."""

    joined: float
    left_out: float


class WorkingSets(ConvexState):
    point: PerSignal[Point]
    # The lam of the last fit.
    lam: PerSignal[Array]
    # The last residual norm, objective and gap.
    proof: PerSignal[Array]
    # The rounds since the gap fell, and since the objective did.
    gap_stalls: PerSignal[Stalls]
    objective_stalls: PerSignal[Stalls]

    def __init__(
        self,
        problem: Problem,
        options: Options,
        goal: Goal,
        signals: Signals,
        held: WorkingSet,
        before: Point | None = None,
    ) -> None:
        """If the rows are lams of a path, `before` is the answer at a larger lam."""
        nothing = Sparse.zeros(len(signals.y), problem.dtype)
        super().__init__(problem, options, goal, signals, WORKING_SETS, nothing)
        unknown = np.full(len(self), np.inf)
        self.gap_stalls = Stalls(unknown, STALL_GAIN, cumulative=True)
        self.objective_stalls = Stalls(unknown, 10 * self.eps, cumulative=True)
        self.held, self.lam, self._work, self._support = held, self.level.clip(TINY**0.5), 0.0, -1
        self._is_path, self._held_back = (
            before is not None,
            goal.kind == "ball" and signals.start is None,
        )
        # Whether products with an 8-bit copy of A can stand for exact ones outside the set. A tall
        # matrix needs too few products to repay that copy.
        plain = problem.grouping is None and not held.fits_free_atoms
        self._may_screen = bool(plain and not held.is_tall and self.system.screen(1))
        if before is not None:
            self.point = before
            return
        self._check(self._first_values(signals.start), joined=True)
        if self.kind == "ball":  # a start tells lam, and at zero it is the largest useful one
            self.lam = np.maximum(self.penalty.dual_norm(self.point.correlation), self._least_lam)

    @property
    def _least_lam(self) -> Array:
        """No lam reaches a sigma below the least-squares residual, so the search ends here."""
        return np.asarray(np.finfo(float).eps * self.y_norm + TINY)

    def _first_values(self, start: Array | None) -> Array:
        held = self.held
        if start is None:
            return np.zeros((len(self), len(held.atoms)), held.dtype)
        # No answer needs more groups than there are real measurements.
        sizes = self.penalty.term_sizes(start).max(axis=0) * held.outside
        groups = select.top_k(sizes[None], min(2 * self.y.size, len(sizes)))[0]
        if groups[0] >= 0:
            held.add(groups[groups >= 0])
        values = np.ascontiguousarray(start[:, held.atoms], held.dtype)
        values[(self.kind == "ball") & (self.y_norm <= self.level)] = 0
        return values

    def advance(self) -> None:
        lam = self.lam
        if self.kind == "ball":  # the residual falls at most in proportion to lam
            ratio = self.level / np.maximum(self.pooled(self.proof[:, 0]), TINY)
            lam = np.maximum(lam * np.minimum(ratio, 1), self._least_lam)
        screened, lowest = self._screen(lam), self._least_lam
        share = np.maximum(_SHARE_OF_RTOL * self.rtol * 0.1**self._stalled, _LEAST_SHARE)
        rough = screened.left_out > 1 and not self._is_path
        if rough:
            share = np.maximum(share, working_set_fit.rough_share(screened.joined))
        elif self._shows_steps:
            share = np.maximum(share, _WATCHED_SHARE ** self.n_iter.astype(float))
        # The fit stops at the lam below which it would miss the groups that were left out. But if
        # the last round added nothing to the support, those may never be needed.
        support = int(self.held.used(self.point.values).sum())
        if not self._is_path and (support != self._support or self.kind == "ball"):
            lowest = np.maximum(lowest, lam * working_set_fit.stage_factor(screened.left_out))
        search = _SigmaSearch(self.level, lowest, self.rtol, self.eps)
        lam = np.maximum(lam, lowest)
        values = self._fit(lam, share, rough, search if self.kind == "ball" else None)
        if self.kind == "ball":
            self.lam, self._held_back = lam, bool(lam[0] <= lowest[0])
        self._support = support
        self._check(values, joined=screened.joined > 1 or (self._held_back and screened.joined > 0))

    @property
    def _shows_steps(self) -> bool:
        """Whether the caller wants to see or to limit the rounds of a batch that holds every atom.
        One round would otherwise be the whole solve."""
        watched = self.options.callback is not None or self.max_iter < USUAL_ROUNDS
        return watched and len(self) > 1 and not (self.joint or self.held.outside.any())

    def _screen(self, lam: Array) -> _Screened:
        """Let the groups join that are nearest to their levels."""
        held, point, penalty = self.held, self.point, self.penalty
        if held.has_rough_gram and self.n_iter[0] > USUAL_ROUNDS:
            held.has_rough_gram = False
            held.form_gram()
        if not held.outside.any():
            return _Screened(0, 0)
        most = most_newcomers(held, point.values, self._is_path)
        if len(held.groups) > _MAX_BLOAT * most:
            point.values = held.keep_only(point.values)
        sizes = penalty.term_sizes(point.correlation)
        ratios = (sizes / lam[-len(sizes) :, None]).max(axis=0) * penalty.inverse
        if penalty.free.size:  # one that costs nothing ranks just above its level
            pull = sizes.max(axis=0)
            ratios = np.where((penalty.inverse == 0) & (pull > 0), 1 + pull / pull.max(), ratios)
        ratios *= held.outside
        wanted = len(held.groups) + np.count_nonzero(ratios > 1)
        if held.is_tall and wanted > _WHOLE_SHARE * len(ratios) and held.gram_price(True) < np.inf:
            held.add_all(rough=not (self._is_path or held.fits_free_atoms))
            return _Screened(float(ratios.max()), 0)
        # If the search for sigma was held back, lam has further to fall than anything shows.
        bar = 0.0 if self._held_back else _NEARLY_VIOLATED
        groups = select.top_k(ratios[None], most, np.array([bar]))[0]
        if (groups := groups[groups >= 0]).size:
            held.add(groups)
        return _Screened(float(ratios[groups].max(initial=0)), float((ratios * held.outside).max()))

    def _fit(self, lam: Array, share: Array, rough: bool, search: _SigmaSearch | None) -> Array:
        """The Gram matrix is formed once sweeps over the columns have cost as much as it will."""
        # Along a path each row goes on from the one before, so only the first needs a start.
        held, point, done = self.held, self.point[np.arange(1)] if self._is_path else self.point, 0
        start = np.zeros((len(point.values), len(held.atoms)), held.dtype)
        start[:, : point.values.shape[1]] = point.values
        values = start.repeat(len(self) // len(start), axis=0)
        correlation, old = point.correlation.take(held.atoms, axis=1), point.values.shape[1]
        if self._is_rough:
            correlation[:, old:] = held.correlations(point.theta, old)
        known = start, point.theta, correlation, self.y_norm
        while done < len(self) and values.size:
            fitter = held.fitter(len(self) if self.joint else 1)
            budget, before = held.gram_price() if held.gram is None else np.inf, fitter.work
            done = working_set_fit.fit(
                fitter, values, *known, lam, share, rough, search, done, budget
            )
            self._work = (fitter.work - before) / len(self)
            if done < len(self):
                held.form_gram()
        return values

    @property
    def _is_rough(self) -> bool:
        """Whether correlations with atoms outside the working set may be only approximate."""
        return self.held.dtype != self.y.dtype or self._may_screen

    def _by_gram(self, values: Array) -> Array | None:
        """The correlations along a path on a tall matrix, from those at its start. None if the
        rounding of the Gram matrix could show in the gap."""
        held, start = self.held, self.point
        rounding = 100 * np.finfo(float).eps * np.abs(values).sum(axis=1).max()
        tolerance = self.rtol * self.lam.min() * self.penalty.weights[held.groups].min()
        if held.gram is None or self._is_rough or not rounding < tolerance:
            return None
        moved, correlation = values.copy(), start.correlation[:1].repeat(len(values), axis=0)
        moved[:, : start.values.shape[1]] -= start.values[0]
        correlation[:, held.atoms] -= moved @ held.gram
        return correlation

    def _correlate(self, values: Array, theta: Array) -> Array:
        """A product in A's own precision is close enough for atoms that are not in use."""
        tall_path = self._is_path and self.held.whole_matrix is not None
        if (found := self._by_gram(values) if tall_path else None) is not None:
            return found
        if not self._is_rough:
            return self.adjoint(theta)
        index, penalty = self.held.atoms[None].repeat(len(theta), axis=0), self.penalty
        known = Sparse(index, self.held.correlations(theta))
        narrow, exact = self.dense(theta), self.dense(known.value)
        if self._may_screen:
            gain = penalty.inverse
            found = self.screening.proxy(narrow, 1, known.index, penalty.positive, gain, exact)
        found = (self.adjoint(narrow) if found is None else found).astype(theta.dtype, copy=False)
        sparse_vectors.put(found, known.index, known.value)
        if self.held.projected is not None:
            found[:, penalty.free] = 0
        return found

    def _completed(self, values: Array, rounded: bool) -> tuple[Sparse, Array]:
        """x with the projected atoms fitted to what the others leave, and its residual."""
        held, free = self.held, self.held.projected
        values = self.dense(values).astype(held.dtype) if rounded else values
        x, residual = held.encode(values)
        np.subtract(self.y, residual, out=residual)
        if free is not None:
            fit = residual @ free.Q.conj() @ free.inverse.T
            fit = self.dense(fit).astype(held.dtype) if rounded else fit
            index = np.hstack([free.atoms[None].repeat(len(fit), axis=0), x.index])
            x, residual = Sparse(index, np.hstack([fit, x.value])), residual - fit @ free.columns.T
        return x, residual

    def _check(self, values: Array, joined: bool) -> None:
        """Judge the values as they will be returned, by the residual that they have unrounded."""
        held, penalty = self.held, self.penalty
        x, theta = self._completed(values, False)
        x, residual = (x, theta) if held.dtype == self.y.dtype else self._completed(values, True)
        if held.projected is not None:  # what rounding left along those atoms
            theta = theta - theta @ held.projected.Q.conj() @ held.projected.Q.T
        correlation, norm = self._correlate(values, theta), row_norms.norms(residual)
        self.point = Point(values, theta, correlation)
        direction = Direction(theta, correlation, penalty.dual_norm(correlation))
        if held.fits_free_atoms:
            # Making θ orthogonal to the free atoms solves for them all, so it waits for the rest.
            pull = penalty.term_sizes(correlation)[:, penalty.inverse == 0].max(axis=1)
            if (pull > self.eps**0.5 * self.y_norm).all():
                direction = direction._replace(peak=np.full(len(self), np.inf))
            else:
                direction = self.direction_near(theta, correlation, self.dense(x))
        objective, gap = self.gap_of(x, Residual(residual, norm), direction)
        self.proof, merit = np.stack([norm, objective, gap], axis=1), objective
        if self.kind == "ball":  # any x that meets sigma is better than one that does not
            merit = np.where(gap < np.inf, np.minimum(gap, 1), 1 + self.pooled(norm) / self.level)
        self.gap_stalls.restart(joined)
        self.gap_stalls.note(gap)
        self.objective_stalls.note(merit)
        idle = (self._stalled >= _MAX_STALLED_ROUNDS) | ~np.isfinite(norm)
        self.judge(gap, merit, idle, direction.theta, Sparse(x.index, self.dense(x.value)))

    @property
    def _stalled(self) -> Array:
        return np.minimum(self.gap_stalls.count, self.objective_stalls.count)

    def step_price(self) -> float:
        """It counts for little, since the interior-point method is seldom the faster one here."""
        return (self.system.engine.cost + self._work) / 10

    def iterate(self) -> Sparse:
        x: Sparse = self.best.x
        return x

    def audit(self, x: Sparse | Array) -> Audit:
        """The last round's proof stands if it was of this x, by the caller's own matrix."""
        proved = (self.code == OPTIMAL).all() and not self.escalated.any()
        if not (proved and self.system.original is self.system):
            return super().audit(x)
        norm, objective, gap = self.proof.T
        return Audit(norm, self.for_caller(Gap(objective, gap)))
