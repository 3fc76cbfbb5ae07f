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

cdef enum:
    RUN = 512


cdef inline Py_ssize_t place(Py_ssize_t part, Py_ssize_t i, Py_ssize_t n,
                             bint samples) noexcept nogil:
    return 2 * i + part if samples else i + part * (n - n // 2)


cdef inline Py_ssize_t wrapped(Py_ssize_t i, Py_ssize_t period) noexcept nogil:
    return i if 0 <= i < period else (i % period + period) % period


cdef inline void copy_every(real* target, Py_ssize_t target_step, const real* source,
                            Py_ssize_t source_step, Py_ssize_t count,
                            Py_ssize_t parts) noexcept nogil:
    # One step is 1, and the other 1 or 2.
    cdef Py_ssize_t i
    if target_step == source_step:
        memcpy(target, source, count * parts * sizeof(real))
    elif parts == 1 and source_step == 2:  # constant steps vectorise
        for i in range(count):
            target[i] = source[2 * i]
    elif parts == 1:
        for i in range(count):
            target[2 * i] = source[i]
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


cdef void filter_line(const real* line, real* out, Py_ssize_t n, Py_ssize_t parts,
                      const real* taps, const Py_ssize_t* offset, Py_ssize_t count,
                      bint analysis, real* scratch) noexcept nogil:
    # A run at a time stays in cache: the two input parts with their margins, then one output.
    cdef Py_ssize_t half = n // 2, margin = count // 2, length = RUN + count
    cdef Py_ssize_t step = 2 if analysis else 1, run, first, size, p, i, at, stretch
    cdef real* result = scratch + 2 * length * parts
    for run in range((half + RUN - 1) // RUN):
        first = run * RUN
        size = min(RUN, half - first)
        for p in range(2):
            i = 0
            while i < size + count:
                at = wrapped(first - margin + i, half)
                stretch = min(size + count - i, half - at)
                copy_every(scratch + (p * length + i) * parts, 1,
                           line + place(p, at, n, analysis) * parts, step, stretch, parts)
                i += stretch
        for p in range(2):
            at = place(p, first, n, not analysis) * parts
            loops(line).combine(out + at if analysis else result, NULL, scratch, parts,
                                offset + p * count, taps + p * count, count, size * parts)
            if not analysis:
                copy_every(out + at, 2, result, 1, size, parts)
    if n % 2:
        copy_every(out + parts * (half if analysis else n - 1), 1,
                   line + parts * (n - 1 if analysis else half), 1, 1, parts)


def along_rows(const real[:, :, :, :] source, real[:, :, :, :] target, const real[:, ::1] taps,
               const Py_ssize_t[:, ::1] side, const Py_ssize_t[:, ::1] shift, bint analysis,
               Py_ssize_t parts, real[::1] spare):
    """Along the contiguous axis 3. The target may be the source; `spare` holds one line."""
    cdef Py_ssize_t width = source.shape[3], count = taps.shape[1], a, b, c
    cdef real[::1] scratch = np.empty(3 * (RUN + count) * parts, taps.base.dtype)
    cdef Py_ssize_t[:, ::1] offset = np.multiply(side, RUN + count) + count // 2 + shift
    cdef const real* line
    with nogil:
        for a in range(source.shape[0]):
            for b in range(source.shape[1]):
                for c in range(source.shape[2]):
                    line = &source[a, b, c, 0]
                    if line == &target[a, b, c, 0]:
                        line = <real*>memcpy(&spare[0], line, width * sizeof(real))
                    filter_line(line, &target[a, b, c, 0], width // parts, parts, &taps[0, 0],
                                &offset[0, 0], count, analysis, &scratch[0])
