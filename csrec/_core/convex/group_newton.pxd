from csrec._core.convex.subproblem cimport Buffer, Subproblem
from csrec._core.linalg.scalars cimport wide


cdef double price(const Subproblem* sub, const wide* _) noexcept nogil
cdef bint step(const Subproblem* sub, Buffer* buffer, wide* image) noexcept nogil
