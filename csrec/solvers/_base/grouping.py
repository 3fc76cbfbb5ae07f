"""Joint and block sparsity: atoms that are chosen, or shrunk, together."""

from typing import Any

import numpy as np

from csrec._core.convex import proximal
from csrec._core.linalg import select, sparse_vectors
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array


class Grouping:
    """A partition of the n atoms. With `joint`, a group spans all the signals of a block too.

    Results by group have one row for each signal, or one for all if `joint`.
    """

    def __init__(self, groups: Any, n: int, joint: bool, positive: bool) -> None:
        self.joint, self.positive = joint, positive
        # False if each atom is a group of its own, across joint signals.
        self.given = groups is not None
        self.labels = np.arange(n) if groups is None else _labels(groups, n)
        self.sizes = np.bincount(self.labels)
        self.count = len(self.sizes)
        self._members = np.argsort(self.labels, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    def norms(self, x: Array) -> Array:
        """The norm of each group of a dense block; of its positive part, if x is to be positive."""
        energy = np.zeros((1 if self.joint else len(x), self.count))
        proximal.group_energy(x, self.labels, self.positive, energy)
        return np.asarray(np.sqrt(energy, out=energy))

    def _energy(self, x: Sparse) -> tuple[Array, Array]:
        """The group of each entry, and the energy of each group."""
        labels = np.where(x.index >= 0, self.labels[x.index], -1)
        size = np.maximum(x.value, 0) if self.positive else np.abs(x.value)
        energy = np.zeros((1 if self.joint else len(labels), self.count))
        shape = len(energy), -1
        sparse_vectors.scatter_add(
            labels.reshape(shape), size.astype(float).reshape(shape) ** 2, energy
        )
        return labels, energy

    def identify(self, proxy: Array, count: int, above: Array | None) -> Array:
        """The atoms of the groups with the most energy."""
        return self._atoms(select.top_k(self.norms(proxy), count, above), len(proxy))

    def members(self, groups: Array) -> Array:
        """The atoms of these groups, one group after another."""
        return self._atoms(groups[None], 1)[0, : self.sizes[groups].sum()]

    def norms_of(self, x: Sparse) -> Array:
        """`norms`, for a sparse block."""
        return np.asarray(np.sqrt(self._energy(x)[1]))

    def members_of(self, x: Sparse) -> Array:
        """Every atom of the groups that the support of x touches."""
        energy = self._energy(Sparse(x.index, np.ones(x.index.shape)))[1]
        return self._atoms(Sparse.from_dense(energy).widened(1).index, len(x.index))

    def _atoms(self, chosen: Array, signals: int) -> Array:
        lengths = np.where(chosen >= 0, self.sizes[chosen], 0)
        totals, lengths = lengths.sum(axis=1), lengths.ravel()
        offsets = np.repeat(self._starts[chosen.ravel()] - np.cumsum(lengths) + lengths, lengths)
        index = np.full((len(chosen), max(totals.max(), 1)), -1, np.intp)
        filled = np.arange(index.shape[1]) < totals[:, None]
        index[filled] = self._members[offsets + np.arange(len(offsets))]
        return np.repeat(index, signals, axis=0) if self.joint else index

    def prune(self, x: Sparse, k: int) -> Sparse:
        """The entries of the k groups with the most energy."""
        labels, energy = self._energy(x)
        top = select.top_k(energy, k)
        kept = Sparse(top, np.ones(top.shape)).to_dense(energy)
        keep = sparse_vectors.gather(kept, labels.reshape(len(kept), -1)).reshape(labels.shape) > 0
        return x.where(keep & (x.value > 0) if self.positive else keep).trimmed()

    def size(self, x: Sparse) -> Array:
        """The number of groups in use."""
        return np.broadcast_to(np.count_nonzero(self._energy(x)[1], axis=1), len(x.index))


def _labels(groups: Any, n: int) -> Array:
    """Groups numbered from 0, in the order of the caller's labels."""
    if np.isscalar(groups):
        return np.arange(n) // checks.integer("groups, as a block length,", groups, 1, n)
    labels = checks.as_array("groups", groups)
    if labels.shape != (n,) or labels.dtype.kind not in "iu":
        raise ValueError(
            f"groups must be a block length or {n} integer labels, one for each column of A, "
            f"got {labels.dtype} of shape {labels.shape}"
        )
    return np.unique(labels, return_inverse=True)[1]
