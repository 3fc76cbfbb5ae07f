"""Which algorithm solves a convex problem. docs/solvers.md has the same table."""

from typing import Literal, NamedTuple, TypeAlias

from csrec._runtime import costs
from csrec.solvers._base import whole

# What keeps x from being zero: ½‖r‖² over lam, ‖r‖ ≤ sigma, or ‖A^H r‖∞ ≤ lam.
Kind: TypeAlias = Literal["lasso", "ball", "box"]

# The names in `Recovery.algorithm`. A solve begins with one of these five.
PIVOTING = whole.PIVOTING
WORKING_SETS = "working sets"
FISTA = "fista"
PRIMAL_DUAL = "primal-dual"
LINEAR_PROGRAMS = "linear programs"
# The primal-dual method may find its answer by one of these two.
GREEDY_FIT = "greedy fit"
SIMPLEX = "simplex"
# Any method that stalls, or has cost as much, hands over to this one.
INTERIOR_POINT = "interior point"

# Pivoting seldom takes more than two steps for each atom that a support can have, and may spend
# half of `max_iter`. So it needs a `max_iter` of this many for each such atom.
_STEPS_FOR_PIVOTING = 4
# An exact update of a group needs the eigenvectors of its Gram matrix. For a larger group than this
# they would take longer than FISTA's whole solve, and hold up Ctrl-C.
_MAX_GROUP_SIZE = 500


class Traits(NamedTuple):
    """All that the choice depends on. The defaults are those of a plain call on a NumPy matrix."""

    kind: Kind
    shape: tuple[int, int]
    # Whether sigma is zero, or too small to matter.
    noiseless: bool = False
    # Whether A's columns are stored, dense or sparse; and whether the caller gave a dense matrix.
    stored: bool = True
    dense: bool = True
    real: bool = True
    # The most atoms in a group, or None if there are no groups and no joint signals.
    group_size: int | None = None
    batch: bool = False
    max_iter: int | None = None
    has_callback: bool = False


def choose(traits: Traits) -> str:
    if traits.kind == "box":
        return LINEAR_PROGRAMS if traits.real else PRIMAL_DUAL
    m, n = traits.shape
    plain = traits.dense and traits.real and traits.group_size is None
    # The signals of a batch share the set-up, so pivoting leads up to twice the size.
    tiny = plain and m * n <= costs.TINY_ENTRIES * (2 if traits.batch else 1)
    # A solve in one kernel call can neither show its iterates nor stop early with a good one.
    hurried = traits.max_iter is not None and traits.max_iter < _STEPS_FOR_PIVOTING * min(m, n)
    if tiny and not (traits.has_callback or hurried):
        return PIVOTING
    if traits.noiseless:
        return PRIMAL_DUAL
    if traits.stored and (traits.group_size or 1) <= _MAX_GROUP_SIZE:
        return WORKING_SETS
    return FISTA
