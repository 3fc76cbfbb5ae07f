"""Orthogonal matching pursuit on one signal, from rows of the Gram matrix.

Let u_t be atom t made orthogonal to those before it. Q[t] = conj(A^H u_t) is that atom's row of the
Gram matrix less a combination of earlier rows of Q, and updates every correlation at once.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from csrec._core.linalg.cholesky cimport dependent_below
from csrec._core.linalg.scalars cimport (
    abs2, conj, doublecomplex, floatcomplex, loops, real_part, scalar, scaled, take,
)
from csrec._core.whole.records cimport (
    Atoms, Settings, Signal, energy, renew_residual, rounding, widen,
)
from csrec._core.loops.simd cimport CSREC_STRIP_BYTES

# Single-precision correlations are trusted to this fraction of ‖y‖, about ten times their usual
# error. A choice between atoms that are closer than that is left to double precision.
cdef double CORRELATION_RTOL = 2e-6
# Iterative refinement ends at a step that moves x by less than this fraction of its norm. The
# relative error that is left is about the square of that.
cdef double REFINEMENT_RTOL = 2e-6


cdef struct Basis:
    # That of the loop `omp_step`, and for `omp_rank` each atom's squared distance from the span.
    void* state
    void* distances
    # Atom t is u_t - sum over s < t of U[t, s] * u_s, and inverse[t] = 1 / |u_t| ** 2.
    void* U
    void* wide_U
    double* inverse
    # The weights on the u_t that are not yet in the values, and two spare vectors.
    void* weights
    void* step
    void* row


cdef size_t lay_out(Basis* basis, Py_ssize_t n, Py_ssize_t k, size_t cursor) noexcept nogil:
    cdef Py_ssize_t size = sizeof(doublecomplex), strips = n * size // CSREC_STRIP_BYTES + 1
    basis.state = take(&cursor, strips * (k + 2), CSREC_STRIP_BYTES)
    basis.distances, basis.row = take(&cursor, strips, CSREC_STRIP_BYTES), take(&cursor, n, size)
    basis.U, basis.wide_U = take(&cursor, k * k, size), take(&cursor, k * k, size)
    basis.weights, basis.step = take(&cursor, k, size), take(&cursor, k, size)
    basis.inverse = <double*>take(&cursor, k, sizeof(double))
    return cursor


cdef size_t scratch_bytes(const Atoms* atoms, const Settings* settings) noexcept nogil:
    cdef Basis basis
    return lay_out(&basis, atoms.n, settings.k, 0)


cdef inline void substitute(const scalar* U, Py_ssize_t k, Py_ssize_t count,
                            scalar* x) noexcept nogil:
    # From weights on the orthogonalised atoms to weights on the atoms.
    cdef Py_ssize_t s, t
    cdef scalar last
    for t in range(count - 1, 0, -1):
        last = x[t]
        for s in range(t):
            x[s] = x[s] + U[t * k + s] * last


cdef inline const scalar* gram_row(const Atoms* atoms, Py_ssize_t j, scalar* out) noexcept nogil:
    cdef const scalar* rows = <const scalar*>atoms.steering_rows
    cdef Py_ssize_t i
    if atoms.table != NULL:
        return <const scalar*>atoms.table + j * atoms.n
    loops(out).dots(out, rows, NULL, atoms.n, rows + j * atoms.m, atoms.m)
    for i in range(atoms.n):
        out[i] = conj(out[i])
    return out


cdef bint grow(const Atoms* atoms, const Settings* settings, Signal* signal, Basis* basis,
               const scalar* correlation, double norm) noexcept nogil:
    # Add atoms for a residual of that norm. False if it ran out of atoms that it could trust.
    cdef Py_ssize_t n = atoms.n, k = settings.k, width = CSREC_STRIP_BYTES // sizeof(scalar), s, t
    cdef double doubt = atoms.rough * CORRELATION_RTOL * norm, pivot
    cdef double floor = max(doubt, 4 * rounding(correlation) * signal.norm)
    # It stops a little early, so that the true residual has the last word.
    cdef double to_explain = (1 - 30 * rounding(correlation)) * norm * norm - signal.tolerance ** 2
    cdef scalar* U = <scalar*>basis.U
    cdef scalar* weights = <scalar*>basis.weights
    cdef const scalar* c
    cdef const scalar* row
    cdef scalar step
    cdef Py_ssize_t j = loops(U).omp_step(basis.state, k + 2, 0, correlation, NULL, NULL, n, doubt)
    memset(weights, 0, k * sizeof(scalar))
    while j >= 0:
        t, c = signal.count, <scalar*>basis.state + j // width * width * (k + 2) + j % width
        row = gram_row(atoms, j, <scalar*>basis.row)
        pivot = real_part(row[j])
        for s in range(t):
            U[t * k + s] = scaled(c[(s + 2) * width], -basis.inverse[s])
            pivot -= abs2(c[(s + 2) * width]) * basis.inverse[s]
        if not abs2(c[0]) > floor * floor:
            return False
        signal.pivot = min(signal.pivot, pivot)
        if not pivot > dependent_below(c):
            return False
        basis.inverse[t], step = 1 / pivot, scaled(c[0], -1 / pivot)
        signal.index[t], weights[t], signal.count = j, conj(-step), t + 1
        to_explain -= abs2(c[0]) / pivot
        # Only a search in full precision may go on later, and needs the last row of Q for that.
        if t + 1 == k or (to_explain <= 0 and atoms.rough):
            return True
        j = loops(c).omp_step(basis.state, k + 2, t, row, U + t * k, &step, n, doubt / signal.pivot)
        if settings.order_recursive:
            j = loops(c).omp_rank(basis.state, k + 2, t, 1 / pivot, basis.distances, n,
                                  sqrt(rounding(c)))
        if to_explain <= 0:
            return True
    return False


cdef bint refine(const Atoms* atoms, Signal* signal, const scalar* U, Py_ssize_t k,
                 const double* inverse, scalar* step) noexcept nogil:
    # Correct the values against their true residual, which it renews. False if that is slow.
    cdef Py_ssize_t count = signal.count, s, t
    cdef scalar* x = <scalar*>signal.value
    cdef double settled = max(REFINEMENT_RTOL, 100 * rounding(x))
    renew_residual(atoms, signal, step)
    for _ in range(3):
        loops(x).dots(step, atoms.rows, signal.index, count, signal.residual, atoms.m)
        for t in range(count):
            for s in range(t):
                step[t] = step[t] + conj(U[t * k + s]) * step[s]
        for t in range(count):
            step[t] = scaled(step[t], -inverse[t])
        substitute(U, k, count, step)
        loops(x).combine(signal.residual, signal.residual, atoms.rows, atoms.m, signal.index, step,
                         count, atoms.m)
        for t in range(count):
            x[t] = x[t] - step[t]
        if energy(step, count) <= settled * settled * energy(x, count):
            return True
    return False


cdef bint solve_roughly(const Atoms* atoms, const Settings* settings, Signal* signal, Basis* basis,
                        scalar* x) noexcept nogil:
    # Single precision chooses, for as long as each choice is certain.
    cdef Py_ssize_t k = settings.k, t
    cdef const float* U = <const float*>basis.U
    cdef scalar* wide_U = <scalar*>basis.wide_U
    if scalar is double:
        grow(atoms, settings, signal, basis, <const float*>signal.correlation, signal.norm)
    else:
        grow(atoms, settings, signal, basis, <const floatcomplex*>signal.correlation, signal.norm)
    for t in range(signal.count):
        widen(U + t * k * (sizeof(scalar) // sizeof(double)), wide_U + t * k, t)
    widen(<const float*>basis.weights, x, signal.count)
    substitute(wide_U, k, signal.count, x)
    if not refine(atoms, signal, wide_U, k, basis.inverse, <scalar*>basis.step):
        return False
    return signal.count == k or energy(<scalar*>signal.residual, atoms.m) <= signal.tolerance ** 2


cdef bint solve(const Atoms* atoms, const Settings* settings, Signal* signal,
                scalar* scratch) noexcept nogil:
    cdef Basis basis
    lay_out(&basis, atoms.n, settings.k, <size_t>scratch)
    cdef scalar* x = <scalar*>signal.value
    cdef scalar* weights = <scalar*>basis.weights
    cdef const scalar* correlation = <const scalar*>signal.correlation
    cdef double norm = signal.norm
    cdef Py_ssize_t t
    cdef bint going_on
    if atoms.rough:
        going_on = solve_roughly(atoms, settings, signal, &basis, x)
        signal.steps = signal.count
        return going_on
    memset(x, 0, settings.k * sizeof(scalar))
    while True:
        going_on = grow(atoms, settings, signal, &basis, correlation, norm)
        substitute(<scalar*>basis.U, settings.k, signal.count, weights)
        for t in range(signal.count):
            x[t] = x[t] + weights[t]
        if not refine(atoms, signal, <scalar*>basis.U, settings.k, basis.inverse,
                      <scalar*>basis.step):
            return False
        norm, signal.steps = sqrt(energy(<scalar*>signal.residual, atoms.m)), signal.count
        if norm <= signal.tolerance or signal.count == settings.k:
            return True
        if not going_on or settings.order_recursive:
            return not (going_on or settings.order_recursive)
        # The correlations have lost their digits, and start again from the residual.
        correlation = <scalar*>basis.row
        loops(x).dots(basis.row, atoms.rows, NULL, atoms.n, signal.residual, atoms.m)
