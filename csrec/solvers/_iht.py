"""Iterative hard thresholding."""

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks
from csrec._core.rows import norms
from csrec._result import Recovery
from csrec._sparse import Sparse
from csrec._types import Array, Matrix
from csrec.solvers import _docs
from csrec.solvers._driver import Callback
from csrec.solvers._problem import Problem
from csrec.solvers._pursuit import Pursuit, Rules, pursue

# The safeguard of Blumensath and Davies: its margin, and how fast a step shrinks.
_MARGIN, _SHRINK = 0.01, 2.0
# By then the step is below the rounding of x.
_MOST_SHRINKS = 60


@_docs.solver
def iht(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    step: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by normalised iterative hard thresholding.

    Each iteration takes a gradient step and keeps its k largest entries. Once that has
    converged, the values are finished by least squares.

    Parameters
    ----------
    step : float, optional
        A fixed step size, for A with its columns scaled to unit length. By default each
        step is the best one on the current support, shortened where it changes the support until
        the residual is sure to fall; at a fixed point, a few longer steps with a fit are tried.

    References
    ----------
    Blumensath and Davies, "Normalized iterative hard thresholding: guaranteed stability and
    performance", 2010.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.iht(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem(A, y, x0=x0, nonneg=nonneg, workers=workers)
    k = problem.sparsity(k)
    rules = Rules(problem, k, rtol, atol, gain=1e-5, rough=False, refit_unfinished=False)
    if step is not None:
        step = _checks.number("step", step, positive=True)
    else:
        rules.leap, rules.settled = k, 0.01

    def advance(s: Pursuit) -> None:
        inside, new = s.gradient(k)
        if step is not None:
            s.move_to(s.threshold(inside, new, np.full(len(s), step)))
            return
        old, residual = s.x, s.residual
        pace = _best_step(s, Sparse(old.index, inside), new)
        for _ in range(_MOST_SHRINKS):
            s.move_to(s.threshold(inside, new, pace))
            change = s.x + Sparse(old.index, -old.value)
            safe = (1 - _MARGIN) * (norms(change.value) / norms(s.residual - residual)) ** 2
            rash = (change.counts > old.counts) & (old.counts > 0) & (pace > safe)
            if not rash.any():
                break
            s.x, pace = old, np.where(rash, pace / (_SHRINK * (1 - _MARGIN)), pace)

    return pursue(rules, advance, 5000 if max_iter is None else max_iter, callback, progress)


def _best_step(s: Pursuit, inside: Sparse, new: Sparse) -> Array:
    """The exact line search along the gradient on the support, or off it if that is zero."""
    flat = norms(inside.value) <= s.noise
    direction = inside.replaced(flat, new[flat]) if flat.any() else inside
    length, image = norms(direction.value), norms(s.system.encode(direction))
    return np.where(image > 0, length / image, 1) ** 2
