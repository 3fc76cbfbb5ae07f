from csrec._core.linalg.scalars cimport scalar, wide


cdef void product(const scalar* a, const scalar* b, scalar* out, int rows, int depth, int cols,
                  char flag) noexcept nogil
cdef void herk(const scalar* atoms, scalar* out, int n, int depth) noexcept nogil
cdef int potrf(scalar* a, int n, int stride) noexcept nogil
cdef void outer_herk(const wide* atoms, wide* out, int m, int count) noexcept nogil
cdef void triangular_solve(const wide* factor, int n, wide* vectors, int count,
                           bint adjoint) noexcept nogil
cdef bint invert_positive(double* a, int n) noexcept nogil
cdef void eigenvectors(wide* a, int n, double* values, wide* scratch) noexcept nogil
