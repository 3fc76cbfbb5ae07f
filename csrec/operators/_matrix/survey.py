"""What one pass over a stored matrix learns: its norms, its equal columns, and an 8-bit copy."""

from functools import cached_property

import numpy as np

from csrec._core.linalg import matrix_survey
from csrec._runtime import costs, memory
from csrec._runtime.types import Array, as_real, real_view

# The error of a screened product with weights w is taken to be at most t ‖w‖ rounding steps, and
# this is t. Dither makes the rounding errors of a column independent and uniform, whatever the
# matrix, so the bound fails with a chance below 2 exp(−6 t²) < 4e-14.
_ERROR_BOUND_FACTOR = 2.3
# A column is not screened if its rounding step, relative to its norm, is over this many times the
# median. All screened columns share one error bound, which the coarsest of them sets.
_MAX_STEP_OVER_MEDIAN = 2.0
# For a copy of the unit columns, rows are scaled about this many entries at a time, so that they
# are still in cache when they are rounded.
_CHUNK_ENTRIES = 1 << 16


def is_tall(shape: tuple[int, ...]) -> bool:
    return shape[0] >= 2 * shape[1]


class RoundedCopy:
    """The `Screen` of a stored matrix: its entries rounded to 8 bits.

    Each contiguous line, a column in Fortran order and a row in C order, is rounded in steps of
    its own largest entry over 126.
    """

    def __init__(self, matrix: Array) -> None:
        """Makes room for the copy, which the survey fills."""
        self._along, self._is_complex = matrix.flags.f_contiguous, matrix.dtype.kind == "c"
        shape = real_view(matrix.T if self._along else matrix).shape
        self.lines, self.step = np.empty(shape, np.uint8), np.empty(shape[0])
        offset, size = 2.0**-15 / float(np.finfo(matrix.dtype).eps) + 128, shape[self._along]
        self.bias = np.array(offset + np.random.default_rng(size).random(size), matrix.real.dtype)
        self._dither = self.bias.astype(float) - (offset + 0.5)
        # The most columns that are worth taking one by one.
        share = costs.SCREEN_SHARE_FORTRAN if self._along else costs.SCREEN_SHARE_C
        self.most = int(share * matrix.shape[1])

    def calibrate(self, norms: Array) -> None:
        """The step of a row goes into the weights, and that of a column into the result."""
        self._inner = np.ones(len(self.bias)) if self._along else self.step
        outer = (self.step if self._along else 1) / np.where(norms > 0, norms, np.inf)
        median = np.partition(outer, len(outer) // 2)[len(outer) // 2]
        usual = outer <= _MAX_STEP_OVER_MEDIAN * median
        # Columns whose products `correlate` gives as zero.
        self.loose = np.flatnonzero(~usual)
        self.tight = len(self.loose) < self.most / 2
        self._outer = np.repeat(outer * usual, 1 + (self._is_complex and not self._along))
        self._reach = _ERROR_BOUND_FACTOR * (1 + self._is_complex) ** 0.5 * self._outer.max()

    def correlate(self, r: Array) -> tuple[Array, Array]:
        """(Roughly A^H r[b] for unit columns, a bound on the error of every entry)"""
        count, parts = len(r), r
        if r.dtype.kind == "c":
            interleaved = self._is_complex and self._along
            parts = np.vstack(
                [real_view(r), real_view(-1j * r)] if interleaved else [r.real, r.imag]
            )
        factors = self._inner, self._dither, self._outer
        images, size, moved = matrix_survey.correlate(self.lines, self._along, parts, *factors)
        error = self._reach * size + moved
        if parts is r:
            return images, error
        if self._is_complex and not self._along:
            images = images.view(r.dtype).conj()
        return images[:count] + 1j * images[count:], np.hypot(error[:count], error[count:])


class Survey:
    """One pass over a contiguous matrix. A NaN or an infinity shows in its column's norm."""

    def __init__(self, matrix: Array, eager: bool = False) -> None:
        self.large = (
            matrix.size >= costs.CACHED_ENTRIES and min(matrix.shape) >= costs.SCREEN_SHORTEST_LINE
        )
        self._matrix, parts = matrix, 1 + (matrix.dtype.kind == "c")
        screened = self.large and memory.can_spare(parts * matrix.size)
        # Few products with a tall matrix are needed, unless a solver asks for the screen.
        self._put_off = screened and not eager and is_tall(matrix.shape)
        screen = RoundedCopy(matrix) if screened and not self._put_off else None
        copy = () if screen is None else (screen.bias, screen.lines, screen.step)
        # Equal columns have equal products with a fixed irregular vector.
        probe = np.cos(np.arange(1, len(matrix) + 1) ** 1.5)
        if matrix.flags.f_contiguous:
            probe = probe.repeat(parts).astype(as_real(matrix.dtype))
            energy, marks = matrix_survey.of_rows(real_view(matrix.T), probe, parts, *copy)
        else:
            energy, marks = matrix_survey.of_columns(real_view(matrix), probe, *copy)
            if parts == 2:
                with np.errstate(over="ignore"):
                    energy = energy[::2] + energy[1::2]
        self.norms, self._marks = np.sqrt(energy), marks.view(complex) if parts == 2 else marks
        if screen is not None:
            with np.errstate(all="ignore"):  # nothing uses the screen of a matrix that overflows
                screen.calibrate(self.norms)
        self._screen = screen

    @cached_property
    def screen(self) -> RoundedCopy | None:
        if self._put_off:
            return Survey(self._matrix, eager=True).screen
        screen = self._screen
        if screen is not None and not screen.tight and not self._matrix.flags.f_contiguous:
            screen = self._screen = self._of_unit_columns()
        return screen if screen is not None and screen.tight else None

    def _of_unit_columns(self) -> RoundedCopy:
        """A second copy, with every column scaled to unit length before it is rounded.

        In C order a row has one step, set by the longest columns, so short ones round to nothing.
        """
        screen, parts = RoundedCopy(self._matrix), real_view(self._matrix)
        scale = (1 / np.where(self.norms > 0, self.norms, np.inf)).astype(parts.dtype)
        scale = scale.repeat(parts.shape[1] // len(scale))
        size = max(4, _CHUNK_ENTRIES // parts.shape[1])
        for first in range(0, len(parts), size):
            rows = slice(first, first + size)
            copy = screen.bias[rows], screen.lines[rows], screen.step[rows]
            matrix_survey.of_columns(parts[rows] * scale, np.zeros(size), *copy)
        screen.calibrate((self.norms > 0).astype(float))
        return screen

    @cached_property
    def _unit_marks(self) -> Array:
        return np.asarray(self._marks / (self.norms + (self.norms == 0)))

    @cached_property
    def distinct(self) -> bool:
        """Whether the marks alone show that no two columns are parallel."""
        ranked = np.abs(self._unit_marks)
        ranked.sort()
        ranked = ranked[ranked.searchsorted(0, "right") :]
        slack = 100 * np.finfo(self._matrix.dtype).eps
        return not np.count_nonzero(ranked[1:] - ranked[:-1] <= slack)

    @cached_property
    def copies(self) -> dict[int, tuple[int, complex]]:
        """See `Engine.copies`."""
        matrix, norms, unit = self._matrix, self.norms, self._unit_marks
        if self.distinct or len(matrix) == 1:  # with one row, every column would be one
            return {}
        size, slack = np.abs(unit), 4 * np.finfo(matrix.dtype).eps
        order = np.argsort(size)
        ranked = size[order]
        tied = np.flatnonzero((np.diff(ranked) <= slack) & (ranked[:-1] > 0))
        # Chance ties are common in single precision, and two entries expose most of them.
        pairs = order[np.r_[tied, tied + 1]]
        ends = np.abs(matrix[[[0], [-1]], pairs]) / norms[pairs]
        tied = tied[(np.abs(ends[:, : len(tied)] - ends[:, len(tied) :]) <= slack).all(axis=0)]
        copies = {}
        for run in np.split(tied, np.flatnonzero(np.diff(tied) > 1) + 1) if tied.size else []:
            first, *rest = np.sort(order[run[0] : run[-1] + 2])
            original = matrix[:, first] / norms[first]
            for j in rest:
                phase = unit[j] / unit[first]
                if np.abs(matrix[:, j] / norms[j] - phase * original).max() <= 4 * slack:
                    copies[int(j)] = int(first), phase
        return copies
