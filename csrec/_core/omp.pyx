"""Orthogonal matching pursuit on Gram entries."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from csrec._core.cholesky cimport backward, dependent_below, finish_row, forward
from csrec._core.scalars cimport (
    abs2, axpy, conj, dot, doublecomplex, filled, floatcomplex, loops, real_part, scalar, scaled,
)
from csrec._core.simd cimport CSREC_STRIP_BYTES

ctypedef fused wide:
    double
    doublecomplex

# A refinement that moves x by less than this fraction leaves about the square of that.
cdef double SETTLED = 2e-6


cdef bint refine(const wide* atoms, Py_ssize_t m, const wide* y, const Py_ssize_t* index,
                 const wide* U, Py_ssize_t k, const double* inverse, Py_ssize_t used, wide* x,
                 wide* r, wide* d) noexcept nogil:
    # Correct x against its true residual r, through the rough factors. False if that is slow.
    cdef Py_ssize_t s, t, _
    for t in range(used):
        d[t] = -x[t]
    loops(x).combine(r, y, atoms, m, index, d, used, m)
    for _ in range(3):
        for t in range(used):
            d[t] = -dot(atoms + index[t] * m, <const wide*>r, m)
            for s in range(t):
                d[t] = d[t] + conj(U[t * k + s]) * d[s]
        for t in range(used):
            d[t] = scaled(d[t], inverse[t])
        substitute(U, k, used, d)
        loops(x).combine(r, r, atoms, m, index, d, used, m)
        for t in range(used):
            x[t] = x[t] - d[t]
        if real_part(dot(d, d, used)) <= SETTLED * SETTLED * real_part(dot(x, x, used)):
            return True
    return False


cdef inline void substitute(const scalar* U, Py_ssize_t k, Py_ssize_t used,
                            scalar* x) noexcept nogil:
    # From weights on the orthogonalised atoms to weights on the atoms.
    cdef Py_ssize_t s, t
    cdef scalar last
    for t in range(used - 1, 0, -1):
        last = x[t]
        for s in range(t):
            x[s] = x[s] + U[t * k + s] * last


cdef bint widen(const scalar* U, const scalar* x, const double* atoms, Py_ssize_t m,
                const double* y, const Py_ssize_t* index, Py_ssize_t k, const double* inverse,
                Py_ssize_t used, double* exact, double* r, double* spare) noexcept nogil:
    # `refine`, from single precision and on real views.
    cdef Py_ssize_t s, t, parts = sizeof(scalar) // sizeof(float)
    for s in range(parts * used):
        exact[s] = (<const float*>x)[s]
    for t in range(used):
        for s in range(parts * t * k, parts * t * (k + 1)):
            spare[s] = (<const float*>U)[s]
    if parts == 1:
        return refine[double](atoms, m, y, index, spare, k, inverse, used, exact, r, spare + k * k)
    return refine[doublecomplex](
        <const doublecomplex*>atoms, m // 2, <const doublecomplex*>y, index, <doublecomplex*>spare,
        k, inverse, used, <doublecomplex*>exact, <doublecomplex*>r, <doublecomplex*>spare + k * k,
    )


def state_size(Py_ssize_t n, Py_ssize_t k, Py_ssize_t itemsize):
    """The scalars of scratch that `gram_omp` needs."""
    cdef Py_ssize_t width = CSREC_STRIP_BYTES // itemsize
    return (n + width - 1) // width * width * (k + 1)


def gram_omp(const scalar[:, ::1] G, const scalar[:, ::1] correlation, const double[::1] to_explain,
             const double[::1] floor, Py_ssize_t k, scalar[::1] state,
             const double[:, ::1] atoms=None, const double[:, ::1] y=None,
             double[:, ::1] residual=None):
    """Up to k atoms for each row of A^H y: (index, value, the smallest squared pivot).

    A signal stops once its atoms hold `to_explain` of its energy, no correlation is above
    `floor`, or the next atom is dependent.

    Single precision can serve a problem in double, given the real views of A.T, y and room for the
    residual. A signal then also stops where another atom comes within `floor` of the winner. Its
    values are refined to double precision, and if that fails it has a pivot of zero.

    Let u_t be atom t made orthogonal to those before it. Q[t] = conj(A^H u_t) is that atom's row
    of G less a combination of earlier rows of Q, and updates every correlation at once.
    """
    cdef Py_ssize_t count = correlation.shape[0], n = G.shape[0]
    cdef Py_ssize_t width = CSREC_STRIP_BYTES // sizeof(scalar), b, j, s, t, used
    cdef bint refining = atoms is not None
    indices, pivots = np.empty((count, k), np.intp), np.empty(count)
    values = np.zeros((count, k), correlation.base.dtype)
    cdef Py_ssize_t[:, ::1] index = indices
    cdef scalar[:, ::1] x = values
    cdef double[::1] least = pivots
    # Atom t is u_t - sum over s < t of U[t, s] * u_s, and inverse[t] = 1 / |u_t| ** 2.
    cdef scalar[:, ::1] U = np.empty((k, k), values.dtype)
    cdef double[::1] inverse = np.empty(k)
    cdef double[:, ::1] exact, spare
    if refining:
        values = np.zeros((count, k), np.promote_types(values.dtype, float))
        exact, spare = values.view(float), np.empty((k + 1, 2 * k))
    cdef const scalar* c
    cdef scalar step
    cdef double pivot, explained, smallest
    with nogil:
        for b in range(count):
            explained, smallest, used = 0, 1, 0
            j = loops(&step).omp_step(&state[0], k + 1, 0, &correlation[b, 0], NULL, NULL, n,
                                      refining * floor[b])
            while j >= 0:
                t, c = used, &state[j // width * width * (k + 1) + j % width]
                pivot = real_part(G[j, j])
                for s in range(t):
                    U[t, s] = scaled(c[(s + 2) * width], -inverse[s])
                    pivot -= abs2(c[(s + 2) * width]) * inverse[s]
                if not (pivot > dependent_below(c) and abs2(c[0]) > floor[b] * floor[b]):
                    break
                inverse[t], smallest, used = 1 / pivot, min(smallest, pivot), t + 1
                step = scaled(c[0], -inverse[t])
                index[b, t], x[b, t] = j, conj(-step)
                explained += abs2(c[0]) * inverse[t]
                if used == k or explained >= to_explain[b]:
                    break
                j = loops(c).omp_step(&state[0], k + 1, t, &G[j, 0], &U[t, 0], &step, n,
                                      refining * floor[b] / smallest)
            substitute(&U[0, 0], k, used, &x[b, 0])
            for t in range(used, k):
                index[b, t] = -1
            if scalar is float or scalar is floatcomplex:
                if refining:
                    smallest *= widen(&U[0, 0], &x[b, 0], &atoms[0, 0], y.shape[1], &y[b, 0],
                                      &index[b, 0], k, &inverse[0], used, &exact[b, 0],
                                      &residual[b, 0], &spare[0, 0])
            least[b] = smallest
    return indices, values, pivots


def shortlist_omp(scalar[:, :, ::1] L, Py_ssize_t[:, ::1] held, const scalar[:, ::1] correlation,
                  const Py_ssize_t[:, ::1] shortlist, const scalar[:, :, ::1] G,
                  const double[::1] runner_up, double coherence, const double[::1] to_explain,
                  const double[::1] floor):
    """Add atoms of a shortlist to each signal's factor, while no other can be the strongest.

    The rows of G[b] are the products with the shortlist: of its own atoms, then of those held.
    Other correlations were at most `runner_up`, and move by at most coherence * |dx|_1. A signal
    also stops as in `gram_omp`, and when its factor is full.
    """
    cdef Py_ssize_t capacity = held.shape[1], width = shortlist.shape[1], b, i, j, n, count, old
    # All conjugated: L^-1 A^H y, the fit, the fit at the start, -A^H y and minus the proxy.
    cdef scalar[:, ::1] vectors = np.empty((5, max(capacity, width)), correlation.base.dtype)
    cdef scalar* z = &vectors[0, 0]
    cdef scalar* x = &vectors[1, 0]
    cdef scalar* first_x = &vectors[2, 0]
    cdef scalar* base = &vectors[3, 0]
    cdef scalar* proxy = &vectors[4, 0]
    cdef Py_ssize_t[::1] row = np.empty(capacity, np.intp)
    cdef double drift, size
    with nogil:
        for b in range(held.shape[0]):
            count, old = filled(shortlist, b), filled(held, b)
            for j in range(count):
                base[j] = -conj(correlation[b, shortlist[b, j]])
            for i in range(old):
                row[i], z[i] = width + i, conj(correlation[b, held[b, i]])
            forward(&L[b, 0, 0], capacity, z, old)
            for n in range(old, capacity if count else 0):
                memcpy(x, z, n * sizeof(scalar))
                backward(&L[b, 0, 0], capacity, x, n)
                if n == old:
                    memcpy(first_x, x, n * sizeof(scalar))
                elif real_part(dot(z, z, n)) >= to_explain[b]:
                    break
                drift = 0
                for i in range(n):
                    drift += sqrt(abs2(x[i] - first_x[i] if i < old else x[i]))
                loops(x).combine(proxy, base, &G[b, 0, 0], width, &row[0], x, n, count)
                j, size = 0, 0
                for i in range(count):
                    if abs2(proxy[i]) > size:
                        j, size = i, abs2(proxy[i])
                row[n], size = j, sqrt(size)
                if not size > floor[b] or (n > old and size <= runner_up[b] + coherence * drift):
                    break
                for i in range(n + 1):
                    L[b, n, i] = conj(G[b, row[i], j])
                if not finish_row(&L[b, 0, 0], capacity, n):
                    break
                held[b, n] = shortlist[b, j]
                z[n] = scaled(-base[j] - dot(&L[b, n, 0], z, n), 1 / real_part(L[b, n, n]))


cdef double extend_once(scalar* row, Py_ssize_t n, scalar* Q, scalar* r, Py_ssize_t m,
                        const scalar* atom) noexcept nogil:
    # Row n of the factor and of Q, and the new residual: its norm, or -1 for a dependent atom.
    cdef Py_ssize_t i
    cdef scalar* q = Q + n * m
    for i in range(n):
        row[i] = -dot(<const scalar*>Q + i * m, atom, m)
    loops(q).combine(q, atom, Q, m, NULL, row, n, m)
    cdef double rest = real_part(dot(q, q, m)), inverse = 1 / sqrt(rest)
    if not rest > dependent_below(q):
        return -1
    for i in range(n):
        row[i] = -conj(row[i])
    row[n] = <scalar>sqrt(rest)
    for i in range(m):
        q[i] = scaled(q[i], inverse)
    axpy(-dot(q, r, m), q, r, m)
    return sqrt(real_part(dot(r, r, m)))


def extend(scalar[:, ::1] L, Py_ssize_t[::1] held, Py_ssize_t first, Py_ssize_t last,
           scalar[:, ::1] Q, scalar[::1] r, const Py_ssize_t[::1] index, const scalar[:, ::1] atoms,
           double floor, double tolerance):
    """Grow one signal's factor from `first` atoms to `last`, each time by the best of those given.

    Q holds the atoms of the factor made orthonormal, and r the residual. Returns False on reaching
    the tolerance, a dependent atom, or no correlation above `floor`.
    """
    cdef Py_ssize_t m = r.shape[0], n, best, i
    cdef double size, peak, norm = INFINITY
    with nogil:
        for n in range(first, last):
            best, peak, norm = -1, floor * floor, -1
            for i in range(index.shape[0]):
                size = abs2(dot(&atoms[i, 0], <const scalar*>&r[0], m))
                if size > peak or (size == peak and best >= 0 and index[i] < index[best]):
                    best, peak = i, size
            if best >= 0:
                norm = extend_once(&L[n, 0], n, &Q[0, 0], &r[0], m, &atoms[best, 0])
            if norm >= 0:
                held[n] = index[best]
            if not norm > tolerance:
                break
    return norm > tolerance
