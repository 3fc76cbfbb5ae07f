"""What StOMP, ROMP and ThreshII share: many atoms are added at a stage, and none is dropped."""

from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._greedy.fitting import refit
from csrec.solvers._greedy.pursuit import Pursuit
from csrec.solvers._greedy.selection import prune


class Stagewise(Pursuit):
    """Searches with the fit on all atoms `found` so far; the iterate is that fit pruned to k."""

    found: PerSignal[Sparse]
    found_residual: PerSignal[Array]
    found_norm: PerSignal[Array]

    def step(self) -> None:
        if self.n_iter[0] > 1:
            self.x, self.residual, self.norm = self.found, self.found_residual, self.found_norm
        counts, norm = self.x.counts, self.norm
        self.advance(self)
        # A nonnegative fit can drop as many atoms as the stage added, and still be better.
        idle = (self.x.counts == counts) & (self.norm >= (1 - 100 * self.eps) * norm)
        self.halt(idle | (self.norm <= self.tolerance))
        self.found, self.found_residual, self.found_norm = self.x, self.residual, self.norm
        if self.x.width > self.rules.k:
            self.move_to(refit(self, prune(self, self.x)))
        self.best.offer(self.x, self.norm)
        self.note_fits()
