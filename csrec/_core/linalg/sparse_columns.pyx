"""Products with a matrix in compressed sparse columns. No index means every column."""

import numpy as np

from csrec._core.linalg.scalars cimport abs2, real, scalar


def encode(const place[::1] starts, const place[::1] rows, const scalar[::1] data,
           const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value, scalar[:, ::1] out):
    """out[b] = A[:, index[b]] @ value[b]"""
    cdef Py_ssize_t b, j, p, column
    cdef scalar weight
    with nogil:
        for b in range(value.shape[0]):
            for p in range(out.shape[1]):
                out[b, p] = 0
            for j in range(value.shape[1]):
                column = j if index is None else index[b, j]
                weight = value[b, j]
                if column >= 0 and weight != 0:
                    add_column(&rows[0], &data[0], starts[column], starts[column + 1], weight,
                               &out[b, 0])


def restrict(const place[::1] starts, const place[::1] rows, const scalar[::1] data,
             const scalar[:, ::1] r, const Py_ssize_t[:, ::1] index, scalar[:, ::1] out):
    """out[b] = A[:, index[b]].conj().T @ r[b]"""
    cdef Py_ssize_t b, j, column
    with nogil:
        for b in range(out.shape[0]):
            for j in range(out.shape[1]):
                column = j if index is None else index[b, j]
                out[b, j] = 0 if column < 0 else column_dot(
                    &rows[0], &data[0], starts[column], starts[column + 1], &r[b, 0])


def survey(const place[::1] starts, const place[::1] rows, const scalar[::1] data, Py_ssize_t m):
    """The energy of each column, or None unless each one's rows ascend from 0 to below m."""
    cdef Py_ssize_t n = starts.shape[0] - 1, stored = min(rows.shape[0], data.shape[0]), j, p
    result = np.empty(n)
    cdef double[::1] energy = result
    cdef double total
    cdef place last
    cdef bint sound = starts[0] == 0
    with nogil:
        for j in range(n):
            sound &= starts[j] <= starts[j + 1] <= stored
            if not sound:
                break
            total, last = 0, -1
            for p in range(starts[j], starts[j + 1]):
                total += abs2(data[p])
                sound &= rows[p] > last
                last = rows[p]
            energy[j] = total
            sound &= last < m
    return result if sound else None


def energies_without(const place[::1] starts, const place[::1] rows, const real[::1] data,
                     const double[::1] q):
    """The energy of each column less its part along the unit vector q, summed without cancelling.

    It is zero where all that is left is rounding error.
    """
    result = np.empty(starts.shape[0] - 1)
    cdef double[::1] energy = result
    cdef double along, covered, left, whole = 0, eps = 2.0 ** (-23 if real is float else -52)
    cdef Py_ssize_t j, p
    with nogil:
        # In the order of a column's own sum, so that a full column leaves exactly nothing.
        for p in range(q.shape[0]):
            whole += q[p] * q[p]
        for j in range(energy.shape[0]):
            along = covered = left = 0
            for p in range(starts[j], starts[j + 1]):
                along += data[p] * q[rows[p]]
                covered += q[rows[p]] * q[rows[p]]
            along /= whole
            for p in range(starts[j], starts[j + 1]):
                left += (data[p] - along * q[rows[p]]) ** 2
            left += max(whole - covered, 0) * along * along
            energy[j] = left if left > (100 * eps * along) ** 2 else 0
    return result
