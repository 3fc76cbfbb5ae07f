"""Pursuits whose support changes by a few atoms a step, and so update one factorisation."""

from collections.abc import Callable

import numpy as np

from csrec import _memory
from csrec._core import blas, factor
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.solvers._problem import Signals
from csrec.solvers._pursuit import Pursuit, Rules

_FIRST_CAPACITY = 32
# Updating pays while a step swaps at most one atom in this many.
_UPDATE_SHARE = 8


class Factored(Pursuit):
    """Fits through a Cholesky factor that gains and loses atoms, at O(k²) each."""

    factored = True

    def __init__(self, rules: Rules, advance: Callable[[Pursuit], None], signals: Signals):
        self.L = np.empty((len(signals.y), 0, 0), signals.y.dtype)
        self.held = np.empty((len(signals.y), 0), np.intp)
        super().__init__(rules, advance, signals)

    def estimate(self, merged: Sparse, proxy: Array) -> Sparse:
        return self.refit(merged.trimmed())

    def fit(self, x: Sparse) -> Sparse:
        self.reserve(x.width, self.rules.atoms)
        missing = factor.drop_others(self.L, self.held, x.index)
        missing = np.ascontiguousarray(missing[:, : np.count_nonzero(missing.max(axis=0) >= 0)])
        if missing.size:
            joined = Sparse(self.held, np.zeros(self.held.shape, self.y.dtype)).merge(missing)
            atoms = np.ascontiguousarray(joined.index[:, : x.width])
            factor.append(self.L, self.held, atoms, self._products(missing, atoms))
        return self.solution(x.width)

    def solution(self, width: int) -> Sparse:
        """The fit on the atoms held, of which there are at most `width`."""
        index = self.held[:, :width].copy()
        return Sparse(index, factor.solve(self.L, index, self.correlation_at(index)))

    def reserve(self, width: int, most: int) -> None:
        """Make room for `width` atoms, and some spare up to `most`."""
        old = self.held.shape[1]
        if width > old or old == 0:
            size = max(width, 1, min(max(2 * old, _FIRST_CAPACITY), most))
            _memory.require(len(self) * size**2 * self.y.itemsize, f"a factor of {size} atoms")
            L = np.empty((len(self), size, size), self.y.dtype)
            held = np.full((len(self), size), -1, np.intp)
            L[:, :old, :old], held[:, :old] = self.L, self.held
            self.L, self.held = L, held

    def _products(self, new: Array, atoms: Array) -> Array:
        """[b, t, j] = the inner product of atoms new[b, t] and atoms[b, j]."""
        out = np.empty((*new.shape, atoms.shape[1]), self.y.dtype)
        if (gram := self.system.gram(self.y.dtype)) is not None:
            gram.block(new, atoms, out, False)
        elif self.system.engine.has_columns and new.shape[1] > 1:
            index = np.maximum(np.hstack([new, atoms]), 0)  # the products of padding go unused
            for b in range(len(new)):
                both = self.system.columns(index[b : b + 1], out.dtype)[0]
                blas.matmul(both[: new.shape[1]], both[new.shape[1] :], out[b], "C")
            np.conjugate(out, out=out)
        else:
            for t in range(new.shape[1]):
                self.system.work.checkpoint()
                unit = Sparse(new[:, t : t + 1].copy(), np.ones((len(new), 1), out.dtype))
                out[:, t] = self.system.restrict(self.system.encode(unit), atoms).conj()
        return out


def form_for(rules: Rules, swaps: int) -> type[Pursuit]:
    """Whether a step that swaps this many atoms should update a factor or solve afresh."""
    return Factored if swaps <= max(1, rules.k // _UPDATE_SHARE) else Pursuit
