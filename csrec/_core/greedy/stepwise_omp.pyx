"""Orthogonal matching pursuit, many steps at a time, where whole solves do not apply."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from csrec._core.linalg.cholesky cimport backward, dependent_below, finish_row, forward
from csrec._core.linalg.scalars cimport (
    abs2, axpy, conj, dot, filled, loops, real_part, scalar, scaled,
)


def shortlist_omp(scalar[:, :, ::1] L, Py_ssize_t[:, ::1] held, const scalar[:, ::1] correlation,
                  const Py_ssize_t[:, ::1] shortlist, const scalar[:, :, ::1] G,
                  const double[::1] runner_up, double coherence, const double[::1] to_explain,
                  const double[::1] floor):
    """Add atoms of a shortlist to each signal's factor, while no other can be the strongest.

    The rows of G[b] are the products with the shortlist: of its own atoms, then of those held.
    Other correlations were at most `runner_up`, and move by at most coherence * |dx|_1. A signal
    also stops once its atoms hold `to_explain` of its energy, no correlation is above `floor`, the
    next atom is dependent, or its factor is full.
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
