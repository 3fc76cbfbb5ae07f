# The lasso on a few groups of atoms, in double precision, as sweeps and Newton's method see it.
#
# It is held by its Gram matrix or by its columns. Two operations hide which: `correlation` reads
# an atom's correlation with the residual from the state, and `move` updates the state for a change
# of the atom's value. Work is counted in the unit of csrec._runtime.costs.

from cpython.mem cimport PyMem_RawRealloc
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from csrec._core.linalg.scalars cimport abs2, axpy, clipped, conj, dot, real_part, scaled, wide
from csrec._core.linalg.sparse_columns cimport add_column, column_dot


cdef struct Buffer:
    void* data
    size_t size


cdef struct Columns:
    # Column j is scale[j] * data[first[j]:last[j]]. It is dense unless one of the `rows` is given.
    Py_ssize_t m
    const void* data
    const Py_ssize_t* first
    const Py_ssize_t* last
    const int32_t* rows32
    const int64_t* rows64
    const double* scale
    # Its part along the `free` orthonormal rows of `basis` does not count. The coordinates of that
    # part are row j of `overlaps`. Subtracting them on the fly keeps a sparse column sparse.
    Py_ssize_t free
    const void* basis
    const void* overlaps


cdef struct Subproblem:
    # Group g has the atoms from edges[g] to edges[g + 1], in each of some joint signals.
    Py_ssize_t n, groups, signals
    Py_ssize_t* edges
    bint positive
    # For each group: lam times its weight, and how far it may miss its optimality condition.
    double* level
    double* tolerance
    # For each group: the ascending eigenvalues of its own Gram matrix, and its eigenvectors.
    double** curvatures
    void** axes
    # Row j of `gram` is A^H a_j. If that is null, atom j is column atoms[j].
    const void* gram
    const Columns* columns
    Py_ssize_t* atoms
    # A row of n values for each signal, and a state of that `length`. With a Gram matrix the state
    # is A^H r. With columns it is r, followed by its coordinates along the free basis.
    void* x
    void* state
    Py_ssize_t length
    # The price of one `correlation` and one `move`.
    double atom_price


cdef inline void* reserve(Buffer* buffer, size_t size) noexcept nogil:
    # At least that many bytes, which keep what they held; or null. Growth is geometric.
    cdef void* grown
    if size > buffer.size or buffer.data == NULL:
        size = max(size + 1, buffer.size + buffer.size // 2)
        grown = PyMem_RawRealloc(buffer.data, size)
        if grown == NULL:
            return NULL
        buffer.data, buffer.size = grown, size
    return buffer.data


cdef inline wide column_correlation(const Columns* columns, Py_ssize_t j,
                                    const wide* state) noexcept nogil:
    cdef const wide* data = <const wide*>columns.data
    cdef Py_ssize_t first = columns.first[j], free = columns.free
    cdef wide total
    if columns.rows32 != NULL:
        total = column_dot(columns.rows32, data, first, columns.last[j], state)
    elif columns.rows64 != NULL:
        total = column_dot(columns.rows64, data, first, columns.last[j], state)
    else:
        total = dot(data + first, state, columns.m)
    total = scaled(total, columns.scale[j])
    if free:
        total = total - dot(<const wide*>columns.overlaps + j * free, state + columns.m, free)
    return total


cdef inline double column_energy(const Columns* columns, Py_ssize_t j, wide like) noexcept nogil:
    cdef const wide* entries = <const wide*>columns.data + columns.first[j]
    cdef const wide* overlaps = <const wide*>columns.overlaps + j * columns.free
    cdef double stored = real_part(dot(entries, entries, columns.last[j] - columns.first[j]))
    return stored * columns.scale[j] ** 2 - real_part(dot(overlaps, overlaps, columns.free))


cdef inline void column_move(const Columns* columns, Py_ssize_t j, wide change,
                             wide* state) noexcept nogil:
    cdef const wide* data = <const wide*>columns.data
    cdef Py_ssize_t first = columns.first[j], free = columns.free
    cdef wide factor = scaled(change, -columns.scale[j])
    if columns.rows32 != NULL:
        add_column(columns.rows32, data, first, columns.last[j], factor, state)
    elif columns.rows64 != NULL:
        add_column(columns.rows64, data, first, columns.last[j], factor, state)
    else:
        axpy(factor, data + first, state, columns.m)
    if free:
        axpy(scaled(change, -1), <const wide*>columns.overlaps + j * free, state + columns.m, free)


cdef inline wide correlation(const Subproblem* sub, Py_ssize_t j, const wide* state) noexcept nogil:
    return state[j] if sub.gram != NULL else column_correlation(sub.columns, sub.atoms[j], state)


cdef inline void move(const Subproblem* sub, Py_ssize_t j, wide change, wide* state) noexcept nogil:
    if sub.gram != NULL:
        axpy(scaled(change, -1), <const wide*>sub.gram + j * sub.n, state, sub.n)
    else:
        column_move(sub.columns, sub.atoms[j], change, state)


cdef inline double along(wide a, wide b) noexcept nogil:
    # Re(conj(a) * b)
    return real_part(conj(a) * b)


cdef struct Block:
    # Of one group: the norm of its values, that of its correlations, and the part of its
    # correlations that lies along its values.
    double radius, strength, pull


cdef inline Block measure_block(const wide* x, const wide* c, Py_ssize_t size, Py_ssize_t signals,
                                Py_ssize_t stride, bint positive) noexcept nogil:
    cdef Block block = Block(0, 0, 0)
    cdef Py_ssize_t b, j
    for b in range(signals):
        for j in range(b * stride, b * stride + size):
            block.radius += abs2(x[j])
            block.strength += abs2(clipped(c[j], positive))
            block.pull += along(x[j], c[j])
    block.strength = sqrt(block.strength)
    if block.radius:
        block.radius = sqrt(block.radius)
        block.pull /= block.radius
    return block


cdef inline double violation(Block block, double level) noexcept nogil:
    # How far a group misses its optimality condition. If that is at most t times the level for
    # every group, the relative duality gap is at most about 2 t.
    return max(block.strength - level, level - block.pull if block.radius else 0)
