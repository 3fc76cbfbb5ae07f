"""Rank-aware matching pursuit, for signals that share a support."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from csrec._core import select
from csrec._result import Recovery
from csrec._types import Array, Matrix
from csrec.solvers import _docs
from csrec.solvers._driver import Callback
from csrec.solvers._omp import add_one
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._pursuit import Pursuit, Rules, pursue

# A direction of the residual counts as signal if it stands this far above the next one, and the
# atoms still to come could explain it.
_GAP = 3.0


class RankAware(Pursuit):
    """Chooses the atom that, made orthogonal to the support, lies most in the residual's span."""

    def __init__(self, rules: Rules, advance: Callable[[Pursuit], None], signals: Signals):
        super().__init__(rules, advance, signals)
        self.span = _Span(self)

    def strongest(self) -> Array:
        _, strengths, directions = scipy.linalg.svd(self.residual, full_matrices=False)
        rank = _rank(strengths, self.rules.k - self.x.width, 100 * self.noise[0])
        basis = np.ascontiguousarray(directions[:rank])
        proxy = self.system.backward(basis, self.system.scratch("proxy", rank, 1, basis.dtype))
        inside, left = (np.abs(proxy) ** 2).sum(axis=0), self.span.left
        free = left > self.rounding**0.6 * self.span.energy
        best = select.top_k(np.where(free, inside / left, 0)[None], 1)
        self.span.add(self, best)
        return np.repeat(best, len(self), axis=0)


def _rank(strengths: Array, to_come: int, floor: float) -> int:
    """How many directions are signal. Under noise that is where the strengths drop most."""
    rank = max(1, int((strengths > floor).sum()))
    if rank <= to_come:
        return rank
    drops = strengths[:to_come] / strengths[1 : to_come + 1]
    return int(drops.argmax()) + 1 if drops.max() > _GAP else to_come


class _Span:
    """An orthonormal basis of the chosen atoms, and the energy that each atom has outside it."""

    def __init__(self, s: Pursuit) -> None:
        self.basis = np.empty((0, s.system.shape[0]), s.y.dtype)
        self.energy = s.system.column_energy()
        self.left = self.energy.copy()

    def add(self, s: Pursuit, atom: Array) -> None:
        if atom.min() >= 0:
            new = s.system.columns(atom, s.y.dtype)[0]
            for _ in range(2):  # once more, for what rounding left
                new = new - new @ self.basis.conj().T @ self.basis
            new /= np.linalg.norm(new)
            self.basis = np.vstack([self.basis, new])
            self.left -= (
                np.abs(s.system.backward(new, s.system.scratch("proxy", 1, 1, new.dtype))[0]) ** 2
            )


@_docs.solver
def rank_aware_omp(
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
    """Recover signals that share a support of k atoms, using the rank of their measurements.

    With k linearly independent signals and no noise, k + 1 measurements of each are enough.
    The columns of y are always treated jointly, and tolerances apply to the Frobenius norm.

    Parameters
    ----------

    References
    ----------
    Davies and Eldar, "Rank awareness in joint sparse recovery", 2012: the order-recursive form.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((4, 50))
    >>> csrec.rank_aware_omp(A, A[:, [5, 20, 40]] @ rng.standard_normal((3, 3)), 3)[0].support
    array([ 5, 20, 40])
    """
    problem = Problem(A, y, joint=True, workers=workers)
    rules = Rules(problem, problem.sparsity(k), rtol, atol, patience=1, gain=0, rough=False)
    limit = rules.k if max_iter is None else max_iter
    return pursue(rules, add_one, limit, callback, progress, RankAware)
