"""The two ways to improve a dictionary on a round of signals. Atoms and signals are rows here."""

import abc
import math
from typing import Any, NamedTuple

import numpy as np

from csrec._core import dictionary, rows
from csrec._result import Recovery
from csrec._types import Array
from csrec.solvers._convex.lasso import lasso
from csrec.solvers._greedy.omp import omp

# The online method updates the atoms after this many signals for each, or the second if more.
_SIGNALS_FOR_EACH, _FEWEST_SIGNALS = 3, 64
# At update t, what it has summed fades by (1 - 1 / t) to this power. Atoms move at this pace.
_FADING, _PACE = 10, 1.5
# Codes that only steer the atoms need no smaller gap than this.
_GAP = 1e-3
# An atom is replaced if its codes have under the first share of the mean energy, or its cosine with
# one that is used more is above the second.
_IDLE, _TWIN = 0.02, 0.99
# So is the one that is least missed, if it is missed by under this share of the median.
_DISPENSABLE = 0.3
# A residual this short takes no atom's place. The signals' largest entry is near one.
_EXPLAINED = 1e-5


class Constraints(NamedTuple):
    codes: bool
    atoms: bool


class Experience(NamedTuple):
    """Of a round: each atom's energy in the codes, and what they left of some signals."""

    usage: Array
    residuals: Array


class Learner(abc.ABC):
    def __init__(self, atoms: Array, positive: Constraints, workers: int) -> None:
        self.atoms, self.positive = atoms, positive
        self._options: dict[str, Any] = {"nonneg": positive.codes, "workers": workers}

    @abc.abstractmethod
    def objective(self, y: Array) -> float:
        """The mean over the signals."""

    @abc.abstractmethod
    def improve(self, y: Array) -> Experience: ...

    def _forget(self, replaced: Array) -> None:  # noqa: B027
        """Drop what is known about some atoms."""

    def _residuals(self, y: Array, codes: Recovery) -> Array:
        return np.ascontiguousarray(y - codes.to_sparse().T @ self.atoms)

    def replace_spare_atoms(self, experience: Experience) -> None:
        usage, residuals = experience
        order = np.argsort(-usage, kind="stable")
        cosines = self.atoms[order] @ self.atoms[order].conj().T
        cosines = cosines.real if self.positive.codes else np.abs(cosines)
        nearest = np.tril(cosines, -1).max(axis=1)
        spare = (nearest > _TWIN) | (usage[order] <= _IDLE * usage.mean())
        # What is lost with an atom is the part that its nearest neighbour cannot take over.
        loss = usage[order] * (1 - nearest**2)
        spare[loss.argmin()] |= loss.min() < _DISPENSABLE * np.median(loss)
        # What the atoms explain worst takes their place.
        residuals = np.maximum(residuals, 0) if self.positive.atoms else residuals
        sizes = rows.norms(residuals)
        worst = np.argsort(-sizes, kind="stable")[: np.count_nonzero(spare)]
        worst = worst[sizes[worst] > _EXPLAINED]
        replaced = order[spare][::-1][: len(worst)]
        self.atoms[replaced] = residuals[worst] / sizes[worst, None]
        self._forget(replaced)


class Online(Learner):
    """Mairal, Bach, Ponce and Sapiro's method: the atoms fit sums over all the codes so far."""

    def __init__(self, atoms: Array, positive: Constraints, workers: int, lam: float) -> None:
        super().__init__(atoms, positive, workers)
        self._lam, self._updates = lam, 0
        self._usage, self._targets = np.zeros((len(atoms),) * 2, atoms.dtype), np.zeros_like(atoms)

    def _code(self, y: Array) -> Recovery:
        return lasso(self.atoms.T, y.T, self._lam, rtol=_GAP, **self._options)

    def objective(self, y: Array) -> float:
        return float(self._code(y).objective.mean())

    def improve(self, y: Array) -> Experience:
        size = max(_SIGNALS_FOR_EACH * len(self.atoms), _FEWEST_SIGNALS)
        for some in np.array_split(y, math.ceil(len(y) / size)):
            codes, self._updates = self._code(some), self._updates + 1
            for sums in self._usage, self._targets:
                sums *= (1 - 1 / self._updates) ** _FADING
            found = codes._entries.compressed()
            entries = found.starts, found.index, found.value
            dictionary.accumulate(some, *entries, self._usage, self._targets)
            dictionary.sweep(self.atoms, self._usage, self._targets, _PACE, self.positive.atoms)
        return Experience(self._usage.diagonal().real.astype(float), self._residuals(some, codes))

    def _forget(self, replaced: Array) -> None:
        self._usage[replaced] = self._usage[:, replaced] = self._targets[replaced] = 0


class KSvd(Learner):
    def __init__(self, atoms: Array, positive: Constraints, workers: int, k: int) -> None:
        super().__init__(atoms, positive, workers)
        self._k = k

    def _code(self, y: Array) -> Recovery:
        return omp(self.atoms.T, y.T, self._k, **self._options)

    def objective(self, y: Array) -> float:
        return float(np.mean(self._code(y).residual_norm ** 2) / 2)

    def improve(self, y: Array) -> Experience:
        codes = self._code(y)
        residuals, by_atom = self._residuals(y, codes), codes.to_sparse().tocsr()
        starts, users = (each.astype(np.intp) for each in (by_atom.indptr, by_atom.indices))
        values = by_atom.data
        dictionary.refit(
            self.atoms, residuals, starts, users, values, self.positive.atoms, self.positive.codes
        )
        atom = np.arange(len(self.atoms)).repeat(np.diff(starts))
        return Experience(np.bincount(atom, np.abs(values) ** 2, len(self.atoms)), residuals)
