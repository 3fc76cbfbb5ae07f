"""One level of a periodised wavelet transform along one axis.

A line of length 2h, or 2h + 1 with its last sample passed through, corresponds to
[h approximations, that sample if any, h details]. Both directions are the same filter bank:

    part p of the output, at i = sum over t of taps[p, t] * (part side[t] of the input,
                                                             at i + shift[t], periodically)

where the two parts are the even and odd samples, or the approximations and details.
Complex data come as real arrays with two `parts` for each sample.
"""

import numpy as np

from libc.string cimport memcpy

from csrec._core.linalg.scalars cimport loops, real

# A line is filtered in runs of this many pairs of samples, so that the four scratch arrays of a run
# stay in cache.
cdef enum:
    RUN_PAIRS = 512


cdef inline Py_ssize_t place(Py_ssize_t part, Py_ssize_t i, Py_ssize_t n,
                             bint samples) noexcept nogil:
    return 2 * i + part if samples else i + part * (n - n // 2)


cdef inline Py_ssize_t wrapped(Py_ssize_t i, Py_ssize_t period) noexcept nogil:
    return i if 0 <= i < period else (i % period + period) % period


cdef inline void unzip(const real* both, real* even, real* odd, Py_ssize_t count,
                       Py_ssize_t parts) noexcept nogil:
    cdef Py_ssize_t i
    if parts == 1:  # constant steps vectorise
        for i in range(count):
            even[i], odd[i] = both[2 * i], both[2 * i + 1]
    else:
        for i in range(count):
            memcpy(even + 2 * i, both + 4 * i, 2 * sizeof(real))
            memcpy(odd + 2 * i, both + 4 * i + 2, 2 * sizeof(real))


cdef inline void interleave(real* both, const real* even, const real* odd, Py_ssize_t count,
                            Py_ssize_t parts) noexcept nogil:
    cdef Py_ssize_t i
    if parts == 1:
        for i in range(count):
            both[2 * i], both[2 * i + 1] = even[i], odd[i]
    else:
        for i in range(count):
            memcpy(both + 4 * i, even + 2 * i, 2 * sizeof(real))
            memcpy(both + 4 * i + 2, odd + 2 * i, 2 * sizeof(real))


def across_rows(const real[:, :, :, :] source, real[:, :, :, :] target, const real[:, ::1] taps,
                const Py_ssize_t[::1] side, const Py_ssize_t[::1] shift, bint analysis):
    """Along axis 2, into another array. Axis 3 is contiguous."""
    cdef Py_ssize_t n = source.shape[2], half = n // 2, width = source.shape[3], a, b, i, t
    cdef Py_ssize_t stride = source.strides[2] // sizeof(real), count = taps.shape[1]
    cdef Py_ssize_t[::1] offset = np.empty(count, np.intp)
    with nogil:
        for a in range(source.shape[0]):
            for b in range(source.shape[1]):
                for i in range(half):
                    for t in range(count):
                        offset[t] = place(side[t], wrapped(i + shift[t], half), n, analysis)
                        offset[t] *= stride
                    loops(&taps[0, 0]).filter_pair(&target[a, b, place(0, i, n, not analysis), 0],
                                                   &target[a, b, place(1, i, n, not analysis), 0],
                                                   &source[a, b, 0, 0], &offset[0], &taps[0, 0],
                                                   count, width)
                if n % 2:
                    memcpy(&target[a, b, half if analysis else n - 1, 0],
                           &source[a, b, n - 1 if analysis else half, 0], width * sizeof(real))


cdef void filter_line(real* samples, real* approximations, real* details, Py_ssize_t n,
                      Py_ssize_t parts, const real* taps, const Py_ssize_t* offset,
                      Py_ssize_t count, bint analysis, real* scratch) noexcept nogil:
    # A run at a time stays in cache: the two input parts with their margins, then the outputs.
    cdef Py_ssize_t half = n // 2, length = (RUN_PAIRS + count) * parts
    cdef Py_ssize_t unit = parts * sizeof(real), run, first, size, i, at, stretch
    cdef real* even = scratch + 2 * length
    cdef real* odd = even + length
    for run in range((half + RUN_PAIRS - 1) // RUN_PAIRS):
        first, size, i = run * RUN_PAIRS, min(RUN_PAIRS, half - run * RUN_PAIRS), 0
        while i < size + count:
            at = wrapped(first - count // 2 + i, half)
            stretch = min(size + count - i, half - at)
            if analysis:
                unzip(samples + 2 * at * parts, scratch + i * parts, scratch + length + i * parts,
                      stretch, parts)
            else:
                memcpy(scratch + i * parts, approximations + at * parts, stretch * unit)
                memcpy(scratch + length + i * parts, details + at * parts, stretch * unit)
            i += stretch
        if analysis:
            even, odd = approximations + first * parts, details + first * parts
        loops(taps).filter_pair(even, odd, scratch, offset, taps, count, size * parts)
        if not analysis:
            interleave(samples + 2 * first * parts, even, odd, size, parts)
    if n % 2 and analysis:
        memcpy(approximations + half * parts, samples + (n - 1) * parts, unit)
    elif n % 2:
        memcpy(samples + (n - 1) * parts, approximations + half * parts, unit)


def along_rows(const real[:, :, :, :] samples, const real[:, :, :, :] approximations,
               const real[:, :, :, :] details, const real[:, ::1] taps, const Py_ssize_t[::1] side,
               const Py_ssize_t[::1] shift, bint analysis, Py_ssize_t parts, real[::1] spare):
    """Along the contiguous axis 3: analysis writes the coefficients, and synthesis the samples.

    Each kind of coefficient has its usual place in a line of its own array. Either all three arrays
    are the same, and then `spare` holds a line, or what is written is not read.
    """
    cdef Py_ssize_t width = samples.shape[3], n = width // parts, count = taps.shape[1], a, b, c, t
    cdef real[::1] scratch = np.empty(4 * (RUN_PAIRS + count) * parts, taps.base.dtype)
    cdef Py_ssize_t[::1] offset = np.empty(count, np.intp)
    cdef real* line
    cdef real* low
    cdef real* high
    with nogil:
        for t in range(count):
            offset[t] = (side[t] * (RUN_PAIRS + count) + count // 2 + shift[t]) * parts
        for a in range(samples.shape[0]):
            for b in range(samples.shape[1]):
                for c in range(samples.shape[2]):
                    line, low = <real*>&samples[a, b, c, 0], <real*>&approximations[a, b, c, 0]
                    high = <real*>&details[a, b, c, 0]
                    if line == low and analysis:
                        line = <real*>memcpy(&spare[0], line, width * sizeof(real))
                    elif line == low:
                        low = high = <real*>memcpy(&spare[0], line, width * sizeof(real))
                    filter_line(line, low, high + (n - n // 2) * parts, n, parts, &taps[0, 0],
                                &offset[0], count, analysis, &scratch[0])
