"""Finite differences, and the fused steps of the splitting method.

Arrays are flat and real; with `parts` = 2, neighbouring entries are one complex number. An axis is
given by its size and its step in those entries, and axes come in order of falling step.

A term of the penalty keeps w, the point at which its proximal map is taken, and s, the reflection
2 prox(w) - w. So prox(w) is (w + s) / 2, and the dual variable is a multiple of w - s.
"""

from libc.math cimport sqrt, sqrtf

import numpy as np

from csrec._core.linalg.scalars cimport real
from csrec._core.images.neighbour_runs cimport stretch

# A pass over one component covers this many entries before the next takes its turn, so that they
# stay in the first-level cache. It is even, so that no complex number is cut in two.
cdef enum:
    RUN_ENTRIES = 512


cdef inline real root(real x) noexcept nogil:
    if real is float:
        return sqrtf(x)
    else:
        return sqrt(x)


def differences(const real[::1] x, real[::1] out, Py_ssize_t size, Py_ssize_t step, bint wrap):
    """Forward differences along one axis. The last is zero, unless they `wrap` around."""
    cdef Py_ssize_t span = size * step, inner = span - step, block, i
    cdef const real* a
    cdef real* d
    with nogil:
        for block in range(x.shape[0] // span):
            a, d = &x[block * span], &out[block * span]
            for i in range(inner):
                d[i] = a[i + step] - a[i]
            for i in range(inner, span):
                d[i] = a[i - inner] - a[i] if wrap else 0


def add_adjoint(const real[::1] s, real[::1] out, Py_ssize_t size, Py_ssize_t step, bint wrap,
                double factor):
    """out += factor times the adjoint of `differences`, applied to s."""
    cdef Py_ssize_t span = size * step, inner = span - step, block, i
    cdef real f = <real>factor
    cdef const real* a
    cdef real* d
    if size == 1:
        return
    with nogil:
        for block in range(s.shape[0] // span):
            a, d = &s[block * span], &out[block * span]
            for i in range(step):
                d[i] += f * ((a[i + inner] if wrap else 0) - a[i])
            for i in range(step, inner):
                d[i] += f * (a[i - step] - a[i])
            for i in range(inner, span):
                d[i] += f * (a[i - step] - (a[i] if wrap else 0))


cdef inline void reflectors(real* energy, Py_ssize_t n, int parts, real level) noexcept nogil:
    # From the energy of each entry, the factor that takes w to s.
    cdef Py_ssize_t i
    cdef real size
    if parts == 2:
        for i in range(n // 2):
            size = energy[2 * i] + energy[2 * i + 1]
            energy[2 * i], energy[2 * i + 1] = size, size
    for i in range(n):
        size = root(energy[i])
        energy[i] = 1 - 2 * level / (size if size > level else level)


cdef inline void reflect(const real* w, real* s, const real* factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        s[i] = factor[i] * w[i]


def advance(const real[::1] v, real[::1] w, real[::1] s, int parts, double level, double pace):
    """Move w by `pace` times v - prox(w), and reflect it for the ℓ1 norm times a level above 0."""
    cdef Py_ssize_t run, first, n, i
    cdef real energy[RUN_ENTRIES]
    cdef real a = <real>pace, half = 0.5
    cdef const real* vs
    cdef real* ws
    cdef real* ss
    with nogil:
        for run in range((v.shape[0] + RUN_ENTRIES - 1) // RUN_ENTRIES):
            first = run * RUN_ENTRIES
            n = min(<Py_ssize_t>RUN_ENTRIES, v.shape[0] - first)
            vs, ws, ss = &v[first], &w[first], &s[first]
            for i in range(n):
                ws[i] += a * (vs[i] - half * (ws[i] + ss[i]))
                energy[i] = ws[i] * ws[i]
            reflectors(energy, n, parts, <real>level)
            reflect(ws, ss, energy, n)


def advance_gradient(const real[::1] x, real[:, ::1] w, real[:, ::1] s,
                     const Py_ssize_t[::1] sizes, const Py_ssize_t[::1] steps, int parts,
                     bint isotropic, bint wrap, double level, double pace):
    """The same for v = the periodic differences of x, with one row of w and s for each axis.

    Unless they `wrap`, the differences across the edge cost nothing.
    """
    cdef Py_ssize_t count = sizes.shape[0], first = 0, n, c, i
    cdef real energy[RUN_ENTRIES]
    cdef real a = <real>pace, half = 0.5
    cdef const real* here
    cdef const real* there
    cdef real* ws
    cdef real* ss
    cdef Py_ssize_t[::1] forward = np.empty(count, np.intp)
    with nogil:
        while first < x.shape[0]:
            n = stretch(first, RUN_ENTRIES, &sizes[0], &steps[0], count, &forward[0])
            here = &x[first]
            for c in range(count):
                if c == 0 or not isotropic:
                    for i in range(n):
                        energy[i] = 0
                there = here + (forward[c] if forward[c] else steps[c] - sizes[c] * steps[c])
                ws, ss = &w[c, first], &s[c, first]
                if not (forward[c] or wrap):
                    for i in range(n):
                        ws[i] += a * (there[i] - here[i] - ws[i])
                        ss[i] = ws[i]
                    continue
                for i in range(n):
                    ws[i] += a * (there[i] - here[i] - half * (ws[i] + ss[i]))
                    energy[i] += ws[i] * ws[i]
                if not isotropic:
                    reflectors(energy, n, parts, <real>level)
                    reflect(ws, ss, energy, n)
            if isotropic:
                reflectors(energy, n, parts, <real>level)
                for c in range(count):
                    if wrap or forward[c]:
                        reflect(&w[c, first], &s[c, first], energy, n)
            first += n


def survey(const real[:, ::1] v, const real[:, ::1] w, const real[:, ::1] s, int parts):
    """(The sum of the norms of v's columns, <v, w - s>, ‖v‖²)"""
    cdef Py_ssize_t run, first, n, c, i
    cdef real energy[RUN_ENTRIES]
    # Sums for each place in a run, which vectorise and keep their rounding small.
    cdef double[:, ::1] sums = np.zeros((3, RUN_ENTRIES))
    cdef double* size = &sums[0, 0]
    cdef double* inner = &sums[1, 0]
    cdef double* square = &sums[2, 0]
    cdef const real* vs
    cdef const real* ws
    cdef const real* ss
    with nogil:
        for run in range((v.shape[1] + RUN_ENTRIES - 1) // RUN_ENTRIES):
            first = run * RUN_ENTRIES
            n = min(<Py_ssize_t>RUN_ENTRIES, v.shape[1] - first)
            for i in range(n):
                energy[i] = 0
            for c in range(v.shape[0]):
                vs, ws, ss = &v[c, first], &w[c, first], &s[c, first]
                for i in range(n):
                    energy[i] += vs[i] * vs[i]
                    inner[i] += vs[i] * (ws[i] - ss[i])
            for i in range(n):
                square[i] += energy[i]
            if parts == 2:
                for i in range(n // 2):
                    size[i] += root(energy[2 * i] + energy[2 * i + 1])
            else:
                for i in range(n):
                    size[i] += root(energy[i])
    return np.sum(sums, axis=1).tolist()
