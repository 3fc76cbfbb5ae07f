"""The normal equations G x = rhs on a support: direct, or one iterative step at a time."""

import numpy as np

from libc.string cimport memcpy

from csrec._core.linalg.blas cimport potrf
from csrec._core.linalg.cholesky cimport backward, dependent_below, finish_row, forward
from csrec._core.linalg.scalars cimport abs2, axpy, conj, dot, loops, real_part, scalar, scaled

# Richardson's unit step along p lowers the residual only if the curvature p^H G p / ‖p‖² is under
# 2. From this curvature, which leaves a margin, an exact line search is used instead.
cdef double SAFE_CURVATURE = 1.9


cdef void factor(const scalar* G, scalar* L, Py_ssize_t n, Py_ssize_t lapack_from) noexcept nogil:
    cdef Py_ssize_t i, good = 0
    while n and real_part(G[good * n + good]) > 0 and good < n - 1:
        good += 1
    if good and good >= lapack_from:
        memcpy(L, G, good * n * sizeof(scalar))
        if potrf(L, <int>good, <int>n):
            good = 0
        for i in range(good):
            if not abs2(L[i * n + i]) > dependent_below(G) * real_part(G[i * n + i]):
                good = i
                break
    else:
        good = 0
    for i in range(good, n):
        memcpy(L + i * n, G + i * n, (i + 1) * sizeof(scalar))
        finish_row(L, n, i)


def direct(const scalar[:, :, ::1] G, const scalar[:, ::1] rhs, Py_ssize_t lapack_from):
    """Solve by Cholesky, from G's lower triangle. Columns that depend on earlier ones get zero.

    A matrix of at least `lapack_from` rows is factorised by LAPACK, and a smaller one row by row.
    Returns the solutions, and for each the least squared sine between a column and those before it.
    """
    cdef Py_ssize_t b, i, n = G.shape[1]
    pivots = np.empty(rhs.shape[0])
    cdef double[::1] least = pivots
    result = np.empty((rhs.shape[0], n), rhs.base.dtype)
    cdef scalar[:, ::1] x = result
    cdef scalar[:, ::1] L = np.empty((n, n), result.dtype)
    with nogil:
        least[:] = 1
        for b in range(rhs.shape[0] if n else 0):
            factor(&G[b, 0, 0], &L[0, 0], n, lapack_from)
            for i in range(n):
                if real_part(G[b, i, i]) > 0:
                    least[b] = min(least[b], abs2(L[i, i]) / real_part(G[b, i, i]))
                x[b, i] = conj(rhs[b, i])
            forward(&L[0, 0], n, &x[b, 0], n)
            backward(&L[0, 0], n, &x[b, 0], n)
            for i in range(n):
                x[b, i] = conj(x[b, i])
    return result, pivots


def gram_product(const scalar[:, :, ::1] G, const scalar[:, ::1] p, scalar[:, ::1] out,
                 const unsigned char[::1] active):
    """out[b] = G[b] @ p[b] on the active rows, from G's lower triangle."""
    cdef Py_ssize_t b, n = G.shape[1]
    with nogil:
        for b in range(p.shape[0]):
            if active[b]:
                loops(&p[b, 0]).hermitian(&G[b, 0, 0], n, &p[b, 0], &out[b, 0], n)


def column_product(const scalar[:, :, ::1] atoms, const scalar[:, ::1] p, scalar[:, ::1] out,
                   const unsigned char[::1] active):
    """out[b] = atoms[b].conj() @ (p[b] @ atoms[b]) on the active rows."""
    cdef Py_ssize_t b, j, n = atoms.shape[1], m = atoms.shape[2]
    cdef scalar[::1] image = np.empty(m, p.base.dtype)
    with nogil:
        for b in range(p.shape[0]):
            if active[b]:
                loops(&p[b, 0]).combine(&image[0], NULL, &atoms[b, 0, 0], m, NULL, &p[b, 0], n, m)
                for j in range(n - 1, -1, -1):  # the last columns are still in cache
                    out[b, j] = dot(&atoms[b, j, 0], &image[0], m)


def descend(scalar[:, ::1] x, scalar[:, ::1] gradient, scalar[:, ::1] p, const scalar[:, ::1] Gp,
            double[::1] energy, const double[::1] floor, double rtol, unsigned char[::1] active,
            bint conjugate):
    """One CG or Richardson step along p on each active row; returns how many stay active.

    `energy` follows the squared residual norm. A row retires when its gradient's norm is within
    `floor`, or within `rtol` times the residual norm, or when p has no curvature left.
    """
    cdef Py_ssize_t b, j, running = 0, n = x.shape[1]
    cdef double before, after, length, curvature, step
    with nogil:
        for b in range(x.shape[0]):
            if not active[b]:
                continue
            before = real_part(dot(&gradient[b, 0], &gradient[b, 0], n))
            length = real_part(dot(&p[b, 0], &p[b, 0], n))
            curvature = real_part(dot(<const scalar*>&p[b, 0], &Gp[b, 0], n))
            if not (curvature > dependent_below(&p[b, 0]) * length and before > 0):
                active[b] = False
                continue
            step = before / curvature
            if not conjugate and curvature < SAFE_CURVATURE * length:
                step = 1
            axpy(<scalar>step, &p[b, 0], &x[b, 0], n)
            axpy(<scalar>(-step), &Gp[b, 0], &gradient[b, 0], n)
            energy[b] -= step * (2 * before - step * curvature)
            after = real_part(dot(&gradient[b, 0], &gradient[b, 0], n))
            for j in range(n):
                p[b, j] = gradient[b, j] + scaled(p[b, j], after / before if conjugate else 0)
            active[b] = after > max(floor[b] * floor[b], rtol * rtol * energy[b])
            running += active[b]
    return running
