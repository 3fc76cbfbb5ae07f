# What a whole solve works on. Its matrix has unit columns, and its y a largest entry near one.
#
# A search may be steered in single precision, but values and residuals have that of y.

from libc.math cimport sqrt

from csrec._core.linalg.scalars cimport (
    dot, doublecomplex, floatcomplex, loops, real_part, scalar,
)


cdef enum Method:
    OMP, NONNEGATIVE_OMP, COSAMP, SUBSPACE_PURSUIT, HTP, LASSO, BASIS_PURSUIT


cdef struct Atoms:
    Py_ssize_t m, n
    # One atom a row, in the precision of y and in the one that steers.
    const void* rows
    const void* steering_rows
    # The Gram matrix in the latter, or null.
    const void* table
    # Whether that precision is the lower.
    bint rough
    # For a convex method, each atom's weight in the norm, in double and steering precision.
    const double* costs
    const void* steering_costs


cdef struct Settings:
    Method method
    # The most atoms, those added in a step and in a leap, and the most steps.
    Py_ssize_t k, new, leap, most_steps
    bint positive, order_recursive
    # These are as in the halting rules of the greedy solvers.
    Py_ssize_t patience
    double gain, settled


cdef struct Signal:
    const void* y
    # A^H y, in the precision that steers.
    const void* correlation
    # The norm of y; that of a residual that counts as a fit; and lam or sigma.
    double norm, tolerance, level
    # The answer: `count` atoms in any order, its residual, and if convex a dual direction.
    Py_ssize_t count, steps
    Py_ssize_t* index
    void* value
    void* residual
    void* dual
    # The least squared sine between an atom and those before it.
    double pivot
    # Whether the scratch holds the lasso's answer for the same y, to go on from.
    bint resumes


cdef inline double rounding(const scalar* _) noexcept nogil:
    if scalar is float or scalar is floatcomplex:
        return 2.0 ** -23
    else:
        return 2.0 ** -52


cdef inline double energy(const scalar* x, Py_ssize_t n) noexcept nogil:
    return real_part(dot(x, x, n))


cdef inline void narrow(const scalar* x, float* out, Py_ssize_t n) noexcept nogil:
    # Into single precision.
    cdef Py_ssize_t i
    if scalar is float or scalar is floatcomplex:
        parts = <const float*>x
    else:
        parts = <const double*>x
    for i in range(n * (2 if scalar is floatcomplex or scalar is doublecomplex else 1)):
        out[i] = <float>parts[i]


cdef inline void widen(const float* x, scalar* out, Py_ssize_t n) noexcept nogil:
    # Out of single precision.
    cdef Py_ssize_t i
    if scalar is float or scalar is floatcomplex:
        parts = <float*>out
    else:
        parts = <double*>out
    for i in range(n * (2 if scalar is floatcomplex or scalar is doublecomplex else 1)):
        parts[i] = x[i]


cdef inline double renew_residual(const Atoms* atoms, Signal* signal,
                                  scalar* spare) noexcept nogil:
    # Returns its norm. `spare` has room for the values.
    cdef Py_ssize_t i
    for i in range(signal.count):
        spare[i] = -(<scalar*>signal.value)[i]
    loops(spare).combine(signal.residual, signal.y, atoms.rows, atoms.m, signal.index, spare,
                         signal.count, atoms.m)
    return sqrt(energy(<const scalar*>signal.residual, atoms.m))
