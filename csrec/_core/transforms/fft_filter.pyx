"""The three passes of a filter, each on pieces that stay in cache.

A slab is what the first index selects from a signal. Its lines, along the last axis, are packed in
the signal, and lie at `starts` in a row of `scratch` or of `spectra`. A plan that is None stands
for a copy.
"""

from libc.string cimport memcpy, memset

from csrec._core.transforms.fftw cimport Plan
from csrec._core.linalg.scalars cimport axpy, cplx, floatcomplex, loops, scalar


cdef void transform(Plan plan, const scalar[:, ::1] x, const scalar[:, ::1] weights,
                    const Py_ssize_t[::1] starts, scalar[:, ::1] scratch,
                    scalar[:, ::1] spectra) noexcept nogil:
    cdef Py_ssize_t group = scratch.shape[0], length = x.shape[1] // starts.shape[0], i, line
    cdef bint weighted = weights is not None, planned = plan is not None
    cdef scalar one = 1
    cdef scalar* to
    if planned:
        memset(&scratch[0, 0], 0, group * scratch.shape[1] * sizeof(scalar))
    for i in range(x.shape[0]):
        for line in range(starts.shape[0]):
            to = &scratch[i % group, starts[line]] if planned else &spectra[i, starts[line]]
            memcpy(to, &x[i, line * length], length * sizeof(scalar))
            if weighted:
                loops(to).modulate(to, &weights[i, line * length], &one, length)
        if planned and (i % group == group - 1 or i == x.shape[0] - 1):
            plan.execute(&scratch[0, 0], &spectra[i - i % group, 0])


def transform_slabs(Plan plan, const scalar[:, ::1] x, const scalar[:, ::1] weights,
                    const Py_ssize_t[::1] starts, scalar[:, ::1] scratch, scalar[:, ::1] spectra):
    """spectra[i] = the transform of x[i] * weights[i], padded with zeros.

    The plan takes as many slabs as `scratch` has rows, and `spectra` has room for whole groups.
    """
    with nogil:
        transform(plan, x, weights, starts, scratch, spectra)


cdef inline void multiply_parts(scalar* x, const scalar* factors, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if scalar is float or scalar is floatcomplex:
        for i in range(n * <Py_ssize_t>sizeof(scalar) // 4):
            (<float*>x)[i] *= (<const float*>factors)[i]
    else:
        for i in range(n * <Py_ssize_t>sizeof(scalar) // 8):
            (<double*>x)[i] *= (<const double*>factors)[i]


cdef void restore(Plan plan, scalar[:, ::1] out, const scalar[:, ::1] weights,
                  const Py_ssize_t[::1] starts, scalar[:, ::1] scratch, scalar[:, ::1] spectra,
                  const scalar[::1] level, bint add) noexcept nogil:
    cdef Py_ssize_t group = scratch.shape[0], length = out.shape[1] // starts.shape[0], i, line
    cdef bint weighted = weights is not None, planned = plan is not None
    cdef scalar one = 1
    cdef scalar* found
    cdef bint levelled = level is not None
    for i in range(out.shape[0]):
        if levelled and i % group == 0:
            for line in range(i, min(i + group, out.shape[0])):
                multiply_parts(&spectra[line, 0], &level[0], level.shape[0])
        if planned and i % group == 0:
            plan.execute(&spectra[i, 0], &scratch[0, 0])
        for line in range(starts.shape[0]):
            found = &scratch[i % group, starts[line]] if planned else &spectra[i, starts[line]]
            if weighted:
                loops(found).modulate(found, &weights[i, line * length], &one, length)
            if add:
                axpy(one, found, &out[i, line * length], length)
            else:
                memcpy(&out[i, line * length], found, length * sizeof(scalar))


def restore_slabs(Plan plan, scalar[:, ::1] out, const scalar[:, ::1] weights,
                  const Py_ssize_t[::1] starts, scalar[:, ::1] scratch, scalar[:, ::1] spectra,
                  const scalar[::1] level, bint add):
    """The adjoint of `transform_slabs` for conjugate weights, which sets `out` or adds to it.

    The parts of each row of `spectra` are first multiplied by those of `level`, unless it is None.
    """
    with nogil:
        restore(plan, out, weights, starts, scratch, spectra, level, add)


cdef inline void scale(cplx* values, const unsigned char* gains, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if cplx is floatcomplex:
        parts, factors = <float*>values, <const float*>gains
    else:
        parts, factors = <double*>values, <const double*>gains
    for i in range(n):
        parts[2 * i], parts[2 * i + 1] = parts[2 * i] * factors[i], parts[2 * i + 1] * factors[i]


cdef void across(Plan forward, Plan backward, cplx[:, ::1] spectra, const Py_ssize_t[::1] columns,
                 const unsigned char[:, ::1] gains, cplx[:, :, ::1] scratch) noexcept nogil:
    cdef Py_ssize_t width = scratch.shape[1], pitch = scratch.shape[2], rows = spectra.shape[0]
    cdef Py_ssize_t height = 2 * gains.shape[1] // <Py_ssize_t>sizeof(cplx), first = 0, count, i, j
    cdef bint planned = forward is not None
    cdef cplx* lines = &scratch[0, 0, 0]
    cdef cplx* transformed = &scratch[1, 0, 0] if planned else lines
    cdef cplx* row
    cdef const Py_ssize_t* at
    while first < columns.shape[0]:
        count, at = min(width, columns.shape[0] - first), &columns[first]
        if rows < height or count < width:
            memset(lines, 0, width * pitch * sizeof(cplx))
        for i in range(rows):
            row = &spectra[i, 0]
            for j in range(count):
                memcpy(lines + j * pitch + i, row + at[j], sizeof(cplx))
        if planned:
            forward.execute(lines, transformed)
        if pitch == height:
            scale(transformed, &gains[first, 0], count * height)
        else:
            for j in range(count):
                scale(transformed + j * pitch, &gains[first + j, 0], height)
        if planned:
            backward.execute(transformed, lines)
        for i in range(rows):
            row = &spectra[i, 0]
            for j in range(count):
                memcpy(row + at[j], lines + j * pitch + i, sizeof(cplx))
        first += width


def filter_across(Plan forward, Plan backward, cplx[:, ::1] spectra, const Py_ssize_t[::1] columns,
                  const unsigned char[:, ::1] gains, cplx[:, :, ::1] scratch):
    """Filter those `columns` of `spectra`, padded with zeros.

    Row j of `gains` holds the bytes of the real gains for columns[j]. Strips of columns are turned
    into the rows of scratch[0], which the plans transform into scratch[1] and back.
    """
    with nogil:
        across(forward, backward, spectra, columns, gains, scratch)


def filter_views(within, across_plans, const cplx[:, ::1] x, const cplx[:, :, ::1] before,
                 const cplx[:, :, ::1] after, cplx[:, ::1] out, const Py_ssize_t[::1] starts,
                 cplx[:, ::1] slabs, cplx[:, :, ::1] strips, cplx[:, ::1] spectra,
                 const Py_ssize_t[::1] columns, const unsigned char[:, ::1] gains,
                 const cplx[::1] level):
    """out = the sum over i of after[i] * filtered(before[i] * x): all three passes, on one thread.

    Each pair of plans is (forward, backward). Taking the GIL back after each pass would keep other
    threads waiting.
    """
    cdef Plan slab_forward = within[0], slab_backward = within[1]
    cdef Plan strip_forward = across_plans[0], strip_backward = across_plans[1]
    cdef cplx[:, ::1] filled = spectra[:x.shape[0]]
    cdef Py_ssize_t i
    with nogil:
        for i in range(before.shape[0]):
            transform(slab_forward, x, before[i], starts, slabs, spectra)
            across(strip_forward, strip_backward, filled, columns, gains, strips)
            restore(slab_backward, out, after[i], starts, slabs, spectra, level, i > 0)
