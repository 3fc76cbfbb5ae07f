"""Where a greedy search stands. The steps in `selection` and `fitting` read this."""

import numpy as np

from csrec._core.linalg import sparse_vectors
from csrec._core.linalg.row_norms import norms
from csrec._results.recovery import FIT, RUNNING, STATIONARY
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.block import Block
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.tracking import Best, Stalls
from csrec.solvers._greedy.factor import Factor
from csrec.solvers._greedy.rules import Rules, most_atoms


class GreedyState(Block):
    """A sparse iterate `x` with its `residual`, and the `best` one so far by residual norm."""

    x: PerSignal[Sparse]
    residual: PerSignal[Array]
    # `norm` is the residual's, over all signals if they are joint. `energy` is each one's own ‖r‖².
    norm: PerSignal[Array]
    energy: PerSignal[Array]
    y_energy: PerSignal[Array]
    # The residual energy that the last estimate left.
    expected: PerSignal[Array]
    # The residual norm that counts as a fit, and the correlation that is only rounding error.
    tolerance: PerSignal[Array]
    noise: PerSignal[Array]
    best: PerSignal[Best[Sparse]]
    stalls: PerSignal[Stalls]
    factor: PerSignal[Factor | None]
    # A^H y, once it has been needed.
    known_correlation: PerSignal[Array | None]

    def __init__(self, problem: Problem, options: Options, rules: Rules, signals: Signals) -> None:
        super().__init__(problem, options, signals, rules.max_iter)
        self.rules, self.grouping = rules, problem.grouping
        self.rough = rules.rough and not problem.nonneg
        self.lstsq = LeastSquares(self.system, rules.lstsq, rules.lstsq_iter)
        self.x, self.residual, self.norm = (
            Sparse.zeros(len(self), self.y.dtype),
            self.y,
            self.y_norm,
        )
        self.y_energy = self.energy = norms(self.y) ** 2 if self.joint else self.y_norm**2
        self.expected = np.zeros(len(self))
        self.tolerance, self.noise = self.fit_tolerance(), 4 * self.eps * self.y_norm
        self.best, self.stalls = Best(self.x, self.norm), Stalls(self.norm, rules.halting.gain)
        self.factor = self.known_correlation = None
        if rules.factored:
            self.factor = Factor(self.system, len(self), most_atoms(problem, rules.k))

    @property
    def correlation(self) -> Array:
        """A^H y"""
        if self.known_correlation is None:
            out = np.empty((len(self), self.system.shape[1]), self.y.dtype)
            self.known_correlation = self.system.backward(self.y, out)
        return self.known_correlation

    def correlation_at(self, index: Array) -> Array:
        """A_S^H y. A screened matrix is spared the whole product."""
        if self.known_correlation is None and self.system.screen(len(self)) is not None:
            return self.system.restrict(self.y, index)
        return sparse_vectors.gather(self.correlation, index)

    def move_to(self, x: Sparse, residual: Array | None = None) -> None:
        """Make x the iterate, and update the residual unless that is given."""
        self.x = x
        self.residual, norm = (
            self.system.residual(self.y, x) if residual is None else (residual, norms(residual))
        )
        self.norm, self.energy = self.pooled(norm), norm**2

    def halt(self, rows: Array) -> None:
        """These signals have nowhere further to go."""
        self.code[rows & (self.code == RUNNING)] = STATIONARY

    def note_fits(self) -> None:
        self.code[self.best.merit <= self.tolerance] = FIT

    def iterate(self) -> Sparse:
        return self.x
