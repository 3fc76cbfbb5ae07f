from csrec._core.linalg.scalars cimport scalar
from csrec._core.whole.records cimport Atoms, Settings, Signal


cdef size_t scratch_bytes(const Atoms* atoms, const Settings* settings) noexcept nogil
cdef bint solve(const Atoms* atoms, const Settings* settings, Signal* signal,
                scalar* scratch) noexcept nogil
