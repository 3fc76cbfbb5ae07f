"""Updates of a dictionary, whose atoms are unit rows, from the sparse codes of some signals.

Signal b has the values at the atoms index[starts[b]:starts[b + 1]].
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from csrec._core.linalg.scalars cimport (
    abs2, axpy, clipped, conj, dot, loops, real_part, scalar, scaled,
)


cdef bint become(scalar* atom, scalar* direction, Py_ssize_t m, bint positive) noexcept nogil:
    # The nearest allowed unit vector. If the direction has no length the atom stays.
    cdef Py_ssize_t i
    for i in range(m if positive else 0):
        direction[i] = clipped(direction[i], True)
    cdef double length = sqrt(real_part(dot(direction, direction, m)))
    if not 1e-15 < length < 1e15:
        return False
    for i in range(m):
        atom[i] = scaled(direction[i], 1 / length)
    return True


def accumulate(const scalar[:, ::1] y, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] index,
               const scalar[::1] value, scalar[:, ::1] usage, scalar[:, ::1] targets):
    """With the codes as rows of X: usage += X^H X, and targets += X^H y."""
    cdef Py_ssize_t b, p, q
    cdef scalar weight
    with nogil:
        for b in range(y.shape[0]):
            for p in range(starts[b], starts[b + 1]):
                weight = conj(value[p])
                axpy(weight, &y[b, 0], &targets[index[p], 0], y.shape[1])
                for q in range(starts[b], starts[b + 1]):
                    usage[index[p], index[q]] = usage[index[p], index[q]] + weight * value[q]


def sweep(scalar[:, ::1] atoms, const scalar[:, ::1] usage, const scalar[:, ::1] targets,
          double pace, bint positive):
    """Move each atom in turn `pace` of the way to its least-squares fit of those sums."""
    cdef Py_ssize_t n = atoms.shape[0], m = atoms.shape[1], i, j
    cdef scalar[::1] direction = np.empty(m, atoms.base.dtype)
    cdef double used
    with nogil:
        for j in range(n):
            used = real_part(usage[j, j])
            if used > 0:
                loops(&direction[0]).combine(&direction[0], NULL, &atoms[0, 0], m, NULL,
                                             &usage[j, 0], n, m)
                for i in range(m):
                    direction[i] = atoms[j, i] + scaled(targets[j, i] - direction[i], pace / used)
                become(&atoms[j, 0], &direction[0], m, positive)


def refit(scalar[:, ::1] atoms, scalar[:, ::1] residuals, const Py_ssize_t[::1] starts,
          const Py_ssize_t[::1] users, const scalar[::1] value, bint positive_atoms,
          bint positive_values):
    """Rubinstein, Zibulevsky and Elad's K-SVD: a step of the power method for each atom in turn.

    Here the codes are by atom: atom j has the values in the signals users[starts[j]:starts[j + 1]].
    """
    cdef Py_ssize_t m = atoms.shape[1], j, p
    cdef scalar[:, ::1] spare = np.empty((2, m), atoms.base.dtype)
    cdef scalar* direction = &spare[0, 0]
    cdef scalar* old = &spare[1, 0]
    cdef scalar* r
    cdef double used
    with nogil:
        for j in range(atoms.shape[0]):
            memcpy(old, &atoms[j, 0], m * sizeof(scalar))
            memset(direction, 0, m * sizeof(scalar))
            used = 0
            for p in range(starts[j], starts[j + 1]):
                used += abs2(value[p])
            for p in range(starts[j], starts[j + 1] if used > 0 else 0):
                r = &residuals[users[p], 0]
                axpy(value[p], old, r, m)
                axpy(scaled(conj(value[p]), 1 / used), r, direction, m)
            become(&atoms[j, 0], direction, m, positive_atoms)
            for p in range(starts[j], starts[j + 1] if used > 0 else 0):
                r = &residuals[users[p], 0]
                axpy(-clipped(dot(&atoms[j, 0], r, m), positive_values), &atoms[j, 0], r, m)
