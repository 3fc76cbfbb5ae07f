"""An active-set method for one real signal, from rows of the Gram matrix.

The active atoms are independent and have fixed signs, and x is always the lasso's solution on them.
The atom that most exceeds its level grows until it meets that. One whose value reaches zero on the
way leaves, which is also how a dependent atom gets in. Each such pivot lowers the objective, so
ties cannot make it cycle. Basis pursuit moves lam between pivots. Nonnegative OMP has lam = 0.

The inverse H of the active Gram matrix is kept whole: unlike a triangular factor, it has no chain
of dependent steps. Its errors are corrected at the end, against the true residual.
"""

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memset

from csrec._core.linalg.scalars cimport axpy, dot, loops, real, take
from csrec._core.whole.records cimport (
    BASIS_PURSUIT, NONNEGATIVE_OMP, Atoms, Settings, Signal, energy, renew_residual, rounding,
)

# While no x on the active atoms meets sigma, lam falls by this factor whenever none wants to join.
cdef double LAM_FACTOR = 0.3
# A refinement that moves x by less than this fraction leaves about the square of that.
cdef double REFINED = 1e-5
# In double precision, a fit is seen to be exact while lam leaves this many times the rounding.
cdef double EXACT_FIT_MARGIN = 1e4
# If a level is below this multiple of sqrt(eps) times the norm of y, the dual direction is the
# residual with one more correction, which is too small to change x.
cdef double FAINT_LEVEL = 10
# The scratch begins with the state, in this many bytes.
cdef size_t HEADER_BYTES = 256


cdef struct Active:
    Py_ssize_t count, most, stride
    double lam, eps
    Py_ssize_t* index
    # For each active atom: its value, its sign, and that times its cost.
    double* x
    double* sign
    double* pull
    # Rows of H are zero from `count` to the next multiple of four, and so are those of `u`.
    double* H
    double* u
    double* products
    # Without a table, the rows that have been worked out. `slots` lists the active ones first.
    void* cache
    Py_ssize_t* slots
    # A^T (y - Ax), and spare values.
    void* gradient
    void* spare


cdef size_t lay_out(Active* a, const Atoms* atoms, const Settings* settings,
                    size_t cursor) noexcept nogil:
    cdef Py_ssize_t size = sizeof(double)
    a.most, a.stride = settings.k, (settings.k + 8) // 8 * 8
    a.x, a.sign = <double*>take(&cursor, a.stride, size), <double*>take(&cursor, a.stride, size)
    a.pull, a.u = <double*>take(&cursor, a.stride, size), <double*>take(&cursor, a.stride, size)
    a.products, a.spare = <double*>take(&cursor, a.stride, size), take(&cursor, a.stride, size)
    a.slots, a.gradient = <Py_ssize_t*>take(&cursor, a.stride, size), take(&cursor, atoms.n, size)
    a.index = <Py_ssize_t*>take(&cursor, a.stride, size)
    a.H = <double*>take(&cursor, a.stride * a.stride, size)
    a.cache = take(&cursor, (atoms.table == NULL) * (a.most + 1) * atoms.n, size)
    return cursor


cdef size_t scratch_bytes(const Atoms* atoms, const Settings* settings) noexcept nogil:
    cdef Active a
    return lay_out(&a, atoms, settings, HEADER_BYTES)


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    return (count + 3) & ~3


cdef inline void times_inverse(Active* a, const double* v) noexcept nogil:
    # u = H v
    loops(v).combine(a.u, NULL, a.H, a.stride, NULL, v, a.count, padded(a.count))


cdef void join(Active* a, double pivot) noexcept nogil:
    # Border H with the atom after the active ones, given u = H times its products with them.
    cdef Py_ssize_t count = a.count, i
    if count % 4 == 0:
        memset(a.u + count, 0, 4 * sizeof(double))
        for i in range(count):
            memset(a.H + i * a.stride + count, 0, 4 * sizeof(double))
    memset(a.H + count * a.stride, 0, padded(count + 1) * sizeof(double))
    a.u[count], a.count = -1, count + 1
    loops(a.u).outer(a.H, a.stride, a.u, 1 / pivot, count + 1)


cdef void leave(Active* a, Py_ssize_t gone) noexcept nogil:
    # The last active atom takes its place, and any that is waiting to join takes the last one's.
    cdef Py_ssize_t last = a.count - 1, slot = a.slots[gone], i, source
    cdef double* H = a.H
    memcpy(a.u, H + gone * a.stride, padded(a.count) * sizeof(double))
    loops(H).outer(H, a.stride, a.u, -1 / a.u[gone], a.count)
    if gone != last:
        memcpy(H + gone * a.stride, H + last * a.stride, a.count * sizeof(double))
    for i in range(last):
        H[i * a.stride + gone] = H[i * a.stride + last]
        H[i * a.stride + last] = 0
    for source in range(last, last + 2):
        a.index[gone], a.slots[gone], a.x[gone] = a.index[source], a.slots[source], a.x[source]
        a.sign[gone], a.pull[gone], gone = a.sign[source], a.pull[source], source
    a.slots[last + 1], a.count = slot, last


cdef inline Py_ssize_t move(Active* a, double direction, double* length) noexcept nogil:
    # x += length * direction * u, shortened to where a value reaches zero. Returns that one, or -1.
    cdef Py_ssize_t i, blocker = -1
    cdef double longest = length[0], speed
    for i in range(a.count):
        speed = -direction * a.sign[i] * a.u[i]
        if a.sign[i] * a.x[i] < longest * speed and speed > 0:
            longest, blocker = max(a.sign[i] * a.x[i], 0) / speed, i
    length[0], direction = longest, direction * longest
    for i in range(a.count if longest < INFINITY else 0):
        a.x[i] += direction * a.u[i]
    return blocker


cdef bint enter(Active* a, const real* row, Py_ssize_t j, double sign, double cost,
                double excess, Signal* signal) noexcept nogil:
    # Let atom j grow. Its row of the Gram matrix is in the slot after the active ones.
    cdef Py_ssize_t i, blocker
    cdef double pivot, length
    a.index[a.count], a.x[a.count], a.sign[a.count], a.pull[a.count] = j, 0, sign, sign * cost
    while True:
        for i in range(a.count):
            a.products[i] = row[a.index[i]]
        times_inverse(a, a.products)
        pivot = row[j] - dot(a.products, a.u, a.count)
        if a.count == a.most or (pivot < 1e-2
                                 and pivot < 30 * a.eps * (1 + energy(a.u, a.count))):
            pivot = 0
        length = excess / pivot if pivot else INFINITY
        blocker = move(a, -sign, &length)
        if not length < INFINITY:
            return False
        a.x[a.count] += sign * length
        if blocker < 0:
            signal.pivot = min(signal.pivot, pivot)
            join(a, pivot)
            return True
        excess -= length * pivot
        leave(a, blocker)


cdef void change_lam(Active* a, double lam) noexcept nogil:
    # u must be H times the pulls.
    cdef double length
    cdef Py_ssize_t blocker
    while True:
        length = fabs(lam - a.lam)
        blocker = move(a, copysign(1, a.lam - lam), &length)
        if blocker < 0:
            a.lam = lam
            return
        a.lam += copysign(length, lam - a.lam)
        leave(a, blocker)
        times_inverse(a, a.pull)


cdef inline double misfit(const Active* a, const Signal* signal,
                          const real* correlation) noexcept nogil:
    # The energy of the residual.
    cdef double left = signal.norm * signal.norm
    cdef Py_ssize_t i
    for i in range(a.count):
        left -= a.x[i] * (correlation[a.index[i]] + a.lam * a.pull[i])
    return left


cdef bint meet_sigma(Active* a, const Signal* signal, const real* correlation) noexcept nogil:
    # Move lam to where the residual is sigma, if the active atoms can get there. For a sigma of
    # zero lam stays, and this tells whether they would do so with their signs.
    cdef double slope, room, lam, doubt
    cdef bint clear
    cdef Py_ssize_t count = -1, i
    while count != a.count:
        count = a.count
        times_inverse(a, a.pull)
        slope = dot(a.pull, a.u, count)
        room = signal.level ** 2 - misfit(a, signal, correlation) + a.lam * a.lam * slope
        if signal.level == 0:
            for i in range(count):
                if a.sign[i] * (a.x[i] + a.lam * a.u[i]) < -1e3 * a.eps * signal.norm:
                    return False
            doubt = 30 * a.eps * (signal.norm ** 2 + energy(a.x, count))
            # At a tiny lam any residual passes for rounding, so lam goes on falling.
            clear = a.eps > 1e-10 or a.lam * a.lam * slope > EXACT_FIT_MARGIN * doubt
            return count == a.most or (clear and room > -doubt)
        if not (room > 0 and slope > 0):
            return False
        lam = sqrt(room / slope)
        # On fewer atoms the residual would be larger, so go no further than the first that leaves.
        slope = fabs(lam - a.lam)
        i = move(a, copysign(1, a.lam - lam), &slope)
        a.lam += copysign(slope, lam - a.lam)
        if i >= 0:
            leave(a, i)
    return True


cdef bint search(Active* a, const Atoms* atoms, const Settings* settings, Signal* signal,
                 const real* correlation) noexcept nogil:
    cdef Py_ssize_t n = atoms.n, i, j
    cdef const real* rows = <const real*>(<const void*>a.cache if atoms.table == NULL
                                          else atoms.table)
    cdef const real* unit = <const real*>atoms.steering_rows
    cdef real* g = <real*>a.gradient
    cdef real* negated = <real*>a.spare
    cdef double excess, size
    cdef bint met = settings.method != BASIS_PURSUIT
    a.eps = rounding(g)
    while signal.steps < settings.most_steps:
        size = signal.norm
        for i in range(a.count):
            negated[i], size = <real>-a.x[i], size + fabs(a.x[i])
        loops(g).combine(g, correlation, rows, n, a.slots, negated, a.count, n)
        for i in range(a.count):
            g[a.index[i]] = 0
        j = loops(g).worst(g, atoms.steering_costs, a.lam, settings.positive, n, &excess)
        if not excess > 2 * a.eps * size:
            if met or a.lam < a.eps * signal.norm:
                return met or signal.level == 0
            times_inverse(a, a.pull)
            change_lam(a, LAM_FACTOR * a.lam)
        else:
            if atoms.table == NULL:
                loops(g).dots(<real*>a.cache + a.slots[a.count] * n, unit, NULL, n,
                              unit + j * atoms.m, atoms.m)
            else:
                a.slots[a.count] = j
            if not enter(a, rows + a.slots[a.count] * n, j, copysign(1, g[j]), atoms.costs[j],
                         excess, signal):
                return False
            signal.steps += 1
        if settings.method == BASIS_PURSUIT:
            met = meet_sigma(a, signal, correlation)
        elif settings.method == NONNEGATIVE_OMP:
            size = signal.tolerance ** 2 + 30 * a.eps * signal.norm ** 2
            if a.count == a.most or misfit(a, signal, correlation) <= size:
                return True
    return False


cdef void add_image(Active* a, const Atoms* atoms, double factor, const real* base,
                    real* out) noexcept nogil:
    # out = base + factor * A u
    cdef real* values = <real*>a.spare
    cdef Py_ssize_t i
    for i in range(a.count):
        values[i] = <real>(factor * a.u[i])
    loops(out).combine(out, base, atoms.rows, atoms.m, a.index, values, a.count, atoms.m)


cdef void correct(Active* a, const Atoms* atoms, double lam, real* r) noexcept nogil:
    # Take from r the A u that brings its active correlations to lam times their pulls.
    cdef real* found = <real*>a.spare
    cdef Py_ssize_t i
    loops(r).dots(found, atoms.rows, a.index, a.count, r, atoms.m)
    for i in range(a.count):
        a.products[i] = found[i] - lam * a.pull[i]
    times_inverse(a, a.products)
    add_image(a, atoms, -1, r, r)


cdef void settle_on_sigma(Active* a, const Atoms* atoms, Signal* signal, real* r) noexcept nogil:
    # The residual moves along a line with lam. Put it just inside sigma.
    cdef real* line = <real*>signal.dual
    cdef double aim = signal.level - 4 * rounding(r) * (signal.norm + sqrt(energy(a.x, a.count)))
    times_inverse(a, a.pull)
    add_image(a, atoms, 1, <real*>NULL, line)
    cdef double along = dot(line, r, atoms.m), spare = aim * aim - energy(r, atoms.m)
    cdef double square = along * along + energy(line, atoms.m) * spare
    if square > 0 and along > 0:
        spare /= along + sqrt(square)
        axpy(-spare, a.u, a.x, a.count)
        axpy(<real>spare, line, r, atoms.m)
        a.lam += spare


cdef inline bint has_faint_level(const Active* a, const Signal* signal,
                                 const real* r) noexcept nogil:
    # Whether the rounding of the residual would show in the gap.
    cdef Py_ssize_t i
    for i in range(a.count):
        if a.lam * fabs(a.pull[i]) < FAINT_LEVEL * sqrt(rounding(r)) * signal.norm:
            return True
    return False


cdef bint solve(const Atoms* atoms, const Settings* settings, Signal* signal,
                real* scratch) noexcept nogil:
    cdef Active* a = <Active*>scratch
    cdef real* r = <real*>signal.residual
    cdef real* x = <real*>signal.value
    cdef bint in_ball = settings.method == BASIS_PURSUIT, exact = in_ball and signal.level == 0
    cdef Py_ssize_t i
    if signal.resumes:
        times_inverse(a, a.pull)
        change_lam(a, signal.level)
    else:
        lay_out(a, atoms, settings, <size_t>scratch + HEADER_BYTES)
        a.count, a.lam = 0, LAM_FACTOR * signal.norm if in_ball else signal.level
        for i in range(a.most + 1 if atoms.table == NULL else 0):
            a.slots[i] = i
    if not (search(a, atoms, settings, signal, <const float*>signal.correlation) if atoms.rough
            else search(a, atoms, settings, signal, <const real*>signal.correlation)):
        return False
    signal.count = a.count
    memcpy(signal.index, a.index, a.count * sizeof(Py_ssize_t))
    if exact:
        memset(signal.dual, 0, atoms.m * sizeof(real))
        for _ in range(2):
            correct(a, atoms, 1, <real*>signal.dual)
        a.lam = 0
    for i in range(a.count):
        x[i] = <real>a.x[i]
    renew_residual(atoms, signal, <real*>a.spare)
    for _ in range(4):
        correct(a, atoms, a.lam, r)
        axpy(1.0, a.u, a.x, a.count)
        if energy(a.u, a.count) <= REFINED * REFINED * energy(a.x, a.count):
            break
    if in_ball and not exact:
        settle_on_sigma(a, atoms, signal, r)
    for i in range(a.count):
        x[i] = <real>a.x[i]
    renew_residual(atoms, signal, <real*>a.spare)
    if not exact:
        memcpy(signal.dual, r, atoms.m * sizeof(real))
        if settings.method != NONNEGATIVE_OMP and has_faint_level(a, signal, r):
            correct(a, atoms, a.lam, <real*>signal.dual)
    if settings.method == NONNEGATIVE_OMP and a.count < a.most:
        return energy(r, atoms.m) <= signal.tolerance ** 2 or not atoms.rough and (
            energy(r, atoms.m) > 2 * signal.tolerance ** 2 + 100 * a.eps * signal.norm ** 2)
    return True
