# Passes over a flat image go by stretches, within which each neighbour is a fixed step away.


cdef inline Py_ssize_t stretch(Py_ssize_t first, Py_ssize_t most, const Py_ssize_t* sizes,
                               const Py_ssize_t* steps, Py_ssize_t axes,
                               Py_ssize_t* forward) noexcept nogil:
    # The length of the stretch from `first`. forward[c] becomes the step to the next entry along
    # axis c, or zero at its far edge.
    cdef Py_ssize_t c, span, place
    for c in range(axes):
        span = sizes[c] * steps[c]
        place = first % span
        forward[c] = steps[c] if place < span - steps[c] else 0
        most = min(most, span - place - forward[c])
    return most
