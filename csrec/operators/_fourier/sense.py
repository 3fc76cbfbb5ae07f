"""Several receiver coils, each of which sees the image through its own sensitivity."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from csrec._runtime import checks
from csrec._runtime.memory import Kept, Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array, DType, Matrix
from csrec.operators._algebra.composites import Composite, richer_shape, some_rows
from csrec.operators._algebra.operator import Operator, as_operator
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine
from csrec.operators._base.filtering import Weights
from csrec.operators._base.multiplier import Multiplier

# Coils are summed in at most this many groups, which threads share out. The groups do not depend on
# the threads, so neither does the rounding. Each group needs an image for its partial sum.
_MAX_COIL_GROUPS = 8
# Beyond two groups each has at least this many coils, so that there are fewer partial sums.
_MIN_COILS_PER_GROUP = 2
# An image with fewer pixels than this gets half as many groups, since adding up their partial sums
# would take as long as one thread's share of the coils.
_SMALL_IMAGE_PIXELS = 1 << 18
# An image with fewer pixels than this stays on one thread, since a coil takes less time than waking
# another thread does.
_MIN_THREADED_PIXELS = 1 << 14

# (coils, total, work): sets the total to the sum of those coils' parts.
_Term: TypeAlias = Callable[[range, Array, Workspace], None]


class Maps(DiagonalEngine):
    """Sensitivities of shape (coils, ...) or (sets, coils, ...), which many engines may share."""

    def __init__(self, maps: ArrayLike, has_sets: bool = False) -> None:
        super().__init__(maps, name="maps")
        shape = self.given.shape if has_sets else (1, *self.given.shape)
        self.sets, self.count, self.grid = shape[0], shape[1], shape[2:]
        # An image has an axis for the sets only if the maps do.
        self.lead = (self.sets,) * has_sets
        self._kept = Kept()

    def rows(self, dtype: DType) -> list[Array]:
        """The maps and their conjugates in that dtype, with the axes (coil, set, pixel)."""

        def build() -> list[Array]:
            maps = self.weights.astype(dtype, copy=False).reshape(self.sets, self.count, -1)
            return [each.swapaxes(0, 1) for each in (maps, maps.conj())]

        return self._kept.get_or_build(dtype, build)

    @cached_property
    def norms(self) -> Array:
        """Over the coils, for each entry of x."""
        by_coil = self.rows(self.weights.dtype)[0]
        return np.ravel(np.sqrt(sum(np.square(np.abs(each), dtype=float) for each in by_coil)))

    def autocorrelation(self, grid: tuple[int, ...]) -> Array:
        """The transform of the first set's power spectrum, conjugated."""

        def build() -> Array:
            power = np.zeros(grid)
            for each in self.rows(self.weights.dtype)[0][:, 0]:
                spectrum = scipy.fft.fftn(each.reshape(grid), norm="forward")
                power += np.square(np.abs(spectrum), dtype=float)
            return np.asarray(scipy.fft.rfftn(power).conj())

        return self._kept.get_or_build(grid, build)


class SenseEngine(Composite):
    """np.block([[inner @ np.diag(maps[s, c]) for s in sets] for c in coils])"""

    def __init__(self, maps: Maps, inner: Engine) -> None:
        super().__init__((maps.count * inner.shape[0], maps.sets * inner.shape[1]), maps, inner)
        self.maps, self.inner, self.coils = maps, inner, maps.count
        self.cost = maps.cost + self.coils * inner.cost
        self.input_shape = (*maps.lead, *(richer_shape(maps.grid, inner.input_shape) or ()))
        most = _MAX_COIL_GROUPS // 2 if self.shape[1] < _SMALL_IMAGE_PIXELS else _MAX_COIL_GROUPS
        count = min(max(self.coils // _MIN_COILS_PER_GROUP, min(self.coils, 2)), most)
        self._groups = [
            range(self.coils * i // count, self.coils * (i + 1) // count) for i in range(count)
        ]

    def _seen(self, x: Array, coil: int, work: Workspace) -> Array:
        """One coil's view of each image, in scratch."""
        maps, images = self.maps.rows(x.dtype)[0][coil], x.reshape(len(x), self.maps.sets, -1)
        seen = work.array((self.maps, "seen"), (len(x), self.inner.shape[1]), x.dtype)
        np.multiply(images[:, 0], maps[0], out=seen)
        for other in range(1, len(maps)):
            seen += images[:, other] * maps[other]
        return seen

    def _take_back(self, view: Array, coil: int, total: Array, add: bool) -> None:
        """The adjoint of `_seen`, which sets the total or adds to it."""
        conjugates, images = self.maps.rows(total.dtype)[1][coil], view[:, None]
        total = total.reshape(len(total), self.maps.sets, -1)
        if add:
            total += images * conjugates
        else:
            np.multiply(images, conjugates, out=total)

    def _share_out(self, task: Callable[[int, Workspace], None], work: Workspace) -> None:
        # A stored matrix has the threads of BLAS, and so may another library's operator.
        free = not (self.inner.stored_entries or self.inner.has_foreign)
        share_out(task, len(self._groups), work, free and self.shape[1] >= _MIN_THREADED_PIXELS)

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        views = self._by_coil(out)

        def measure(group: int, work: Workspace) -> None:
            image = work.array((self.maps, "one coil"), views[0].shape, out.dtype)
            for coil in self._groups[group]:
                views[coil] = self.inner.forward(self._seen(x, coil, work), image, work)

        self._share_out(measure, work)

    def _by_coil(self, measured: Array) -> Array:
        return measured.reshape(len(measured), self.coils, -1).swapaxes(0, 1)

    def _sum_over_coils(self, term: _Term, out: Array, work: Workspace) -> None:
        sums = work.array((self.maps, "sums"), (len(self._groups), *out.shape), out.dtype)

        def add_up(group: int, work: Workspace) -> None:
            term(self._groups[group], sums[group] if group else out, work)

        self._share_out(add_up, work)
        for total in sums[1:]:
            out += total

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        def term(coils: range, total: Array, work: Workspace) -> None:
            view = work.array((self.maps, "seen"), (len(out), self.inner.shape[1]), out.dtype)
            for coil in coils:
                self.inner.backward(np.ascontiguousarray(self._by_coil(r)[coil]), view, work)
                self._take_back(view, coil, total, coil > coils.start)

        self._sum_over_coils(term, out, work)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        if (fused := self.inner.normal_filter()) is None:
            super()._normal(x, out, work)
            return
        maps, conjugates = self.maps.rows(x.dtype)

        def one_set(coils: range, totals: Array, work: Workspace) -> None:
            some = np.s_[coils.start : coils.stop, 0]
            for row, total in zip(x, totals, strict=True):
                fused.sum_of_views(row, total, work, Weights(maps[some], conjugates[some]))

        def more_sets(coils: range, totals: Array, work: Workspace) -> None:
            for coil in coils:
                view = self._seen(x, coil, work)
                self._take_back(fused.apply(view, view, work), coil, totals, coil > coils.start)

        self._sum_over_coils(one_set if self.maps.sets == 1 else more_sets, out, work)

    def _multiplier(self) -> Multiplier | None:
        return None if self.shape[0] else Multiplier(0.0)

    def nearest_multiplier(self) -> Multiplier | None:
        """The maps blur the sampling pattern by their power spectrum. Every set gets the
        first's."""

        def build() -> Multiplier | None:
            sampling = self.inner.nearest_multiplier()
            if sampling is None or sampling.grid is None:
                return None
            grid, sets = sampling.grid, self.maps.sets
            lags = scipy.fft.rfftn(sampling.gains.reshape(grid))
            blurred = scipy.fft.irfftn(self.maps.autocorrelation(grid) * lags, grid)
            return Multiplier(np.tile(np.maximum(blurred, 0).ravel(), sets), (sets, *grid))

        return self._matrices.get_or_build("nearest", build)

    def row_weights(self) -> Array | None:
        weights = self.inner.row_weights()
        return None if weights is None else np.tile(weights, self.coils)

    def equalised(self) -> Engine:
        return SenseEngine(self.maps, self.inner.equalised())

    def column_norms(self) -> Array | None:
        if (norms := self.inner.column_norms()) is None:
            return None
        return np.asarray(norms * self.maps.norms.reshape(self.maps.sets, -1)).ravel()

    def samples(self) -> Array:
        return np.tile(self.inner.samples(), self.coils)

    def visible(self) -> Array:
        """Maps are cropped to the object."""
        return np.asarray(self.maps.norms > 0)

    def of_rows(self, some: Array) -> Engine:
        return SenseEngine(self.maps, some_rows(self.inner, some[: len(some) // self.coils]))

    def acquisitions(self) -> Array:
        """Every coil measures each sample at the same time."""
        labels = self.inner.acquisitions()
        return np.tile(np.arange(self.inner.shape[0]) if labels is None else labels, self.coils)


class Sense(Operator):
    """The measurements of several coils: F on each one's view of the image, coil after coil.

    Parameters
    ----------
    maps : array_like, shape (coils, ...) or (sets, coils, ...)
        The sensitivities, as from `coil_maps`. With sets, x holds an image for each, along a first
        axis, and a coil sees their sum.
    F : array_like, sparse array or LinearOperator
        What each coil measures: usually a `csrec.PartialFourier` or `csrec.NonuniformFourier`.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> maps, image = np.exp(1j * np.indices((4, 6))), np.ones((4, 6))
    >>> A = csrec.mri.Sense(maps, csrec.PartialFourier((4, 6), [0, 7]))
    >>> np.allclose(A @ image.ravel(), np.fft.fft2(maps * image).reshape(2, -1)[:, [0, 7]].ravel())
    True
    """

    def __init__(self, maps: ArrayLike, F: Matrix) -> None:
        inner, array = as_operator(F), checks.as_array("maps", maps)
        given, n = array.shape, inner.shape[1]
        image = inner._engine.input_shape or (n,)

        def fits(grid: tuple[int, ...]) -> bool:
            """Either side may be flat, and axes of length one do not count."""
            long = [[size for size in shape if size > 1] for shape in (grid, image)]
            alike = long[0] == long[1] or min(map(len, long)) <= 1
            return bool(grid) and math.prod(grid) == n and alike

        if array.size and not (fits(given[1:]) or fits(given[2:])):
            hint = "; for one coil, pass maps[None]" if given == image else ""
            if len(given) > 1 and math.prod(given[:-1]) == n and not hint:
                hint = "; coils come first, so try np.moveaxis(maps, -1, 0)"
            expected = ", ".join(map(str, image))
            raise ValueError(f"maps must have shape (coils, {expected}), got {given}{hint}")
        stored = Maps(array, has_sets=not fits(given[1:]))
        if inner._engine.real_domain and stored.is_complex:
            raise TypeError("F must not have real=True, since complex maps make each view complex")
        super().__init__(SenseEngine(stored, inner._engine), maps=stored.given, F=inner)
