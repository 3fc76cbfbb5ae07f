"""The columns of a sketch, generated from its seed. docs/sketches.md defines them.

A plan has one row for each trial: (first bucket, sifting seed, sifting width, noise seed, noise
width). A bucket is a row of the table: a total, then the totals for each bit of the key.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from csrec._core.linalg.scalars cimport loops

cdef extern from *:
    """
    static inline uint64_t high_product(uint64_t a, uint64_t b)
    {
        return (uint64_t)(((unsigned __int128)a * b) >> 64);
    }
    """
    uint64_t high_product(uint64_t, uint64_t) noexcept nogil


cdef inline uint64_t mixed(uint64_t z) noexcept nogil:
    # The finaliser of SplitMix64.
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline Py_ssize_t bucket_of(uint64_t spread, const uint64_t* trial,
                                 double* sign) noexcept nogil:
    # The bucket within the trial; `spread` is mixed(key).
    cdef uint64_t noise = mixed(spread + trial[3]), sifted = 0
    if trial[2] > 1:
        sifted = (mixed(spread + trial[1]) >> 32) * trial[2] >> 32
    sign[0] = 1 - 2 * <int>(noise & 1)
    return sifted * trial[4] + ((noise >> 32) * trial[4] >> 32)


def add(double[:, ::1] table, const uint64_t[:, ::1] plan, const int64_t[::1] keys,
        const double[::1] values):
    """Add each value, with its sign, to its bucket's bit tests in every trial.

    The keys are sorted by bucket first, so that each bucket is written once.
    """
    cdef Py_ssize_t count = keys.shape[0], i, j, t, buckets, first, at
    cdef uint64_t[:, ::1] words = np.empty((3, count), np.uint64)
    cdef double[:, ::1] numbers = np.empty((2, count))
    cdef uint64_t* spread = &words[0, 0]
    cdef uint64_t* bucket = &words[1, 0]
    cdef uint64_t* sorted_keys = &words[2, 0]
    cdef double* signed_values = &numbers[0, 0]
    cdef double* sorted_values = &numbers[1, 0]
    cdef Py_ssize_t[::1] ends = np.empty(np.multiply(plan[:, 2], plan[:, 4]).max(), np.intp)
    cdef uint64_t[5] trial
    cdef double sign
    with nogil:
        for i in range(count):
            spread[i] = mixed(keys[i])
        for t in range(plan.shape[0]):
            for j in range(5):
                trial[j] = plan[t, j]
            buckets = trial[2] * trial[4]
            memset(&ends[0], 0, buckets * sizeof(Py_ssize_t))
            for i in range(count):
                bucket[i] = bucket_of(spread[i], trial, &sign)
                signed_values[i] = sign * values[i]
                ends[bucket[i]] += 1
            first = 0
            for j in range(buckets):
                ends[j], first = first, first + ends[j]
            for i in range(count):
                at = ends[bucket[i]]
                sorted_keys[at], sorted_values[at] = keys[i], signed_values[i]
                ends[bucket[i]] = at + 1
            first = 0
            for j in range(buckets):
                if ends[j] > first:
                    loops(&sign).bit_tests(&table[trial[0] + j, 0], table.shape[1] - 1,
                                           sorted_keys + first, sorted_values + first,
                                           ends[j] - first)
                first = ends[j]


def read(const double[:, ::1] table, const uint64_t[:, ::1] plan, uint64_t n, double floor):
    """The key and value that each bucket's bit tests point to, as (trials, buckets) arrays.

    The key is -1 where the total is within `floor`, or the key is not one of that bucket's.
    All trials have the same number of buckets.
    """
    cdef Py_ssize_t buckets = plan[0, 2] * plan[0, 4], t, j, bit, row
    keys = np.full((plan.shape[0], buckets), -1, np.int64)
    values = np.zeros((plan.shape[0], buckets))
    cdef int64_t[:, ::1] out_key = keys
    cdef double[:, ::1] out_value = values
    cdef uint64_t key
    cdef double total, ones, sign
    with nogil:
        for t in range(plan.shape[0]):
            for j in range(buckets):
                row = plan[t, 0] + j
                total, key = table[row, 0], 0
                if fabs(total) > floor:
                    for bit in range(table.shape[1] - 1):
                        ones = table[row, 1 + bit]
                        key |= <uint64_t>(fabs(ones) > fabs(total - ones)) << bit
                    if key < n and bucket_of(mixed(key), &plan[t, 0], &sign) == j:
                        out_key[t, j], out_value[t, j] = key, sign * total
    return keys, values


def waves(const int64_t[::1] keys, const uint64_t[:, ::1] frequencies, uint64_t n,
          double[:, ::1] out):
    """out[i] = the cosines, then the sines, of 2 pi (frequency * keys[i] mod n) / n.

    The rows of `frequencies` are f and floor(f * 2 ** 64 / n), with which Shoup's method reduces
    the product exactly, for n up to 2 ** 63.
    """
    cdef Py_ssize_t count = frequencies.shape[1], i, j
    cdef uint64_t key, phase
    cdef double inverse = 1.0 / n
    with nogil:
        for i in range(keys.shape[0]):
            key = keys[i]
            for j in range(count):
                phase = frequencies[0, j] * key - high_product(frequencies[1, j], key) * n
                out[i, j] = <int64_t>min(phase, phase - n) * inverse
            loops(&out[i, 0]).circle(&out[i, 0], &out[i, count], count)
