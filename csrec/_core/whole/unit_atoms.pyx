"""A small matrix, ready for whole solves."""

cimport numpy as cnp
from libc.math cimport fabs, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from csrec._core.linalg.scalars cimport (
    abs2, dot, doublecomplex, floatcomplex, loops, magnitude, scalar,
)
from csrec._core.whole.records cimport energy, narrow, rounding

cnp.import_array()

cdef enum:
    TILE = 8


cdef void gather(const char* start, Py_ssize_t step, scalar* out, Py_ssize_t n) noexcept nogil:
    # From entries that are `step` bytes apart, and need not be aligned.
    cdef Py_ssize_t i
    if step == sizeof(scalar):
        memcpy(out, start, n * sizeof(scalar))
        return
    for i in range(n):
        memcpy(out + i, start + i * step, sizeof(scalar))


cdef inline void transpose(const char* start, Py_ssize_t step, scalar* out,
                           Py_ssize_t m) noexcept nogil:
    # TILE neighbouring columns of a matrix in C order, which share their cache lines.
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(TILE):
            memcpy(out + j * m + i, start + i * step + j * sizeof(scalar), sizeof(scalar))


cdef bint load(UnitAtoms atoms, const char* A, const cnp.npy_intp* steps,
               scalar* rows) noexcept nogil:
    # False if a column is not finite, or so long or short that its square is in danger.
    cdef Py_ssize_t m = atoms.m, i, j
    cdef double limit = 2.0 ** (30 if rounding(rows) > 1e-10 else 200), length
    cdef double size = 0.002 / sqrt(m)
    cdef scalar* probe = <scalar*>(atoms.originals + atoms.n)
    cdef scalar* products = probe + m
    cdef scalar* row
    cdef scalar factor
    for i in range(m):
        probe[i] = <scalar>(((i + 1) * (i + 7) % 1009 * 577 % 1009 - 504) * size)
    for j in range(atoms.n):
        row = rows + j * m
        if steps[1] != sizeof(scalar) or j >= atoms.n - atoms.n % TILE:
            gather(A + j * steps[1], steps[0], row, m)
        elif j % TILE == 0:
            transpose(A + j * steps[1], steps[0], row, m)
        length = sqrt(energy(row, m))
        if not 1 / limit < length < limit:
            if length != 0 or loops(row).measure(row, NULL, m, NULL):
                return False
            length = 1
        factor = <scalar>(1 / length)
        loops(row).combine(row, NULL, row, 0, NULL, &factor, 1, m)
        atoms.lengths[j], atoms.originals[j] = length, -1
    loops(rows).dots(products, rows, NULL, atoms.n, probe, m)
    for j in range(atoms.n):
        atoms.marks[j] = magnitude(products[j])
    return True


cdef Py_ssize_t original(UnitAtoms atoms, const scalar* rows, Py_ssize_t j) noexcept nogil:
    # The first atom that is j times a phase. Those have equal products with an irregular vector.
    cdef Py_ssize_t m = atoms.m, i = j, t
    cdef double slack = 16 * rounding(rows), apart
    cdef scalar phase
    if atoms.originals[j] >= 0:
        return atoms.originals[j]
    for i in range(j + 1):
        if fabs(atoms.marks[i] - atoms.marks[j]) <= slack:
            phase, apart = dot(rows + i * m, rows + j * m, m), 0
            for t in range(m if i < j else 0):
                apart += abs2(rows[j * m + t] - phase * rows[i * m + t])
            if apart <= slack * slack:
                break
    atoms.originals[j] = i
    return i


cdef class UnitAtoms:
    """The columns of a 2-D array, in one of the four dtypes, as unit rows.

    Unless it is `usable`, nothing else is valid.
    """

    def __init__(self, cnp.ndarray A not None):
        cdef cnp.npy_intp[2] shape = [A.shape[1], A.shape[0]]
        cdef int kind = cnp.PyArray_TYPE(A)
        self.n, self.m = shape[0], shape[1]
        self.rows = cnp.PyArray_EMPTY(2, shape, kind, 0)
        self.lengths = <double*>malloc((5 * self.n + 2 * self.m) * sizeof(double))
        if self.lengths == NULL:
            raise MemoryError
        self.marks, self.originals = self.lengths + self.n, <Py_ssize_t*>(self.lengths + 2 * self.n)
        cdef void* rows = self.rows.data
        if kind == cnp.NPY_FLOAT:
            self.usable = load(self, A.data, A.strides, <float*>rows)
        elif kind == cnp.NPY_DOUBLE:
            self.usable = load(self, A.data, A.strides, <double*>rows)
        elif kind == cnp.NPY_CFLOAT:
            self.usable = load(self, A.data, A.strides, <floatcomplex*>rows)
        elif kind == cnp.NPY_CDOUBLE:
            self.usable = load(self, A.data, A.strides, <doublecomplex*>rows)

    cpdef cnp.ndarray single_rows(self):
        """The rows in single precision."""
        cdef int kind = cnp.NPY_CFLOAT if cnp.PyArray_ISCOMPLEX(self.rows) else cnp.NPY_FLOAT
        cdef cnp.ndarray narrowed
        if kind == cnp.PyArray_TYPE(self.rows):
            return self.rows
        if self.narrowed is None:
            narrowed = cnp.PyArray_EMPTY(2, self.rows.shape, kind, 0)
            narrow(<double*>self.rows.data, <float*>narrowed.data,
                   cnp.PyArray_NBYTES(narrowed) // 4)
            self.narrowed = narrowed
        return self.narrowed

    def __dealloc__(self):
        free(self.lengths)
