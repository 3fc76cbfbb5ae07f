"""The state of an algorithm on a block of signals."""

import abc
import copy
from typing import Self

import numpy as np

from csrec._result import RUNNING
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.solvers._peaks import Peaks
from csrec.solvers._problem import Problem, Signals


class Block(abc.ABC):
    """Signals that iterate together.

    Every attribute that is an array or a `Sparse` has one row a signal: `subset` relies on it.
    The constructor and `step` set `code` for the signals that are done.
    """

    def __init__(self, problem: Problem, signals: Signals) -> None:
        self.system, self.joint = problem.system, problem.joint
        self.y, self.exponent, self.y_norm = signals.y, signals.exponent, signals.norm
        self.peaks = Peaks(self.system)
        self.ids = np.arange(len(self.y))
        self.n_iter = np.zeros(len(self.y), np.intp)
        self.code = np.full(len(self.y), RUNNING, np.int8)

    def __len__(self) -> int:
        return len(self.ids)

    @abc.abstractmethod
    def step(self) -> None:
        """Iterate. The driver has already added one to `n_iter`."""

    @abc.abstractmethod
    def iterate(self) -> tuple[Sparse, Array]:
        """The current x and its residual norm."""

    def answer(self) -> tuple[Sparse, Array]:
        """The final x and its residual norm. This may still improve `code`."""
        return self.iterate()

    def total(self, values: Array) -> Array:
        """Each signal's own value, or for joint signals the sum, so that they decide as one."""
        return np.full(len(values), values.sum()) if self.joint else values

    def pooled(self, norms: Array) -> Array:
        """The same for norms."""
        return np.sqrt(self.total(norms**2)) if self.joint else norms

    def in_units(self, value: float | Array) -> Array:
        """A quantity in the units of the caller's y, in those of each signal."""
        with np.errstate(over="ignore", under="ignore"):
            return np.asarray(np.ldexp(value, -self.exponent))

    def subset(self, rows: Array) -> Self:
        """A block of some of the signals."""
        part = copy.copy(self)
        for name, state in vars(self).items():
            if isinstance(state, np.ndarray | Sparse):
                setattr(part, name, state[rows])
        return part

    def split(self) -> tuple[Self | None, Self | None]:
        """The signals that are still running, and those that are done."""
        running = self.code == RUNNING
        left = np.count_nonzero(running)
        if 0 < left < len(running):
            return self.subset(running), self.subset(~running)
        return (self, None) if left else (None, self)
