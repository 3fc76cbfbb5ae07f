# What is true of a whole solve's answer. These are the rules of the general solvers.

from libc.math cimport INFINITY, fabs, sqrt

from csrec._core.convex.certificate cimport FREE_SLACK, Certificate, Terms, in_ball, of_lasso
from csrec._core.linalg.scalars cimport abs2, real, scalar
from csrec._core.whole.records cimport Atoms, Signal, energy, renew_residual, rounding


cdef inline double misfit(const Signal* signal, double norm, const scalar* x) noexcept nogil:
    # Where the terms of A x cancel, their rounding is added to the residual's norm.
    return norm + 2 * rounding(x) * max(sqrt(energy(x, signal.count)) - 8 * signal.norm, 0)


cdef inline double without_dust(const Atoms* atoms, Signal* signal, double level, double norm,
                                scalar* spare) noexcept nogil:
    # Drop the values that are only rounding error. Returns the residual's norm, which was `norm`.
    cdef scalar* x = <scalar*>signal.value
    cdef Py_ssize_t count = signal.count, i
    signal.count = 0
    for i in range(count):
        if abs2(x[i]) > level * level:
            signal.index[signal.count], x[signal.count] = signal.index[i], x[i]
            signal.count += 1
    return norm if signal.count == count else renew_residual(atoms, signal, spare)


cdef inline double dual_norm(const Atoms* atoms, const real* correlation, bint positive,
                             bint all_free, double slack) noexcept nogil:
    # Infinite if an atom that costs nothing has a correlation above `slack`.
    cdef double peak = 0, size
    cdef Py_ssize_t j
    for j in range(atoms.n):
        size = correlation[j] if positive else fabs(correlation[j])
        if size > peak * atoms.costs[j]:
            if atoms.costs[j] and not all_free:
                peak = size / atoms.costs[j]
            elif size > slack:
                return INFINITY
    return peak


cdef inline Certificate certify(const Atoms* atoms, const Signal* signal, bint has_sigma,
                                bint positive, const real* correlation) noexcept nogil:
    # From A^T times the dual direction.
    cdef const real* x = <const real*>signal.value
    cdef const real* theta = <const real*>signal.dual
    cdef double slack = FREE_SLACK * rounding(x) * sqrt(energy(theta, atoms.m))
    cdef bint all_free = signal.level == 0 and not has_sigma
    cdef Terms terms = Terms(0, dual_norm(atoms, correlation, positive, all_free, slack), 0)
    cdef Py_ssize_t i
    for i in range(signal.count):
        terms.size += atoms.costs[signal.index[i]] * fabs(x[i])
        terms.pairing += <double>x[i] * correlation[signal.index[i]]
    if has_sigma:
        return in_ball(terms, signal.level, <const real*>signal.y, theta, atoms.m)
    return of_lasso(terms, signal.level, <const real*>signal.residual, theta, atoms.m,
                    rounding(x) * signal.norm)
