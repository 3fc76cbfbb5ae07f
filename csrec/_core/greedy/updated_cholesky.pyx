"""Cholesky factors that follow a changing support, one for each signal of a block.

`held[b]` lists the atoms of L[b] in its order, and is padded with -1 to L's capacity.
"""

import numpy as np

from libc.string cimport memset

from csrec._core.linalg.cholesky cimport backward, finish_row, forward, remove_row
from csrec._core.linalg.hashing cimport place_of, table_bits
from csrec._core.linalg.scalars cimport conj, filled, scalar


def drop_others(scalar[:, :, ::1] L, Py_ssize_t[:, ::1] held, const Py_ssize_t[:, ::1] wanted):
    """Remove the atoms that are not wanted. Returns the wanted atoms that are not held."""
    cdef Py_ssize_t width = wanted.shape[1], capacity = held.shape[1], b, i, j, n, count, total
    cdef int bits = table_bits(width + capacity)
    result = np.full((wanted.shape[0], width), -1, np.intp)
    cdef Py_ssize_t[:, ::1] missing = result
    cdef Py_ssize_t[::1] table = np.empty(<Py_ssize_t>1 << bits, np.intp)
    cdef Py_ssize_t[::1] keys = np.empty(width + capacity, np.intp)
    cdef unsigned char[::1] seen = np.empty(width + capacity, np.uint8)
    with nogil:
        for b in range(wanted.shape[0]):
            memset(&table[0], 0xFF, table.shape[0] * sizeof(Py_ssize_t))
            memset(&seen[0], 0, seen.shape[0])
            total = 0
            for j in range(filled(wanted, b)):
                place_of(wanted[b, j], &table[0], bits, &keys[0], &total)
            count, n = total, filled(held, b)
            for i in range(n - 1, -1, -1):
                j = place_of(held[b, i], &table[0], bits, &keys[0], &total)
                seen[j] = True
                if j >= count:
                    remove_row(&L[b, 0, 0], capacity, n, i)
                    n -= 1
                    for j in range(i, n):
                        held[b, j] = held[b, j + 1]
                    held[b, n] = -1
            n = 0
            for j in range(count):
                if not seen[j]:
                    missing[b, n] = keys[j]
                    n += 1
    return result


def append(scalar[:, :, ::1] L, Py_ssize_t[:, ::1] held, const Py_ssize_t[:, ::1] joined,
           const scalar[:, :, ::1] products):
    """Grow `held` to `joined`, which starts with it, leaving out dependent atoms.

    products[b, t, j] is the inner product of the t-th new atom with atom joined[b, j].
    """
    cdef Py_ssize_t capacity = held.shape[1], b, t, j, n, old
    cdef Py_ssize_t[::1] source = np.empty(capacity, np.intp)
    with nogil:
        for b in range(held.shape[0]):
            n = old = filled(held, b)
            for j in range(old):
                source[j] = j
            for t in range(filled(joined, b) - old):
                source[n] = old + t
                for j in range(n + 1):
                    L[b, n, j] = products[b, t, source[j]]
                if finish_row(&L[b, 0, 0], capacity, n):
                    held[b, n] = joined[b, old + t]
                    n += 1


def solve(const scalar[:, :, ::1] L, const Py_ssize_t[:, ::1] held, const scalar[:, ::1] rhs):
    """The least-squares values on `held`, the first columns of the factor's, given A_S^H y."""
    cdef Py_ssize_t capacity = L.shape[2], b, i, n
    result = np.zeros((held.shape[0], held.shape[1]), rhs.base.dtype)
    cdef scalar[:, ::1] x = result
    with nogil:
        for b in range(held.shape[0] if held.shape[1] else 0):
            n = filled(held, b)
            for i in range(n):
                x[b, i] = conj(rhs[b, i])
            forward(&L[b, 0, 0], capacity, &x[b, 0], n)
            backward(&L[b, 0, 0], capacity, &x[b, 0], n)
            for i in range(n):
                x[b, i] = conj(x[b, i])
    return result
