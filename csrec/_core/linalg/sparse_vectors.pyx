"""Blocks of sparse vectors: merging them, and moving them to and from dense rows."""

import numpy as np

from libc.math cimport INFINITY, fabs, ldexp
from libc.string cimport memcpy, memset

from csrec._core.linalg.hashing cimport place_of, slot_of, table_bits
from csrec._core.linalg.scalars cimport scalar, scaled

cdef extern from *:
    void __builtin_prefetch(const void*) noexcept nogil

# A merge starts with a hash table of at most 2 ** INITIAL_TABLE_BITS slots (256 KiB), and enlarges
# it when it is half full. If most keys are repeats, the table then stays in cache.
cdef int INITIAL_TABLE_BITS = 15
# In a larger table, a key's slot is prefetched this many keys ahead, to hide the cache miss.
cdef Py_ssize_t PREFETCH_DISTANCE = 16


cdef inline int rehash(Py_ssize_t* table, int bits, Py_ssize_t* keys,
                       Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t done = 0
    memset(table, 0xFF, sizeof(Py_ssize_t) << bits)
    while done < count:
        __builtin_prefetch(table + slot_of(keys[min(done + PREFETCH_DISTANCE, count - 1)], bits))
        place_of(keys[done], table, bits, keys, &done)
    return bits


def merge(const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value,
          const Py_ssize_t[:, ::1] other_index, const scalar[:, ::1] other_value=None):
    """The sum of two sparse blocks in O(k), by hashing: (index, value) in order of appearance."""
    cdef Py_ssize_t own = index.shape[1], width = own + other_index.shape[1], b, j, key, count, at
    cdef int most_bits = table_bits(width), bits
    indices = np.empty((index.shape[0], width), np.intp)
    values = np.zeros((index.shape[0], width), value.base.dtype)
    cdef Py_ssize_t[:, ::1] keys = indices
    cdef scalar[:, ::1] total = values
    cdef Py_ssize_t[::1] table = np.empty(<Py_ssize_t>1 << most_bits, np.intp)
    with nogil:
        for b in range(index.shape[0] if width else 0):
            count = 0
            bits = rehash(&table[0], min(most_bits, INITIAL_TABLE_BITS), &keys[b, 0], count)
            for j in range(width):
                key = index[b, j] if j < own else other_index[b, j - own]
                if key < 0:
                    continue
                if bits > INITIAL_TABLE_BITS and j + PREFETCH_DISTANCE < own:
                    __builtin_prefetch(&table[slot_of(index[b, j + PREFETCH_DISTANCE], bits)])
                at = place_of(key, &table[0], bits, &keys[b, 0], &count)
                if j < own:
                    total[b, at] = total[b, at] + value[b, j]
                elif other_value is not None:
                    total[b, at] = total[b, at] + other_value[b, j - own]
                if count >> (bits - 1) and bits < most_bits:  # half full
                    bits = rehash(&table[0], min(most_bits, bits + 2), &keys[b, 0], count)
            for j in range(count, width):
                keys[b, j] = -1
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


def put(scalar[:, ::1] x, const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value):
    """x[b, index[b]] = value[b] for each row, or zero if there is no value."""
    cdef Py_ssize_t b, j
    cdef scalar zero = 0
    with nogil:
        for b in range(index.shape[0]):
            for j in range(index.shape[1]):
                if index[b, j] >= 0:
                    x[b, index[b, j]] = zero if value is None else value[b, j]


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


def counts(const Py_ssize_t[:, :] index):
    """The length of each support, and the longest."""
    result = np.zeros(index.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = result
    cdef Py_ssize_t b, j, longest = 0
    for b in range(index.shape[0]):
        for j in range(index.shape[1]):
            out[b] += index[b, j] >= 0
        longest = max(longest, out[b])
    return result, longest


cdef inline double times_two_to(double x, int power) noexcept nogil:
    # ldexp, without a call where the factor is a double.
    cdef unsigned long long bits = <unsigned long long>(power + 1023) << 52
    cdef double factor
    if not -1023 < power < 1024:
        return ldexp(x, power)
    memcpy(&factor, &bits, sizeof(double))
    return x * factor


cdef inline scalar shifted(scalar x, int power, double* size) noexcept nogil:
    # x * 2 ** power, and its size to within a factor of two; infinite if it is not finite.
    if scalar is float or scalar is double:
        x = <scalar>times_two_to(x, power)
        size[0] = fabs(x) if x == x else INFINITY
    else:
        x.real, x.imag = times_two_to(x.real, power), times_two_to(x.imag, power)
        size[0] = max(fabs(x.real), fabs(x.imag)) if x == x else INFINITY
    return x


def compress(const Py_ssize_t[:, ::1] index, const scalar[:, ::1] value, const double[:] scale,
             const int[:] exponent, const int[::1] shift):
    """The nonzero entries, ascending and row after row: (counts, index, value, least, most).

    Entry j of row b is multiplied by scale[j] * 2 ** (shift[b] - exponent[j]), if those are given.
    The last two are the range of the peaks, over the rows that had a nonzero. Rows are sorted by
    insertion, so long ones should be in order already.
    """
    cdef Py_ssize_t size = index.shape[0] * index.shape[1], b, j, at, key, first, end = 0
    lengths = np.empty(index.shape[0], np.intp)
    indices, values = np.empty(size, np.intp), np.empty(size, value.base.dtype)
    cdef Py_ssize_t[::1] length = lengths, keys = indices
    cdef scalar[::1] out = values
    cdef scalar entry
    cdef double peak, height = 0, least = INFINITY, most = 0
    with nogil:
        for b in range(index.shape[0]):
            first, peak = end, -1
            for j in range(index.shape[1]):
                key, entry = index[b, j], value[b, j]
                if key < 0 or entry == 0:
                    continue
                if scale is not None:
                    entry = shifted(scaled(entry, scale[key]), shift[b] - exponent[key], &height)
                    peak = max(peak, height)
                    if entry == 0:
                        continue
                at, end = end, end + 1
                while at > first and keys[at - 1] > key:
                    keys[at], out[at] = keys[at - 1], out[at - 1]
                    at -= 1
                keys[at], out[at] = key, entry
            length[b] = end - first
            if peak >= 0:
                least, most = min(least, peak), max(most, peak)
    if 2 * end < size:
        return lengths, indices[:end].copy(), values[:end].copy(), least, most
    return lengths, indices[:end], values[:end], least, most


def rescale(const scalar[:, ::1] x, const double[:] scale, const int[:] exponent,
            const int[::1] shift):
    """What `compress` does to the values, on dense rows: (values, least, most)."""
    result = np.zeros((x.shape[0], x.shape[1]), x.base.dtype)
    cdef scalar[:, ::1] out = result
    cdef Py_ssize_t b, j
    cdef double peak, height = 0, least = INFINITY, most = 0
    with nogil:
        for b in range(x.shape[0]):
            peak = -1
            for j in range(x.shape[1]):
                if x[b, j] != 0:
                    out[b, j] = shifted(scaled(x[b, j], scale[j]), shift[b] - exponent[j], &height)
                    peak = max(peak, height)
            if peak >= 0:
                least, most = min(least, peak), max(most, peak)
    return result, least, most
