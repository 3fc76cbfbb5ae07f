"""Filters along one axis of an array that wraps around."""

import numpy as np

from csrec._core.linalg.scalars cimport loops, real


def convolve(const real[:, ::1] x, real[:, ::1] out, const real[::1] taps,
             const Py_ssize_t[::1] shifts, bint add):
    """out[b, i] = the sum over t of taps[t] * x[b, (i + shifts[t]) % length], or adds that.

    The shifts are from 0 to below the length.
    """
    cdef Py_ssize_t length = x.shape[1], count = taps.shape[0], b, t, first, last
    cdef Py_ssize_t[::1] places = np.empty(count, np.intp)
    with nogil:
        for b in range(x.shape[0]):
            first = 0
            while first < length:  # a stretch in which no tap wraps
                last = length
                for t in range(count):
                    places[t] = first + shifts[t]
                    if places[t] >= length:
                        places[t] -= length
                    last = min(last, first + length - places[t])
                loops(&x[b, 0]).combine(&out[b, first], &out[b, first] if add else NULL, &x[b, 0],
                                        1, &places[0], &taps[0], count, last - first)
                first = last
