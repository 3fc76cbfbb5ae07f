"""Ranking sign codes by Hamming distance."""

import numpy as np

from libc.stdint cimport uint64_t

from csrec._core.linalg.scalars cimport loops


def scores(const uint64_t[:, ::1] codes, const uint64_t[:, :, ::1] queries):
    """For each signal and code: the sum over its queries of (agreeing - differing bits) ** 2.

    The square makes a query and its negative one. Codes have a multiple of 4 words.
    """
    result = np.zeros((queries.shape[0], codes.shape[0]), np.float32)
    cdef float[:, ::1] out = result
    cdef Py_ssize_t b, q
    with nogil:
        for b in range(queries.shape[0]):
            for q in range(queries.shape[1]):
                loops(&out[b, 0]).agreement(&codes[0, 0], &queries[b, q, 0], codes.shape[1],
                                            &out[b, 0], codes.shape[0])
    return result
