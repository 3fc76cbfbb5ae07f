"""Rank-aware matching pursuit, for signals that share a support."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from csrec._core.linalg import select
from csrec._results.recovery import Recovery
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._base.system import System
from csrec.solvers._greedy.omp_forms import add
from csrec.solvers._greedy.pursuit import Pursuit, pursue
from csrec.solvers._greedy.rules import EVERY_ATOM_COUNTS, Rules

# Under noise, the residuals' rank is put at the largest ratio between consecutive singular values,
# if that is above this. A smaller ratio could be chance, and the rank is then taken to be the
# number of atoms still to be chosen.
_MIN_SINGULAR_VALUE_GAP = 3.0


def _best_atom(s: Pursuit, span: "_Span") -> Array:
    """The atom that, made orthogonal to the support, lies most in the span of the residuals."""
    _, strengths, directions = scipy.linalg.svd(s.residual, full_matrices=False)
    rank = _rank(strengths, s.rules.k - s.x.width, 100 * s.noise[0])
    basis = np.ascontiguousarray(directions[:rank])
    proxy = s.system.backward(basis, s.system.scratch("proxy", rank, 1, basis.dtype))
    inside = (np.abs(proxy) ** 2).sum(axis=0)
    free = span.left > s.eps**0.6 * span.energy
    return select.top_k(np.where(free, inside / span.left, 0)[None], 1)


def _rank(strengths: Array, to_come: int, floor: float) -> int:
    """How many directions are signal. Under noise that is where the strengths drop most."""
    rank = max(1, int((strengths > floor).sum()))
    if rank <= to_come:
        return rank
    drops = strengths[:to_come] / strengths[1 : to_come + 1]
    return int(drops.argmax()) + 1 if drops.max() > _MIN_SINGULAR_VALUE_GAP else to_come


class _Span:
    """An orthonormal basis of the chosen atoms, and the energy that each atom has outside it."""

    def __init__(self, system: System) -> None:
        self.system, self.basis = system, np.empty((0, system.shape[0]), system.dtype)
        self.energy = system.column_energy()
        self.left = self.energy.copy()

    def add(self, atom: Array) -> None:
        if atom.min() >= 0:
            new = self.system.columns(atom, self.basis.dtype)[0]
            for _ in range(2):  # once more, for what rounding left
                new = new - new @ self.basis.conj().T @ self.basis
            new /= np.linalg.norm(new)
            self.basis = np.vstack([self.basis, new])
            overlap = self.system.backward(new, self.system.scratch("proxy", 1, 1, new.dtype))
            self.left -= np.abs(overlap[0]) ** 2


@docstrings.solver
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
    problem = Problem.checked(A, y, joint=True, workers=workers)
    options = Options(rtol, atol, max_iter, callback, progress)
    k = problem.sparsity(k)

    def advance(s: Pursuit) -> None:
        span = s.system.kept.get_or_build("span", lambda: _Span(s.system))  # there is one block
        span.add(atom := _best_atom(s, span))
        add(s, np.repeat(atom, len(s), axis=0))

    return pursue(problem, options, Rules(k, k, EVERY_ATOM_COUNTS, rough=False), advance)
