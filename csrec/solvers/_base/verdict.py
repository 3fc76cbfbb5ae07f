"""The last word on a block's answer. Whatever a solver believes, its report is worked out here.

The residual and the duality gap come from products with the caller's own operator, at the x that is
returned, and the status follows from them. `_core/whole/verdict.pxd` does so for whole solves.
"""

import numpy as np

from csrec._core.linalg.row_norms import norms
from csrec._results.recovery import FIT, OPTIMAL, RUNNING, STATIONARY, STOPPED, Summary
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.block import Block

# An x up to this many times as long as y cancels too little for its rounding to matter.
_HARMLESS_CANCELLATION = 8


def misfit(block: Block, x: Sparse | Array, residual_norm: Array) -> Array:
    """The residual norm to hold against a tolerance; for joint signals, that of them all.

    Where the terms of A @ x cancel, another way of summing them gives another residual, so their
    rounding error is added.
    """
    length = block.pooled(norms(x.value if isinstance(x, Sparse) else x))
    if not block.system.unit_columns and (length > _HARMLESS_CANCELLATION * block.y_norm).any():
        length = block.pooled(_length_of_terms(block, x))
    excess = np.maximum(length - _HARMLESS_CANCELLATION * block.y_norm, 0)
    return np.asarray(block.pooled(residual_norm) + 2 * block.eps * excess)


def _length_of_terms(block: Block, x: Sparse | Array) -> Array:
    """Where the columns' lengths are unknown: with random factors, the terms do not cancel."""
    values = x.value if isinstance(x, Sparse) else x
    factors = np.random.default_rng(0).standard_normal(block.system.shape[1])
    factors = factors[x.index] if isinstance(x, Sparse) else factors
    values = (values * factors).astype(block.y.dtype)
    mixed = Sparse(x.index, values) if isinstance(x, Sparse) else values
    return block.system.residual(np.zeros_like(block.y), mixed).norm


def summarise(block: Block, x: Sparse | Array) -> Summary:
    """What is true of x, in the caller's units."""
    norm, certificate = block.audit(x)
    objective = gap = None
    if certificate is None:
        claim, met = FIT, misfit(block, x, norm) <= block.fit_tolerance()
    else:
        objective, gap = certificate.objective, certificate.gap
        if not block.system.original.engine.true_adjoint:  # a dual point then proves nothing
            gap = np.full(len(block), np.inf)
        claim, met = OPTIMAL, gap <= certificate.rtol
    code = block.code.copy()
    code[met] = claim
    if np.count_nonzero(met) < len(met):
        code[~met & (code == claim)] = STATIONARY
        code[code == RUNNING] = STOPPED
    with np.errstate(over="ignore", under="ignore"):
        norm = np.ldexp(norm, block.exponent)
    return Summary(
        norm,
        block.n_iter.copy(),
        code,
        error=block.error_estimate(),
        objective=objective,
        gap=gap,
        algorithm=None if block.algorithm is None else block.algorithm.copy(),
        outliers=block.outliers(),
    )
