# What is true of a whole solve's answer. These are the rules of the general solvers.

from libc.math cimport INFINITY, fabs, sqrt

from csrec._core.linalg.scalars cimport abs2, dot, real, scalar
from csrec._core.whole.records cimport Atoms, Signal, energy, renew_residual, rounding


cdef struct Certificate:
    double objective, gap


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
                             double slack) noexcept nogil:
    # An atom that costs nothing may have a correlation of `slack`.
    cdef double peak = 0, size
    cdef Py_ssize_t j
    for j in range(atoms.n):
        size = correlation[j] if positive else fabs(correlation[j])
        if size > peak * atoms.costs[j]:
            if atoms.costs[j]:
                peak = size / atoms.costs[j]
            elif size > slack:
                return INFINITY
    return peak


cdef inline Certificate certify(const Atoms* atoms, const Signal* signal, bint in_ball,
                                bint positive, double norm, const real* correlation) noexcept nogil:
    # From A^T times the dual direction, which for the lasso is the residual, of that norm.
    cdef const real* x = <const real*>signal.value
    cdef const real* dual = <const real*>signal.dual
    cdef double length = sqrt(energy(dual, atoms.m)), size = 0, pairing = 0, scale, bound
    cdef double peak = dual_norm(atoms, correlation, positive, 10 * rounding(x) * length)
    cdef Py_ssize_t i
    for i in range(signal.count):
        size += atoms.costs[signal.index[i]] * fabs(x[i])
        pairing += <double>x[i] * correlation[signal.index[i]]
    if in_ball:
        bound = dot(<const real*>signal.y, dual, atoms.m) - signal.level * length
        return Certificate(size, fabs(size - max(bound, 0) / peak) / size if signal.count else 0)
    scale, size = signal.level / peak if peak > signal.level else 1, signal.level * size
    bound = norm * norm / 2 + size
    size += ((1 - scale) * norm) ** 2 / 2 - scale * pairing
    return Certificate(bound, fabs(size) / bound if bound else 0)
