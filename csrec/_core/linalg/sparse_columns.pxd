from libc.stdint cimport int32_t, int64_t

from csrec._core.linalg.scalars cimport conj, scalar

ctypedef fused place:
    int32_t
    int64_t


cdef inline scalar column_dot(const place* rows, const scalar* data, Py_ssize_t first,
                              Py_ssize_t last, const scalar* r) noexcept nogil:
    # Two sums hide the latency of each.
    cdef scalar even = 0, odd = 0
    while first + 1 < last:
        even = even + conj(data[first]) * r[rows[first]]
        odd = odd + conj(data[first + 1]) * r[rows[first + 1]]
        first += 2
    return even + odd + conj(data[first]) * r[rows[first]] if first < last else even + odd


cdef inline void add_column(const place* rows, const scalar* data, Py_ssize_t first,
                            Py_ssize_t last, scalar weight, scalar* out) noexcept nogil:
    cdef Py_ssize_t p
    for p in range(first, last):
        out[rows[p]] = out[rows[p]] + data[p] * weight
