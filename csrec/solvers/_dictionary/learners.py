"""The two ways to improve a dictionary on a round of signals. Atoms and signals are rows here."""

import abc
import math
from typing import Any, NamedTuple

import numpy as np

from csrec._core.dictionary import atom_update
from csrec._core.linalg import row_norms
from csrec._results.recovery import Recovery
from csrec._runtime.types import Array
from csrec.solvers._convex.lasso import lasso
from csrec.solvers._greedy.omp import omp

# The online method updates the atoms after each mini-batch of about this many signals for each
# atom. Smaller batches would use the signals better, but each pays for a sweep over all the atoms.
_BATCH_SIGNALS_PER_ATOM = 3
# A small dictionary's mini-batches have about this many signals, to share the cost of a call.
_MIN_BATCH_SIGNALS = 64
# At update t, the sums over past codes are multiplied by (1 − 1 / t) to this power: Mairal et al.'s
# ρ. Old codes came from worse atoms, and this leaves most of the weight on the last tenth of them.
_FORGETTING_EXPONENT = 10
# Each atom moves this many times the way to its least-squares fit. Going past the fit speeds up
# coordinate descent, which converges for factors under two.
_OVER_RELAXATION = 1.5
# An atom is replaced if its codes have at most this share of the mean energy over the atoms. It is
# low so that an atom which is rare but real is kept.
_MIN_USAGE_SHARE = 0.02
# An atom is also replaced if its cosine with a more used one is above this. It is near one, since
# good dictionaries have coherent atoms.
_DUPLICATE_COSINE = 0.99
# Removing an atom loses its energy × (1 − cosine²), for that nearest more used atom. The atom with
# the least loss is replaced if that is under this share of the median, to leave a local minimum.
_DISPENSABLE_LOSS_SHARE = 0.3
# Once a candidate has become an atom, others whose cosine with it is above this are passed over,
# since it explains about half of their energy or more.
_SAME_CANDIDATE_COSINE = 0.7
# A residual this short replaces no atom, since it may be only rounding error. The signals' largest
# entry is near one.
_NEGLIGIBLE_RESIDUAL_NORM = 1e-5


class Constraints(NamedTuple):
    """Whether the codes, and whether the atoms, are kept nonnegative."""

    codes: bool
    atoms: bool


class Experience(NamedTuple):
    """What a round showed. `usage` is each atom's energy in the codes. For some of the signals,
    `residuals` is what the codes left, and `wishes` the new atom that each would gain most from."""

    usage: Array
    residuals: Array
    wishes: Array


class Learner(abc.ABC):
    def __init__(self, atoms: Array, positive: Constraints, workers: int) -> None:
        self.atoms, self.positive = atoms, positive
        self._options: dict[str, Any] = {"nonneg": positive.codes, "workers": workers}

    @abc.abstractmethod
    def objective(self, y: Array) -> float:
        """The mean objective of the signals under the present atoms."""

    @abc.abstractmethod
    def improve(self, y: Array) -> Experience: ...

    def _forget(self, replaced: Array) -> None:  # noqa: B027
        """Drop what is known about some atoms."""

    def _residuals(self, y: Array, codes: Recovery) -> Array:
        return np.ascontiguousarray(y - codes.to_sparse().T @ self.atoms)

    def replace_spare_atoms(self, experience: Experience) -> None:
        usage, residuals, wishes = experience
        order = np.argsort(-usage, kind="stable")
        cosines = self.atoms[order] @ self.atoms[order].conj().T
        cosines = cosines.real if self.positive.codes else np.abs(cosines)
        nearest = np.tril(cosines, -1).max(axis=1)
        spare = (nearest > _DUPLICATE_COSINE) | (usage[order] <= _MIN_USAGE_SHARE * usage.mean())
        # What is lost with an atom is the part that its nearest neighbour cannot take over.
        loss = usage[order] * (1 - nearest**2)
        spare[loss.argmin()] |= loss.min() < _DISPENSABLE_LOSS_SHARE * np.median(loss)
        # The signals that are explained worst fill their places.
        wishes = np.maximum(wishes, 0) if self.positive.atoms else wishes
        lengths, replaced = row_norms.norms(wishes), []
        sizes = np.minimum(row_norms.norms(residuals), lengths)
        for atom in order[spare][::-1]:
            if sizes[worst := sizes.argmax()] <= _NEGLIGIBLE_RESIDUAL_NORM:
                break
            self.atoms[atom] = wishes[worst] / lengths[worst]
            # Signals that lack the same atom must not each get a copy of it.
            sizes[np.abs(wishes @ self.atoms[atom].conj()) > _SAME_CANDIDATE_COSINE * lengths] = 0
            replaced.append(atom)
        self._forget(np.array(replaced, np.intp))


class Online(Learner):
    """Mairal, Bach, Ponce and Sapiro's method: the atoms fit sums over all the codes so far."""

    def __init__(self, atoms: Array, positive: Constraints, workers: int, lam: float) -> None:
        super().__init__(atoms, positive, workers)
        self._lam, self._updates = lam, 0
        self._usage, self._targets = np.zeros((len(atoms),) * 2, atoms.dtype), np.zeros_like(atoms)

    def _code(self, y: Array) -> Recovery:
        # These codes only steer the atoms, so a loose gap is enough.
        return lasso(self.atoms.T, y.T, self._lam, rtol=1e-3, **self._options)

    def objective(self, y: Array) -> float:
        return float(self._code(y).objective.mean())

    def improve(self, y: Array) -> Experience:
        size = max(_BATCH_SIGNALS_PER_ATOM * len(self.atoms), _MIN_BATCH_SIGNALS)
        for some in np.array_split(y, math.ceil(len(y) / size)):
            codes, self._updates = self._code(some), self._updates + 1
            for sums in self._usage, self._targets:
                sums *= (1 - 1 / self._updates) ** _FORGETTING_EXPONENT
            found = codes._entries.compressed()
            entries = found.starts, found.index, found.value
            atom_update.accumulate(some, *entries, self._usage, self._targets)
            atom_update.sweep(
                self.atoms, self._usage, self._targets, _OVER_RELAXATION, self.positive.atoms
            )
        residuals = self._residuals(some, codes)
        return Experience(self._usage.diagonal().real.astype(float), residuals, residuals)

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
        atom_update.refit(
            self.atoms, residuals, starts, users, values, self.positive.atoms, self.positive.codes
        )
        atom = np.arange(len(self.atoms)).repeat(np.diff(starts))
        usage = np.bincount(atom, np.abs(values) ** 2, len(self.atoms))
        # A signal with room for one atom cannot add its residual to the one that it has.
        return Experience(usage, residuals, y if self._k == 1 else residuals)
