from csrec._core.scalars cimport scalar


cdef void herk(const scalar* atoms, scalar* out, int n, int depth) noexcept nogil
cdef int potrf(scalar* a, int n, int stride) noexcept nogil
