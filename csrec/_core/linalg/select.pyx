"""The largest entries of each row, in worst-case linear time."""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy

from csrec._core.linalg.scalars cimport loops, scalar

# The list of candidates for the k largest has room for 2k entries and this many more, and is cut
# back to k when it is full. Without the slack, a small k would mean a cut at nearly every hit.
cdef Py_ssize_t SLACK = 16


cdef void sort_descending(double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double value
    for i in range(1, n):
        value = a[i]
        j = i
        while j > 0 and a[j - 1] < value:
            a[j] = a[j - 1]
            j -= 1
        a[j] = value


cdef double median_of_medians(double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(n // 5):
        sort_descending(a + 5 * g, 5)
        a[g], a[5 * g + 2] = a[5 * g + 2], a[g]
    return nth_largest(a, n // 5, n // 10)


cdef inline Py_ssize_t partition(double* a, Py_ssize_t n, double pivot,
                                 bint or_equal) noexcept nogil:
    # Move what exceeds the pivot to the front, with no branch on the data.
    cdef Py_ssize_t i, front = 0
    cdef double value
    for i in range(n):
        value = a[i]
        a[i] = a[front]
        a[front] = value
        front += value >= pivot if or_equal else value > pivot
    return front


cdef double nth_largest(double* a, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    # Quickselect on a linear budget; past it, every pivot is a median of medians.
    cdef Py_ssize_t front, budget = 5 * n
    cdef double pivot
    while n > 8:
        budget -= n
        if budget < 0:
            pivot = median_of_medians(a, n)
        else:
            pivot = max(min(a[0], a[n // 2]), min(max(a[0], a[n // 2]), a[n - 1]))
        front = partition(a, n, pivot, False)
        if rank < front:
            n = front
            continue
        if budget < 0 or 8 * front < n:  # the pivot may have many equals: set them aside
            front += partition(a + front, n - front, pivot, True)
            if rank < front:
                return pivot
        a += front
        n -= front
        rank -= front
    sort_descending(a, n)
    return a[rank]


cdef double keep_largest(Py_ssize_t* index, double* key, double* spare, Py_ssize_t n,
                         Py_ssize_t k) noexcept nogil:
    # Cut the list to k in its present order, so ties go to the lower index.
    cdef Py_ssize_t i, kept = 0, ties = k
    cdef bint tied
    memcpy(spare, key, n * sizeof(double))
    cdef double bar = nth_largest(spare, n, k - 1)
    for i in range(n):
        ties -= key[i] > bar
    for i in range(n):
        tied = (key[i] == bar) & (ties > 0)
        ties -= tied
        index[kept] = index[i]
        key[kept] = key[i]
        kept += (key[i] > bar) | tied
    return bar


cdef Py_ssize_t largest(const scalar* x, Py_ssize_t n, Py_ssize_t k, double bar, bint positive,
                        Py_ssize_t* index, double* key, Py_ssize_t room) noexcept nogil:
    # List up to k entries above the bar, and return how many. `key` has twice the room, over k.
    cdef Py_ssize_t count = 0, position = 0
    if scalar is not float and scalar is not double:
        bar *= bar
    # Each cut costs O(k) and follows at least k new entries: O(n) in all.
    while position < n:
        count += loops(x).scan(x, &position, n, positive, bar, index + count, key + count,
                               room - count)
        if count > k:
            bar, count = keep_largest(index, key, key + room, count, k), k
    return count


def top_k(const scalar[:, ::1] x, Py_ssize_t k, const double[::1] above=None,
          bint positive=False):
    """Ascending positions of each row's k largest magnitudes, as a (B, k) support.

    Only magnitudes strictly over `above` (default zero) count; with `positive`, only positive
    entries do. NaN is never chosen.
    """
    if k == 0 or x.shape[1] == 0:
        return np.full((x.shape[0], k), -1, np.intp)
    result = np.empty((x.shape[0], k), np.intp)
    cdef Py_ssize_t n = x.shape[1], room = min(2 * k + SLACK, n), b, j, count
    cdef Py_ssize_t[:, ::1] out = result
    cdef Py_ssize_t[::1] index = np.empty(room, np.intp)
    cdef double[::1] key = np.empty(2 * room)
    with nogil:
        for b in range(x.shape[0]):
            count = largest(&x[b, 0], n, k, 0 if above is None else above[b], positive,
                            &index[0], &key[0], room)
            for j in range(k):
                out[b, j] = index[j] if j < count else -1
    return result


def contenders(const scalar[:, ::1] x, Py_ssize_t k, const double[::1] error, Py_ssize_t most,
               bint positive):
    """The support of the entries that could be among a row's k largest, if each is off by `error`.

    None if that is `most` or more, or if zeros could. k is from 1 to most - 1.
    """
    result = np.empty((x.shape[0], most), np.intp)
    cdef Py_ssize_t n = x.shape[1], room = 2 * most + SLACK, widest = 0, b, j, count
    cdef Py_ssize_t[:, ::1] out = result
    cdef Py_ssize_t[::1] index = np.empty(room, np.intp)
    cdef double[::1] key = np.empty(2 * room)
    cdef double bar
    with nogil:
        for b in range(x.shape[0]):
            count = largest(&x[b, 0], n, k, 0, positive, &index[0], &key[0], 2 * k + SLACK)
            bar = key[0] if count == k else 0
            for j in range(count):
                bar = min(bar, key[j])
            if scalar is not float and scalar is not double:
                bar = sqrt(bar)
            bar -= 2 * error[b]
            count = most
            if bar > 0:
                count = largest(&x[b, 0], n, most, bar, positive, &index[0], &key[0], room)
            widest = max(widest, count)
            if widest == most:
                break
            for j in range(most):
                out[b, j] = index[j] if j < count else -1
    return result[:, :widest].copy() if widest < most else None
