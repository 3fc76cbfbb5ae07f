from csrec._core.linalg.scalars cimport dot, real_part, scalar

# An inner product is summed in chunks of this many entries, whose totals are added in double
# precision. The rounding error of single precision then does not grow with the length.
cdef enum:
    CHUNK_ENTRIES = 2048


cdef inline double long_inner(const scalar* a, const scalar* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t run
    cdef double total = 0
    for run in range((n + CHUNK_ENTRIES - 1) // CHUNK_ENTRIES):
        total += real_part(dot(a + run * CHUNK_ENTRIES, b + run * CHUNK_ENTRIES,
                               min(CHUNK_ENTRIES, n - run * CHUNK_ENTRIES)))
    return total
