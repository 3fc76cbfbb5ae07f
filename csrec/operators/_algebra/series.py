"""An operator of its own for each frame of a series."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array, DType, Matrix
from csrec.operators._algebra.composites import Composite, richer_shape, some_rows, spans
from csrec.operators._algebra.operator import Operator, as_operators
from csrec.operators._base.engine import Engine
from csrec.operators._base.multiplier import Multiplier, total

# A series with fewer entries than this stays on one thread, since a frame takes less time than
# waking another thread does.
_MIN_THREADED_ENTRIES = 1 << 15

# (a frame's engine, its rows, its columns, work)
_Task: TypeAlias = Callable[[Engine, slice, slice, Workspace], None]


def is_worth_threads(engine: Engine) -> bool:
    """A stored matrix has the threads of BLAS, and so may another library's operator."""
    free = not (engine.stored_entries or engine.has_foreign)
    return free and engine.shape[1] >= _MIN_THREADED_ENTRIES


def are_sampled_alike(frames: Sequence[Engine]) -> bool:
    """As far as their labels show, which say nothing if they only count the rows."""
    first = frames[0].samples()
    says_nothing = np.array_equal(first, np.arange(len(first)))
    return not says_nothing and all(np.array_equal(first, each.samples()) for each in frames[1:])


class SeriesEngine(Composite):
    """scipy.linalg.block_diag(*parts)"""

    def __init__(self, parts: Sequence[Engine]) -> None:
        if not parts:
            raise ValueError("operators must be one or more, got none")
        self.parts = list(parts)
        self.rows, self.spans = (spans(part.shape[axis] for part in parts) for axis in (0, 1))
        super().__init__((self.rows[-1].stop, self.spans[-1].stop), *parts)
        self.input_shape = self._stacked([part.input_shape for part in parts], 1)
        self.output_shape = self._stacked([part.output_shape for part in parts], 0)

    def _stacked(self, shapes: list[tuple[int, ...] | None], axis: int) -> tuple[int, ...] | None:
        shape, alike = richer_shape(*shapes), len({part.shape[axis] for part in self.parts}) == 1
        return (len(shapes), *shape) if shape and alike else None

    def _for_each(self, task: _Task, work: Workspace) -> None:
        def one(i: int, work: Workspace) -> None:
            task(self.parts[i], self.rows[i], self.spans[i], work)

        share_out(one, len(self.parts), work, is_worth_threads(self))

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        def measure(part: Engine, rows: slice, span: slice, work: Workspace) -> None:
            given = np.ascontiguousarray(x[:, span], part.domain(out.dtype))
            image = work.array((self, "part"), (len(x), part.shape[0]), out.dtype)
            out[:, rows] = part.forward(given, image, work)

        self._for_each(measure, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        def spread(part: Engine, rows: slice, span: slice, work: Workspace) -> None:
            term = work.array((self, "part"), (len(r), part.shape[1]), part.domain(r.dtype))
            part.backward(np.ascontiguousarray(r[:, rows]), term, work)
            out[:, span] = term.real if self.real_domain else term

        self._for_each(spread, work)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        def both(part: Engine, _: slice, span: slice, work: Workspace) -> None:
            given = np.ascontiguousarray(x[:, span], part.domain(part.range(x.dtype)))
            term = part.normal(given, work.array((self, "part"), given.shape, given.dtype), work)
            out[:, span] = term.real if self.real_domain else term

        self._for_each(both, work)

    def frames(self) -> list[Engine] | None:
        mixed = len({(part.real_domain, part.is_complex) for part in self.parts}) > 1
        return None if mixed else self.parts

    def _joined(self, values: Sequence[Array | float | None], axis: int) -> Array | None:
        """One array from a value for each part's rows or columns, if all are known."""
        known = [
            np.broadcast_to(each, part.shape[axis])
            for each, part in zip(values, self.parts, strict=True)
            if each is not None
        ]
        return np.concatenate(known) if len(known) == len(values) else None

    def _multiplier(self) -> Multiplier | None:
        each = [part.multiplier for part in self.parts]
        gains = self._joined([one.gains if one and not one.grid else None for one in each], 1)
        return None if gains is None else Multiplier(gains)

    def nearest_multiplier(self) -> Multiplier | None:
        """The mean over the frames, which is the same at every frequency along time."""

        def build() -> Multiplier | None:
            summed = total(part.nearest_multiplier() for part in self.parts)
            if summed is None or summed.grid is None:
                return None
            count = len(self.parts)
            return Multiplier(np.tile(summed.gains / count, count), (count, *summed.grid))

        if self.multiplier or not self.input_shape:
            return self.multiplier
        return self._matrices.get_or_build("nearest", build)

    def column_norms(self) -> Array | None:
        return self._joined([part.column_norms() for part in self.parts], 1)

    def row_energy(self) -> Array | None:
        energies = self._joined([part.row_energy() for part in self.parts], 0)
        return None if self.real_domain else energies

    def row_weights(self) -> Array | None:
        each = [part.row_weights() for part in self.parts]
        if all(weights is None for weights in each):
            return None
        return self._joined([1.0 if weights is None else weights for weights in each], 0)

    def equalised(self) -> Engine:
        return SeriesEngine([part.equalised() for part in self.parts])

    def visible(self) -> Array | None:
        return self._joined([part.visible() for part in self.parts], 1)

    def _labelled(self, labels: Sequence[Array | None]) -> Array | None:
        """Labels for the rows. No two frames share one, unless they are all sampled alike: what is
        missing is then missing from each."""
        known = [np.unique(each, return_inverse=True)[1] for each in labels if each is not None]
        if len(known) < len(labels):
            return None
        if are_sampled_alike(self.parts):
            return np.concatenate(known)
        places = spans(int(each.max(initial=-1)) + 1 for each in known)
        return np.concatenate([each + at.start for each, at in zip(known, places, strict=True)])

    def samples(self) -> Array:
        return np.asarray(self._labelled([part.samples() for part in self.parts]))

    def acquisitions(self) -> Array | None:
        return self._labelled([part.acquisitions() for part in self.parts])

    def of_rows(self, some: Array) -> Engine:
        pieces = np.split(some, np.searchsorted(some, [rows.start for rows in self.rows[1:]]))
        parts = [
            some_rows(part, piece - rows.start) if len(piece) else Unmeasured(part)
            for part, rows, piece in zip(self.parts, self.rows, pieces, strict=True)
        ]
        return SeriesEngine(parts)

    def prepare(self, dtype: DType, products: float, workers: int = 1) -> None:
        for part in self.parts:
            part.prepare(dtype, products, workers)


class Unmeasured(Composite):
    """None of the rows of an engine, for a frame of which nothing was measured."""

    def __init__(self, like: Engine) -> None:
        super().__init__((0, like.shape[1]), like)
        self.input_shape, self.cost = like.input_shape, 0.0

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        """There is nothing to fill."""

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        out.fill(0)

    def _multiplier(self) -> Multiplier:
        return Multiplier(0.0)

    def column_norms(self) -> float:
        return 0.0

    def acquisitions(self) -> Array:
        return self.samples()


class SeriesOperator(Operator):
    """Pickles name this class, so it keeps its name and this module."""

    def __init__(self, operators: Iterable[Matrix]) -> None:
        parts = as_operators(operators)
        super().__init__(SeriesEngine([part._engine for part in parts]), operators=parts)


def block_diag(operators: Iterable[Matrix]) -> Operator:
    """Measure each frame of a series by an operator of its own.

    x holds the frames one after another, and y their measurements. If the operators know the shape
    of a frame, solvers take x to have that shape after a first axis of frames.

    Parameters
    ----------
    operators : iterable of array_like, sparse array or LinearOperator
        One for each frame. They may have different numbers of rows.

    Returns
    -------
    LinearOperator
        The block-diagonal whole, which composes like any csrec operator.

    Examples
    --------
    >>> import csrec
    >>> csrec.block_diag([csrec.Subsample(2, [1]), csrec.Diagonal([2, 3])]) @ [1, 10, 4, 5]
    array([10.,  8., 15.])
    """
    return SeriesOperator(operators)
