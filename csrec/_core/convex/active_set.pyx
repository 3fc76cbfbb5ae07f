"""An exact active-set method for the real lasso on a Gram submatrix.

It finishes what coordinate descent is slow at: coherent atoms, and supports that fill the rank.
The active atoms are independent and have fixed signs. Newton's step on them stops where a value
would change sign. An atom that depends on them enters along the null direction, as in the
simplex method.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs

from csrec._core.linalg.cholesky cimport backward, finish_row, forward, remove_row
from csrec._core.linalg.scalars cimport loops, real

cdef enum:
    OUTSIDE, ACTIVE, SET_ASIDE


cdef Py_ssize_t advance(const real* G, real* x, real* g, const double* level, bint positive,
                        const Py_ssize_t* atoms, const double* sign, real* d, Py_ssize_t count,
                        Py_ssize_t n, double longest) noexcept nogil:
    # Move along d until a value reaches zero, and return its place; -1 if none does.
    cdef Py_ssize_t i, blocker = -1
    for i in range(count):
        if (positive or level[atoms[i]] > 0) and d[i] * sign[atoms[i]] < 0:
            if fabs(x[atoms[i]]) < longest * fabs(d[i]):
                longest, blocker = fabs(x[atoms[i]] / d[i]), i
    if longest < INFINITY:
        for i in range(count):
            x[atoms[i]] = 0 if i == blocker else x[atoms[i]] + longest * d[i]
            d[i] *= -longest
        loops(g).combine(g, g, G, n, atoms, d, count, n)
    return blocker


cdef Py_ssize_t entering(const real* x, const real* g, const double* level, bint positive,
                         const unsigned char* state, double tolerance, Py_ssize_t n) noexcept nogil:
    # The largest value that is not active yet, or failing that the worst violation.
    cdef Py_ssize_t j, best = -1, largest = -1
    cdef double excess
    for j in range(n):
        if state[j] == OUTSIDE:
            if x[j] != 0 and (largest < 0 or fabs(x[j]) > fabs(x[largest])):
                largest = j
            excess = (g[j] if positive else fabs(g[j])) - level[j]
            if excess > tolerance:
                tolerance, best = excess, j
    return largest if largest >= 0 else best


def finish(const real[:, ::1] G, real[::1] x, real[::1] g, const double[::1] level,
           double tolerance, bint positive, Py_ssize_t most_pivots):
    """Minimise |Ax - y|^2 / 2 + level @ abs(x) from x, given all of G and g = A^T (y - Ax)."""
    cdef Py_ssize_t n = x.shape[0], count = 0, pivots = 0, i, j, blocker
    cdef real[:, ::1] factor = np.empty((n + 1, n), x.base.dtype)
    cdef real* L = &factor[0, 0]
    cdef real* d = &factor[n, 0]
    cdef Py_ssize_t[::1] atoms = np.empty(n, np.intp)
    cdef double[::1] sign = np.empty(n)
    cdef unsigned char[::1] state = np.zeros(n, np.uint8)
    cdef bint solved = True
    cdef double slope
    with nogil:
        while pivots < most_pivots:
            j = entering(&x[0], &g[0], &level[0], positive, &state[0], tolerance, n)
            if not solved and (j < 0 or x[j] == 0):
                for i in range(count):
                    d[i] = g[atoms[i]] - level[atoms[i]] * sign[atoms[i]]
                forward(L, n, d, count)
                backward(L, n, d, count)
                blocker = advance(&G[0, 0], &x[0], &g[0], &level[0], positive, &atoms[0],
                                  &sign[0], d, count, n, 1)
                solved = blocker < 0
            elif j < 0:
                break
            else:
                atoms[count], sign[j] = j, copysign(1, x[j] if x[j] != 0 else g[j])
                for i in range(count + 1):
                    d[i] = L[count * n + i] = G[j, atoms[i]]
                if finish_row(L, n, count):
                    state[j], count, solved = ACTIVE, count + 1, False
                    continue
                forward(L, n, d, count)
                backward(L, n, d, count)
                d[count], slope = -1, 0
                for i in range(count + 1):
                    slope += d[i] * (level[atoms[i]] * sign[atoms[i]] - g[atoms[i]])
                for i in range(count + 1 if slope > 0 else 0):
                    d[i] = -d[i]
                blocker = advance(&G[0, 0], &x[0], &g[0], &level[0], positive, &atoms[0],
                                  &sign[0], d, count + 1, n, INFINITY)
                if blocker < 0 or (blocker == count and d[count] == 0):
                    state[j] = SET_ASIDE
            pivots += 1
            if 0 <= blocker < count:
                state[atoms[blocker]], solved = OUTSIDE, False
                remove_row(L, n, count, blocker)
                count -= 1
                for i in range(blocker, count):
                    atoms[i] = atoms[i + 1]
