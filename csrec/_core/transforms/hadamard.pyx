"""The fast Walsh-Hadamard transform."""

from csrec._core.linalg.scalars cimport loops, scalar


def transform(scalar[:, ::1] x):
    """x = x @ scipy.linalg.hadamard(n), for n a power of two."""
    cdef Py_ssize_t b
    with nogil:
        for b in range(x.shape[0]):
            loops(&x[b, 0]).hadamard(&x[b, 0], x.shape[1])
