"""The certificate of certificate.pxd for each row of a block. Joint signals come as one row."""

import numpy as np

from csrec._core.linalg.scalars cimport scalar

ORTHOGONAL_WITHIN = FREE_SLACK


def lasso(const double[:] size, const double[:] peak, const double[:] pairing,
          const double[:] lam, const scalar[:, ::1] residual, const scalar[:, ::1] theta,
          const double[:] rounding):
    """The objectives and the relative gaps, as two rows."""
    result = np.empty((2, residual.shape[0]))
    cdef double[:, ::1] out = result
    cdef Certificate found
    cdef Py_ssize_t b
    with nogil:
        for b in range(residual.shape[0]):
            found = of_lasso(Terms(size[b], peak[b], pairing[b]), lam[b], &residual[b, 0],
                             &theta[b, 0], residual.shape[1], rounding[b])
            out[0, b], out[1, b] = found.objective, found.gap
    return result


def ball(const double[:] size, const double[:] peak, const double[:] sigma,
         const scalar[:, ::1] y, const scalar[:, ::1] theta):
    """The relative gaps of basis pursuit."""
    result = np.empty(y.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t b
    with nogil:
        for b in range(y.shape[0]):
            out[b] = in_ball(Terms(size[b], peak[b], 0), sigma[b], &y[b, 0], &theta[b, 0],
                             y.shape[1]).gap
    return result


def constrained(const double[:] size, const double[:] peak, const double[:] value):
    """The relative gaps under any other constraint, given the dual objectives."""
    return np.array([constrained_gap(size[b], value[b], peak[b]) for b in range(size.shape[0])])
