"""Runs pyFFTW's plans without the GIL. No other module knows its binary layout."""

from pyfftw.pyfftw cimport FFTW, execute_in_nogil, fftw_exe


cdef class Plan:
    """A pyFFTW plan, for any buffers laid out and aligned like those that it was made on.

    FFTW allows several threads to run one plan on their own buffers.
    """

    def __init__(self, FFTW plan not None):
        self.owner = plan
        self.exe = plan.get_fftw_exe()
        # The arrays it was planned on are never used again.
        plan._input_array = None
        plan._output_array = None

    cdef void execute(self, void* source, void* target) noexcept nogil:
        cdef fftw_exe exe = self.exe
        exe._input_pointer, exe._output_pointer = source, target
        execute_in_nogil(&exe)

    def run(self, unsigned char[:, ::1] buffers):
        """Transform each row in place, given as bytes."""
        cdef Py_ssize_t b
        with nogil:
            for b in range(buffers.shape[0]):
                self.execute(&buffers[b, 0], &buffers[b, 0])
