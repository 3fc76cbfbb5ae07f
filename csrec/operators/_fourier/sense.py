"""Several receiver coils, each of which sees the image through its own sensitivity."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array, Matrix
from csrec.operators._algebra.composites import Composite, richer_shape, some_rows
from csrec.operators._algebra.operator import Operator, as_operator
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.engine import Engine
from csrec.operators._base.filtering import Weights
from csrec.operators._base.multiplier import Multiplier

# Coils are summed in at most this many groups, which threads share out. The groups do not depend on
# the threads, so neither does the rounding. Each group needs an image for its partial sum.
_MAX_COIL_GROUPS = 8
# An image with fewer pixels than this gets half as many groups, since adding up their partial sums
# would take as long as one thread's share of the coils.
_SMALL_IMAGE_PIXELS = 1 << 18
# An image with fewer pixels than this stays on one thread, since a coil takes less time than waking
# another thread does.
_MIN_THREADED_PIXELS = 1 << 14

# (coil, total, add, work): sets the total to that coil's part, or adds the part to it.
_Term: TypeAlias = Callable[[int, Array, bool, Workspace], None]


class SenseEngine(Composite):
    """np.vstack([inner @ np.diag(map) for map in maps])"""

    def __init__(self, maps: DiagonalEngine, inner: Engine) -> None:
        super().__init__((len(maps.given) * inner.shape[0], inner.shape[1]), maps, inner)
        self.maps, self.inner, self.coils = maps, inner, len(maps.given)
        self.cost = maps.cost + self.coils * inner.cost
        self.input_shape = richer_shape(maps.given.shape[1:], inner.input_shape)
        most = _MAX_COIL_GROUPS // 2 if self.shape[1] < _SMALL_IMAGE_PIXELS else _MAX_COIL_GROUPS
        self._groups = np.array_split(np.arange(self.coils), min(self.coils, most))

    def _share_out(self, task: Callable[[int, Workspace], None], work: Workspace) -> None:
        # A stored matrix has the threads of BLAS, and so may another library's operator.
        free = not (self.inner.stored_entries or self.inner.has_foreign)
        share_out(task, len(self._groups), work, free and self.shape[1] >= _MIN_THREADED_PIXELS)

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        maps, views = self.maps.factors(x.dtype)[0].reshape(self.coils, -1), self._by_coil(out)

        def measure(group: int, work: Workspace) -> None:
            seen = work.array((self, "seen"), x.shape, x.dtype)
            image = work.array((self, "one coil"), views[0].shape, out.dtype)
            for coil in self._groups[group]:
                views[coil] = self.inner.forward(np.multiply(x, maps[coil], out=seen), image, work)

        self._share_out(measure, work)

    def _by_coil(self, measured: Array) -> Array:
        return measured.reshape(len(measured), self.coils, -1).swapaxes(0, 1)

    def _sum_over_coils(self, term: _Term, out: Array, work: Workspace) -> None:
        sums = work.array((self, "sums"), (len(self._groups), *out.shape), out.dtype)

        def add_up(group: int, work: Workspace) -> None:
            for i, coil in enumerate(self._groups[group]):
                term(coil, sums[group] if group else out, i > 0, work)

        self._share_out(add_up, work)
        for total in sums[1:]:
            out += total

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        conjugates = self.maps.factors(out.dtype)[1].reshape(self.coils, -1)

        def term(coil: int, total: Array, add: bool, work: Workspace) -> None:
            image = work.array((self, "seen"), out.shape, out.dtype) if add else total
            self.inner.backward(np.ascontiguousarray(self._by_coil(r)[coil]), image, work)
            image *= conjugates[coil]
            if add:
                total += image

        self._sum_over_coils(term, out, work)

    def _normal(self, x: Array, out: Array, work: Workspace) -> None:
        if (fused := self.inner.normal_filter()) is None:
            super()._normal(x, out, work)
            return
        maps, conjugates = self._matrices.get_or_build(
            ("maps", x.dtype),
            lambda: [
                np.ascontiguousarray(each, x.dtype).reshape(self.coils, -1)
                for each in self.maps.factors(x.dtype)
            ],
        )

        def term(coil: int, totals: Array, add: bool, work: Workspace) -> None:
            for row, total in zip(x, totals, strict=True):
                fused.apply_to_one(row, total, work, Weights(maps[coil], conjugates[coil]), add)

        self._sum_over_coils(term, out, work)

    def nearest_multiplier(self) -> Multiplier | None:
        """The maps blur the sampling pattern by their power spectrum."""
        sampling = self.inner.nearest_multiplier()
        if sampling is None or sampling.grid is None:
            return None

        grid, gains = sampling.grid, sampling.gains.reshape(sampling.grid)

        def build() -> Multiplier:
            power = np.zeros(grid)
            for each in self.maps.weights.reshape(self.coils, *grid):
                power += np.square(np.abs(scipy.fft.fftn(each, norm="forward")), dtype=float)
            blurred = scipy.fft.irfftn(scipy.fft.rfftn(power).conj() * scipy.fft.rfftn(gains), grid)
            return Multiplier(np.maximum(blurred, 0).ravel(), grid)

        return self._matrices.get_or_build("nearest", build)

    def row_weights(self) -> Array | None:
        weights = self.inner.row_weights()
        return None if weights is None else np.tile(weights, self.coils)

    def equalised(self) -> Engine:
        return SenseEngine(self.maps, self.inner.equalised())

    def column_norms(self) -> Array | None:
        if (norms := self.inner.column_norms()) is None:
            return None
        maps = self.maps.weights.reshape(self.coils, -1)
        return np.asarray(
            norms * np.sqrt(sum(np.square(np.abs(each), dtype=float) for each in maps))
        )

    def samples(self) -> Array:
        return np.tile(self.inner.samples(), self.coils)

    def visible(self) -> Array:
        """Maps are cropped to the object."""
        return np.asarray(self.maps.weights.reshape(self.coils, -1).any(axis=0))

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
    maps : array_like, shape (coils, ...)
        The sensitivities, as from `coil_maps`.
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
        inner, stored = as_operator(F), DiagonalEngine(maps, name="maps")
        given, n = stored.given.shape, inner.shape[1]
        image = inner._engine.input_shape or (n,)
        # Either side may be flat, and axes of length one do not count.
        long = [[size for size in shape if size > 1] for shape in (given[1:], image)]
        fits = math.prod(given[1:]) == n and (long[0] == long[1] or min(map(len, long)) <= 1)
        if len(given) < 2 or not fits:
            hint = "; for one coil, pass maps[None]" if given == image else ""
            if len(given) > 1 and math.prod(given[:-1]) == n and not hint:
                hint = "; coils come first, so try np.moveaxis(maps, -1, 0)"
            expected = ", ".join(map(str, image))
            raise ValueError(f"maps must have shape (coils, {expected}), got {given}{hint}")
        if inner._engine.real_domain and stored.is_complex:
            raise TypeError("F must not have real=True, since complex maps make each view complex")
        super().__init__(SenseEngine(stored, inner._engine), maps=stored.given, F=inner)
