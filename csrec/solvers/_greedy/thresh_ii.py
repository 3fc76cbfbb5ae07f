"""ThreshII: thresholding on a fresh set of rows at each step."""

import math

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg.row_norms import norms
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Matrix
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._base import docstrings
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import Rules
from csrec.solvers._greedy.selection import above_bar
from csrec.solvers._greedy.stagewise import Stagewise

# By default the rows are split into at most this many blocks. More would give more steps fresh
# rows, but make the correlations in each step noisier.
_MAX_DEFAULT_BLOCKS = 8
# By default a block has at least this many times k ln(n + 1) rows, so that the correlations of k
# true atoms stand out from those of n wrong ones.
_BLOCK_ROWS_FACTOR = 5
# The default delta is at most this. If r is made of k equal atoms, each has a correlation of about
# ‖r‖ / √k, so they pass only if delta is below one.
_MAX_DEFAULT_DELTA = 0.8


@docstrings.solver
def thresh_ii(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    blocks: int | None = None,
    delta: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Approximate a signal with at most 2k atoms by ThreshII, on a new block of rows each step.

    A step adds the atoms whose normalised correlation with the block's residual r is above
    ``delta * ‖r‖₂ / √k``, and fits that block by least squares. After the last block it starts
    again with the first, while it finds atoms. The answer is fitted to all rows.

    Parameters
    ----------
    k : int
        The sparsity aimed at, from 1 to min(m, n). The answer may have 2k nonzero entries.
    blocks : int, optional
        Block j holds rows j, j + blocks, and so on. By default, up to 8 blocks of at least
        ``5 k ln(n)`` rows.
    delta : float, optional
        By default it lets about one wrong atom through, and a step at which no atom passes takes
        the strongest one.

    References
    ----------
    Cohen, Dahmen and DeVore, "Instance optimal decoding by thresholding in compressed
    sensing", 2008.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((160, 200))
    >>> csrec.thresh_ii(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3, blocks=2).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k, m, n = problem.sparsity(k), problem.m, problem.n
    if blocks is None:
        blocks = int(
            np.clip(m // (_BLOCK_ROWS_FACTOR * k * math.log(n + 1)), 1, _MAX_DEFAULT_BLOCKS)
        )
    blocks = checks.integer("blocks", blocks, 1, max(m // (2 * k), 1), " (2k rows each)")
    insist = delta is None
    if delta is None:
        delta = min(math.sqrt(2 * math.log(n + 1) * k * blocks / m), _MAX_DEFAULT_DELTA)
    level = checks.number("delta", delta, positive=True) / k**0.5
    most = min(2 * k, m, n)
    system = problem.system
    # A real system for complex y has two rows for each measurement.
    owner = np.arange(system.shape[0]) // (system.shape[0] // m) % blocks
    parts = [np.flatnonzero(owner == j) for j in range(blocks)]

    def advance(s: Pursuit) -> None:
        rows = parts[(s.n_iter[0] - 1) % blocks]
        view, gain = system.of_rows(rows)
        y, residual = s.y.take(rows, axis=1), s.residual.take(rows, axis=1)
        proxy = view.backward(residual, system.scratch("proxy", len(s), 1, y.dtype))
        new = above_bar(s, proxy, level * norms(residual), most, insist)
        index = s.x.merge(new).trimmed().index
        equations = Equations(view.restrict(y, index), norms(y) ** 2, gradient_floor(y))
        s.move_to(Sparse(index, LeastSquares(view).solve(index, equations) * gain))
        s.halt(s.x.counts >= most)

    return pursue(problem, options, Rules(most, most + 1, rough=False), advance, Stagewise)
