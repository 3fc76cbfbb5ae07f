"""What every solver returns."""

import enum
import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from csrec._results.storage import Compressed, Entries, Full
from csrec._runtime.pickling import Rebuilt
from csrec._runtime.types import Array, index_dtype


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


# Inside, and in pickles, a status is its place in the enum.
FIT, OPTIMAL, STATIONARY, MAX_ITER, STOPPED = range(len(Status))
# The code of a signal that has not finished, and so has no status yet.
RUNNING = -1
# Indexing this with an array of codes gives the array of their statuses.
_STATUS_BY_CODE = np.array(list(Status), object)


def _frozen(array: Array) -> Array:
    array = array.view()
    array.flags.writeable = False
    return array


class Summary(NamedTuple):
    """What a result says about its signals, as one entry for each. Pickles hold these names."""

    norm: Array
    n_iter: Array
    code: Array
    method: Array | None = None
    error: Array | None = None
    objective: Array | None = None
    gap: Array | None = None
    settings: Array | None = None
    algorithm: Array | None = None
    # A mask for each signal, in the shape of its measurements.
    outliers: Array | None = None

    @classmethod
    def empty(cls, reports: Sequence[str]) -> "Summary":
        """For no signals, with those of the optional fields."""
        kinds = {"algorithm": object, "outliers": bool}
        extras = {name: np.empty(0, kinds.get(name, float)) for name in reports}
        return cls(np.empty(0), np.empty(0, np.intp), np.empty(0, np.int8), **extras)

    @classmethod
    def concatenate(cls, parts: Sequence["Summary"]) -> "Summary":
        fields = zip(*parts, strict=True)
        return cls._make(None if each[0] is None else np.concatenate(each) for each in fields)

    def take(self, signals: Array) -> "Summary":
        return Summary._make(None if each is None else each[signals] for each in self)


@dataclass(frozen=True, eq=False, repr=False)
class Recovery(Rebuilt):
    """A recovered signal, or a batch of them. Solvers make these; it cannot be changed.

    In a batch of B signals each scalar below is an array of B, `support` and `values` are
    tuples of B arrays, and ``result[j]`` is signal j's own `Recovery`.

    Attributes
    ----------
    x : ndarray, shape (n,) or (n, B)
        The dense signal, built on first use. It is the caller's own copy: writing to it changes
        nothing else, so `values`, `to_sparse` and ``result[j]`` keep the solver's answer.
    image : ndarray or None
        From a solver for images: `x` in its shape, with the signals of a batch along a last axis.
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
    objective : float or None
        From a convex solver: the value of what it minimises. For joint signals, that of them all.
    gap : float or None
        From a convex solver: a bound on how far `objective` is above the least possible, as a
        fraction of it. It is infinite if x does not meet the problem's constraint. For
        `total_variation` and `analysis_lasso` it assumes that x is already roughly right.
    algorithm : str or None
        From a convex solver: the name of the method that gave the answer, such as "working sets".
    method : str or None
        From `recover`: the solver that it chose.
    settings : dict or None
        From `recover`: ``getattr(csrec, method)(A, y, **settings)`` gives the same answer.
    error_estimate : float or None
        From `recover` and `recover_image`: an estimate of the relative error in x.
    outliers : ndarray of bool or None
        From `recover` and `recover_image`: in the shape of y, True for each wild reading that was
        set aside. `residual_norm` still counts those.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> result = csrec.cosamp(np.eye(4), [0, 3, 0, -1], 2)
    >>> result.support, result.values
    (array([1, 3]), array([ 3., -1.]))
    >>> print(result.status)
    fit
    """

    _entries: Entries
    _summary: Summary
    _batch: bool
    _shape: tuple[int, ...] | None = None
    # The axis of that shape along which a series changes.
    _frames: int | None = None

    def _per_signal(self, array: Array | None) -> Any:
        if array is None:
            return None
        return _frozen(array) if self._batch else array.item()

    @cached_property
    def _compressed(self) -> Compressed:
        return self._entries.compressed()

    def _split(self, entries: Array) -> Any:
        entries = _frozen(entries)
        if not self._batch:
            return entries
        return tuple(entries[a:b] for a, b in itertools.pairwise(self._compressed.starts))

    def _take(self, signals: Array, batch: bool = True) -> "Recovery":
        entries, summary = self._entries.take(signals), self._summary.take(signals)
        return Recovery(entries, summary, batch, self._shape, self._frames)

    def _dense(self) -> Array:
        rows = self._entries.dense()
        return rows.T if self._batch else rows[0]

    @cached_property
    def x(self) -> Array:
        """The dense signal, as a copy that the caller may write to."""
        return self._dense()

    @property
    def image(self) -> Any:
        """`x` in the shape of the picture."""
        return None if self._shape is None else self.x.reshape(*self._shape, *self.x.shape[1:])

    @cached_property
    def support(self) -> Any:
        """The positions of the nonzero entries, ascending."""
        return self._split(self._compressed.index)

    @cached_property
    def values(self) -> Any:
        """The entries at `support`."""
        return self._split(self._compressed.value)

    @property
    def residual_norm(self) -> Any:
        """``‖y − Ax‖₂``."""
        return self._per_signal(self._summary.norm)

    @property
    def n_iter(self) -> Any:
        """The number of iterations run."""
        return self._per_signal(self._summary.n_iter)

    @cached_property
    def status(self) -> Any:
        """Why the solver ended."""
        return self._per_signal(_STATUS_BY_CODE[self._summary.code])

    @property
    def method(self) -> Any:
        """The solver that `recover` chose."""
        return self._per_signal(self._summary.method)

    @property
    def error_estimate(self) -> Any:
        """An estimate of the relative error in x."""
        return self._per_signal(self._summary.error)

    @property
    def settings(self) -> Any:
        """The arguments with which `method` gives this answer again."""
        if self._summary.settings is None:
            return None
        copies = tuple(dict(each) for each in self._summary.settings)
        return copies if self._batch else copies[0]

    @property
    def objective(self) -> Any:
        """The value of what a convex solver minimises."""
        return self._per_signal(self._summary.objective)

    @property
    def gap(self) -> Any:
        """A convex solver's relative duality gap."""
        return self._per_signal(self._summary.gap)

    @property
    def algorithm(self) -> Any:
        """The method that gave a convex solver's answer."""
        return self._per_signal(self._summary.algorithm)

    @property
    def outliers(self) -> Any:
        """A mask of the measurements that were set aside."""
        if (masks := self._summary.outliers) is None:
            return None
        return _frozen(np.moveaxis(masks, 0, -1) if self._batch else masks[0])

    def to_sparse(self) -> Any:
        """`x` as a SciPy sparse array, without building the dense one.

        Returns
        -------
        scipy.sparse.coo_array of shape (n,), or for a batch csc_array of shape (n, B)
            Its indices have 32 bits where they fit.
        """
        entries = self._compressed
        if entries.n > np.iinfo(np.int64).max:
            raise ValueError(f"SciPy cannot hold a length of {entries.n}; use .support and .values")
        kind = index_dtype(entries.n, len(entries.starts) - 1, len(entries.index))
        value, index = entries.value.copy(), entries.index.astype(kind)
        if self._batch:
            parts = value, index, entries.starts.astype(kind)
            return scipy.sparse.csc_array(parts, shape=(entries.n, len(self)))
        return scipy.sparse.coo_array((value, (index,)), shape=(entries.n,))

    def _pickled_arguments(self) -> dict[str, Any]:
        entries = {f.name: getattr(self._entries, f.name) for f in fields(self._entries)}
        state = {"entries": entries, "summary": self._summary._asdict(), "batch": self._batch}
        layout = {"shape": self._shape, "frames": self._frames}
        return state | {name: value for name, value in layout.items() if value is not None}

    def __getstate__(self) -> dict[str, Any]:
        """x is only a cache, unless its user has written to it."""
        changed = "x" in vars(self) and not np.array_equal(self.x, self._dense())
        return {"x": self.x} if changed else {}

    def _added(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"x": state["x"]} if "x" in state else {}

    def _rebuild(
        self,
        entries: dict[str, Any],
        summary: dict[str, Any],
        batch: bool,
        shape: tuple[int, ...] | None = None,
        frames: int | None = None,
    ) -> None:
        stored = Full(**entries) if "rows" in entries else Compressed(**entries)
        Recovery.__init__(self, stored, Summary(**summary), batch, shape, frames)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("this Recovery holds one signal, not a batch; its entries are in .x")
        return len(self._summary.norm)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Recovery"]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, j: int) -> "Recovery":
        if not -len(self) <= operator.index(j) < len(self):
            raise IndexError(f"signal {j} is outside a batch of {len(self)}")
        return self._take(np.array([operator.index(j) % len(self)]), batch=False)

    def __repr__(self) -> str:
        n = self._entries.n
        if not self._batch:
            chosen = ""
            if self.method is not None:
                chosen = f", method='{self.method}'"
            if self.error_estimate is not None:
                chosen += f", error_estimate={self.error_estimate:.2g}"
            return (
                f"Recovery(n={n}, nonzeros={self._entries.counts[0]}, status='{self.status}', "
                f"residual_norm={self.residual_norm:.3g}, n_iter={self.n_iter}{chosen})"
            )
        tally = zip(Status, np.bincount(self._summary.code, minlength=len(Status)), strict=True)
        counts = "".join(f", {status}={count}" for status, count in tally if count)
        return f"Recovery(n={n}, signals={len(self)}{counts})"
