"""Pursuits that add many atoms a stage and never drop one: StOMP, ROMP and ThreshII."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks
from csrec._core import support
from csrec._core.rows import norms
from csrec._result import Recovery
from csrec._sparse import Sparse
from csrec._types import Array, Matrix
from csrec.solvers import _docs
from csrec.solvers._driver import Callback
from csrec.solvers._lstsq import Equations, LeastSquares, gradient_floor
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._pursuit import Pursuit, Rules, pursue
from csrec.solvers._two_stage import room

# StOMP's threshold for real and for complex data; about 1.2% of wrong atoms pass each.
THRESHOLD = {"f": 2.5, "c": 2.1}
# ThreshII's defaults: this many times k ln(n) rows in a block, and a delta below this.
_ROWS, _MOST_DELTA = 5, 0.8
_MOST_BLOCKS = 8


class Stagewise(Pursuit):
    """Searches with the fit on all atoms found so far; the iterate is that fit pruned to k."""

    def __init__(self, rules: Rules, advance: Callable[[Pursuit], None], signals: Signals):
        super().__init__(rules, advance, signals)
        self.found, self.found_residual, self.found_norm = self.x, self.residual, self.norm

    def step(self) -> None:
        self.x, self.residual, self.norm = self.found, self.found_residual, self.found_norm
        self._advance(self)
        self.halt((self.x.counts == self.found.counts) | (self.norm <= self.tolerance))
        self.found, self.found_residual, self.found_norm = self.x, self.residual, self.norm
        if self.x.width > self.rules.k:
            self.move_to(self.refit(self.prune(self.x, self.rules.k)))
        self.keep(self.norm < self.best_norm)
        self.note_fits()


def above_bar(s: Pursuit, proxy: Array, bar: Array, most: int, insist: bool) -> Array:
    """New atoms above `bar`, up to a support of `most`. To `insist` is to take at least one."""
    s.split_off(proxy)
    if insist:
        peak = np.abs(support.gather(proxy, s.identify(proxy, 1)))[:, 0]
        bar = np.minimum(bar, (1 - 100 * s.rounding) * peak)
    spare = most - s.x.counts
    new = s.identify(proxy, max(spare.max(), 0), np.maximum(bar, s.noise))
    ranked = _by_magnitude(proxy, new)[0]
    return np.where(np.arange(ranked.shape[1]) < spare[:, None], ranked, -1)


def _by_magnitude(proxy: Array, index: Array) -> tuple[Array, Array]:
    """The atoms from strongest to weakest, and their magnitudes."""
    size = np.abs(support.gather(proxy, index))
    order = np.argsort(-size, axis=1, kind="stable")
    return np.take_along_axis(index, order, 1), np.take_along_axis(size, order, 1)


@_docs.solver
def stomp(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    threshold: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by stagewise orthogonal matching pursuit.

    Each stage adds every atom whose normalised correlation with the residual r is above
    ``threshold * ‖r‖₂ / √m``, and fits y by least squares. The search may hold more than k atoms;
    the answer is the fit on its k largest.

    Parameters
    ----------
    threshold : float, optional
        By default 2.5, or 2.1 for complex data, and a stage at which no atom passes takes the
        strongest one. With a given threshold, such a stage is the last.

    References
    ----------
    Donoho, Tsaig, Drori and Starck, "Sparse solution of underdetermined systems of linear
    equations by stagewise orthogonal matching pursuit", 2012.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.stomp(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem(A, y, workers=workers)
    k, (m, n) = problem.sparsity(k), problem.system.shape
    rules, insist = Rules(problem, k, rtol, atol, rough=False), threshold is None
    level = THRESHOLD[problem.dtype.kind] if insist else _checks.number("threshold", threshold)
    most = k + room(rules, n)

    def advance(s: Pursuit) -> None:
        # Insisting stops where a search on noise would only creep along.
        eager = insist and s.n_iter.max() <= 2 * k
        new = above_bar(s, s.proxy(most).copy(), level * s.norm / m**0.5, most, eager)
        s.move_to(s.grown(new))

    limit = most + 1 if max_iter is None else max_iter
    return pursue(rules, advance, limit, callback, progress, Stagewise)


@_docs.solver
def romp(
    A: Matrix,
    y: ArrayLike,
    k: int,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a k-sparse signal by regularised orthogonal matching pursuit.

    Each stage takes the k atoms most correlated with the residual, adds the most energetic
    subset whose correlations are within a factor of two, and fits y by least squares. The answer
    is the fit on the k largest entries. The paper stops at 2k atoms; this goes on while the fit is
    well overdetermined, up to 8k, which recovers far more signals.

    Parameters
    ----------

    References
    ----------
    Needell and Vershynin, "Uniform uncertainty principle and signal recovery via regularized
    orthogonal matching pursuit", 2009.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.romp(A, A[:, [5, 50, 150]] @ [2, 1, 3], 3).support
    array([  5,  50, 150])
    """
    problem = Problem(A, y, workers=workers)
    k = problem.sparsity(k)
    rules = Rules(problem, k, rtol, atol, rough=False)
    most = k + room(rules, 7 * k)

    def advance(s: Pursuit) -> None:
        proxy = s.proxy(k)
        new = _regularise(*_by_magnitude(proxy, s.identify(proxy, k, s.noise)))
        merged = s.x.merge(new).trimmed()
        s.move_to(s.refit(Sparse(merged.index[:, :most].copy(), merged.value[:, :most].copy())))

    limit = most + 1 if max_iter is None else max_iter
    return pursue(rules, advance, limit, callback, progress, Stagewise)


def _regularise(index: Array, size: Array) -> Array:
    """Of atoms in descending order, the run within a factor of two that has the most energy."""
    count, k = size.shape
    # Where each run ends: merging the halves into the sizes counts those that are large enough.
    order = np.argsort(-np.hstack([size, size / 2]), axis=1, kind="stable")
    ends = np.nonzero(order >= k)[1].reshape(count, k) - np.arange(k)
    energy = np.zeros((count, k + 1))
    np.cumsum(size**2, axis=1, out=energy[:, 1:])
    first = (np.take_along_axis(energy, ends, 1) - energy[:, :k]).argmax(axis=1)[:, None]
    chosen = (np.arange(k) >= first) & (np.arange(k) < np.take_along_axis(ends, first, 1))
    return np.where(chosen, index, -1)


@_docs.solver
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
    problem = Problem(A, y, workers=workers)
    k, m, n = problem.sparsity(k), problem.m, problem.n
    if blocks is None:
        blocks = int(np.clip(m // (_ROWS * k * math.log(n + 1)), 1, _MOST_BLOCKS))
    blocks = _checks.integer("blocks", blocks, 1, max(m // (2 * k), 1), " (2k rows each)")
    insist = delta is None
    if delta is None:
        delta = min(math.sqrt(2 * math.log(n + 1) * k * blocks / m), _MOST_DELTA)
    level = _checks.number("delta", delta, positive=True) / k**0.5
    most = min(2 * k, m, n)
    rules = Rules(problem, most, rtol, atol, rough=False)
    system = problem.system
    # A real system for complex y has two rows for each measurement.
    owner = np.arange(system.shape[0]) // (system.shape[0] // m) % blocks
    parts = [np.flatnonzero(owner == j) for j in range(blocks)]

    def advance(s: Pursuit) -> None:
        rows = parts[(s.n_iter[0] - 1) % blocks]
        view, gain = system.of_rows(rows)
        y, residual = s.y.take(rows, axis=1), s.residual.take(rows, axis=1)
        proxy = view.backward(residual, system.scratch("proxy", len(s), 1, y.dtype))
        index = (
            s.x.merge(above_bar(s, proxy, level * norms(residual), most, insist)).trimmed().index
        )
        equations = Equations(index, view.restrict(y, index), norms(y) ** 2, 0, gradient_floor(y))
        s.move_to(Sparse(index, LeastSquares(view).solve(equations) * gain))
        s.halt(s.x.counts >= most)

    limit = most + 1 if max_iter is None else max_iter
    return pursue(rules, advance, limit, callback, progress, Stagewise)
