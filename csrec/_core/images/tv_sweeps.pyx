"""The least ½‖x − noisy‖² + lam TV(x), by sweeps of Chambolle and Pock's accelerated method.

Arrays are flat and real, as in `tv_splitting`. Differences run along one to three axes, and
do not wrap around.
"""

import numpy as np

from csrec._core.loops cimport simd
from csrec._core.images.neighbour_runs cimport stretch


cdef class Variation:
    """The dual variable of each difference, which starts at zero. One thread may use it."""

    cdef simd.csrec_variation job
    cdef Py_ssize_t size, reach
    cdef Py_ssize_t[::1] sizes, steps, forward
    cdef float[:, ::1] dual

    def __init__(self, Py_ssize_t size, strides, int parts, bint isotropic, bint positive,
                 float lam):
        self.sizes, self.steps = np.array(strides, np.intp).T.copy()
        self.size, self.reach, self.forward = size, max(self.steps), np.empty(len(strides), np.intp)
        # A near edge looks back at the last far edge, whose dual variable stays zero, or at this.
        self.dual = np.zeros((len(strides), self.reach + size), np.float32)
        self.job.dual, self.job.plane = &self.dual[0, self.reach], self.reach + size
        self.job.steps, self.job.forward = &self.steps[0], &self.forward[0]
        self.job.axes, self.job.parts, self.job.lam = len(strides), parts, lam
        self.job.isotropic, self.job.positive = isotropic, positive

    cdef inline Py_ssize_t length_from(self, Py_ssize_t first) noexcept nogil:
        return stretch(first, simd.CSREC_STRETCH, &self.sizes[0], &self.steps[0], self.job.axes,
                       &self.forward[0])

    def sweep(self, const float[::1] noisy, float[::1] x, float[::1] ahead,
              const double[:, ::1] paces):
        """One sweep for each row of (dual step, primal step, extrapolation), in place.

        Each follows close behind the one before, so that the image is read from memory once.
        """
        cdef Py_ssize_t count = paces.shape[0], s, n, end
        cdef Py_ssize_t[::1] done = np.zeros(count, np.intp)
        self.job.noisy, self.job.x, self.job.ahead = &noisy[0], &x[0], &ahead[0]
        with nogil:
            while done[count - 1] < self.size:
                end = min(done[0] + 8 * simd.CSREC_STRETCH, self.size)
                for s in range(count):
                    while done[s] < end:
                        n = min(self.length_from(done[s]), end - done[s])
                        simd.tables.vary(&self.job, done[s], n, paces[s, 0], paces[s, 1],
                                         paces[s, 2])
                        done[s] += n
                    end -= self.reach if end < self.size else 0

    def weigh(self, const float[::1] noisy, const float[::1] x):
        """(TV(x), <dual, Lx>, the rest of the duality gap, ½‖x − noisy‖²)"""
        cdef double[4] sums = [0, 0, 0, 0]
        cdef Py_ssize_t first = 0, n
        self.job.noisy, self.job.x = &noisy[0], <float*>&x[0]
        with nogil:
            while first < self.size:
                n = self.length_from(first)
                simd.tables.weigh(&self.job, first, n, sums)
                first += n
        return sums
