from pyfftw.pyfftw cimport FFTW, fftw_exe


cdef class Plan:
    cdef FFTW owner
    cdef fftw_exe exe

    cdef void execute(self, void* source, void* target) noexcept nogil
