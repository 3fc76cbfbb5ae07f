"""Minimising the penalty under a linear constraint, by restarted Halpern PDHG.

Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024.
"""

import abc

import numpy as np

from csrec._types import Array
from csrec.solvers._convex import Convex, Program, mix
from csrec.solvers._problem import Signals

_JUDGE_EVERY = 10
# Restart when the fixed-point error has fallen to the first fraction, or to the second and then
# risen, or when the epoch is the third fraction of all iterations so far.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36
# The gap falls only from restart to restart. Rounding is blamed for a standstill soon if the gap
# is within this many units of it, and otherwise after this many verdicts and half of the run.
_NEAR_ROUNDING, _PATIENCE = 30, 100


class PrimalDual(Convex):
    """min penalty(x), subject to b − Kx lying in a set; `nu` is the multiplier.

    `x` and `nu` are PDHG's step from the `carried` pair, which Halpern's rule pulls towards the
    `anchor` pair of the last restart.
    """

    def __init__(self, program: Program, signals: Signals) -> None:
        super().__init__(program, signals)
        self.epoch, self.first_error = np.zeros(len(self)), np.zeros(len(self))
        self.last_error = np.zeros(len(self))

    def begin(self, b: Array, nu: Array, norm: float) -> None:
        """Start from x and `nu`, where `norm` is at least that of K."""
        self.b, self.nu, self.pace = b, nu, 0.99 / (norm or 1)
        self.carried_x, self.carried_nu = self.anchor_x, self.anchor_nu = self.x, nu
        typical = np.sqrt(np.sum(self.penalty.weights**2) * min(1, nu.shape[1] / self.x.shape[1]))
        self.balance = (typical or 1) / np.maximum(np.sqrt(self.inner(b, b)), 1e-30)

    @abc.abstractmethod
    def forward(self, x: Array) -> Array:
        """K x"""

    @abc.abstractmethod
    def backward(self, nu: Array) -> Array:
        """K^H nu"""

    def constrain(self, nu: Array, pace: Array) -> Array:
        """The proximal map of the set's support function, in place. A point needs none."""
        return nu

    def step(self) -> None:
        primal, dual = self.pace / self.balance, self.pace * self.balance
        x, nu = self.carried_x, self.carried_nu
        self.x = self.penalty.shrink(mix((1, x), (primal, self.backward(nu))), primal)
        reflected = mix((2, self.x), (-1, x))
        self.nu = self.constrain(
            mix((1, nu), (dual, self.b), (-dual, self.forward(reflected))), dual
        )
        self.epoch = self.epoch + 1
        pull = 1 / (self.epoch + 1)
        self.carried_x = mix((1 - pull, reflected), (pull, self.anchor_x), out=reflected)
        self.carried_nu = mix((2 - 2 * pull, self.nu), (pull - 1, nu), (pull, self.anchor_nu))
        due = self.n_iter[0] % _JUDGE_EVERY == 0 or self.n_iter[0] >= self.program.max_iter
        if due or (self.epoch == 1).any():
            error = np.hypot(self._apart(self.x, x) * self.balance, self._apart(self.nu, nu))
            self.first_error = np.where(self.epoch == 1, error, self.first_error)
            if due:
                self._restart(error)
                self.look_again()

    def _apart(self, a: Array, b: Array) -> Array:
        difference = a - b
        return np.sqrt(self.inner(difference, difference))

    def _restart(self, error: Array) -> None:
        again = (error <= _SUFFICIENT * self.first_error) | (self.epoch >= _LONGEST * self.n_iter)
        again |= (error <= _NECESSARY * self.first_error) & (error > self.last_error)
        self.last_error = np.where(again, np.inf, error)
        if not again.any():
            return
        # The two steps are balanced by how far each variable has had to travel.
        ratio = self._apart(self.nu, self.anchor_nu) / self._apart(self.x, self.anchor_x)
        change = np.sqrt(np.clip(np.nan_to_num(ratio / self.balance, nan=1), 0.05, 20))
        self.balance = np.where(again, self.balance * change, self.balance).clip(1e-12, 1e12)
        self.epoch = np.where(again, 0, self.epoch)
        for name, now in ("x", self.x), ("nu", self.nu):
            for role in f"carried_{name}", f"anchor_{name}":
                setattr(self, role, np.where(again[:, None], now, getattr(self, role)))

    def verdict(self, gap: Array, x: Array | None = None) -> None:
        """`gap` is the larger of the relative duality gap and the relative infeasibility."""
        floor = np.finfo(self.y.dtype).eps ** 0.4
        rounded = self.merit < _NEAR_ROUNDING * np.finfo(self.y.dtype).eps
        long = (self.stalls > _PATIENCE) & (self.stalls * _JUDGE_EVERY > self.n_iter / 2)
        self.judge(gap, gap, (rounded & (self.stalls > 5)) | (long & (self.merit < floor)), x)
