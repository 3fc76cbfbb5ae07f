# G = L L^H in the lower triangle, row by row. A column that depends on earlier ones gets a zero
# row in L, and so a zero in every solution.

from libc.math cimport sqrt
from libc.string cimport memcpy

from csrec._core.linalg.scalars cimport (
    abs2, axpy, conj, dot, floatcomplex, real_part, scalar, scaled,
)


cdef inline double dependent_below(const scalar* _) noexcept nogil:
    # The squared sine to the span of earlier columns that rounding could fake: eps ** (3 / 4).
    if scalar is float or scalar is floatcomplex:
        return 6.4e-6
    else:
        return 1.8e-12


cdef inline void forward(const scalar* L, Py_ssize_t stride, scalar* x,
                         Py_ssize_t n) noexcept nogil:
    # x = solve(conj(L), x)
    cdef Py_ssize_t i
    cdef double pivot
    for i in range(n):
        pivot = real_part(L[i * stride + i])
        x[i] = scaled(x[i] - dot(L + i * stride, x, i), 1 / pivot if pivot else 0)


cdef inline void backward(const scalar* L, Py_ssize_t stride, scalar* x,
                          Py_ssize_t n) noexcept nogil:
    # x = solve(L.T, x)
    cdef Py_ssize_t i
    cdef double pivot
    for i in range(n - 1, -1, -1):
        pivot = real_part(L[i * stride + i])
        x[i] = scaled(x[i], 1 / pivot if pivot else 0)
        axpy(-x[i], L + i * stride, x, i)


cdef inline bint finish_row(scalar* L, Py_ssize_t stride, Py_ssize_t i) noexcept nogil:
    # Turn row i from a row of G into a row of L. False if its column is dependent.
    cdef scalar* row = L + i * stride
    cdef double length = real_part(row[i])
    cdef Py_ssize_t j
    forward(L, stride, row, i)
    cdef double rest = length - real_part(dot(row, row, i))
    if rest > dependent_below(L) * length and length > 0:
        row[i] = <scalar>sqrt(rest)
        return True
    for j in range(i + 1):
        row[j] = 0
    return False


cdef inline void remove_row(scalar* L, Py_ssize_t stride, Py_ssize_t n,
                            Py_ssize_t gone) noexcept nogil:
    # Without row `gone`, later rows reach one column too far; Givens rotations pull them in.
    cdef Py_ssize_t i, j
    cdef scalar a, u, v
    cdef double b, radius
    for i in range(gone, n - 1):
        memcpy(L + i * stride, L + (i + 1) * stride, (i + 2) * sizeof(scalar))
    for j in range(gone, n - 1):
        a, b = L[j * stride + j], real_part(L[j * stride + j + 1])
        radius = sqrt(abs2(a) + b * b)
        a, b = scaled(a, 1 / radius), b / radius
        L[j * stride + j] = <scalar>radius
        for i in range(j + 1, n - 1):
            u, v = L[i * stride + j], L[i * stride + j + 1]
            L[i * stride + j] = u * conj(a) + scaled(v, b)
            L[i * stride + j + 1] = v * a - scaled(u, b)
