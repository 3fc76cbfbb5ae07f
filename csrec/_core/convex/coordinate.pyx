"""The lasso by coordinate descent with Anderson extrapolation, on a Gram matrix or on columns."""

import numpy as np

from libc.string cimport memcpy, memset

from csrec._core.linalg.cholesky cimport backward, finish_row, forward
from csrec._core.linalg.scalars cimport (
    axpy, clipped, conj, dot, magnitude, real_part, scalar, scaled, shrunk,
)
from csrec._core.linalg.sparse_columns cimport add_column, column_dot, place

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


cdef bint extrapolate(const scalar* x, const double* level, bint positive, scalar* past,
                      Py_ssize_t n, double* dearer) noexcept nogil:
    # The move, after the past iterates, to their affine combination whose steps cancel best, and
    # what it adds to the penalty. False if there is none.
    cdef double[MEMORY * MEMORY] overlap
    cdef double[MEMORY] weight
    cdef scalar* move = past + (MEMORY + 1) * n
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
        return False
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
    dearer[0] = change
    return True


cdef void accelerate(const scalar* G, scalar* x, scalar* g, const double* level, bint positive,
                     scalar* past, Py_ssize_t n) noexcept nogil:
    cdef scalar* move = past + (MEMORY + 1) * n
    cdef scalar* image = past
    cdef Py_ssize_t j
    cdef double dearer
    if not extrapolate(x, level, positive, past, n, &dearer):
        return
    memset(image, 0, n * sizeof(scalar))
    for j in range(n):
        if move[j] != 0:
            axpy(move[j], G + j * n, image, n)
    if dearer + real_part(dot(move, image, n)) / 2 - real_part(dot(move, g, n)) < 0:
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
                        accelerate(&G[b, 0, 0], &x[b, 0], g, &level[b, 0], positive,
                                   &work[0, 0], n)
                    memcpy(&work[0, 0], &x[b, 0], n * sizeof(scalar))
                if sweep(&G[b, 0, 0], &x[b, 0], g, &level[b, 0], positive, n) <= tolerance[b]:
                    unfinished[b] = False
                    break
                memcpy(&work[done % MEMORY + 1, 0], &x[b, 0], n * sizeof(scalar))
            for i in range(n):
                x[b, i], gradient[b, i] = conj(x[b, i]), conj(g[i])
    return result


cdef inline scalar times_column(const place* rows, const scalar* data, const place* span,
                                const scalar* r) noexcept nogil:
    if rows == NULL:
        return dot(data + span[0], r, span[1] - span[0])
    return column_dot(rows, data, span[0], span[1], r)


cdef inline void plus_column(const place* rows, const scalar* data, const place* span,
                             scalar weight, scalar* out) noexcept nogil:
    if rows == NULL:
        axpy(weight, data + span[0], out, span[1] - span[0])
    else:
        add_column(rows, data, span[0], span[1], weight, out)


def descend_columns(const place[::1] starts, const place[::1] rows, const scalar[::1] data,
                    const Py_ssize_t[::1] atoms, const double[::1] scale, scalar[::1] x,
                    scalar[::1] r, const double[::1] level, const double[::1] tolerance,
                    bint positive, Py_ssize_t most_sweeps):
    """The same on some compressed columns of a matrix, which `scale` makes of unit length.

    If `rows` is None, the columns are dense. x and its residual r are updated. Each atom has a
    tolerance. Returns whether it is done.
    """
    cdef Py_ssize_t n = x.shape[0], m = r.shape[0], j, done
    cdef scalar[:, ::1] past = np.empty((MEMORY + 2, n), x.base.dtype)
    cdef scalar[::1] image = np.empty(m, x.base.dtype)
    cdef scalar* move = &past[MEMORY + 1, 0]
    cdef const place* places = NULL if rows is None else &rows[0]
    cdef const place* span
    cdef scalar new, minus_one = -1
    cdef double dearer
    cdef bint settled = False, complete = False
    with nogil:
        for done in range(most_sweeps):
            if done % MEMORY == 0:
                if done and extrapolate(&x[0], &level[0], positive, &past[0, 0], n, &dearer):
                    memset(&image[0], 0, m * sizeof(scalar))
                    for j in range(n):
                        if move[j] != 0:
                            plus_column(places, &data[0], &starts[atoms[j]],
                                        scaled(move[j], scale[j]), &image[0])
                    dearer += real_part(dot(&image[0], &image[0], m)) / 2
                    if dearer < real_part(dot(&image[0], &r[0], m)):
                        axpy(-minus_one, move, &x[0], n)
                        axpy(minus_one, &image[0], &r[0], m)
                memcpy(&past[0, 0], &x[0], n * sizeof(scalar))
            # Atoms at zero seldom move, so most sweeps pass over them.
            complete, settled = settled or done % MEMORY == 0, True
            for j in range(n):
                if x[j] == 0 and not complete:
                    continue
                span = &starts[atoms[j]]
                new = x[j] + scaled(times_column(places, &data[0], span, &r[0]), scale[j])
                new = shrunk(clipped(new, positive), level[j])
                if new != x[j]:
                    settled &= magnitude(new - x[j]) <= tolerance[j]
                    plus_column(places, &data[0], span, scaled(x[j] - new, scale[j]), &r[0])
                    x[j] = new
            if settled and complete:
                break
            memcpy(&past[done % MEMORY + 1, 0], &x[0], n * sizeof(scalar))
    return settled and complete
