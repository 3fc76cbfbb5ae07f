"""The few atoms that explain one signal up to its noise, by stepwise regression."""

import copy
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._base.subset import Subset, nonnegative_fit
from csrec.solvers._greedy.omp import omp

# An atom is kept only if it lowers the residual by more than the best of the remaining atoms would
# on pure noise, except with this probability. A lower one would miss more weak atoms.
_FALSE_ALARM_PROBABILITY = 0.01
# The forward search of `Stepwise.best`, and its start from a hint, take at most this many atoms.
# The backward elimination that follows costs about the cube of their number.
_MAX_START_ATOMS = 100
# The local search makes at most this many additions, removals and swaps. Each lowers the score, so
# the limit only bounds the time.
_MAX_LOCAL_MOVES = 50
# A unit atom within this squared distance of a subset's span could stand in for part of the subset,
# since nine tenths of its energy lie in that span.
COHERENT_SQUARED_DISTANCE = 0.1
# A rival is sought for an atom of the subset only if some such stand-in has a coefficient above
# this on it. Each rival costs two local searches.
_MIN_STAND_IN_COEFFICIENT = 0.1
# One of those searches starts with up to this many stand-ins in the atom's place, the most like it.
# Elimination then keeps the best of them.
_MAX_STAND_INS = 4
# Rivals are sought only for subsets of at most this many atoms, since each atom may need its own.
_MAX_ATOMS_FOR_RIVALS = 30


class Regression(NamedTuple):
    """Fitting y by unit `columns`. A further `outside` of its energy is beyond any of them."""

    columns: Array
    y: Array
    outside: float
    # The measurements, counting those of the part outside.
    measurements: int
    positive: bool
    # The rounding with which the columns are known.
    eps: float

    @property
    def parts(self) -> int:
        return 1 + np.iscomplexobj(self.y)

    def fit(self, atoms: Array) -> Subset:
        return Subset(atoms, self.columns[:, atoms], self.y[:, None], self.eps)


class Moves(NamedTuple):
    """The residual energy after one change to a subset."""

    # For each atom of A, and for each atom of the subset and each of A.
    adding: Array
    swapping: Array
    # The squared distance of each atom from the subset's span.
    distance: Array


class Stepwise:
    """Minimises log(residual energy) plus a price for each atom: what chance could have gained."""

    def __init__(self, regression: Regression, most: int) -> None:
        from scipy.special import betainccinv

        self.regression, self.most = regression, most
        (_, n), half = regression.columns.shape, regression.parts / 2
        before = np.arange(min(n, most + 1))
        spare = np.maximum(regression.measurements - before - 1, 1e-3)
        share = betainccinv(half, half * spare, _FALSE_ALARM_PROBABILITY / (n - before))
        self.prices = -np.log1p(-np.minimum(share, 1 - 1e-15))
        self._total = np.r_[0, np.cumsum(self.prices[:most]), np.full(n + 1 - most, np.inf)]
        self._floor = (10 * regression.eps * float(np.linalg.norm(regression.y))) ** 2
        self._least_distance = regression.eps**0.75
        self._last: tuple[Subset, Moves] | None = None

    def energy(self, fit: Subset) -> float:
        return fit.misfit**2 + self.regression.outside + self._floor

    def _score(self, atoms: int, energy: float) -> float:
        return float(np.log(max(energy, self._floor)) + self._total[atoms])

    def score(self, fit: Subset) -> float:
        if self.regression.positive and (fit.values < 0).any():
            return np.inf
        return self._score(len(fit.atoms), self.energy(fit))

    def best(self, independent: bool, hint: Array | None) -> Subset:
        """The best subset from several starts.

        If the columns are linearly `independent`, elimination can start from all of them. If not,
        it starts from the largest entries of `hint`, a rough estimate of the values.
        """
        regression = self.regression
        starts = [self._forward()]
        if hint is not None and not independent:
            starts.append(
                np.argsort(-np.abs(hint), kind="stable")[: min(self.most, _MAX_START_ATOMS)]
            )
        if regression.positive:
            values = nonnegative_fit(regression.columns, regression.y)
            starts += [] if values is None else [np.flatnonzero(values)]
        elif independent:
            starts.append(np.arange(regression.columns.shape[1]))
        found = (self._improved(self._backward(regression.fit(atoms))) for atoms in starts)
        return min(found, key=self.score)

    def quickly(self) -> Subset:
        """A good subset from one forward search, which goes only a little beyond `most` atoms."""
        start = self.regression.fit(self._forward(self.most + self.most // 4 + 2))
        return self._improved(self._backward(start))

    def alternatives(self, fit: Subset) -> list[Subset]:
        """For each atom that others could stand in for, the best subset nearby that lacks it.

        Among atoms that are alike, a rival often differs in several at once.
        """
        columns, moves = self.regression.columns, self.moves(fit)
        close = moves.distance < COHERENT_SQUARED_DISTANCE
        close[fit.atoms] = False
        if not close.any() or not 0 < len(fit.atoms) <= _MAX_ATOMS_FOR_RIVALS:
            return []
        shares = np.abs(fit.inverse @ (fit.Q.conj().T @ columns[:, close])).max(axis=1)
        found = []
        for atom in fit.atoms[shares > _MIN_STAND_IN_COEFFICIENT]:
            without = copy.copy(self)
            without._last = None
            without.regression = self.regression._replace(columns=columns.copy())
            without.regression.columns[:, atom] = 0
            rest, near = fit.atoms[fit.atoms != atom], np.flatnonzero(close)
            # Room for a few stand-ins at once, of which elimination keeps the best.
            likeness = np.abs(columns[:, atom].conj() @ columns[:, near])
            near = near[np.argsort(-likeness, kind="stable")[:_MAX_STAND_INS]]
            starts = (
                self.regression.fit(rest),
                without._backward(self.regression.fit(np.r_[rest, near])),
            )
            found.append(min(map(without._improved, starts), key=self.score))
        return found

    def _forward(self, furthest: int = _MAX_START_ATOMS) -> Array:
        """Add the atom that leaves the least, well past where that stops paying."""
        regression, columns = self.regression, self.regression.columns
        steps = min(furthest, *columns.shape, max(2 * regression.measurements // 3, 1))
        signed = not regression.positive
        found = omp(
            columns,
            regression.y,
            steps,
            rtol=10 * regression.eps,
            nonneg=not signed,
            order_recursive=signed,
            workers=1,
        )
        return np.asarray(found.support)

    def _gains(self, correlation: Array, distance: Array) -> Array:
        size = np.maximum(correlation, 0) if self.regression.positive else np.abs(correlation)
        return np.asarray(size**2 / np.where(distance > self._least_distance, distance, np.inf))

    def _backward(self, fit: Subset) -> Subset:
        """Drop the least useful atom again and again, and take the best subset on the way."""
        inverse, values, energy = fit.inverse.copy(), fit.values[:, 0].copy(), self.energy(fit)
        kept = np.ones(len(values), bool)
        best, least = kept.copy(), self._score(len(values), energy)
        for left in range(len(values) - 1, -1, -1):
            lengths = np.where(kept, np.linalg.norm(inverse, axis=1) ** 2, 1)
            losses = np.where(kept, np.abs(values) ** 2 / lengths, np.inf)
            gone = int(losses.argmin())
            overlap = inverse @ inverse[gone].conj() / lengths[gone]
            values -= overlap * values[gone]
            inverse -= np.outer(overlap, inverse[gone])
            kept[gone], energy = False, energy + losses[gone]
            if (score := self._score(left, energy)) < least:
                best, least = kept.copy(), score
        fit = fit.only(best)
        return (fit.nonnegative() or fit) if self.score(fit) == np.inf else fit

    def moves(self, fit: Subset) -> Moves:
        if self._last is None or self._last[0] is not fit:
            self._last = fit, self._moves(fit)
        return self._last[1]

    def _moves(self, fit: Subset) -> Moves:
        columns, energy = self.regression.columns, self.energy(fit)
        inside = fit.Q.conj().T @ columns
        distance = np.linalg.norm(columns, axis=0) ** 2 - np.linalg.norm(inside, axis=0) ** 2
        correlation = (fit.residual[:, 0].conj() @ columns).conj()
        # Without an atom, the span loses the one direction that is orthogonal to the others.
        along = (fit.inverse / fit.amplification[:, None]) @ inside
        lost = fit.values / fit.amplification[:, None]
        regained = self._gains(correlation + along.conj() * lost, distance + np.abs(along) ** 2)
        swapping = energy + np.abs(lost) ** 2 - regained
        swapping[:, fit.atoms] = np.inf
        return Moves(energy - self._gains(correlation, distance), swapping, np.maximum(distance, 0))

    def _neighbours(self, fit: Subset) -> Iterator[tuple[float, Array]]:
        """The best addition, removal and swap, each with the score that it should have."""
        moves, atoms, k = self.moves(fit), fit.atoms, len(fit.atoms)
        if k < len(moves.adding):
            new = int(moves.adding.argmin())
            yield self._score(k + 1, moves.adding[new]), np.r_[atoms, new]
        if k:
            gone = int(fit.losses.argmin())
            yield (
                self._score(k - 1, self.energy(fit) + fit.losses[gone] ** 2),
                np.delete(atoms, gone),
            )
            gone, new = divmod(int(moves.swapping.argmin()), len(moves.adding))
            yield self._score(k, moves.swapping[gone, new]), np.r_[np.delete(atoms, gone), new]

    def _improved(self, fit: Subset) -> Subset:
        for _ in range(_MAX_LOCAL_MOVES):
            score = self.score(fit) - 1e-9
            hopeful = sorted(
                (each for each in self._neighbours(fit) if each[0] < score),
                key=operator.itemgetter(0),
            )
            tried = (self.regression.fit(atoms) for _, atoms in hopeful)
            if (better := next((each for each in tried if self.score(each) < score), None)) is None:
                break
            fit = better
        return fit
