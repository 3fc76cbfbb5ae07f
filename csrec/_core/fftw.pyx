"""Runs pyFFTW's plans without the GIL. No other module knows its binary layout."""

from pyfftw.pyfftw cimport FFTW, execute_in_nogil, fftw_exe


cdef class Plan:
    """An in-place pyFFTW plan, for any buffer laid out and aligned like the one it was made on.

    FFTW allows several threads to run one plan on their own buffers.
    """

    cdef FFTW owner
    cdef fftw_exe exe

    def __init__(self, FFTW plan not None):
        self.owner = plan
        self.exe = plan.get_fftw_exe()
        # The arrays it was planned on are never used again.
        plan._input_array = None
        plan._output_array = None

    def run(self, unsigned char[:, ::1] buffers):
        """Transform each row, given as bytes."""
        cdef fftw_exe exe = self.exe
        cdef Py_ssize_t b
        with nogil:
            for b in range(buffers.shape[0]):
                exe._input_pointer = exe._output_pointer = &buffers[b, 0]
                execute_in_nogil(&exe)
