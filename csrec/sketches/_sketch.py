"""What every sketch shares: updates, sums, files, and the form of its answer."""

import abc
import copy
import math
import threading
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import select
from csrec._results import storage
from csrec._results.recovery import FIT, STATIONARY, Recovery, Summary
from csrec._runtime import checks, memory
from csrec._runtime.pickling import Rebuilt
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import count_workers, limit_blas, run_all
from csrec._runtime.types import Array
from csrec.sketches import _format
from csrec.sketches._columns import BitTests, Waves

# Repeated keys are merged within segments of this many updates. Longer segments find more repeats,
# but need a larger hash table.
_SEGMENT_UPDATES = 1 << 20
# A thread encodes this many distinct keys in one task. Each task fills its own copy of the sketch,
# so it needs enough keys to repay that.
_KEYS_PER_TASK = 1 << 15
# The most memory in all the copies of the sketch that tasks hold at one time.
_MAX_TASK_COPIES_BYTES = 1 << 30
# The sum of the magnitudes of all updates must stay below this. It is well under the largest
# double, 1.8e308, so that no measurement can overflow.
_MAX_MASS = 1e300
# The relative rounding error of a measurement, which is a double.
_EPS = float(np.finfo(float).eps)
# A residual norm within this many times `State.rounding` counts as an exact fit. The margin allows
# for the rounding that decoding adds.
_FIT_ROUNDING_FACTOR = 16


class State(NamedTuple):
    """The measurements, the sum of the magnitudes that went in, and a bound on their rounding.

    A state is never changed, only replaced, so reading one needs no lock.
    """

    data: Array
    mass: float
    rounding: float

    def absorbing(self, mass: float, rounding: float = 0.0) -> "State":
        total = self.mass + mass
        if not total < _MAX_MASS:
            raise ValueError(f"values must sum to under {_MAX_MASS} in magnitude, got {total}")
        return State(self.data, total, math.hypot(self.rounding, rounding, _EPS * total))


class Sketch(Rebuilt, abc.ABC):
    """A linear map of a signal of length n, made of `_parts` that lie end to end in one array."""

    _KIND: ClassVar[int]
    _derived = frozenset()
    _parts: list[BitTests | Waves]
    _eps, _chaining = 1.0, False

    def _describe(self, n: int, k: int, seed: int) -> None:
        self._n = checks.integer("n", n, 1, 2**63)
        self._k = checks.integer("k", k, 1, self._n, " (n)")
        self._seed = checks.integer("seed", seed, 0, 2**64 - 1)

    @abc.abstractmethod
    def _design(self, n: int, k: int, seed: int, eps: float, chaining: bool) -> None:
        """Check the parameters and set `_parts`, allocating nothing that grows with them."""

    @abc.abstractmethod
    def _decode(self, data: Array, tolerance: float) -> tuple[Sparse, float, int]:
        """(x, the residual norm, the iterations), for measurements scaled to about one."""

    def _parameters(self) -> dict[str, Any]:
        return {"n": self.n, "k": self.k, "seed": self.seed}

    def _start(self, state: State | None = None) -> None:
        memory.require(3 * self.nbytes, f"a sketch for k = {self.k:,}")
        for part in self._parts:
            if isinstance(part, Waves):
                part.draw()
        self._state = state or State(np.zeros(self.nbytes // 8), 0.0, 0.0)
        self._lock = threading.Lock()

    @property
    def n(self) -> int:
        """The length of the signal."""
        return self._n

    @property
    def k(self) -> int:
        """The number of heavy entries that the sketch is sized for."""
        return self._k

    @property
    def seed(self) -> int:
        """What the columns are generated from."""
        return self._seed

    @property
    def nbytes(self) -> int:
        """The size of the measurements, which updates do not change."""
        return 8 * sum(part.size for part in self._parts)

    def _split(self, data: Array) -> list[Array]:
        return np.split(data, np.cumsum([part.size for part in self._parts[:-1]], dtype=int))

    def _encode(self, data: Array, keys: Array, values: Array) -> Array:
        for part, piece in zip(self._parts, self._split(data), strict=True):
            part.add(piece, keys, values)
        return data

    def update(
        self, indices: ArrayLike, values: ArrayLike = 1, *, workers: int | None = None
    ) -> None:
        """Add `values` to the signal at `indices`.

        Threads may update one sketch at the same time. An update that is refused changes nothing.

        Parameters
        ----------
        indices : int or array_like of int
            Positions from 0 to n − 1. They may repeat.
        values : float or array_like
            Real increments of either sign: one for each index, or one for all.
        workers : int, optional
            The cores to use, as for the solvers. The result does not depend on it.
        """
        workers = count_workers(workers)
        keys, amounts = _updates(indices, values, self.n)
        with np.errstate(over="ignore"):
            mass = float(np.abs(amounts).sum(dtype=float))
        self._state.absorbing(mass)
        change = np.zeros(self.nbytes // 8)

        def encoded(task: tuple[Array, Array]) -> Array:
            return self._encode(np.zeros_like(change), *task)

        with limit_blas(1):
            for tasks in _tasks(keys, amounts):
                if len(tasks) == 1:
                    self._encode(change, *tasks[0])
                    continue
                size = max(1, min(4 * workers, _MAX_TASK_COPIES_BYTES // self.nbytes))
                for first in range(0, len(tasks), size):
                    wave = tasks[first : first + size]
                    for piece in run_all(encoded, wave, workers):
                        change += piece
        with self._lock:
            change += self._state.data
            self._state = self._state.absorbing(mass)._replace(data=change)

    def recover(self) -> Recovery:
        """The heavy entries of the signal.

        Returns
        -------
        Recovery
            Its `status` is "fit" if it explains the sketch to rounding, and "stationary" if it is
            an approximation. `residual_norm` estimates its ℓ2 error. Use `support` and `values`:
            a dense `x` is refused if it cannot fit in memory.
        """
        data, mass, rounding = self._state
        exponent = math.frexp(mass)[1]
        tolerance = _FIT_ROUNDING_FACTOR * math.ldexp(rounding, -exponent)
        with limit_blas(1):
            x, norm, n_iter = self._decode(np.ldexp(data, -exponent), tolerance)
        entries = storage.store(Sparse(x.index, np.ldexp(x.value, exponent)), self.n)
        summary = Summary(
            norm=np.array([math.ldexp(norm, exponent)]),
            n_iter=np.array([n_iter]),
            code=np.array([FIT if norm <= tolerance else STATIONARY]),
        )
        return Recovery(entries, summary, False)

    def _combined(self, other: object, sign: int) -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented  # type: ignore[no-any-return]
        if type(other) is not type(self):
            raise TypeError(f"cannot combine {self!r} with {other!r}")
        ours, theirs = self._parameters(), other._parameters()
        if differing := [f"{p} ({ours[p]} and {theirs[p]})" for p in ours if ours[p] != theirs[p]]:
            raise ValueError(f"cannot combine sketches that differ in {', '.join(differing)}")
        first, second = self._state, other._state
        result = copy.copy(self)
        total = first.absorbing(second.mass, second.rounding)
        result._state = total._replace(data=first.data + sign * second.data)
        return result

    def __add__(self, other: Self) -> Self:
        return self._combined(other, 1)

    def __sub__(self, other: Self) -> Self:
        return self._combined(other, -1)

    def __radd__(self, other: int) -> Self:
        """Lets `sum` start from zero."""
        return copy.copy(self) if checks.is_integer(other) and other == 0 else NotImplemented

    def _contents(self) -> tuple[_format.Header, Array]:
        data, *bounds = self._state
        given = self._KIND, self._chaining, self.n, self.k, self.seed, self._eps
        return _format.Header._make([*given, *bounds]), data

    def _pickled_arguments(self) -> dict[str, Any]:
        """A pickle holds what a file does."""
        header, data = self._contents()
        return {"data": data, **header._asdict()}

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def __copy__(self) -> Self:
        twin = super().__copy__()
        twin._lock = threading.Lock()
        return twin

    def _rebuild(self, data: Array, **fields: Any) -> None:
        header = _format.Header(**fields)
        if header.kind != self._KIND:
            found = {1: "an HHSSketch", 2: "a ChainingSketch"}.get(header.kind, "an unknown sketch")
            raise ValueError(f"it holds {found}, and this is {type(self).__name__}.load")
        checks.integer("chaining", int(header.chaining), 0, 1)
        self._design(header.n, header.k, header.seed, header.eps, bool(header.chaining))
        if data.nbytes != self.nbytes:
            raise ValueError(
                f"{self!r} has {self.nbytes} bytes of data, but it holds {data.nbytes}"
            )
        bounded = header.rounding <= header.mass < _MAX_MASS and header.rounding >= 0
        if not (bounded and np.abs(data).max() <= 2 * header.mass):
            raise ValueError("its numbers are not those of any signal")
        self._start(State(data, header.mass, header.rounding))

    def save(self, path: _format.Location) -> None:
        """Write the sketch to a file, which is replaced whole or not at all.

        Parameters
        ----------
        path : str or path-like
        """
        _format.write(path, *self._contents())

    @classmethod
    def load(cls, path: _format.Location) -> Self:
        """Read what `save` wrote.

        Parameters
        ----------
        path : str or path-like

        Returns
        -------
        HHSSketch or ChainingSketch

        Raises
        ------
        ValueError
            If the file is truncated, altered, of a newer format or of another kind of sketch.
        """
        (header, data), sketch = _format.read(path), cls.__new__(cls)
        try:
            sketch._rebuild(data, **header._asdict())
        except ValueError as error:
            raise _format.refusal(path, str(error)) from None
        return sketch

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({listed})"


def largest(x: Sparse, k: int, above: float) -> Sparse:
    """The k largest entries over a floor; ties go to the lower key."""
    x = x.ascending()
    return x.pick(select.top_k(x.value, min(k, x.width), np.full(1, above, float))).trimmed()


def tally(keys: Array) -> Sparse:
    """Each key that is not -1, with the number of times it occurs."""
    row = keys.reshape(1, -1)
    return Sparse(row, np.ones(row.shape)).merge(row[:, :0]).trimmed()


def _updates(indices: ArrayLike, values: ArrayLike, n: int) -> tuple[Array, Array]:
    wanted = f"indices must be integers from 0 to {n - 1}"
    try:
        keys = checks.as_array("indices", indices)
    except TypeError:
        raise TypeError(f"{wanted}; map names to those with hashlib, and not hash()") from None
    amounts = checks.finite_array("values", values)
    if keys.dtype.kind not in "iu" and keys.size:
        raise TypeError(f"{wanted}, but NumPy reads them as {keys.dtype}")
    if amounts.dtype.kind == "c":
        raise TypeError(f"values must be real, got dtype {amounts.dtype}")
    if amounts.shape not in (keys.shape, ()):
        raise ValueError(f"values must be one number or of shape {keys.shape}, got {amounts.shape}")
    keys, amounts = (
        keys.ravel(),
        np.broadcast_to(amounts.astype(float, copy=False), keys.shape).ravel(),
    )
    if keys.size and not 0 <= int(keys.min()) <= int(keys.max()) < n:
        at = int(keys.argmin() if keys.min() < 0 else keys.argmax())
        raise ValueError(f"indices must be from 0 to {n - 1}, but indices[{at}] is {keys[at]}")
    return keys, amounts


def _tasks(keys: Array, amounts: Array) -> Iterator[list[tuple[Array, Array]]]:
    """For each segment of the updates, its distinct keys and their totals, in pieces."""
    for start in range(0, len(keys), _SEGMENT_UPDATES):
        some = np.s_[None, start : start + _SEGMENT_UPDATES]
        index = np.require(keys[some], np.intp, ["C", "ALIGNED"])
        raw = Sparse(index, np.require(amounts[some], float, ["C", "ALIGNED"]))
        merged = raw.merge(raw.index[:, :0]).trimmed()
        pieces = (
            np.s_[0, first : first + _KEYS_PER_TASK]
            for first in range(0, merged.width, _KEYS_PER_TASK)
        )
        yield [(merged.index[piece], merged.value[piece]) for piece in pieces]
