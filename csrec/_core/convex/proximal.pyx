"""Magnitudes, shrinkage and the vector steps of proximal methods.

With `positive`, a negative entry counts as zero.
"""

import numpy as np

from csrec._core.linalg.scalars cimport (
    abs2, clipped, floatcomplex, magnitude, real, scalar, scaled, shrunk,
)

cdef enum:
    RUN = 256


def survey(const scalar[:, ::1] x, const double[::1] weights, const double[::1] inverse,
           bint positive):
    """(abs(x) @ weights, (abs(x) * inverse).max(axis=1))"""
    totals, peaks = np.empty(x.shape[0]), np.empty(x.shape[0])
    cdef double[::1] total = totals, peak = peaks
    cdef double[RUN] size
    cdef double[4] sums, tops
    cdef Py_ssize_t b, run, j, count, n = x.shape[1]
    with nogil:
        for b in range(x.shape[0]):
            for j in range(4):
                sums[j] = tops[j] = 0
            for run in range((n + RUN - 1) // RUN):
                count = min(RUN, n - run * RUN)
                for j in range(count):  # apart from the sums, so that it vectorises
                    size[j] = magnitude(clipped(x[b, run * RUN + j], positive))
                for j in range(count):
                    sums[j & 3] += size[j] * weights[run * RUN + j]
                    tops[j & 3] = max(tops[j & 3], size[j] * inverse[run * RUN + j])
            total[b] = sums[0] + sums[1] + sums[2] + sums[3]
            peak[b] = max(tops[0], tops[1], tops[2], tops[3])
    return totals, peaks


def group_energy(const scalar[:, ::1] x, const Py_ssize_t[::1] labels, bint positive,
                 double[:, ::1] out):
    """out[b, labels[j]] += abs(x[b, j]) ** 2. One row of `out` sums over the signals too."""
    cdef Py_ssize_t b, j
    with nogil:
        for b in range(x.shape[0]):
            for j in range(x.shape[1]):
                out[b if out.shape[0] > 1 else 0, labels[j]] += abs2(clipped(x[b, j], positive))


def scale_groups(scalar[:, ::1] x, const Py_ssize_t[::1] labels, bint positive,
                 const double[:, ::1] factor):
    """x[b, j] *= factor[b, labels[j]]. One row of factors serves every signal."""
    cdef Py_ssize_t b, j
    with nogil:
        for b in range(x.shape[0]):
            for j in range(x.shape[1]):
                x[b, j] = scaled(clipped(x[b, j], positive),
                                 factor[b if factor.shape[0] > 1 else 0, labels[j]])


def soft_threshold(scalar[:, ::1] x, const double[::1] level, const float[::1] single_weights,
                   const double[::1] weights, bint positive):
    """Shrink x[b, j] towards zero by level[b] * weights[j], read in x's precision."""
    cdef Py_ssize_t b, j
    cdef float single_level
    with nogil:
        for b in range(x.shape[0]):
            single_level = <float>min(level[b], 1e30)
            for j in range(x.shape[1]):
                if scalar is float or scalar is floatcomplex:
                    x[b, j] = shrunk(clipped(x[b, j], positive), single_level * single_weights[j])
                else:
                    x[b, j] = shrunk(clipped(x[b, j], positive), level[b] * weights[j])


def mix(real[:, ::1] out, const real[:, ::1] x, const real[:, ::1] y, const real[:, ::1] z,
        const real[:, ::1] factors):
    """out[b] = factors[b] @ (x[b], y[b], z[b])"""
    cdef Py_ssize_t b
    with nogil:
        for b in range(out.shape[0]):
            mix_row(&out[b, 0], &x[b, 0], &y[b, 0], &z[b, 0], factors[b, 0], factors[b, 1],
                    factors[b, 2], out.shape[1])


cdef inline void mix_row(real* out, const real* x, const real* y, const real* z, real p, real q,
                         real r, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] = p * x[j] + q * y[j] + r * z[j]
