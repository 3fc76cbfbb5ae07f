# The four scalar types, and the arithmetic that lets one kernel serve them all.
#
# A block of supports is a (B, K) array of indices. Shorter rows end in -1, with value zero.

from libc.math cimport fabs, sqrt, sqrtf

from csrec._core.loops cimport simd

ctypedef float complex floatcomplex
ctypedef double complex doublecomplex

ctypedef fused real:
    float
    double

ctypedef fused cplx:
    floatcomplex
    doublecomplex

ctypedef fused wide:
    double
    doublecomplex

ctypedef fused scalar:
    float
    double
    floatcomplex
    doublecomplex


cdef inline const simd.csrec_loops* loops(const scalar* _) noexcept nogil:
    if scalar is float:
        return simd.tables
    elif scalar is double:
        return simd.tables + 1
    elif scalar is floatcomplex:
        return simd.tables + 2
    else:
        return simd.tables + 3


cdef inline scalar conj(scalar x) noexcept nogil:
    if scalar is floatcomplex or scalar is doublecomplex:
        x.imag = -x.imag
    return x


cdef inline double real_part(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return x
    else:
        return x.real


cdef inline double abs2(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return <double>x * x
    else:
        return <double>x.real * x.real + <double>x.imag * x.imag


cdef inline scalar scaled(scalar x, double factor) noexcept nogil:
    if scalar is float or scalar is double:
        return <scalar>(x * factor)
    else:
        x.real = x.real * factor
        x.imag = x.imag * factor
        return x


cdef inline double magnitude(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return fabs(x)
    elif scalar is floatcomplex:
        return sqrtf(x.real * x.real + x.imag * x.imag)
    else:
        return sqrt(abs2(x))


cdef inline scalar clipped(scalar x, bint positive) noexcept nogil:
    if scalar is float or scalar is double:
        return 0 if positive and x < 0 else x
    else:
        return x


cdef inline scalar shrunk(scalar x, real level) noexcept nogil:
    # x moved towards zero by `level`, and no further.
    cdef real size, factor
    if scalar is float or scalar is double:
        return x - max(-level, min(x, level))
    else:
        size = <real>magnitude(x)
        factor = 1 - level / (size if size > level else level if level > 0 else 1)
        x.real = x.real * factor
        x.imag = x.imag * factor
        return x


cdef inline scalar dot(const scalar* a, const scalar* b, Py_ssize_t n) noexcept nogil:
    # np.vdot(a, b)
    cdef scalar out
    loops(a).dot(a, b, n, &out)
    return out


cdef inline void axpy(scalar factor, const scalar* x, scalar* y, Py_ssize_t n) noexcept nogil:
    # y += factor * x
    loops(x).combine(y, y, x, 0, NULL, &factor, 1, n)


cdef inline Py_ssize_t filled(const Py_ssize_t[:, ::1] index, Py_ssize_t b) noexcept nogil:
    # The length of row b before its padding.
    cdef Py_ssize_t count = 0
    while count < index.shape[1] and index[b, count] >= 0:
        count += 1
    return count


cdef inline void* take(size_t* cursor, Py_ssize_t count, Py_ssize_t size) noexcept nogil:
    # Whole cache lines of scratch. From a cursor of zero, this only counts the bytes.
    cdef size_t start = cursor[0]
    cursor[0] += (count * size + 63) // 64 * 64
    return <void*>start
