"""What every solver returns."""

import enum
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from csrec import _memory
from csrec._types import Array


class ConvergenceWarning(UserWarning):
    """A solver reached its iteration limit, or found no answer that the data support.

    Examples
    --------
    >>> import warnings, csrec
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", csrec.ConvergenceWarning)
    """


class Status(enum.StrEnum):
    """Why a solver ended. It is true of the returned x, and equal to its lower-case name.

    Attributes
    ----------
    FIT
        The residual is within tolerance.
    OPTIMAL
        The duality gap is within tolerance.
    STATIONARY
        No more progress is possible; for a greedy solver, the normal end with noise.
    MAX_ITER
        The iteration limit came first.
    STOPPED
        A callback stopped the solver. A callback also sees this on a signal still running.

    Examples
    --------
    >>> import csrec
    >>> csrec.Status.FIT == "fit"
    True
    """

    FIT = "fit"
    OPTIMAL = "optimal"
    STATIONARY = "stationary"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"


# Inside, a status is its place in the enum.
FIT, OPTIMAL, STATIONARY, MAX_ITER, STOPPED = range(len(Status))
RUNNING = -1
_BY_CODE = np.array(list(Status), object)


def _frozen(array: Array) -> Array:
    array = array.view()
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """A recovered signal, or a batch of them. Solvers make these; it cannot be changed.

    In a batch of B signals each scalar below is an array of B, `support` and `values` are
    tuples of B arrays, and ``result[j]`` is signal j's own `Recovery`.

    Attributes
    ----------
    x : ndarray, shape (n,) or (n, B)
        The dense signal, built on first use.
    support : ndarray of int
        The positions of the nonzero entries, ascending.
    values : ndarray
        The entries at `support`.
    residual_norm : float
        ``‖y − Ax‖₂``.
    n_iter : int
        The number of iterations run.
    status : Status
        Why the solver ended.
    method : str or None
        From `recover`: the solver that it chose.
    error_estimate : float or None
        From `recover`: the relative error in predicting measurements that were held out.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> result = csrec.cosamp(np.eye(4), [0, 3, 0, -1], 2)
    >>> result.support, result.values
    (array([1, 3]), array([ 3., -1.]))
    >>> print(result.status)
    fit
    """

    _n: int
    _batch: bool
    # Compressed sparse columns: signal j owns the entries from _starts[j] to _starts[j + 1].
    _starts: Array
    _index: Array
    _value: Array
    _norm: Array
    _n_iter: Array
    _code: Array
    _method: Array | None = None
    _error: Array | None = None

    def _per_signal(self, array: Array) -> Any:
        return _frozen(array) if self._batch else array.item()

    def _split(self, entries: Array) -> Any:
        entries = _frozen(entries)
        if not self._batch:
            return entries
        return tuple(entries[a:b] for a, b in zip(self._starts[:-1], self._starts[1:], strict=True))

    @cached_property
    def x(self) -> Array:
        """The dense signal."""
        count = len(self._norm)
        _memory.require(
            self._n * count * self._value.itemsize,
            f"a dense x of {self._n:,} by {count:,}",
            "; use .support and .values, or .to_sparse()",
        )
        rows = np.zeros((count, self._n), self._value.dtype)
        rows[np.arange(count).repeat(self._starts[1:] - self._starts[:-1]), self._index] = (
            self._value
        )
        return rows.T if self._batch else rows[0]

    @cached_property
    def support(self) -> Any:
        """The positions of the nonzero entries, ascending."""
        return self._split(self._index)

    @cached_property
    def values(self) -> Any:
        """The entries at `support`."""
        return self._split(self._value)

    @property
    def residual_norm(self) -> Any:
        """``‖y − Ax‖₂``."""
        return self._per_signal(self._norm)

    @property
    def n_iter(self) -> Any:
        """The number of iterations run."""
        return self._per_signal(self._n_iter)

    @cached_property
    def status(self) -> Any:
        """Why the solver ended."""
        return self._per_signal(_BY_CODE[self._code])

    @property
    def method(self) -> Any:
        """The solver that `recover` chose."""
        return None if self._method is None else self._per_signal(self._method)

    @property
    def error_estimate(self) -> Any:
        """`recover`'s relative error on held-out measurements."""
        return None if self._error is None else self._per_signal(self._error)

    def to_sparse(self) -> Any:
        """`x` as a SciPy sparse array, without building the dense one.

        Returns
        -------
        scipy.sparse.coo_array of shape (n,), or for a batch csc_array of shape (n, B)
        """
        if self._n > np.iinfo(np.int64).max:
            raise ValueError(f"SciPy cannot hold a length of {self._n}; use .support and .values")
        if self._batch:
            parts, shape = (self._value, self._index, self._starts), (self._n, len(self._norm))
            return scipy.sparse.csc_array(parts, shape=shape, copy=True)
        return scipy.sparse.coo_array((self._value, (self._index,)), shape=(self._n,), copy=True)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("this Recovery holds one signal, not a batch; its entries are in .x")
        return len(self._norm)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Recovery"]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, j: int) -> "Recovery":
        if not -len(self) <= operator.index(j) < len(self):
            raise IndexError(f"signal {j} is outside a batch of {len(self)}")
        j %= len(self)
        first, last = self._starts[j : j + 2]
        one = slice(j, j + 1)
        return Recovery(
            self._n,
            False,
            np.array([0, last - first]),
            self._index[first:last],
            self._value[first:last],
            self._norm[one],
            self._n_iter[one],
            self._code[one],
            None if self._method is None else self._method[one],
            None if self._error is None else self._error[one],
        )

    def __repr__(self) -> str:
        if not self._batch:
            chosen = ""
            if self._method is not None:
                chosen = f", method='{self.method}', error_estimate={self.error_estimate:.2g}"
            return (
                f"Recovery(n={self._n}, nonzeros={len(self._index)}, status='{self.status}', "
                f"residual_norm={self.residual_norm:.3g}, n_iter={self.n_iter}{chosen})"
            )
        tally = zip(Status, np.bincount(self._code, minlength=len(Status)), strict=True)
        counts = "".join(f", {status}={count}" for status, count in tally if count)
        return f"Recovery(n={self._n}, signals={len(self)}{counts})"
