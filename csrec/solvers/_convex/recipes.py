"""The lasso and basis pursuit, as whole solves in one kernel call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.whole.whole_solve import Recipe
from csrec._runtime import checks
from csrec._runtime.types import Array
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import FIT_RTOL
from csrec.solvers._convex.penalty import checked_weights
from csrec.solvers._convex.state import GAP_RTOL

# A pivot costs the square of the support's size, so the kernel is for supports up to this.
_MOST_ATOMS = 512
# It gives up after this many pivots for each atom that a support can have.
_PIVOTS_FOR_EACH = 20


def _recipe(
    method: str,
    shape: tuple[int, int],
    level: float,
    path: Array | None,
    /,
    *,
    weights: ArrayLike | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    nonneg: bool = False,
) -> Recipe | None:
    options, most = Options(rtol, max_iter=max_iter), min(shape)
    if most > _MOST_ATOMS:
        return None
    return Recipe(
        method,
        most,
        min(_PIVOTS_FOR_EACH * most, options.max_iter_or(_PIVOTS_FOR_EACH * most)),
        options.rtols_or(GAP_RTOL),
        FIT_RTOL,
        level=level,
        path=path,
        positive=checks.flag("nonneg", nonneg),
        weights=None if weights is None else checked_weights(weights, shape[1]),
    )


def for_lasso(shape: tuple[int, int], lam: float, **options: Any) -> Recipe | None:
    """A lam of zero is least squares, which has another gap."""
    return _recipe("lasso", shape, lam, None, **options) if checks.number("lam", lam) else None


def for_path(shape: tuple[int, int], lams: Array, **options: Any) -> Recipe | None:
    return _recipe("lasso", shape, 1.0, np.ascontiguousarray(lams), **options) if lams[-1] else None


def for_basis_pursuit(shape: tuple[int, int], sigma: float = 0.0, **options: Any) -> Recipe | None:
    return _recipe("basis_pursuit", shape, checks.number("sigma", sigma), None, **options)
