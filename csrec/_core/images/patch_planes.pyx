"""From a picture to the padded real planes in which patches are shrunk, and back.

A picture has the axes (colour, slice, row, column), and any strides. Its planes are the real parts
of its colours, and then their imaginary parts, once its `phase` has been taken out.
"""

from libc.math cimport fabsf
from libc.string cimport memset

from csrec._core.loops cimport simd
from csrec._core.linalg.scalars cimport conj, floatcomplex

ctypedef fused single:
    float
    floatcomplex


cdef inline Py_ssize_t reflected(Py_ssize_t i, Py_ssize_t size) noexcept nogil:
    i = (i if i >= 0 else -1 - i) % (2 * size)
    return min(i, 2 * size - 1 - i)


def spread(const single[:, :, :, :] picture, const single[:, :, :] phase, float scale,
           float[:, :, :, ::1] planes, float[:, :, :, ::1] totals, Py_ssize_t first,
           Py_ssize_t last):
    """Fill some rows of the planes, counted through all slices, and zero those of the totals.

    The picture is scaled, put in the middle, and mirrored at its edges. Returns the largest
    imaginary part.
    """
    cdef Py_ssize_t colours = picture.shape[0], width = picture.shape[3], rows = planes.shape[2]
    cdef Py_ssize_t left = (planes.shape[3] - width) // 2, line, z, y, from_z, from_y, c, j
    cdef float largest = 0
    cdef single value
    cdef float* row
    with nogil:
        for line in range(first, last):
            z, y = line // rows, line % rows
            from_z = reflected(z - (planes.shape[1] - picture.shape[1]) // 2, picture.shape[1])
            from_y = reflected(y - (rows - picture.shape[2]) // 2, picture.shape[2])
            for c in range(colours):
                for j in range(width):
                    value = picture[c, from_z, from_y, j] * conj(phase[from_z, from_y, j])
                    if single is float:
                        planes[c, z, y, left + j] = scale * value
                    else:
                        planes[c, z, y, left + j] = scale * value.real
                        planes[colours + c, z, y, left + j] = scale * value.imag
                        largest = max(largest, fabsf(value.imag))
            for c in range(planes.shape[0]):
                row = &planes[c, z, y, left]
                for j in range(left):
                    row[-1 - j] = row[reflected(-1 - j, width)]
                    row[width + j] = row[reflected(width + j, width)]
            for c in range(totals.shape[0]):
                memset(&totals[c, z, y, 0], 0, totals.shape[3] * sizeof(float))
    return scale * largest


def gather(single[:, :, :, :] picture, const single[:, :, :] phase, float scale,
           const float[:, :, :, ::1] planes, const float[:, :, :, ::1] totals, Py_ssize_t z,
           Py_ssize_t first, Py_ssize_t last, float[:, :, ::1] band, int steps, float rate,
           float edge):
    """Fill some rows of slice z from weighted sums, after some steps of diffusion within it.

    totals[0] holds the weights, and the rest the sums of as many planes as `band` has. A pixel of
    no weight keeps its value in `planes`. `band` is scratch for 2 * steps + 3 more rows than those.
    """
    cdef Py_ssize_t colours = picture.shape[0], height = picture.shape[2], width = picture.shape[3]
    cdef Py_ssize_t top = max(first - steps, 0), rows = min(last + steps, height) - top, i, j, c
    cdef Py_ssize_t from_z = z + (planes.shape[1] - picture.shape[1]) // 2
    cdef Py_ssize_t from_y = top + (planes.shape[2] - height) // 2
    cdef Py_ssize_t left = (planes.shape[3] - width) // 2
    cdef const float* weight
    cdef const float* total
    cdef const float* before
    cdef float* row
    cdef float trace = 1e-12
    cdef single value
    with nogil:
        for i in range(rows):
            weight = &totals[0, from_z, from_y + i, left]
            for c in range(band.shape[0]):
                total, row = &totals[1 + c, from_z, from_y + i, left], &band[c, i, 0]
                before = &planes[c, from_z, from_y + i, left]
                for j in range(width):
                    row[j] = (total[j] + trace * before[j]) / (weight[j] + trace)
        for _ in range(steps):
            simd.tables.diffuse(&band[0, 0, 0], band.shape[0], band.shape[1] * width, rows, width,
                                rate, edge)
        for c in range(colours):
            for i in range(first, last):
                for j in range(width):
                    if single is float:
                        value = scale * band[c, i - top, j]
                    else:
                        value.real, value.imag = scale * band[c, i - top, j], 0
                        if band.shape[0] > colours:
                            value.imag = scale * band[colours + c, i - top, j]
                    picture[c, z, i, j] = value * phase[z, i, j]
