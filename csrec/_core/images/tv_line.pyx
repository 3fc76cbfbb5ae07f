"""Total variation denoising of a line, exactly and in linear time.

It is the dynamic program of Johnson (2013). The least cost of the first k entries, as a function of
entry k, has a derivative that is piecewise linear and rising. The penalty clips that derivative to
[-lam, lam], and the two places where it does so bound entry k, given the next.
"""

from libc.math cimport fabs

import numpy as np


cdef struct Knot:
    # Crossing the knot from the left adds slope * x + offset to the derivative.
    double place
    double slope
    double offset


cdef void solve_line(const double* y, double* x, Py_ssize_t n, double lam, double pull,
                     Knot* knots, double* upper) noexcept nogil:
    # `pull` is added to the first entry of y and taken from the last.
    cdef Py_ssize_t left = n, right = n, k
    cdef double slope, offset, value, bound = 0
    for k in range(n):
        value = y[k] + (pull if k == 0 else 0) - (pull if k == n - 1 else 0)
        # From the left, to where the derivative is -lam; for the last entry, to where it is zero.
        slope, offset = 1, -value - bound + (lam if k < n - 1 else 0)
        while left < right and slope * knots[left].place + offset < 0:
            slope += knots[left].slope
            offset += knots[left].offset
            left += 1
        x[k] = -offset / slope
        if k == n - 1:
            break
        left -= 1
        knots[left] = Knot(x[k], slope, offset)
        # From the right, to where it is lam.
        slope, offset = 1, -value + bound - lam
        while right > left + 1 and slope * knots[right - 1].place + offset > 0:
            right -= 1
            slope -= knots[right].slope
            offset -= knots[right].offset
        upper[k] = -offset / slope
        knots[right] = Knot(upper[k], -slope, -offset)
        right += 1
        bound = lam
    for k in range(n - 2, -1, -1):
        x[k] = max(x[k], min(x[k + 1], upper[k]))


def denoise(const double[:, ::1] y, const double[::1] lam, bint wrap):
    """(x, pull), where each row of x minimises ½‖x - y‖² + lam TV(x), for its own lam.

    If the differences `wrap` around, `pull` is the dual variable of the one across the edge.
    """
    cdef Py_ssize_t n = y.shape[1], b, k
    cdef double[:, ::1] x = np.empty((y.shape[0], n))
    cdef double[::1] pull = np.zeros(y.shape[0]), upper = np.empty(n)
    cdef double[::1] room = np.empty(3 * (2 * n + 1))
    cdef Knot* knots = <Knot*>&room[0]
    cdef double low, high, level, mean, total, most
    with nogil:
        for b in range(y.shape[0]):
            # From some lam on, x is constant. A far larger one would only add rounding error.
            mean, total, most = 0, 0, 0
            for k in range(n):
                mean += y[b, k] / n
            for k in range(n):
                total += y[b, k] - mean
                most = max(most, fabs(total))
            level = min(lam[b], 2 * most)
            low, high = -level, level
            # The first entry less the last rises with the pull, and must have the opposite sign.
            for _ in range(60 if wrap and n > 1 else 1):
                pull[b] = (low + high) / 2
                solve_line(&y[b, 0], &x[b, 0], n, level, pull[b], knots, &upper[0])
                if x[b, 0] == x[b, n - 1]:
                    break
                elif x[b, 0] > x[b, n - 1]:
                    high = pull[b]
                else:
                    low = pull[b]
    return np.asarray(x), np.asarray(pull)
