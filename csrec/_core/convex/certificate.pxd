# The one duality gap, by which every answer to a lasso or a basis pursuit is judged.
#
# A dual direction is a vector theta that is orthogonal to the atoms that cost nothing, or for a
# positive x points away from them. Some multiple of it is then feasible for the dual problem.

from libc.math cimport fabs, sqrt
from libc.string cimport memcmp

from csrec._core.linalg.row_norms cimport long_inner
from csrec._core.linalg.scalars cimport abs2, scalar, scaled

cdef enum:
    # theta counts as orthogonal to a unit atom if their product is within this many units of the
    # rounding of theta. The gap is then exact for a matrix that is as near to A.
    FREE_SLACK = 10


cdef struct Terms:
    # The penalty's norm of x, its dual norm of A^H theta, and Re <x, A^H theta>.
    double size, peak, pairing


cdef struct Certificate:
    double objective, gap


cdef inline Certificate of_lasso(Terms terms, double lam, const scalar* residual,
                                 const scalar* theta, Py_ssize_t m,
                                 double rounding) noexcept nogil:
    # The gap is a sum of terms that are each small at the optimum, so it does not cancel.
    # `rounding` is the precision's unit times the norm of y.
    cdef double scale = lam / terms.peak if terms.peak > lam else 1
    cdef double energy = long_inner(residual, residual, m), apart = (1 - scale) ** 2 * energy
    cdef double objective = energy / 2 + lam * terms.size
    cdef Py_ssize_t i
    if objective <= (1000 * rounding) ** 2:  # only rounding error, which has no relative accuracy
        return Certificate(objective, 0)
    if memcmp(theta, residual, m * sizeof(scalar)):
        apart = 0
        for i in range(m):
            apart += abs2(residual[i] - scaled(theta[i], scale))
    cdef double gap = fabs(apart / 2 + lam * terms.size - scale * terms.pairing) / objective
    return Certificate(objective, 1 if gap > 1 else gap)  # no objective is below zero


cdef inline double constrained_gap(double size, double value, double peak) noexcept nogil:
    # For the least norm under a constraint. The dual objective is homogeneous, so a direction on
    # which it has that `value`, divided by its `peak`, bounds the norm from below.
    cdef double bound = value / peak if value > 0 and peak > 0 else 0
    return fabs(size - bound) / size if size else 0


cdef inline Certificate in_ball(Terms terms, double sigma, const scalar* y, const scalar* theta,
                                Py_ssize_t m) noexcept nogil:
    # For an x whose residual is within sigma.
    cdef double value = long_inner(y, theta, m) - sigma * sqrt(long_inner(theta, theta, m))
    return Certificate(terms.size, constrained_gap(terms.size, value, terms.peak))
