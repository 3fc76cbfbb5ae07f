"""SciPy's BLAS and LAPACK on C-order arrays, which Fortran sees transposed."""

from libc.limits cimport INT_MAX
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

from csrec._core.linalg.scalars cimport floatcomplex, loops, scalar, wide

# BLAS's flags for a matrix as it is, transposed, and conjugate transposed.
FLAGS = {"N": b"N", "T": b"T", "C": b"C"}


cdef int checked(Py_ssize_t size) except -1:
    if size > INT_MAX:
        raise ValueError(f"BLAS takes at most {INT_MAX} rows or columns, got {size}")
    return <int>size


cdef void product(const scalar* a, const scalar* b, scalar* out, int rows, int depth, int cols,
                  char flag) noexcept nogil:
    # `matmul`, where nothing is empty.
    cdef int b_rows = depth if flag == b"N" else cols, b_cols = cols if flag == b"N" else depth
    cdef int unit = 1
    cdef scalar one = 1, zero = 0
    cdef scalar* p = <scalar*>a
    cdef scalar* q = <scalar*>b
    if scalar is float:
        gemv, gemm = blas.sgemv, blas.sgemm
    elif scalar is double:
        gemv, gemm = blas.dgemv, blas.dgemm
    elif scalar is floatcomplex:
        gemv, gemm = blas.cgemv, blas.cgemm
    else:
        gemv, gemm = blas.zgemv, blas.zgemm
    if rows == 1:
        gemv(&flag, &b_cols, &b_rows, &one, q, &b_cols, p, &unit, &zero, out, &unit)
    elif not (scalar is float and loops(out).shallow(<float*>p, <float*>q, flag != b"N",
                                                     <float*>out, rows, depth, cols)):
        gemm(&flag, "N", &cols, &rows, &depth, &one, q, &b_cols, p, &depth, &zero, out, &cols)


def matmul(const scalar[:, ::1] a, const scalar[:, ::1] b, scalar[:, ::1] out, str form="N"):
    """out = a @ b, a @ b.T or a @ b.conj().T, for form "N", "T" or "C"."""
    cdef int rows = checked(a.shape[0]), depth = checked(a.shape[1]), cols = checked(out.shape[1])
    cdef char flag = FLAGS[form][0]
    cdef scalar zero = 0
    if rows == 0 or cols == 0 or depth == 0:
        out[:, :] = zero
        return
    with nogil:
        product(&a[0, 0], &b[0, 0], &out[0, 0], rows, depth, cols, flag)


def add_outer(const double[:, ::1] a, const double[:, ::1] b, double[:, ::1] out):
    """out += a.T @ b"""
    cdef int rows = checked(a.shape[1]), cols = checked(b.shape[1]), depth = checked(a.shape[0])
    cdef double one = 1
    if depth:
        with nogil:
            blas.dgemm("N", "T", &cols, &rows, &depth, &one, <double*>&b[0, 0], &cols,
                       <double*>&a[0, 0], &rows, &one, &out[0, 0], &cols)


cdef void herk(const scalar* atoms, scalar* out, int n, int depth) noexcept nogil:
    # The lower triangle of out = atoms @ atoms.conj().T
    cdef float one_s = 1, zero_s = 0
    cdef double one = 1, zero = 0
    cdef scalar* a = <scalar*>atoms
    if n == 0:
        return
    if scalar is float:
        blas.ssyrk("U", "T", &n, &depth, &one_s, a, &depth, &zero_s, out, &n)
    elif scalar is double:
        blas.dsyrk("U", "T", &n, &depth, &one, a, &depth, &zero, out, &n)
    elif scalar is floatcomplex:
        blas.cherk("U", "C", &n, &depth, &one_s, a, &depth, &zero_s, out, &n)
    else:
        blas.zherk("U", "C", &n, &depth, &one, a, &depth, &zero, out, &n)


def gram(const scalar[:, :, ::1] atoms, scalar[:, :, ::1] out):
    """The lower triangle of out[b] = atoms[b].conj() @ atoms[b].T."""
    cdef int n = checked(atoms.shape[1]), depth = checked(atoms.shape[2])
    cdef Py_ssize_t b, i, j
    with nogil:
        for b in range(atoms.shape[0] if n else 0):
            herk(&atoms[b, 0, 0], &out[b, 0, 0], n, depth)
            if scalar is not float and scalar is not double:
                for i in range(n):
                    for j in range(i):
                        out[b, i, j].imag = -out[b, i, j].imag


cdef int potrf(scalar* a, int n, int stride) noexcept nogil:
    # a = np.linalg.cholesky(a) in the lower triangle; nonzero if a is not positive definite.
    cdef int info
    if scalar is float:
        lapack.spotrf("U", &n, a, &stride, &info)
    elif scalar is double:
        lapack.dpotrf("U", &n, a, &stride, &info)
    elif scalar is floatcomplex:
        lapack.cpotrf("U", &n, a, &stride, &info)
    else:
        lapack.zpotrf("U", &n, a, &stride, &info)
    return info


cdef void outer_herk(const wide* atoms, wide* out, int m, int count) noexcept nogil:
    # The lower triangle of out = atoms.conj().T @ atoms, for `count` rows of length m.
    cdef double one = 1, zero = 0
    if wide is double:
        blas.dsyrk("U", "N", &m, &count, &one, <wide*>atoms, &m, &zero, out, &m)
    else:
        blas.zherk("U", "N", &m, &count, &one, <wide*>atoms, &m, &zero, out, &m)


cdef void triangular_solve(const wide* factor, int n, wide* vectors, int count,
                           bint adjoint) noexcept nogil:
    # Each row v becomes solve(R, v), or solve(R.conj().T, v), where R is the transpose of the
    # lower triangle that `potrf` leaves.
    cdef char flag = b"C" if adjoint else b"N"
    cdef wide one = 1
    cdef int unit = 1
    if wide is double:
        trsv, trsm = blas.dtrsv, blas.dtrsm
    else:
        trsv, trsm = blas.ztrsv, blas.ztrsm
    if count == 1:
        trsv("U", &flag, "N", &n, <wide*>factor, &n, vectors, &unit)
    else:
        trsm("L", "U", &flag, "N", &n, &count, &one, <wide*>factor, &n, vectors, &n)


cdef bint invert_positive(double* a, int n) noexcept nogil:
    # a = np.linalg.inv(a) in the lower triangle. False if a is not positive definite.
    cdef int info = potrf(a, n, n)
    if info == 0:
        lapack.dpotri("U", &n, a, &n, &info)
    return info == 0


cdef void eigenvectors(wide* a, int n, double* values, wide* scratch) noexcept nogil:
    # values, a.T = np.linalg.eigh(a.T, "U"), with scratch for 6 n entries.
    cdef int info, room = 3 * n
    if wide is double:
        lapack.dsyev("V", "U", &n, a, &n, values, scratch, &room, &info)
    else:
        lapack.zheev("V", "U", &n, a, &n, values, scratch, &room, <double*>(scratch + room), &info)
