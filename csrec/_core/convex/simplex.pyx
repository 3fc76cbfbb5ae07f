"""The simplex method for the least weighted ℓ1 norm among the real x with Ax = y.

Any m independent atoms fit y, so every basis is feasible. A step passes through each change of sign
that still lowers the norm, as in Barrodale and Roberts, 1973. The steepest edge enters.

Row j of the tableau holds atom m + j in terms of the basis, which is atoms 0 to m - 1. Its last row
holds y. costs[j] has the price of a positive value and that of a negative one.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy, memset
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

from csrec._core.linalg.scalars cimport axpy, dot

# A smaller entry of the tableau is taken for rounding error, and is never a pivot.
cdef double SLIGHT = 1e-9


def factorise(double[::1, :] atoms):
    """LU in place of more atoms than their length, as rows. Returns their new order.

    Those that come first are the basis. The rows of the others become their coordinates in it.
    """
    cdef int count = atoms.shape[0], m = atoms.shape[1], rest = count - m, info, i
    cdef int[::1] swaps = np.empty(m, np.intc)
    cdef double one = 1
    result = np.arange(count)
    cdef Py_ssize_t[::1] order = result
    with nogil:
        lapack.dgetrf(&count, &m, &atoms[0, 0], &count, &swaps[0], &info)
        blas.dtrsm("R", "L", "N", "U", &rest, &m, &one, &atoms[0, 0], &count, &atoms[m, 0], &count)
        for i in range(m):
            order[i], order[swaps[i] - 1] = order[swaps[i] - 1], order[i]
    return result


cdef Py_ssize_t leaving(const double* row, double direction, double slope, const double* x,
                        double* sign, const double* kink, double* length, Py_ssize_t m
                        ) noexcept nogil:
    # The value at whose zero the norm stops falling, or -1. Those before it change their signs.
    cdef Py_ssize_t i, first
    cdef double speed
    for i in range(m):
        speed = direction * sign[i] * row[i]
        length[i] = max(sign[i] * x[i], 0) / speed if speed > SLIGHT else INFINITY
    while True:
        first = 0
        for i in range(m):
            first = i if length[i] < length[first] else first
        if not length[first] < INFINITY:
            return -1
        slope += kink[first] * fabs(row[first])
        if slope >= 0:
            return first
        sign[first], length[first] = -sign[first], INFINITY


def pivot(double[:, ::1] tableau, Py_ssize_t[::1] atoms, double[:, ::1] costs, double[::1] x,
          double[::1] sign, double tolerance, Py_ssize_t most_pivots):
    """Exchange atoms until none correlates by more than 1 + tolerance times its cost.

    x holds the values on the basis, and `sign` their signs. Everything is updated in place. Returns
    whether it has ended.
    """
    cdef Py_ssize_t m = x.shape[0], outside = tableau.shape[0] - 1, done, i, j, new, old = -1
    cdef double[:, ::1] work = np.empty((4, m))
    cdef double* pull = &work[0, 0]
    cdef double* kink = &work[1, 0]
    cdef double* length = &work[2, 0]
    cdef double* change = &work[3, 0]
    cdef double* row
    cdef double correlation, excess, steepest, steepness, slope = 0, direction = 0
    cdef double step, inverse = 0
    with nogil:
        for done in range(most_pivots + 1):
            for i in range(m):
                pull[i] = costs[i, 0] if sign[i] > 0 else -costs[i, 1]
                kink[i] = costs[i, 0] + costs[i, 1]
            # One pass both completes the last exchange and chooses the next.
            new, steepest = -1, 0
            for j in range(outside + 1):
                row = &tableau[j, 0]
                if old >= 0:
                    axpy(-row[old] * inverse, change, row, m)
                if j == outside:
                    break
                correlation = dot(row, pull, m)
                excess = fabs(correlation) - (1 + tolerance) * costs[m + j, correlation < 0]
                if excess > 0:
                    steepness = excess * excess / (1 + dot(row, row, m))
                    if steepness > steepest:
                        new, steepest, direction = j, steepness, copysign(1, correlation)
                        slope = costs[m + j, correlation < 0] - fabs(correlation)
            if new < 0 or done == most_pivots:
                break
            row = &tableau[new, 0]
            old = leaving(row, direction, slope, &x[0], &sign[0], kink, length, m)
            if old < 0:
                new = -1
                break
            step, inverse = direction * length[old], 1 / row[old]
            axpy(-step, row, &x[0], m)
            x[old], sign[old] = step, direction
            memcpy(change, row, m * sizeof(double))
            memset(row, 0, m * sizeof(double))
            change[old], row[old] = change[old] - 1, 1
            atoms[old], atoms[m + new] = atoms[m + new], atoms[old]
            for i in range(2):
                costs[old, i], costs[m + new, i] = costs[m + new, i], costs[old, i]
    return new < 0
