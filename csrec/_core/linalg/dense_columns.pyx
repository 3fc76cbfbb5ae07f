"""A few columns of an explicit matrix. `atoms` is A.T, contiguous along either axis."""

import numpy as np

from csrec._core.linalg.scalars cimport conj, dot, filled, loops, real, scalar, scaled

ctypedef fused other_real:
    float
    double

# This many rows of a C-order A are read together, so that the doubles written to each column fill a
# cache line.
cdef enum:
    TILE_ROWS = 8


cdef inline bint contiguous(const scalar[:, :] atoms) noexcept nogil:
    return atoms.strides[1] == sizeof(scalar) and atoms.strides[0] % sizeof(scalar) == 0


def encode(const scalar[:, :] atoms, const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value,
           scalar[:, ::1] out):
    """out[b] = A[:, index[b]] @ value[b]"""
    cdef Py_ssize_t b, i, j, count, m = atoms.shape[1]
    cdef scalar total
    with nogil:
        for b in range(index.shape[0]):
            count = filled(index, b)
            if contiguous(atoms):
                loops(&out[b, 0]).combine(&out[b, 0], NULL, &atoms[0, 0],
                                          atoms.strides[0] // sizeof(scalar), &index[b, 0],
                                          &value[b, 0], count, m)
                continue
            for i in range(m):
                total = 0
                for j in range(count):
                    total = total + atoms[index[b, j], i] * value[b, j]
                out[b, i] = total


def restrict(const scalar[:, :] atoms, const scalar[:, ::1] r, const Py_ssize_t[:, ::1] index):
    """A[:, index[b]].conj().T @ r[b] for each row."""
    result = np.zeros((index.shape[0], index.shape[1]), r.base.dtype)
    cdef scalar[:, ::1] out = result
    cdef Py_ssize_t b, i, j, count, m = atoms.shape[1]
    with nogil:
        for b in range(index.shape[0]):
            count = filled(index, b)
            if contiguous(atoms):
                for j in range(count):
                    out[b, j] = dot(&atoms[index[b, j], 0], &r[b, 0], m)
                continue
            for i in range(m):
                for j in range(count):
                    out[b, j] = out[b, j] + conj(atoms[index[b, j], i]) * r[b, i]
    return result


def columns(const scalar[:, :] atoms, const Py_ssize_t[:, ::1] index, const double[:, ::1] scale,
            scalar[:, :, ::1] out):
    """out[b, j] = A[:, index[b, j]] * scale[b, j], and zero where the index is -1."""
    cdef Py_ssize_t b, i, j, tile, count, m = atoms.shape[1]
    cdef Py_ssize_t height = m if contiguous(atoms) else TILE_ROWS
    cdef scalar factor
    with nogil:
        for b in range(index.shape[0]):
            count = filled(index, b)
            for j in range(count, index.shape[1]):
                for i in range(m):
                    out[b, j, i] = 0
            if contiguous(atoms):
                for j in range(count):
                    factor = <scalar>scale[b, j]
                    loops(&factor).combine(&out[b, j, 0], NULL, &atoms[index[b, j], 0], 0, NULL,
                                           &factor, 1, m)
                continue
            for tile in range((m + height - 1) // height):
                for j in range(count):
                    for i in range(tile * height, min(m, (tile + 1) * height)):
                        out[b, j, i] = scaled(atoms[index[b, j], i], scale[b, j])


def converted(const real[:, ::1] atoms, const Py_ssize_t[:, ::1] index, const double[:, ::1] scale,
              other_real[:, :, ::1] out):
    """`columns` into another precision, on real views."""
    cdef Py_ssize_t b, i, j, m = atoms.shape[1]
    cdef const real* source
    cdef other_real* target
    cdef double factor
    with nogil:
        for b in range(index.shape[0]):
            for j in range(index.shape[1]):
                source, target = &atoms[max(index[b, j], 0), 0], &out[b, j, 0]
                factor = scale[b, j] if index[b, j] >= 0 else 0
                for i in range(m):
                    target[i] = <other_real>(source[i] * factor)
