from csrec._core.linalg.scalars cimport scalar


cdef Py_ssize_t largest(const scalar* x, Py_ssize_t n, Py_ssize_t k, double bar, bint positive,
                        Py_ssize_t* index, double* key, Py_ssize_t room) noexcept nogil
