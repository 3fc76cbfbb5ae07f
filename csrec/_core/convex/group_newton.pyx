"""Newton's method on the nonzero groups of a lasso: groups of atoms, complex or joint values.

At x_g = radius_g u_g, the Hessian is A^H A + (I - u_g u_g^T) / eta_g, with eta = radius / level.
With h = sqrt(eta), and for a step h z, it becomes N - U U^T, where N = I + h A^H A h and U has the
u_g as columns. Eliminating all of z but its radial parts t = U^T z leaves

    minimise t^T (Z⁻¹ - I) t / 2 - t^T Z⁻¹ U^T N⁻¹ e,  subject to radius + h t >= 0,

where Z = U^T N⁻¹ U and e = h (A^H r - level u). That is a real nonnegative lasso, so the active-set
method decides which groups leave, and copes with dependent ones. With more atoms than rows, N is
inverted through the smaller matrix I + A eta A^H.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from csrec._core.convex cimport active_set
from csrec._core.convex.block_descent cimport take_if_lower
from csrec._core.convex.subproblem cimport (
    Buffer, Subproblem, along, column_move, correlation, reserve,
)
from csrec._core.linalg cimport blas
from csrec._core.linalg.scalars cimport abs2, axpy, dot, loops, scaled, take, wide

# eta is kept within this factor of one. Beyond that, N or Z⁻¹ - I would keep too few digits.
cdef double ETA_RANGE = 1e11
# A step that does not lower the objective is shortened by this factor, up to so many times.
cdef double BACKTRACK = 0.3
cdef int MAX_BACKTRACKS = 5
# The price of a multiply-add in LAPACK on these small matrices, and that of a step's dozen calls.
cdef double LAPACK_PRICE = 0.8
cdef double CALL_PRICE = 30_000


cdef struct Newton:
    # The nonzero groups, their n atoms, and the places of both in the subproblem.
    Py_ssize_t groups, n
    Py_ssize_t* group_places
    Py_ssize_t* edges
    Py_ssize_t* places
    # For each of those groups: h, the radius over h, U^T N⁻¹ e, and the unknowns of the program.
    double* h
    double* radii
    double* radial
    double* new_radii
    double* gradient
    double* zeros
    # Z or its inverse, and the program's matrix.
    double* Z
    double* T
    active_set.ActiveSet active
    # The Cholesky factor, of that order, and its h for each atom. With `by_rows` it is that of
    # I + A eta A^H.
    bint by_rows
    Py_ssize_t order
    void* factor
    double* scaling
    # The columns times h, unless the subproblem has a Gram matrix.
    void* columns
    # For each signal: the directions u, and z.
    void* u
    void* z
    # Scratch: a vector for each group, one of each length, and two steps of the subproblem.
    void* whitened
    void* spare
    void* spare_rows
    void* step


cdef size_t lay_out(Newton* w, const Subproblem* sub, Py_ssize_t size,
                    size_t cursor) noexcept nogil:
    cdef Py_ssize_t groups = w.groups, real = sizeof(double), index = sizeof(Py_ssize_t)
    w.group_places = <Py_ssize_t*>take(&cursor, groups, index)
    w.edges = <Py_ssize_t*>take(&cursor, groups + 1, index)
    w.places = <Py_ssize_t*>take(&cursor, w.n, index)
    w.h, w.radii = <double*>take(&cursor, groups, real), <double*>take(&cursor, groups, real)
    w.radial, w.zeros = <double*>take(&cursor, groups, real), <double*>take(&cursor, groups, real)
    w.new_radii = <double*>take(&cursor, groups, real)
    w.gradient = <double*>take(&cursor, groups, real)
    w.Z = <double*>take(&cursor, groups * groups, real)
    w.T = <double*>take(&cursor, groups * groups, real)
    w.factor, w.scaling = take(&cursor, w.order * w.order, size), <double*>take(&cursor, w.n, real)
    w.columns = take(&cursor, (sub.gram == NULL) * (w.n + 1) * sub.length, size)
    w.u, w.z = take(&cursor, sub.signals * w.n, size), take(&cursor, sub.signals * w.n, size)
    w.whitened, w.spare = take(&cursor, groups * w.order, size), take(&cursor, w.n, size)
    w.spare_rows = take(&cursor, w.order + w.n, size)
    w.step = take(&cursor, 2 * sub.signals * sub.n, size)
    return active_set.lay_out(&w.active, groups + 1, groups, cursor)


cdef inline double energy_of(const Subproblem* sub, Py_ssize_t g, const wide* x) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t b, j
    for b in range(sub.signals):
        for j in range(sub.edges[g], sub.edges[g + 1]):
            total += abs2(x[b * sub.n + j])
    return total


cdef void count_support(Newton* w, const Subproblem* sub, const wide* x) noexcept nogil:
    cdef Py_ssize_t g
    w.groups = w.n = 0
    for g in range(sub.groups):
        if energy_of(sub, g, x):
            w.groups, w.n = w.groups + 1, w.n + sub.edges[g + 1] - sub.edges[g]
    w.by_rows = sub.gram == NULL and sub.columns.m < w.n
    w.order = sub.columns.m if w.by_rows else w.n


cdef double price(const Subproblem* sub, const wide* _) noexcept nogil:
    cdef Newton w
    count_support(&w, sub, <const wide*>sub.x)
    cdef double order = w.order, groups = w.groups, parts = sizeof(wide) // sizeof(double)
    cdef double factoring = order ** 3 / 6
    if sub.gram == NULL:
        factoring += (order / 2 + 10) * w.n * sub.columns.m
    if sub.positive and sub.signals > 1:
        factoring *= 2 * sub.signals
    cdef double whitening = sub.signals * order * (order * (groups / 2 + 4) + groups * groups / 2)
    return LAPACK_PRICE * (parts * parts * (factoring + whitening) + groups ** 3) + CALL_PRICE


cdef void linearise(Newton* w, const Subproblem* sub, const wide* x) noexcept nogil:
    # List the nonzero groups, and set u, and z = e.
    cdef Py_ssize_t g, i = 0, at = 0, b, j
    cdef const wide* state = <const wide*>sub.state
    cdef wide* u = <wide*>w.u
    cdef wide* e = <wide*>w.z
    cdef double radius, level
    for g in range(sub.groups):
        radius, level = sqrt(energy_of(sub, g, x)), sub.level[g]
        if not radius:
            continue
        w.group_places[i], w.edges[i] = g, at
        w.h[i] = sqrt(max(radius / max(level, radius / ETA_RANGE), 1 / ETA_RANGE))
        w.radii[i] = radius / w.h[i]
        for j in range(sub.edges[g], sub.edges[g + 1]):
            w.places[at] = j
            for b in range(sub.signals):
                u[b * w.n + at] = scaled(x[b * sub.n + j], 1 / radius)
                e[b * w.n + at] = scaled(correlation(sub, j, state + b * sub.length)
                                         - scaled(u[b * w.n + at], level), w.h[i])
                if sub.positive and u[b * w.n + at] == 0:
                    e[b * w.n + at] = 0
            at += 1
        i += 1
    w.edges[i] = at


cdef void gather_columns(Newton* w, const Subproblem* sub, wide* columns) noexcept nogil:
    # Dense, times h, and without their parts along the free basis.
    cdef Py_ssize_t m = sub.columns.m, free = sub.columns.free, i, j
    cdef wide* row
    cdef wide one = 1
    for j in range(w.n):
        row = columns + j * m
        memset(row, 0, sub.length * sizeof(wide))
        column_move(sub.columns, sub.atoms[w.places[j]], scaled(one, -w.scaling[j]), row)
        for i in range(free):
            axpy(scaled(row[m + i], -1), <const wide*>sub.columns.basis + i * m, row, m)


cdef bint factorise(Newton* w, const Subproblem* sub, const wide* u) noexcept nogil:
    # For the signal with these directions. A value that is held at zero gets an h of zero.
    cdef Py_ssize_t order = w.order, g, i, j
    cdef wide* factor = <wide*>w.factor
    cdef const wide* row
    for g in range(w.groups):
        for j in range(w.edges[g], w.edges[g + 1]):
            w.scaling[j] = 0 if sub.positive and u[j] == 0 else w.h[g]
    if sub.gram != NULL:
        for j in range(order):
            row = <const wide*>sub.gram + w.places[j] * sub.n
            for i in range(j + 1):
                factor[j * order + i] = scaled(row[w.places[i]], w.scaling[i] * w.scaling[j])
    else:
        gather_columns(w, sub, <wide*>w.columns)
        if w.by_rows:
            blas.outer_herk(<wide*>w.columns, factor, <int>order, <int>w.n)
        else:
            blas.herk(<wide*>w.columns, factor, <int>order, <int>sub.columns.m)
    for j in range(order):
        factor[j * order + j] = factor[j * order + j] + 1
    return blas.potrf(factor, <int>order, <int>order) == 0


cdef void apply_inverse(const Newton* w, wide* v) noexcept nogil:
    # v = N⁻¹ v
    cdef wide* image = <wide*>w.spare_rows if w.by_rows else v
    cdef wide minus_one = -1
    if w.by_rows:
        loops(v).combine(image, NULL, w.columns, w.order, NULL, v, w.n, w.order)
    blas.triangular_solve(<wide*>w.factor, <int>w.order, image, 1, True)
    blas.triangular_solve(<wide*>w.factor, <int>w.order, image, 1, False)
    if w.by_rows:
        loops(v).dots(image + w.order, w.columns, NULL, w.n, image, w.order)
        axpy(minus_one, image + w.order, v, w.n)


cdef void add_signal(Newton* w, const wide* u, wide* z) noexcept nogil:
    # Turn its e into N⁻¹ e, and add its share to `radial` and to the lower triangle of Z.
    cdef Py_ssize_t order = w.order, groups = w.groups, g, first, size, j
    cdef wide* whitened = <wide*>w.whitened
    cdef double sign = -1 if w.by_rows else 1
    apply_inverse(w, z)
    memset(whitened, 0, groups * order * sizeof(wide))
    for g in range(groups):
        first, size = w.edges[g], w.edges[g + 1] - w.edges[g]
        for j in range(first, first + size):
            w.radial[g] += along(u[j], z[j])
        if w.by_rows:
            loops(u).combine(whitened + g * order, NULL, <wide*>w.columns + first * order, order,
                             NULL, u + first, size, order)
        else:
            memcpy(whitened + g * order + first, u + first, size * sizeof(wide))
    blas.triangular_solve(<wide*>w.factor, <int>order, whitened, <int>groups, True)
    blas.herk(<double*>whitened, w.T, <int>groups, <int>(order * sizeof(wide) // sizeof(double)))
    for g in range(groups):
        axpy(sign, w.T + g * groups, w.Z + g * groups, g + 1)


cdef bint choose_radii(Newton* w) noexcept nogil:
    # Solve the program for `new_radii`, and leave its multipliers Z⁻¹ (t - radial) in `gradient`.
    cdef Py_ssize_t groups = w.groups, pivots = 4 * groups + 10, g, j
    for g in range(groups if w.by_rows else 0):
        w.Z[g * groups + g] += 1
    if not blas.invert_positive(w.Z, <int>groups):
        return False
    for g in range(groups):
        for j in range(g):
            w.Z[j * groups + g] = w.Z[g * groups + j]
    memcpy(w.T, w.Z, groups * groups * sizeof(double))
    for g in range(groups):
        w.T[g * groups + g] -= 1
        w.new_radii[g], w.zeros[g] = w.radii[g], 0
        w.gradient[g] = dot(w.Z + g * groups, w.radial, groups)
    cdef active_set.RealLasso program = active_set.RealLasso(
        groups, groups, w.T, w.new_radii, w.gradient, w.zeros, w.zeros, True
    )
    w.active.count = 0
    active_set.begin(&program, &w.active)
    active_set.solve(&program, &w.active, &pivots)
    for g in range(groups):
        w.radial[g] = w.new_radii[g] - w.radii[g] - w.radial[g]
    loops(w.Z).dots(w.gradient, w.Z, NULL, groups, w.radial, groups)
    return True


cdef bint step(const Subproblem* sub, Buffer* buffer, wide* image) noexcept nogil:
    # Returns whether it lowered the objective. Without the memory for it, it does not.
    cdef Newton w
    cdef const wide* x = <const wide*>sub.x
    count_support(&w, sub, x)
    if not w.groups or reserve(buffer, lay_out(&w, sub, sizeof(wide), 0)) == NULL:
        return False
    lay_out(&w, sub, sizeof(wide), <size_t>buffer.data)
    cdef Py_ssize_t n = w.n, b, g, j, at
    cdef wide* u = <wide*>w.u
    cdef wide* z = <wide*>w.z
    cdef wide* spare = <wide*>w.spare
    cdef wide* change = <wide*>w.step
    cdef wide* snapped = change + sub.signals * sub.n
    cdef bint leaves = False
    # Joint signals share one factor, unless each holds its own values at zero.
    cdef bint shared = not sub.positive or sub.signals == 1
    linearise(&w, sub, x)
    memset(w.Z, 0, w.groups * w.groups * sizeof(double))
    memset(w.radial, 0, w.groups * sizeof(double))
    for b in range(sub.signals):
        if (b == 0 or not shared) and not factorise(&w, sub, u + b * n):
            return False
        add_signal(&w, u + b * n, z + b * n)
    if not choose_radii(&w):
        return False
    memset(change, 0, 2 * sub.signals * sub.n * sizeof(wide))
    for b in range(sub.signals):
        if not shared:
            factorise(&w, sub, u + b * n)
        for g in range(w.groups):
            for j in range(w.edges[g], w.edges[g + 1]):
                spare[j] = scaled(u[b * n + j], w.gradient[g])
        apply_inverse(&w, spare)
        for g in range(w.groups):
            for j in range(w.edges[g], w.edges[g + 1]):
                at = b * sub.n + w.places[j]
                change[at] = scaled(z[b * n + j] + spare[j], w.h[g])
                snapped[at] = change[at] if w.new_radii[g] else -x[at]
                leaves |= w.new_radii[g] == 0
    # A group whose radius reaches zero has also turned a little. Dropping that rest is best,
    # unless lam is so small that the fit cannot spare it.
    if leaves and take_if_lower(sub, snapped, image):
        return True
    for _ in range(MAX_BACKTRACKS):
        if take_if_lower(sub, change, image):
            return True
        for j in range(sub.signals * sub.n):
            change[j] = scaled(change[j], BACKTRACK)
    return False
