"""Products with a matrix in compressed sparse columns. No index means every column."""

from csrec._core.scalars cimport conj, scalar


def encode(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] rows, const scalar[::1] data,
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
                    for p in range(starts[column], starts[column + 1]):
                        out[b, rows[p]] = out[b, rows[p]] + data[p] * weight


def restrict(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] rows, const scalar[::1] data,
             const scalar[:, ::1] r, const Py_ssize_t[:, ::1] index, scalar[:, ::1] out):
    """out[b] = A[:, index[b]].conj().T @ r[b]"""
    cdef Py_ssize_t b, j, p, column
    cdef scalar total
    with nogil:
        for b in range(out.shape[0]):
            for j in range(out.shape[1]):
                column = j if index is None else index[b, j]
                total = 0
                if column >= 0:
                    for p in range(starts[column], starts[column + 1]):
                        total = total + conj(data[p]) * r[b, rows[p]]
                out[b, j] = total
