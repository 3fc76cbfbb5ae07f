"""Iterative hard thresholding."""

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg.row_norms import norms
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.pursuit import Advance, Pursuit, pursue
from csrec.solvers._greedy.rules import Halting, Rules
from csrec.solvers._greedy.selection import Gradient, gradient, threshold

# Blumensath and Davies' c. A step of size μ that changes the support is accepted only if
# μ ≤ (1 − c) ‖Δx‖² / ‖AΔx‖², which makes sure that the residual falls. Any small c > 0 will do.
_STEP_MARGIN = 0.01
# Their κ. A rejected μ is divided by κ (1 − c), so κ must be above 1 / (1 − c).
_BACKTRACK_FACTOR = 2.0
# After this many rejections μ has shrunk by about 1e-18, and the step is below the rounding of x.
_MAX_BACKTRACKS = 60
# A step stalls unless it cuts the residual norm by this fraction. Gradient steps converge slowly,
# so a very small gain is still progress.
_MIN_GAIN = 1e-5
# Under the default step size, a stall that moves the residual by at most this fraction of its norm
# is a fixed point, from which the search tries a leap.
_FIXED_POINT_RTOL = 0.01
# The default iteration limit, which is high because gradient steps are many and cheap.
_MAX_ITER = 5000


@docstrings.solver
def iht(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    step: float | None = None,
    as_published: bool = False,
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
    as_published : bool
        Take only the paper's steps: stop at a fixed point, and do not finish by least squares.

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
    problem = Problem.checked(A, y, x0=x0, nonneg=nonneg, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)
    further = not checks.flag("as_published", as_published)
    advance: Advance
    if step is None:
        halting = (
            Halting(gain=_MIN_GAIN, settled=_FIXED_POINT_RTOL, leap=k)
            if further
            else Halting(gain=_MIN_GAIN)
        )
        advance = _normalised_step
    else:
        fixed = checks.number("step", step, positive=True)
        halting, advance = Halting(gain=_MIN_GAIN), lambda s: _fixed_step(s, fixed)
    rules = Rules(k, _MAX_ITER, halting, rough=False, refit=further, refit_unfinished=False)
    return pursue(problem, options, rules, advance)


def _fixed_step(s: Pursuit, pace: float) -> None:
    s.move_to(threshold(s, gradient(s, s.rules.k), np.full(len(s), pace)))


def _normalised_step(s: Pursuit) -> None:
    old, residual, direction = s.x, s.residual, gradient(s, s.rules.k)
    pace = _best_pace(s, direction)
    for _ in range(_MAX_BACKTRACKS):
        s.move_to(threshold(s, direction, pace))
        change = s.x + Sparse(old.index, -old.value)
        safe = (1 - _STEP_MARGIN) * (norms(change.value) / norms(s.residual - residual)) ** 2
        rash = (change.counts > old.counts) & (old.counts > 0) & (pace > safe)
        if not rash.any():
            break
        s.x, pace = old, np.where(rash, pace / (_BACKTRACK_FACTOR * (1 - _STEP_MARGIN)), pace)


def _best_pace(s: Pursuit, direction: Gradient) -> Array:
    """The exact line search along the gradient on the support, or off it if that is zero."""
    along, flat = Sparse(s.x.index, direction.inside), norms(direction.inside) <= s.noise
    if flat.any():
        along = along.replaced(flat, direction.new[flat])
    length, image = norms(along.value), norms(s.system.encode(along))
    return np.where(image > 0, length / image, 1) ** 2
