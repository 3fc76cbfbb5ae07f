"""What a sampled transform does between FFTs."""

import numpy as np

from libc.string cimport memcpy, memset

from csrec._core.linalg.scalars cimport conj, cplx, doublecomplex, loops


def sample(const cplx[:, ::1] spectrum, const Py_ssize_t[::1] place, const cplx[::1] weight,
           cplx[:, ::1] out):
    """out = weight * spectrum[:, place]. A negative place p means the conjugate of entry ~p."""
    cdef Py_ssize_t b, i
    with nogil:
        for b in range(out.shape[0]):
            for i in range(place.shape[0]):
                if place[i] >= 0:
                    out[b, i] = weight[i] * spectrum[b, place[i]]
                else:
                    out[b, i] = weight[i] * conj(spectrum[b, ~place[i]])


def spread(const cplx[:, ::1] r, const Py_ssize_t[::1] place, const cplx[::1] weight,
           cplx[:, ::1] spectrum, bint mirrored):
    """Add conj(weight) * r at the places that are not negative; its conjugate if `mirrored`."""
    cdef Py_ssize_t b, i
    cdef cplx value
    with nogil:
        for b in range(r.shape[0]):
            for i in range(place.shape[0]):
                if place[i] >= 0:
                    value = conj(weight[i]) * r[b, i]
                    if mirrored:
                        value = conj(value)
                    spectrum[b, place[i]] = spectrum[b, place[i]] + value


def twiddle(cplx[:, ::1] buffers, Py_ssize_t pitch, Py_ssize_t width, const cplx[:, ::1] coarse,
            const cplx[:, ::1] fine):
    """Multiply entry (i, j) of each buffer by coarse[i, j // F] * fine[i, j % F]."""
    cdef Py_ssize_t b, i, j, run = fine.shape[1]
    with nogil:
        for b in range(buffers.shape[0]):
            for i in range(coarse.shape[0]):
                for j in range(coarse.shape[1]):
                    loops(&fine[i, 0]).modulate(&buffers[b, i * pitch + j * run], &fine[i, 0],
                                                &coarse[i, j], min(run, width - j * run))


def first_pass(const Py_ssize_t[:, ::1] column, const doublecomplex[:, ::1] value,
               const doublecomplex[:, ::1] root, cplx[:, ::1] buffers, Py_ssize_t pitch,
               Py_ssize_t height):
    """The column FFTs and twiddles of a folded transform, summed directly for a sparse signal.

    Row i of a buffer is zero but for value * root ** i, added at `column`.
    """
    cdef Py_ssize_t b, i, j, count = column.shape[1]
    cdef doublecomplex[::1] term = np.empty(count, complex)
    cdef doublecomplex one = 1
    cdef cplx* row
    with nogil:
        for b in range(buffers.shape[0]):
            memcpy(&term[0], &value[b, 0], count * sizeof(doublecomplex))
            for i in range(height):
                row = &buffers[b, i * pitch]
                memset(row, 0, pitch * sizeof(cplx))
                for j in range(count):
                    row[column[b, j]].real += term[j].real
                    row[column[b, j]].imag += term[j].imag
                loops(&one).modulate(&term[0], &root[b, 0], &one, count)
