# G = L L^H in the lower triangle, row by row. A column that depends on earlier ones gets a zero
# row in L, and so a zero in every solution.

from libc.math cimport sqrt

from csrec._core.scalars cimport axpy, dot, floatcomplex, real_part, scalar, scaled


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
