"""Norms and scales of the rows of a block."""

import numpy as np

from libc.math cimport frexp, ldexp, sqrt

from csrec._core.linalg.scalars cimport loops, real, scalar


def inner(const scalar[:, ::1] a, const scalar[:, ::1] b):
    """np.vdot(a[i], b[i]).real for each row, in float64."""
    result = np.zeros(a.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0] if a.shape[1] else 0):
            out[i] = long_inner(&a[i, 0], &b[i, 0], a.shape[1])
    return result


def norms(const scalar[:, ::1] a):
    """The norm of each row, in float64."""
    result = np.zeros(a.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0] if a.shape[1] else 0):
            out[i] = sqrt(long_inner(&a[i, 0], &a[i, 0], a.shape[1]))
    return result


def normalise(real[:, ::1] x):
    """Divide each row by the power of two that puts its peak in [1/2, 1).

    Returns the exponents and the new row norms.
    """
    exponents, lengths = np.empty(x.shape[0], np.intc), np.empty(x.shape[0])
    cdef int[::1] exponent = exponents
    cdef double[::1] norm = lengths
    cdef Py_ssize_t b, j
    cdef Py_ssize_t n = x.shape[1]
    cdef real first, second
    cdef real* row
    with nogil:
        for b in range(x.shape[0]):
            row = &x[b, 0]
            frexp(loops(row).measure(row, NULL, n, NULL), &exponent[b])
            # Two factors, because 2 ** -exponent alone can overflow.
            first = <real>ldexp(1, -exponent[b] // 2)
            second = <real>ldexp(1, -exponent[b] - (-exponent[b] // 2))
            for j in range(n):
                row[j] = row[j] * first * second
            norm[b] = sqrt(long_inner(row, row, n))
    return exponents, lengths
