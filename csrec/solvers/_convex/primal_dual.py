"""Minimising the penalty under a linear constraint, by restarted Halpern PDHG.

Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024.
"""

import abc

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._base.block import mix
from csrec.solvers._base.rowwise import PerSignal, Rowwise
from csrec.solvers._convex.state import DenseState

# A verdict costs about two steps, so there is one for this many.
_JUDGE_EVERY = 10
# The restart rules and their values are those of PDLP. It restarts when the fixed-point error has
# fallen to this share of what it was at the last restart.
_SUFFICIENT_DECAY = 0.2
# It also restarts when the error has fallen to this share and then risen.
_NECESSARY_DECAY = 0.8
# And it restarts when the steps since the last restart are this share of all so far.
_LONGEST_EPOCH = 0.36
# The gap falls only from restart to restart. A few stalls are put down to rounding if the gap is
# within this many units of it.
_NEAR_ROUNDING = 30
# Otherwise it takes this many stalled verdicts, and half of the run.
_MAX_STALLED_VERDICTS = 100


class _Pair(Rowwise):
    """A primal and a dual point."""

    x: PerSignal[Array]
    nu: PerSignal[Array]

    def __init__(self, x: Array, nu: Array) -> None:
        self.x, self.nu = x, nu

    def replaced(self, rows: Array, x: Array, nu: Array) -> "_Pair":
        return _Pair(np.where(rows[:, None], x, self.x), np.where(rows[:, None], nu, self.nu))


class PrimalDual(DenseState):
    """min penalty(x), subject to b − Kx lying in a set.

    `x` and its multiplier `nu` are PDHG's step from the `carried` pair, which Halpern's rule pulls
    towards the `anchor`, the pair of the last restart. A subclass may try something cheaper before
    it calls `begin`.
    """

    b: PerSignal[Array]
    nu: PerSignal[Array]
    carried: PerSignal[_Pair]
    anchor: PerSignal[_Pair]
    # The dual step is this many times `pace`, and the primal step is `pace` over it.
    balance: PerSignal[Array]
    # The steps since the last restart, and the fixed-point error just after it and lately.
    epoch: PerSignal[Array]
    first_error: PerSignal[Array]
    last_error: PerSignal[Array]
    begun = False

    def begin(self, b: Array, nu: Array, norm: float) -> None:
        """Start from x and `nu`, where `norm` is at least that of K."""
        self.b, self.nu, self.pace, self.begun = b, nu, 0.99 / (norm or 1), True
        self.carried = self.anchor = _Pair(self.x, nu)
        self.epoch = self.first_error = self.last_error = np.zeros(len(self))
        typical = np.sqrt(np.sum(self.penalty.weights**2) * min(1, nu.shape[1] / self.x.shape[1]))
        self.balance = (typical or 1) / np.maximum(self.length(b), 1e-30)

    @abc.abstractmethod
    def forward(self, x: Array) -> Array:
        """K x"""

    @abc.abstractmethod
    def backward(self, nu: Array) -> Array:
        """K^H nu"""

    def constrain(self, nu: Array, pace: Array) -> Array:
        """The proximal map of the set's support function, in place. A point needs none."""
        return nu

    def advance(self) -> None:
        primal, dual = self.pace / self.balance, self.pace * self.balance
        x, nu = self.carried.x, self.carried.nu
        self.x = self.penalty.shrink(mix((1, x), (primal, self.backward(nu))), primal)
        reflected = mix((2, self.x), (-1, x))
        self.nu = self.constrain(
            mix((1, nu), (dual, self.b), (-dual, self.forward(reflected))), dual
        )
        self.epoch = self.epoch + 1
        pull = 1 / (self.epoch + 1)
        self.carried = _Pair(
            mix((1 - pull, reflected), (pull, self.anchor.x), out=reflected),
            mix((2 - 2 * pull, self.nu), (pull - 1, nu), (pull, self.anchor.nu)),
        )
        due = self.n_iter[0] % _JUDGE_EVERY == 0 or self.n_iter[0] >= self.max_iter
        if due or (self.epoch == 1).any():
            error = np.hypot(self.length(self.x - x) * self.balance, self.length(self.nu - nu))
            self.first_error = np.where(self.epoch == 1, error, self.first_error)
            if due:
                self._restart(error)
                self.look_again()

    def _restart(self, error: Array) -> None:
        again = (error <= _SUFFICIENT_DECAY * self.first_error) | (
            self.epoch >= _LONGEST_EPOCH * self.n_iter
        )
        again |= (error <= _NECESSARY_DECAY * self.first_error) & (error > self.last_error)
        self.last_error = np.where(again, np.inf, error)
        if not again.any():
            return
        # The two steps are balanced by how far each variable has had to travel.
        ratio = self.length(self.nu - self.anchor.nu) / self.length(self.x - self.anchor.x)
        change = np.sqrt(np.clip(np.nan_to_num(ratio / self.balance, nan=1), 0.05, 20))
        self.balance = np.where(again, self.balance * change, self.balance).clip(1e-12, 1e12)
        self.epoch = np.where(again, 0, self.epoch)
        self.carried = self.carried.replaced(again, self.x, self.nu)
        self.anchor = self.anchor.replaced(again, self.x, self.nu)

    def verdict(self, gap: Array, dual: Array, x: Array | None = None) -> None:
        """`gap` is the larger of the relative duality gap and the relative infeasibility."""
        least, stalls = self.best.merit, self.stalls.count
        rounded = (least < _NEAR_ROUNDING * self.eps) & (stalls > 5)
        long = (stalls > _MAX_STALLED_VERDICTS) & (stalls * _JUDGE_EVERY > self.n_iter / 2)
        self.judge(
            gap, gap, rounded | (long & (least < self.eps**0.4)), dual, self.x if x is None else x
        )
