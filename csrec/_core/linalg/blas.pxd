from csrec._core.linalg.scalars cimport scalar


cdef void product(const scalar* a, const scalar* b, scalar* out, int rows, int depth, int cols,
                  char flag) noexcept nogil
cdef void herk(const scalar* atoms, scalar* out, int n, int depth) noexcept nogil
cdef int potrf(scalar* a, int n, int stride) noexcept nogil
