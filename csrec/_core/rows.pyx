"""Norms and scales of the rows of a block."""

import numpy as np

from libc.math cimport fabs, frexp, ldexp, sqrt

from csrec._core.scalars cimport dot, real, real_part, scalar

# Single-precision sums are carried over to a double this often, which bounds their error.
cdef Py_ssize_t RUN = 2048


def inner(const scalar[:, ::1] a, const scalar[:, ::1] b):
    """np.vdot(a[i], b[i]).real for each row, in float64."""
    result = np.zeros(a.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, run, start, n = a.shape[1]
    with nogil:
        for i in range(a.shape[0]):
            for run in range((n + RUN - 1) // RUN):
                start = run * RUN
                out[i] += real_part(dot(&a[i, start], &b[i, start], min(RUN, n - start)))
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


def column_energy(const real[:, ::1] a):
    """(a ** 2).sum(axis=0) in float64, in one pass."""
    result = np.zeros(a.shape[1])
    cdef double[::1] out = result
    cdef Py_ssize_t i, j, m = a.shape[0]
    with nogil:
        for i in range(0, m - 3, 4):
            for j in range(a.shape[1]):
                out[j] += (<double>a[i, j] * a[i, j] + <double>a[i + 1, j] * a[i + 1, j]
                           + <double>a[i + 2, j] * a[i + 2, j] + <double>a[i + 3, j] * a[i + 3, j])
        for i in range(m - m % 4, m):
            for j in range(a.shape[1]):
                out[j] += <double>a[i, j] * a[i, j]
    return result
