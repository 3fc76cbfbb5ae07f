"""One level of a periodised wavelet transform along one axis.

A line of length 2h, or 2h + 1 with its last sample passed through, corresponds to
[h approximations, that sample if any, h details]. Both directions are the same filter bank:

    part p of the output, at i = sum over t of taps[p, t] * (part side[p, t] of the input,
                                                             at i + shift[p, t], periodically)

where the two parts are the even and odd samples, or the approximations and details.
Complex data come as real arrays with two `parts` for each sample.
"""

import numpy as np

from libc.string cimport memcpy

from csrec._core.scalars cimport loops, real


cdef inline Py_ssize_t place(Py_ssize_t part, Py_ssize_t i, Py_ssize_t n,
                             bint samples) noexcept nogil:
    return 2 * i + part if samples else i + part * (n - n // 2)


cdef inline Py_ssize_t wrapped(Py_ssize_t i, Py_ssize_t period) noexcept nogil:
    return i if 0 <= i < period else (i % period + period) % period


cdef inline void copy_every(real* target, Py_ssize_t target_step, const real* source,
                            Py_ssize_t source_step, Py_ssize_t count,
                            Py_ssize_t parts) noexcept nogil:
    cdef Py_ssize_t i
    if parts == 1:
        for i in range(count):
            target[i * target_step] = source[i * source_step]
    else:
        for i in range(count):
            memcpy(target + 2 * i * target_step, source + 2 * i * source_step, 2 * sizeof(real))


def across_rows(const real[:, :, :, :] source, real[:, :, :, :] target, const real[:, ::1] taps,
                const Py_ssize_t[:, ::1] side, const Py_ssize_t[:, ::1] shift, bint analysis):
    """Along axis 2, into another array. Axis 3 is contiguous."""
    cdef Py_ssize_t n = source.shape[2], half = n // 2, width = source.shape[3], a, b, i, p, t
    cdef Py_ssize_t stride = source.strides[2] // sizeof(real)
    cdef Py_ssize_t[::1] rows = np.empty(taps.shape[1], np.intp)
    with nogil:
        for a in range(source.shape[0]):
            for b in range(source.shape[1]):
                for i in range(half):
                    for p in range(2):
                        for t in range(taps.shape[1]):
                            rows[t] = place(side[p, t], wrapped(i + shift[p, t], half), n, analysis)
                        loops(&taps[0, 0]).combine(&target[a, b, place(p, i, n, not analysis), 0],
                                                   NULL, &source[a, b, 0, 0], stride, &rows[0],
                                                   &taps[p, 0], taps.shape[1], width)
                if n % 2:
                    memcpy(&target[a, b, half if analysis else n - 1, 0],
                           &source[a, b, n - 1 if analysis else half, 0], width * sizeof(real))


def along_rows(const real[:, :, :, :] source, real[:, :, :, :] target, const real[:, ::1] taps,
               const Py_ssize_t[:, ::1] side, const Py_ssize_t[:, ::1] shift, bint analysis,
               Py_ssize_t parts):
    """Along the contiguous axis 3. The target may be the source."""
    cdef Py_ssize_t n = source.shape[3] // parts, half = n // 2, count = taps.shape[1]
    cdef Py_ssize_t margin = count // 2, length = half + 2 * margin, a, b, c, i, p
    # The two input parts with their periodic margins, then one output part.
    cdef real[:, ::1] lines = np.empty((3, length * parts), taps.base.dtype)
    cdef Py_ssize_t[:, ::1] offset = np.asarray(side) * length + margin + np.asarray(shift)
    cdef real[2] odd_one
    cdef const real* line
    cdef real* out
    cdef real* padded
    with nogil:
        for a in range(source.shape[0]):
            for b in range(source.shape[1]):
                for c in range(source.shape[2]):
                    line, out = &source[a, b, c, 0], &target[a, b, c, 0]
                    if n % 2:
                        copy_every(odd_one, 1, line + parts * (n - 1 if analysis else half), 1, 1,
                                   parts)
                    for p in range(2 if half else 0):
                        padded = &lines[p, margin * parts]
                        if analysis:
                            copy_every(padded, 1, line + p * parts, 2, half, parts)
                        else:
                            memcpy(padded, line + p * (n - half) * parts,
                                   half * parts * sizeof(real))
                        for i in range(margin * parts):
                            padded[half * parts + i] = padded[i]
                            padded[-1 - i] = padded[half * parts - 1 - i]
                    for p in range(2 if half else 0):
                        padded = out + p * (n - half) * parts if analysis else &lines[2, 0]
                        loops(line).combine(padded, NULL, &lines[0, 0], parts, &offset[p, 0],
                                            &taps[p, 0], count, half * parts)
                        if not analysis:
                            copy_every(out + p * parts, 2, padded, 1, half, parts)
                    if n % 2:
                        copy_every(out + parts * (half if analysis else n - 1), 1, odd_one, 1, 1,
                                   parts)
