"""The posterior mean under a Gaussian mixture, and the sums that EM needs to relearn it."""

import numpy as np

from libc.math cimport exp, log

from csrec._core.linalg.scalars cimport abs2, scalar, scaled

# The most components in a mixture. A fixed limit lets their arrays live on the stack.
cdef enum:
    MAX_COMPONENTS = 8
# A component is skipped if the logarithm of its posterior probability over the likeliest one's is
# below this. Its share would be under exp(-30) = 1e-13.
cdef double MIN_LOG_RATIO = -30


def denoise(const scalar[:, ::1] r, const double[::1] noise, const Py_ssize_t[::1] ends,
            const double[:, :, ::1] weight, const scalar[:, ::1] mean,
            const double[:, ::1] variance):
    """For r = x + noise, each signal with its own mixture of at most 8 components.

    The components have their own weights in each band of entries; the bands stop at `ends`.
    Returns E[x | r]; the sum of its variances; and for each component the sums, over entries
    weighted by their membership, of 1 (by band), of r - mean and of its square.
    """
    cdef Py_ssize_t count = r.shape[0], size = min(mean.shape[1], MAX_COMPONENTS), b, j, c, band
    estimates, spreads = np.empty((count, r.shape[1]), r.base.dtype), np.zeros(count)
    members, squares = np.zeros((count, ends.shape[0], size)), np.zeros((count, size))
    offsets = np.zeros((count, size), r.base.dtype)
    cdef scalar[:, ::1] x = estimates, offset = offsets
    cdef double[::1] spread = spreads
    cdef double[:, :, ::1] member = members
    cdef double[:, ::1] square = squares
    cdef double[MAX_COMPONENTS] base, rate, gain, share, distance
    cdef double dimensions = 1 if scalar is float or scalar is double else 2
    cdef double top, total, second
    cdef scalar first, shift, centre
    with nogil:
        for b in range(count):
            band = -1
            for j in range(r.shape[1]):
                if band < 0 or j == ends[band]:
                    band += 1
                    for c in range(size):
                        total = variance[b, c] + noise[b]
                        base[c] = log(weight[b, band, c]) - dimensions / 2 * log(total)
                        rate[c], gain[c] = dimensions / 2 / total, variance[b, c] / total
                for c in range(size):
                    distance[c] = abs2(r[b, j] - mean[b, c])
                    share[c] = base[c] - rate[c] * distance[c]
                    top = share[c] if c == 0 else max(top, share[c])
                total = 0
                for c in range(size):
                    share[c] = exp(share[c] - top) if share[c] - top > MIN_LOG_RATIO else 0
                    total += share[c]
                # Moments are taken about r, where they are small, so that nothing cancels.
                first, second, total = 0, 0, 1 / total
                for c in range(size):
                    if share[c]:
                        share[c] *= total
                        shift = r[b, j] - mean[b, c]
                        centre = scaled(shift, gain[c] - 1)
                        first = first + scaled(centre, share[c])
                        second += share[c] * (abs2(centre) + gain[c] * noise[b])
                        member[b, band, c] += share[c]
                        offset[b, c] = offset[b, c] + scaled(shift, share[c])
                        square[b, c] += share[c] * distance[c]
                x[b, j] = r[b, j] + first
                spread[b] += max(second - abs2(first), 0)
    return estimates, spreads, members, offsets, squares
