"""The one pass that a stored matrix gets when it is first seen, and products with its 8-bit copy.

`a` is the real view of the matrix or its transpose, whichever is C-contiguous. If there is a
`coarse`, each row of `a` is rounded into it, in units of its `step`; loops.h explains the `bias`.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int16_t, uint8_t

from csrec._core.loops cimport simd
from csrec._core.linalg.scalars cimport loops, real


def of_rows(const real[:, ::1] a, const real[::1] probe, Py_ssize_t parts,
            const real[::1] bias=None, uint8_t[:, ::1] coarse=None, double[::1] step=None):
    """(a ** 2).sum(axis=1), and a * probe summed over each of the parts. Each column has a bias."""
    energies, marks = np.empty(a.shape[0]), np.empty(a.shape[0] * parts)
    cdef double[::1] energy = energies, mark = marks
    # The tables of the complex types come two after those of the real ones.
    cdef const simd.csrec_loops* table = loops(&a[0, 0]) + 2 * (parts - 1)
    cdef Py_ssize_t i, p, n = a.shape[1] // parts
    cdef double[3] sums
    cdef double peak
    with nogil:
        for i in range(a.shape[0]):
            peak = table.measure(&a[i, 0], &probe[0], n, sums)
            energy[i] = sums[0]
            for p in range(parts):
                mark[i * parts + p] = sums[1 + p]
            if coarse is not None:
                step[i] = table.quantise(&a[i, 0], n, peak, &bias[0], True, &coarse[i, 0])
    return energies, marks


def of_columns(const real[:, ::1] a, const double[::1] probe, const real[::1] bias=None,
               uint8_t[:, ::1] coarse=None, double[::1] step=None):
    """(a ** 2).sum(axis=0) and probe @ a. Each row has a bias."""
    energies, marks = np.zeros(a.shape[1]), np.zeros(a.shape[1])
    cdef double[::1] energy = energies, mark = marks
    cdef const simd.csrec_loops* table = loops(&a[0, 0])
    cdef Py_ssize_t i, m = a.shape[0], n = a.shape[1]
    cdef double peak
    with nogil:
        for i in range(m):
            if coarse is not None:
                peak = table.measure(&a[i, 0], NULL, n, NULL)
                step[i] = table.quantise(&a[i, 0], n, peak, &bias[i], False, &coarse[i, 0])
            if i >= m - m % 4:
                add_rows(&a[i, 0], &probe[i], 1, n, &energy[0], &mark[0])
            elif i % 4 == 3:
                add_rows(&a[i - 3, 0], &probe[i - 3], 4, n, &energy[0], &mark[0])
    return energies, marks


cdef inline void add_rows(const real* a, const double* probe, int count, Py_ssize_t n,
                          double* energy, double* mark) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double squares, products, entry
    cdef double[4] weight
    for i in range(count):
        weight[i] = probe[i]
    for j in range(n):
        squares, products = energy[j], mark[j]
        for i in range(count):
            entry = a[i * n + j]
            squares += entry * entry
            products += entry * weight[i]
        energy[j], mark[j] = squares, products


def correlate(const uint8_t[:, ::1] coarse, bint along, const real[:, ::1] r,
              const double[::1] inner, const double[::1] dither, const double[::1] outer):
    """outer * ((coarse - 128 - dither) @ (inner * r[b])), `along` the rows or across them.

    The weights inner * r[b] are rounded too. Also returns their norm, and how far that moved r[b].
    """
    cdef Py_ssize_t count = r.shape[0], m = r.shape[1], n = outer.shape[0], b, i
    images, sizes = np.empty((count, n), r.base.dtype), np.empty((2, count))
    cdef real[:, ::1] out = images
    cdef double[:, ::1] size = sizes
    cdef int16_t[::1] weight = np.empty(m, np.int16)
    cdef float[::1] sums = np.empty(n, np.float32)
    cdef double peak, unit, gain, exact, offset, energy, lost
    with nogil:
        product = simd.tables.coarse_along if along else simd.tables.coarse_across
        for b in range(count):
            peak, offset, energy, lost = 1e-290, 0, 0, 0
            for i in range(m):
                peak = max(fabs(inner[i] * r[b, i]), peak)
            unit, gain = peak / 16383, 16383 / peak
            for i in range(m):
                exact = inner[i] * r[b, i] * gain
                weight[i] = <int>(exact + 16384.5) - 16384 if fabs(exact) < 16383.4 else 0
                offset += weight[i] * dither[i]
                energy += <double>weight[i] * weight[i]
                if inner[i] > 0:
                    exact = (exact - weight[i]) * unit / inner[i]
                    lost += exact * exact
            size[0, b], size[1, b] = unit * sqrt(energy), sqrt(lost)
            product(&coarse[0, 0], coarse.shape[0], coarse.shape[1], &weight[0], &sums[0])
            for i in range(n):
                out[b, i] = <real>((sums[i] - offset) * (unit * outer[i]))
    return images, sizes[0], sizes[1]
