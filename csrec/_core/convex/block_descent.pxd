from csrec._core.convex.subproblem cimport Subproblem
from csrec._core.linalg.scalars cimport wide


cdef enum:
    # Sweeps between extrapolations, as in Bertrand and Massias, "Anderson acceleration of
    # coordinate descent", 2021.
    ANDERSON_MEMORY = 5


cdef Py_ssize_t scratch_entries(const Subproblem* sub) noexcept nogil
cdef void decompose(const Subproblem* sub, wide* scratch) noexcept nogil
cdef bint sweep(const Subproblem* sub, wide* scratch, bint whole) noexcept nogil
cdef bint take_if_lower(const Subproblem* sub, wide* step, wide* image) noexcept nogil
cdef bint accelerated_sweeps(const Subproblem* sub, wide* scratch, int* count) noexcept nogil
