"""A Cholesky factor for a support that changes by a few atoms a step."""

from collections.abc import Callable

import numpy as np

from csrec._core.greedy import updated_cholesky
from csrec._core.linalg import blas
from csrec._runtime import memory
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.rowwise import PerSignal, Rowwise
from csrec.solvers._base.system import System

# A factor starts with room for this many atoms, and doubles when it is full. A search that ends
# early then never allocates the k² entries that it might have needed.
_INITIAL_CAPACITY = 32
# A factor is updated if a step swaps at most one atom in this many. Each swap costs O(k²), so with
# more of them it is cheaper to solve afresh.
_MIN_ATOMS_PER_SWAP = 8


def updating_pays(k: int, swaps: int) -> bool:
    """Whether a step that swaps this many of k atoms should update a factor or solve afresh."""
    return swaps <= max(1, k // _MIN_ATOMS_PER_SWAP)


class Factor(Rowwise):
    """L L^H is the Gram matrix of the atoms `held`. Each is gained or lost at O(k²)."""

    L: PerSignal[Array]
    held: PerSignal[Array]

    def __init__(self, system: System, count: int, most: int) -> None:
        """For `count` signals, which will usually hold at most `most` atoms."""
        self._system, self._most = system, most
        self.L, self.held = np.empty((count, 0, 0), system.dtype), np.empty((count, 0), np.intp)

    def reserve(self, width: int) -> None:
        """Make room for `width` atoms, and some to spare."""
        (count, old), dtype = self.held.shape, self.L.dtype
        if width > old or old == 0:
            size = max(width, 1, min(max(2 * old, _INITIAL_CAPACITY), self._most))
            memory.require(count * size**2 * dtype.itemsize, f"a factor of {size} atoms")
            L, held = np.empty((count, size, size), dtype), np.full((count, size), -1, np.intp)
            L[:, :old, :old], held[:, :old] = self.L, self.held
            self.L, self.held = L, held

    def hold(self, index: Array) -> None:
        """Change to these atoms, leaving out any that depend on the others."""
        self.reserve(width := index.shape[1])
        missing = updated_cholesky.drop_others(self.L, self.held, index)
        missing = np.ascontiguousarray(missing[:, : np.count_nonzero(missing.max(axis=0) >= 0)])
        if missing.size:
            joined = Sparse(self.held, np.zeros(self.held.shape, self.L.dtype)).merge(missing)
            atoms = np.ascontiguousarray(joined.index[:, :width])
            updated_cholesky.append(self.L, self.held, atoms, self._products(missing, atoms))

    def solve(self, correlation_at: Callable[[Array], Array], width: int) -> Sparse:
        """The fit on the atoms held, of which there are at most `width`, given A_S^H y."""
        index = self.held[:, :width].copy()
        return Sparse(index, updated_cholesky.solve(self.L, index, correlation_at(index)))

    def least_pivot(self) -> Array:
        """For each signal, the least squared distance of an atom from those before it."""
        diagonal = self.L.diagonal(axis1=1, axis2=2).real
        return np.asarray(np.minimum.reduce(diagonal, 1, initial=1, where=self.held >= 0) ** 2)

    def _products(self, new: Array, atoms: Array) -> Array:
        """[b, t, j] = the inner product of atoms new[b, t] and atoms[b, j]."""
        system, out = self._system, np.empty((*new.shape, atoms.shape[1]), self.L.dtype)
        if (gram := system.gram(out.dtype)) is not None:
            gram.submatrix(new, atoms, out, False)
        elif system.engine.has_columns and new.shape[1] > 1:
            index = np.maximum(np.hstack([new, atoms]), 0)  # the products of padding go unused
            for b in range(len(new)):
                both = system.columns(index[b : b + 1], out.dtype)[0]
                blas.matmul(both[: new.shape[1]], both[new.shape[1] :], out[b], "C")
            np.conjugate(out, out=out)
        else:
            for t in range(new.shape[1]):
                system.work.checkpoint()
                unit = Sparse(new[:, t : t + 1].copy(), np.ones((len(new), 1), out.dtype))
                out[:, t] = system.restrict(system.encode(unit), atoms).conj()
        return out
