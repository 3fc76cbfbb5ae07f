from csrec._core.scalars cimport scalar


cdef int potrf(scalar* a, int n, int stride) noexcept nogil
