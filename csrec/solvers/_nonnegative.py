"""Nonnegative least squares on a support, after Lawson and Hanson."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from csrec._sparse import Sparse

if TYPE_CHECKING:
    from csrec.solvers._pursuit import Pursuit

# Atoms are dropped one at a time this often, and after that all that are in the way.
_CAREFUL_RETREATS = 20
_MOST_RETURNS = 10


def fit(s: "Pursuit", x: Sparse) -> Sparse:
    """A positive least-squares fit on part of the support of x, no worse than x itself."""
    result = _retreat(s, x)
    if s.grouping is not None:
        # A pursuit finds a dropped atom again by itself, but not one of a group that it holds.
        members = s.grouping.members_of(x)
        for _ in range(_MOST_RETURNS):
            gradient = s.system.restrict(s.system.residual(s.y, result)[0], members)
            wider = result.merge(np.where(gradient > 100 * s.noise[:, None], members, -1)).trimmed()
            if (wider.counts == result.counts).all():
                break
            result = _retreat(s, wider)
    return result


def _retreat(s: "Pursuit", x: Sparse) -> Sparse:
    """Go from x towards the unconstrained fit until a value reaches zero; drop it, and repeat."""
    for retreats in itertools.count():
        free = s.fit(x)
        blocked = (free.value <= 0) & (free.index >= 0)
        if not blocked.any():
            break
        here = free.values_of(x)
        reach = np.where(blocked, here / np.where(here > 0, here - free.value, 1), np.inf)
        fraction = np.minimum(reach.min(axis=1, keepdims=True), 1)
        gone = blocked & ((reach <= fraction) | (retreats >= _CAREFUL_RETREATS))
        x = Sparse(free.index, np.maximum(here + fraction * (free.value - here), 0))
        x = x.where(~gone & (x.index >= 0))
    return free
