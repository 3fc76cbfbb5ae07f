"""Blocks of sparse vectors: merging them, and moving them to and from dense rows."""

import numpy as np

from libc.string cimport memset

from csrec._core.hashing cimport place_of, table_bits
from csrec._core.scalars cimport scalar


def merge(const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value,
          const Py_ssize_t[:, ::1] other_index, const scalar[:, ::1] other_value=None):
    """The sum of two sparse blocks in O(k), by hashing: (index, value) in order of appearance."""
    cdef Py_ssize_t width = index.shape[1] + other_index.shape[1], b, j, count, place
    cdef int bits = table_bits(width)
    indices = np.full((index.shape[0], width), -1, np.intp)
    values = np.zeros((index.shape[0], width), value.base.dtype)
    cdef Py_ssize_t[:, ::1] keys = indices
    cdef scalar[:, ::1] total = values
    cdef Py_ssize_t[::1] table = np.empty(<Py_ssize_t>1 << bits, np.intp)
    with nogil:
        for b in range(index.shape[0]):
            memset(&table[0], 0xFF, table.shape[0] * sizeof(Py_ssize_t))
            count = 0
            for j in range(index.shape[1]):
                if index[b, j] >= 0:
                    place = place_of(index[b, j], &table[0], bits, &keys[b, 0], &count)
                    total[b, place] = total[b, place] + value[b, j]
            for j in range(other_index.shape[1]):
                if other_index[b, j] >= 0:
                    place = place_of(other_index[b, j], &table[0], bits, &keys[b, 0], &count)
                    if other_value is not None:
                        total[b, place] = total[b, place] + other_value[b, j]
    return indices, values


def gather(const scalar[:, ::1] x, const Py_ssize_t[:, ::1] index):
    """x[b, index[b]] for each row, and zero where the index is -1."""
    result = np.zeros((index.shape[0], index.shape[1]), x.base.dtype)
    cdef scalar[:, ::1] out = result
    cdef Py_ssize_t b, j
    with nogil:
        for b in range(index.shape[0]):
            for j in range(index.shape[1]):
                if index[b, j] >= 0:
                    out[b, j] = x[b, index[b, j]]
    return result


def scatter_add(const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value, scalar[:, ::1] out):
    """out[b, index[b]] += value[b] for each row. One row of indices serves them all."""
    cdef Py_ssize_t b, j, at
    with nogil:
        for b in range(value.shape[0]):
            for j in range(index.shape[1]):
                at = index[b if index.shape[0] > 1 else 0, j]
                if at >= 0:
                    out[b, at] = out[b, at] + value[b, j]


def pick(const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value,
         const Py_ssize_t[:, ::1] places):
    """The entries at the given places of each row of a sparse block, as (index, value)."""
    indices = np.full((places.shape[0], places.shape[1]), -1, np.intp)
    values = np.zeros((places.shape[0], places.shape[1]), value.base.dtype)
    cdef Py_ssize_t[:, ::1] out_index = indices
    cdef scalar[:, ::1] out_value = values
    cdef Py_ssize_t b, j
    with nogil:
        for b in range(places.shape[0]):
            for j in range(places.shape[1]):
                if places[b, j] >= 0:
                    out_index[b, j] = index[b, places[b, j]]
                    out_value[b, j] = value[b, places[b, j]]
    return indices, values
