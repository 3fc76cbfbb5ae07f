from csrec._core.scalars cimport real
from csrec._core.signals cimport Atoms, Settings, Signal


cdef size_t scratch_bytes(const Atoms* atoms, const Settings* settings) noexcept nogil
cdef bint solve(const Atoms* atoms, const Settings* settings, Signal* signal,
                real* scratch) noexcept nogil
