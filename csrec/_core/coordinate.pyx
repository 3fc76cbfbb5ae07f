"""Coordinate descent for the lasso on a Gram submatrix, with Anderson extrapolation."""

import numpy as np

from libc.string cimport memcpy

from csrec._core.cholesky cimport backward, finish_row, forward
from csrec._core.scalars cimport (
    axpy, clipped, conj, dot, loops, magnitude, real_part, scalar, scaled, shrunk,
)

# Sweeps between extrapolations, as in Bertrand and Massias, 2021.
cdef enum:
    MEMORY = 5


cdef double sweep(const scalar* G, scalar* x, scalar* g, const double* level, bint positive,
                  Py_ssize_t n) noexcept nogil:
    # One pass over the coordinates; returns the largest change in a gradient that it caused.
    cdef Py_ssize_t j
    cdef double length, largest = 0
    cdef scalar new
    for j in range(n):
        length = real_part(G[j * n + j])
        if length > 0:
            new = shrunk(clipped(x[j] + scaled(g[j], 1 / length), positive), level[j] / length)
            if new != x[j]:
                largest = max(largest, length * magnitude(new - x[j]))
                axpy(x[j] - new, G + j * n, g, n)
                x[j] = new
    return largest


cdef void extrapolate(const scalar* G, scalar* x, scalar* g, const double* level, bint positive,
                      scalar* past, Py_ssize_t n) noexcept nogil:
    # Move to the affine combination of past iterates whose steps cancel best, if that is lower.
    cdef double[MEMORY * MEMORY] overlap
    cdef double[MEMORY] weight
    cdef scalar* move = past + (MEMORY + 1) * n
    cdef scalar* image = past
    cdef Py_ssize_t s, t, j
    cdef double total = 0, change
    cdef scalar new
    for s in range(MEMORY):  # each iterate but the last becomes the step that left it
        for j in range(n):
            past[s * n + j] = past[(s + 1) * n + j] - past[s * n + j]
        for t in range(s + 1):
            overlap[s * MEMORY + t] = real_part(dot(past + s * n, past + t * n, n))
        finish_row(&overlap[0], MEMORY, s)
        weight[s] = 1
    forward(&overlap[0], MEMORY, &weight[0], MEMORY)
    backward(&overlap[0], MEMORY, &weight[0], MEMORY)
    for s in range(MEMORY):
        total += weight[s]
    if not total > 0:
        return
    for j in range(n):
        move[j] = 0
    change = 0
    for s in range(1, MEMORY):
        change += weight[s - 1] / total
        axpy(<scalar>(-change), past + s * n, move, n)
    change = 0
    for j in range(n):
        new = clipped(x[j] + move[j], positive) if x[j] != 0 else x[j]
        move[j] = new - x[j]
        change += level[j] * (magnitude(new) - magnitude(x[j]))
    loops(x).combine(image, NULL, G, n, NULL, move, n, n)
    if change + real_part(dot(move, image, n)) / 2 - real_part(dot(move, g, n)) < 0:
        for j in range(n):
            x[j] = x[j] + move[j]
            g[j] = g[j] - image[j]


def descend(scalar[:, :, ::1] G, scalar[:, ::1] x, scalar[:, ::1] gradient,
            const double[:, ::1] level, const double[::1] tolerance, bint positive,
            Py_ssize_t most_sweeps):
    """Minimise |Ax - y|^2 / 2 + level @ abs(x) from x, where `gradient` is A^H (y - Ax).

    G[b] holds the lower triangle of A^H A and gains the upper. x and `gradient` are updated. A
    signal is done when no coordinate moves its gradient by more than `tolerance`; returns which
    are not.
    """
    cdef Py_ssize_t n = x.shape[1], b, i, j, done
    cdef scalar[:, ::1] work = np.empty((MEMORY + 3, n), x.base.dtype)
    result = np.ones(x.shape[0], np.uint8)
    cdef unsigned char[::1] unfinished = result
    cdef scalar* g = &work[MEMORY + 2, 0]
    with nogil:
        for b in range(x.shape[0]):
            # On conjugates, a row of G serves for its column.
            for i in range(n):
                x[b, i], g[i] = conj(x[b, i]), conj(gradient[b, i])
                for j in range(i):
                    G[b, j, i] = conj(G[b, i, j])
            for done in range(most_sweeps):
                if done % MEMORY == 0:
                    if done:
                        extrapolate(&G[b, 0, 0], &x[b, 0], g, &level[b, 0], positive,
                                    &work[0, 0], n)
                    memcpy(&work[0, 0], &x[b, 0], n * sizeof(scalar))
                if sweep(&G[b, 0, 0], &x[b, 0], g, &level[b, 0], positive, n) <= tolerance[b]:
                    unfinished[b] = False
                    break
                memcpy(&work[done % MEMORY + 1, 0], &x[b, 0], n * sizeof(scalar))
            for i in range(n):
                x[b, i], gradient[b, i] = conj(x[b, i]), conj(g[i])
    return result
