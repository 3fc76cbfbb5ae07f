from csrec._core.linalg.scalars cimport real
from csrec._core.whole.records cimport Atoms, Settings, Signal


cdef size_t scratch_bytes(const Atoms* atoms, const Settings* settings) noexcept nogil
cdef bint solve(const Atoms* atoms, const Settings* settings, Signal* signal,
                real* scratch) noexcept nogil
