"""The highest peak of a periodogram at any times, in single precision."""

from libc.math cimport sqrt
from libc.string cimport memset

from csrec._core.transforms.fftw cimport Plan
from csrec._core.linalg.scalars cimport floatcomplex, loops


cdef class Periodogram:
    """Sample i is spread over the grid from places[i] on, with the weights in row i of a window.

    The plan transforms scratch[0] into scratch[1], and the power in each bin is multiplied by its
    entry in `heights`. Rows of the scratch have room for the bins and the taps.
    """

    cdef Plan plan
    cdef const Py_ssize_t[::1] places
    cdef const floatcomplex[:, :, ::1] windows
    cdef const float[::1] heights
    cdef floatcomplex[:, ::1] scratch

    def __init__(self, Plan plan not None, places, windows, heights, scratch):
        self.plan, self.places, self.windows = plan, places, windows
        self.heights, self.scratch = heights, scratch

    cdef void add_power(self, const double* row, Py_ssize_t parts, Py_ssize_t window,
                        float* power) noexcept nogil:
        cdef Py_ssize_t bins = self.heights.shape[0], taps = self.windows.shape[2], i, tap
        cdef floatcomplex* grid = &self.scratch[0, 0]
        cdef const float* spectrum = <float*>&self.scratch[1, 0]
        cdef const float* heights = &self.heights[0]
        cdef floatcomplex value = 0
        memset(grid, 0, (bins + taps) * sizeof(floatcomplex))
        for i in range(self.places.shape[0]):
            value.real, value.imag = row[parts * i], row[2 * i + 1] if parts == 2 else 0
            for tap in range(taps):
                grid[self.places[i] + tap] += value * self.windows[window, i, tap]
        self.plan.execute(grid, &self.scratch[1, 0])
        for i in range(bins):
            power[i] += heights[i] * (spectrum[2 * i] * spectrum[2 * i]
                                      + spectrum[2 * i + 1] * spectrum[2 * i + 1])

    def peak(self, const double[:, ::1] rows):
        """(The place in bins, its window), for the sum over the real views of some rows."""
        cdef Py_ssize_t bins = self.heights.shape[0], parts = rows.shape[1] // self.places.shape[0]
        cdef Py_ssize_t window, s, at, start, best = 0
        cdef float* power = <float*>&self.scratch[2, 0]
        cdef double most = 0, place = 0, top, before, after, key
        with nogil:
            for window in range(self.windows.shape[0]):
                memset(power, 0, bins * sizeof(float))
                for s in range(rows.shape[0]):
                    self.add_power(&rows[s, 0], parts, window, power)
                top, start = loops(power).measure(power, NULL, bins, NULL), 0
                if not (top > most and loops(power).scan(power, &start, bins, 1, top * (1 - 1e-6),
                                                         &at, &key, 1)):
                    continue
                most, best, place = top, window, at
                # The top of a parabola through three magnitudes.
                before, after = sqrt(power[(at + bins - 1) % bins]), sqrt(power[(at + 1) % bins])
                if before and after and 2 * sqrt(top) > before + after:
                    place += (after - before) / (2 * (2 * sqrt(top) - before - after))
        return place, best
