"""Norms and scales of the rows of a block."""

import numpy as np

from libc.math cimport fabs, frexp, ldexp, sqrt

from csrec._core.scalars cimport dot, real, real_part, scalar

# Single-precision sums are carried over to a double this often, which bounds their error.
cdef Py_ssize_t RUN = 2048


cdef inline double long_inner(const scalar* a, const scalar* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t run
    cdef double total = 0
    for run in range((n + RUN - 1) // RUN):
        total += real_part(dot(a + run * RUN, b + run * RUN, min(RUN, n - run * RUN)))
    return total


def inner(const scalar[:, ::1] a, const scalar[:, ::1] b):
    """np.vdot(a[i], b[i]).real for each row, in float64."""
    result = np.zeros(a.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0] if a.shape[1] else 0):
            out[i] = long_inner(&a[i, 0], &b[i, 0], a.shape[1])
    return result


def normalise(real[:, ::1] x):
    """Divide each row by the power of two that puts its peak in [1/2, 1).

    Returns the exponents and the new row norms.
    """
    exponents, norms = np.empty(x.shape[0], np.intc), np.empty(x.shape[0])
    cdef int[::1] exponent = exponents
    cdef double[::1] norm = norms
    cdef Py_ssize_t b, j
    cdef double peak, first, second, total
    with nogil:
        for b in range(x.shape[0]):
            peak = total = 0
            for j in range(x.shape[1]):
                peak = max(peak, fabs(x[b, j]))
            frexp(peak, &exponent[b])
            # Two factors, because 2 ** -exponent alone can overflow.
            first = ldexp(1, -exponent[b] // 2)
            second = ldexp(1, -exponent[b] - (-exponent[b] // 2))
            for j in range(x.shape[1]):
                x[b, j] = <real>(x[b, j] * first * second)
                total += <double>x[b, j] * x[b, j]
            norm[b] = sqrt(total)
    return exponents, norms


def measure_rows(const scalar[:, ::1] a, const scalar[::1] probe):
    """(abs(a) ** 2).sum(axis=1) and a @ probe.conj(), in one pass."""
    energies, marks = np.empty(a.shape[0]), np.empty(a.shape[0], probe.base.dtype)
    cdef double[::1] energy = energies
    cdef scalar[::1] mark = marks
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            energy[i] = long_inner(&a[i, 0], &a[i, 0], a.shape[1])
            mark[i] = dot(&probe[0], &a[i, 0], a.shape[1])
    return energies, marks


def measure_columns(const real[:, ::1] a, const double[::1] probe):
    """(a ** 2).sum(axis=0) and probe @ a in float64, in one pass."""
    energies, marks = np.zeros(a.shape[1]), np.zeros(a.shape[1])
    cdef double[::1] energy = energies, mark = marks
    cdef Py_ssize_t i, m = a.shape[0]
    with nogil:
        for i in range(0, m - 3, 4):
            add_rows(&a[i, 0], &probe[i], 4, a.shape[1], &energy[0], &mark[0])
        for i in range(m - m % 4, m):
            add_rows(&a[i, 0], &probe[i], 1, a.shape[1], &energy[0], &mark[0])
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
