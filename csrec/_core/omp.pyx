"""Orthogonal matching pursuit on Gram entries."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from csrec._core.cholesky cimport backward, dependent_below, finish_row, forward
from csrec._core.scalars cimport abs2, conj, dot, loops, real_part, scalar, scaled


def gram_omp(const scalar[:, ::1] G, const scalar[:, ::1] correlation, const double[::1] to_explain,
             const double[::1] floor, Py_ssize_t k, scalar[:, ::1] scratch, bint certain):
    """Up to k atoms for each row of A^H y: (index, value, the smallest squared pivot).

    A signal stops once its atoms hold `to_explain` of its energy, no correlation is above
    `floor`, or the next atom is dependent. `scratch` has k + 1 rows of at least n. To be
    `certain` is to stop also where another atom comes within `floor` of the winner.

    Let u_t be atom t made orthogonal to those before it. Q[t] = conj(A^H u_t) is that atom's row
    of G less a combination of earlier rows of Q, and updates every correlation at once.
    """
    cdef Py_ssize_t count = correlation.shape[0], n = G.shape[0], stride = scratch.shape[1]
    indices, pivots = np.full((count, k), -1, np.intp), np.ones(count)
    values = np.zeros((count, k), correlation.base.dtype)
    cdef Py_ssize_t[:, ::1] index = indices
    cdef scalar[:, ::1] x = values
    cdef double[::1] least = pivots
    # Atom t is u_t - sum over s < t of U[t, s] * u_s, and inverse[t] = 1 / |u_t| ** 2.
    cdef scalar[:, ::1] U = np.empty((k, k), values.dtype)
    cdef double[::1] inverse = np.empty(k)
    cdef scalar* c = &scratch[0, 0]
    cdef scalar* Q = c + stride
    cdef scalar step
    cdef Py_ssize_t b, j, s, t, used, position
    cdef Py_ssize_t[2] rivals
    cdef double[2] keys
    cdef double pivot, explained, bar
    with nogil:
        for b in range(count):
            if scalar is float or scalar is double:
                memcpy(c, &correlation[b, 0], n * sizeof(scalar))
            else:
                for j in range(n):
                    c[j] = conj(correlation[b, j])
            step, explained, used = 0, 0, 0
            j = loops(c).update_peak(c, c, &step, n)
            for t in range(k):
                pivot = real_part(G[j, j])
                for s in range(t):
                    U[t, s] = scaled(Q[s * stride + j], -inverse[s])
                    pivot -= abs2(Q[s * stride + j]) * inverse[s]
                if not (pivot > dependent_below(c) and abs2(c[j]) > floor[b] * floor[b]):
                    break
                if certain:
                    bar, position = sqrt(abs2(c[j])) - floor[b] / least[b], 0
                    if scalar is not float and scalar is not double:
                        bar *= fabs(bar)
                    if loops(c).scan(c, &position, n, False, bar, rivals, keys, 2) > 1:
                        break
                inverse[t], least[b], used = 1 / pivot, min(least[b], pivot), t + 1
                step = scaled(c[j], -inverse[t])
                index[b, t], x[b, t] = j, conj(-step)
                explained += abs2(c[j]) * inverse[t]
                if used == k or explained >= to_explain[b]:
                    break
                for s in range(t):
                    U[t, s] = conj(U[t, s])
                loops(c).combine(Q + t * stride, &G[j, 0], Q, stride, NULL, &U[t, 0], t, n)
                for s in range(t):
                    U[t, s] = conj(U[t, s])
                j = loops(c).update_peak(c, Q + t * stride, &step, n)
            for t in range(used - 1, 0, -1):
                for s in range(t):
                    x[b, s] = x[b, s] + U[t, s] * x[b, t]
    return indices, values, pivots


def shortlist_omp(scalar[:, ::1] L, Py_ssize_t[::1] held, const scalar[::1] correlation,
                  const Py_ssize_t[::1] shortlist, const scalar[:, ::1] G,
                  const Py_ssize_t[::1] held_row, const Py_ssize_t[::1] shortlist_row,
                  double runner_up, double coherence, double to_explain, double floor):
    """Add atoms of a shortlist to one signal's factor, while no other can be the strongest.

    Each row of G has the products of one atom with the shortlist; the two row lists say which,
    or -1. Other correlations were at most `runner_up`, and move by at most coherence * |dx|_1.
    It also stops as `gram_omp` does, at an atom with no row, and when the factor is full.
    """
    cdef Py_ssize_t capacity = held.shape[0], count = shortlist.shape[0], i, j, n
    cdef Py_ssize_t old = held_row.shape[0]
    # All conjugated: L^-1 A^H y, the fit, the fit at the start, -A^H y and minus the proxy.
    cdef scalar[:, ::1] vectors = np.empty((5, max(capacity, count)), correlation.base.dtype)
    cdef scalar* z = &vectors[0, 0]
    cdef scalar* x = &vectors[1, 0]
    cdef scalar* first_x = &vectors[2, 0]
    cdef scalar* base = &vectors[3, 0]
    cdef scalar* proxy = &vectors[4, 0]
    cdef Py_ssize_t[::1] row = np.empty(capacity, np.intp)
    cdef scalar zero = 0
    cdef double drift, size
    with nogil:
        for j in range(count):
            base[j] = -conj(correlation[shortlist[j]])
        for i in range(old):
            row[i], z[i] = held_row[i], conj(correlation[held[i]])
        forward(&L[0, 0], capacity, z, old)
        for n in range(old, capacity if count else 0):
            memcpy(x, z, n * sizeof(scalar))
            backward(&L[0, 0], capacity, x, n)
            if n == old:
                memcpy(first_x, x, n * sizeof(scalar))
            elif real_part(dot(z, z, n)) >= to_explain:
                break
            drift = 0
            for i in range(n):
                drift += sqrt(abs2(x[i] - first_x[i] if i < old else x[i]))
            loops(x).combine(proxy, base, &G[0, 0], G.shape[1], &row[0], x, n, count)
            j = loops(x).update_peak(proxy, proxy, &zero, count)
            if n == old and shortlist_row[j] < 0:  # rounding broke a tie against the caller's rows
                for i in range(count):
                    if shortlist_row[i] >= 0:
                        j = i if shortlist_row[j] < 0 or abs2(proxy[i]) > abs2(proxy[j]) else j
            size, row[n] = sqrt(abs2(proxy[j])), shortlist_row[j]
            if row[n] < 0 or not size > floor:
                break
            if n > old and size <= runner_up + coherence * drift:
                break
            for i in range(n + 1):
                L[n, i] = conj(G[row[i], j])
            if not finish_row(&L[0, 0], capacity, n):
                break
            held[n] = shortlist[j]
            z[n] = scaled(-base[j] - dot(&L[n, 0], z, n), 1 / real_part(L[n, n]))
