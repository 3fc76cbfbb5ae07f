"""Blocks of A^H A gathered from a table.

out[b, i, j] is the inner product of columns rows[b, i] and cols[b, j], and zero where either is
-1. With `lower`, only j <= i is sure to be written.
"""

import numpy as np

from libc.string cimport memcpy

from csrec._core.linalg.scalars cimport conj, scalar

# A Gram submatrix is gathered from a circulant in square tiles of this side, small enough that the
# part of the table that a tile reads can stay in cache.
cdef enum:
    TILE = 64


def dyadic(const scalar[::1] table, const Py_ssize_t[:, ::1] rows, const Py_ssize_t[:, ::1] cols,
           scalar[:, :, ::1] out, bint lower):
    """From the first column of a matrix whose entry (i, j) depends only on i ^ j."""
    cdef Py_ssize_t b, i, j, row
    with nogil:
        for b in range(rows.shape[0]):
            for i in range(rows.shape[1]):
                row = rows[b, i]
                for j in range(i + 1 if lower else cols.shape[1]):
                    out[b, i, j] = table[row ^ cols[b, j]] if (row | cols[b, j]) >= 0 else 0


def stored(const scalar[:, ::1] table, const Py_ssize_t[:, ::1] rows,
           const Py_ssize_t[:, ::1] cols, scalar[:, :, ::1] out, bint lower):
    """From the whole Gram matrix."""
    cdef Py_ssize_t b, i, j
    with nogil:
        for b in range(rows.shape[0]):
            for i in range(rows.shape[1]):
                for j in range(i + 1 if lower else cols.shape[1]):
                    if rows[b, i] < 0 or cols[b, j] < 0:
                        out[b, i, j] = 0
                    else:
                        out[b, i, j] = table[rows[b, i], cols[b, j]]


cdef Py_ssize_t split(const Py_ssize_t[::1] index, const Py_ssize_t[::1] periods,
                      Py_ssize_t[:, ::1] out) noexcept nogil:
    # out[j, a] = what axis a adds to the flat index[j]. Returns the length of the support.
    cdef Py_ssize_t a, j, rest
    for j in range(index.shape[0]):
        rest = index[j]
        if rest < 0:
            return j
        for a in range(periods.shape[0] - 1):
            out[j, a] = rest - rest % periods[a + 1]
            rest -= out[j, a]
        out[j, periods.shape[0] - 1] = rest
    return index.shape[0]


cdef inline Py_ssize_t wrapped(Py_ssize_t lag, Py_ssize_t period) noexcept nogil:
    return lag + ((lag >> (8 * sizeof(Py_ssize_t) - 1)) & period)


cdef inline void gather_run(const scalar* table, const Py_ssize_t* periods, Py_ssize_t axes,
                            const Py_ssize_t* row, const Py_ssize_t* cols, Py_ssize_t count,
                            scalar* out) noexcept nogil:
    cdef Py_ssize_t j, a, offset, origin = row[0], period = periods[0]
    for j in range(count):
        offset = wrapped(origin - cols[j * axes], period)
        for a in range(1, axes):
            offset += wrapped(row[a] - cols[j * axes + a], periods[a])
        memcpy(out + j, table + offset, sizeof(scalar))


def circulant(const scalar[::1] table, const Py_ssize_t[::1] periods,
              const Py_ssize_t[:, ::1] rows, const Py_ssize_t[:, ::1] cols,
              scalar[:, :, ::1] out, bint lower):
    """From the first column of an n-D circulant; periods[a] is prod(shape[a:])."""
    cdef Py_ssize_t axes = periods.shape[0], height, width, b, i, j, lag, tile, first, count
    cdef Py_ssize_t[:, ::1] down = np.empty((rows.shape[1], axes), np.intp)
    cdef Py_ssize_t[:, ::1] across = np.empty((cols.shape[1], axes), np.intp)
    with nogil:
        for b in range(rows.shape[0]):
            height, width = split(rows[b], periods, down), split(cols[b], periods, across)
            for i in range(rows.shape[1]):
                for j in range(width if i < height else 0, i + 1 if lower else cols.shape[1]):
                    out[b, i, j] = 0
            # On ascending supports the tiles of one diagonal read the same part of the table,
            # which then stays in cache.
            for lag in range(0 if lower else -(width // TILE), height // TILE + 1):
                for tile in range(max(lag, 0), min(height // TILE, lag + width // TILE) + 1):
                    first = (tile - lag) * TILE
                    for i in range(tile * TILE, min(height, (tile + 1) * TILE)):
                        count = min(TILE, (i + 1 if lower else width) - first)
                        if count <= 0:
                            continue
                        if axes == 1:  # a constant lets the compiler drop the loop over axes
                            gather_run(&table[0], &periods[0], 1, &down[i, 0], &across[first, 0],
                                       count, &out[b, i, first])
                        else:
                            gather_run(&table[0], &periods[0], axes, &down[i, 0],
                                       &across[first, 0], count, &out[b, i, first])


def mirror(scalar[:, ::1] table):
    """Fill the upper triangle of a Hermitian matrix from the lower."""
    cdef Py_ssize_t tile, i, j, n = table.shape[0]
    with nogil:
        for tile in range((n + 7) // 8):  # a cache line of each row at a time
            for j in range(min(n, 8 * tile + 8)):
                for i in range(max(8 * tile, j + 1), min(n, 8 * tile + 8)):
                    table[j, i] = conj(table[i, j])
