"""Watching an iteration: the best iterate so far, and how long it has gone without progress."""

from typing import Generic, TypeVar

import numpy as np

from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.rowwise import PerSignal, Rowwise

X = TypeVar("X", Sparse, Array)


class Best(Rowwise, Generic[X]):
    """The iterate to return for each signal, and its `merit`, of which less is better.

    Its arrays are replaced and never written to, so an iterate is kept without a copy.
    """

    x: PerSignal[X]
    merit: PerSignal[Array]

    def __init__(self, x: X, merit: Array) -> None:
        self.x, self.merit = x, merit

    def keep(self, rows: Array, x: X, merit: Array) -> None:
        """Take the marked rows of x, whatever their merit."""
        if (count := np.count_nonzero(rows)) == len(rows):
            self.x, self.merit = x, merit
        elif count:
            if isinstance(x, Sparse):
                self.x = self.x.replaced(rows, x[rows])
            else:
                self.x = np.where(rows[:, None], x, self.x)
            self.merit = np.where(rows, merit, self.merit)

    def offer(self, x: X, merit: Array) -> None:
        """Take the rows of x that are better."""
        self.keep(merit < self.merit, x, merit)


class Stalls(Rowwise):
    """The `count` of steps in a row that have not cut a measure by the fraction `gain`.

    A step is compared with the least value so far. If gains are `cumulative` it is compared with
    the last value that made progress, so that many small gains count as one.
    """

    record: PerSignal[Array]
    count: PerSignal[Array]

    def __init__(self, start: Array, gain: float, cumulative: bool = False) -> None:
        self.record, self.count = start, np.zeros(len(start), np.intp)
        self._gain, self._cumulative = gain, cumulative

    def note(self, measure: Array) -> Array:
        """Count a step, and tell for which signals it was a stall."""
        stalled = ~(measure < (1 - self._gain) * self.record)
        self.count = (self.count + 1) * stalled
        if self._cumulative:
            self.record = np.where(stalled, self.record, measure)
        else:
            self.record = np.fmin(self.record, measure)
        return np.asarray(stalled)

    def restart(self, rows: Array | bool = True) -> None:
        """Forget the past of these signals, whose measure has changed its meaning."""
        self.record, self.count = np.where(rows, np.inf, self.record), np.where(rows, 0, self.count)
