cimport numpy as cnp

from csrec._core.linalg.scalars cimport scalar


cdef class UnitAtoms:
    cdef readonly cnp.ndarray rows
    cdef cnp.ndarray narrowed
    cdef readonly bint usable
    cdef Py_ssize_t m, n
    cdef double* lengths
    cdef double* marks
    cdef Py_ssize_t* originals

    cpdef cnp.ndarray single_rows(self)


cdef void gather(const char* start, Py_ssize_t step, scalar* out, Py_ssize_t n) noexcept nogil
cdef Py_ssize_t original(UnitAtoms atoms, const scalar* rows, Py_ssize_t j) noexcept nogil
