"""The lasso on the atoms of a working set, at a lam or at the lam where the residual is sigma.

A pass checks every group's optimality condition, and then fits the support together with the
groups that most want to join it. A fit begins with sweeps of block coordinate descent. Once those
have cost as much as a second-order method would, it turns to that: the active-set method where
each group is one real number, and Newton's method otherwise. So no problem takes much more than
twice the time of the better choice, and nothing has to be known about its coherence.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_RawFree
from libc.math cimport INFINITY, NAN, exp, fabs, isfinite, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcmp, memcpy

import numpy as np

from csrec._core.convex cimport active_set, block_descent, group_newton
from csrec._core.convex.subproblem cimport (
    Block, Buffer, Columns, Subproblem, along, column_correlation, column_move, measure_block,
    reserve, violation,
)
from csrec._core.linalg.scalars cimport abs2, dot, loops, real_part, scaled, take, wide
from csrec._core.linalg.select cimport largest

cnp.import_array()

# A pass lets at least this many groups join, or as many as are nonzero if that is more.
cdef Py_ssize_t MIN_NEWCOMERS = 12
# While more groups want to join than may, a fit takes lam no lower than this share of the least
# ratio of correlation to weight among those that do. It then need not fit what the others explain.
cdef double STAGE = 0.7
# If the atoms could fit y exactly, a fit also takes lam no lower than this share of the largest
# such ratio. From further off, sweeps would fit y with all of them, and be slow to thin that out.
cdef double MAX_FALL = 0.1
# A fit is likely to be undone by later newcomers, so its tolerance is this share of how far the
# present ones exceed their levels.
cdef double SHARE_OF_EXCESS = 0.03
# In the search for sigma, the tolerance is this share of the last relative change of lam.
cdef double SHARE_OF_STEP = 0.1
# Neither makes the tolerance more than this share of a level.
cdef double ROUGHEST = 0.05
# The search for sigma multiplies or divides lam by at most this factor in one step.
cdef double MAX_STRIDE = 10
# It trusts a secant to change the slope of log(residual) against log(lam) by at most this factor.
# That slope is at most one, and is tiny where sigma is near the least-squares residual.
cdef double MAX_SLOPE_CHANGE = 10
cdef int MAX_SECANTS = 40
# One call ends a signal's fit after this many sweeps, so that the caller's rounds bound the work.
# A pass, a step of Newton's method and a run of pivots each count as a cycle of sweeps.
cdef int MAX_SWEEPS = 2000
# Newton's method takes about this many steps, so sweeps go on until they have cost as much.
cdef double USUAL_NEWTON_STEPS = 3
# The price of updating one group, beyond that of its products.
cdef double UPDATE_PRICE = 150
# Ctrl-C is looked for after this much work, which is a few hundredths of a second.
cdef double POLL_EVERY = 1 << 27
cdef double EPS = 2.0 ** -52


cdef struct Task:
    # Rows of one signal, or of joint ones: a start, its true residual and that residual's
    # correlations. All else is worked out relative to the start.
    const void* start
    const void* residual
    const void* correlation
    double y_norm
    # Whether one pass will do, because the caller's own check is likely to bring more atoms.
    bint rough


cdef struct Survey:
    # The atoms of the nonzero groups, and the number of those groups.
    Py_ssize_t atoms, groups
    # The norm of the residual, and the penalty's norm of x.
    double misfit, size
    # The largest ratio of correlation to weight, among the groups that are outside their tolerance.
    double peak
    # The violation that rounding alone can cause.
    double floor
    # How many groups are outside their tolerance, and how many of those are zero.
    Py_ssize_t violators, waiting


cdef class Fitter:
    """One worker's state for a working set that only grows. `hold` must come before `fit`."""

    # The price of all that it has done.
    cdef readonly double work
    cdef Py_ssize_t m, n, groups, signals
    cdef bint positive
    cdef const Py_ssize_t* edges
    cdef const double* weights
    cdef Columns columns
    cdef double column_price
    cdef const void* gram
    cdef Py_ssize_t stride
    cdef object held, checkpoint, error
    # The eigenvalues and eigenvectors of each group, and where each one's vectors begin.
    cdef cnp.ndarray curvatures, axes
    cdef Py_ssize_t* axes_from
    # For the atoms or groups of the working set.
    cdef void* correlation
    cdef void* changes
    cdef void* state
    cdef Py_ssize_t* changed
    cdef double* ratios
    cdef double* keys
    cdef double* levels
    cdef double* tolerances
    cdef unsigned char* chosen
    # The energy of the residual, or NaN if x has moved since that and the correlations were found.
    cdef double energy
    # The groups whose Gram matrix was gathered last.
    cdef unsigned char* gathered
    cdef bint has_gathered
    cdef Subproblem sub
    cdef void* scratch
    cdef active_set.ActiveSet active
    cdef Buffer for_held, for_subproblem, for_gram, for_newton, for_factor
    # The work of sweeps that counts towards a second-order method, and whether one was needed.
    cdef double credit
    cdef bint hard
    cdef int sweeps_left
    cdef double next_poll, limit
    cdef bint halted

    def __init__(self, Py_ssize_t m, Py_ssize_t signals, bint positive, dtype, checkpoint):
        """For so many joint signals. `checkpoint` is called now and then, and may raise."""
        self.m, self.signals, self.positive, self.checkpoint = m, signals, positive, checkpoint
        self.curvatures, self.axes, self.next_poll = np.zeros(0), np.zeros(0, dtype), POLL_EVERY

    def __dealloc__(self):
        PyMem_RawFree(self.for_held.data)
        PyMem_RawFree(self.for_subproblem.data)
        PyMem_RawFree(self.for_gram.data)
        PyMem_RawFree(self.for_newton.data)
        PyMem_RawFree(self.for_factor.data)

    def hold(self, edges, weights, columns, gram, double column_price):
        """The groups held so far must come first.

        `columns` has the fields of that name in subproblem.pxd, and `column_price` is that of a
        product with one. `gram` is None, or has the Gram matrix in its leading corner.
        """
        dtype = self.axes.dtype
        cdef bint narrow = columns.rows is not None and columns.rows.dtype == np.int32
        self.held = edges, weights, columns, gram
        self.edges = <Py_ssize_t*>address(edges, np.intp)
        self.weights = <double*>address(weights, np.float64)
        self.groups, self.n = len(weights), edges[len(weights)]
        self.gram, self.stride = address(gram, dtype), 0 if gram is None else len(gram)
        self.columns = Columns(
            self.m, address(columns.data, dtype), <Py_ssize_t*>address(columns.first, np.intp),
            <Py_ssize_t*>address(columns.last, np.intp),
            <int32_t*>address(columns.rows if narrow else None, np.int32),
            <int64_t*>address(None if narrow else columns.rows, np.int64),
            <double*>address(columns.scale, np.float64), len(columns.basis),
            address(columns.basis, dtype), address(columns.overlaps, dtype),
        )
        self.column_price, self.has_gathered = column_price, False
        if reserve(&self.for_held, self.lay_out(dtype.itemsize, 0)) == NULL:
            raise MemoryError
        self.lay_out(dtype.itemsize, <size_t>self.for_held.data)
        cdef Py_ssize_t g, size, area = 0
        for g in range(self.groups):
            size = self.edges[g + 1] - self.edges[g]
            self.axes_from[g], area = area, area + size * size
        self.axes, self.curvatures = padded(self.axes, area), padded(self.curvatures, self.n)

    cdef size_t lay_out(self, Py_ssize_t size, size_t cursor) noexcept:
        cdef Py_ssize_t n = self.n, groups = self.groups, real = sizeof(double)
        self.correlation = take(&cursor, self.signals * n, size)
        self.state = take(&cursor, self.signals * (self.m + self.columns.free), size)
        self.changes = take(&cursor, n, size)
        self.changed = <Py_ssize_t*>take(&cursor, n + 1, sizeof(Py_ssize_t))
        self.axes_from = <Py_ssize_t*>take(&cursor, groups, sizeof(Py_ssize_t))
        self.ratios = <double*>take(&cursor, groups, real)
        self.keys = <double*>take(&cursor, 2 * groups + 2, real)
        self.levels = <double*>take(&cursor, groups, real)
        self.tolerances = <double*>take(&cursor, groups, real)
        self.chosen = <unsigned char*>take(&cursor, groups, 1)
        self.gathered = <unsigned char*>take(&cursor, groups, 1)
        return cursor


cdef cnp.ndarray padded(cnp.ndarray array, Py_ssize_t length):
    longer = np.zeros(length, array.dtype)
    longer[:len(array)] = array
    return longer


cdef void* address(cnp.ndarray array, dtype) except? NULL:
    if array is None:
        return NULL
    if array.dtype != dtype or not cnp.PyArray_ISCARRAY_RO(array):
        raise TypeError(f"expected a contiguous array of {dtype}, got {array.dtype}")
    return array.data


cdef bint must_stop(Fitter f, double work, int sweeps) noexcept nogil:
    # Count some work. The call halts at its limit or on Ctrl-C, and a signal after its sweeps.
    f.work, f.sweeps_left = f.work + work, f.sweeps_left - sweeps
    f.halted |= f.work > f.limit
    if f.work > f.next_poll:
        f.next_poll = f.work + POLL_EVERY
        with gil:
            try:
                PyErr_CheckSignals()
                f.checkpoint()
            except BaseException as error:
                f.error, f.halted = error, True
    return f.halted or f.sweeps_left <= 0


cdef bint has_room(Fitter f, Buffer* buffer, size_t size) noexcept nogil:
    if reserve(buffer, size) != NULL:
        return True
    with gil:
        f.error, f.halted = MemoryError(f"a working set needs {size:,} bytes"), True
    return False


cdef Py_ssize_t count_nonzero(const wide* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j, count = 0
    for j in range(n):
        count += x[j] != 0
    return count


cdef double refresh(Fitter f, const Task* task, bint by_gram, const wide* x) noexcept nogil:
    # The correlations of x's residual, and by columns its state. Returns that residual's energy.
    cdef Py_ssize_t n = f.n, m = f.m, length = m + f.columns.free, b, j, count
    cdef wide* changes = <wide*>f.changes
    cdef double energy = 0, parts = sizeof(wide) // sizeof(double)
    cdef const wide* start
    cdef const wide* residual
    cdef const wide* before
    cdef wide* c
    cdef wide* state
    for b in range(f.signals):
        start, residual = <const wide*>task.start + b * n, <const wide*>task.residual + b * m
        before, c = <const wide*>task.correlation + b * n, <wide*>f.correlation + b * n
        state, count = <wide*>f.state + b * length, 0
        for j in range(n):
            if x[b * n + j] != start[j]:
                f.changed[count], changes[count], count = j, start[j] - x[b * n + j], count + 1
        if by_gram:
            loops(c).combine(c, before, f.gram, f.stride, f.changed, changes, count, n)
            f.work += parts * parts * count * n
        else:
            memcpy(state, residual, m * sizeof(wide))
            loops(c).dots(state + m, f.columns.basis, NULL, f.columns.free, residual, m)
            for j in range(count):
                column_move(&f.columns, f.changed[j], scaled(changes[j], -1), state)
            for j in range(n):
                c[j] = column_correlation(&f.columns, j, state) if count else before[j]
            f.work += f.column_price * (count + n if count else 1)
        energy += real_part(dot(residual, residual, m))
        for j in range(count):
            energy += along(changes[j], before[f.changed[j]] + c[f.changed[j]])
    return energy


cdef Survey check(Fitter f, const Task* task, double lam, double share, bint by_gram,
                  const wide* x) noexcept nogil:
    # Mark the nonzero groups as `chosen`, and give each group that wants to join its ratio.
    if not isfinite(f.energy):
        f.energy = refresh(f, task, by_gram, x)
    cdef Survey survey = Survey(0, 0, sqrt(max(f.energy, 0)), 0, 0, 0, 0, 0)
    cdef const wide* c = <const wide*>f.correlation
    cdef Py_ssize_t g, first, size
    cdef double level
    cdef bint lone_numbers = f.signals * f.n == f.groups
    cdef Block block
    survey.floor = 2 * EPS * (task.y_norm + sqrt(real_part(dot(x, x, f.signals * f.n))))
    for g in range(f.groups):
        first, size, level = f.edges[g], f.edges[g + 1] - f.edges[g], lam * f.weights[g]
        f.chosen[g], f.ratios[g] = False, 0
        if lone_numbers and x[g] == 0 and abs2(c[g]) <= level * level:  # as most are
            continue
        block = measure_block(x + first, c + first, size, f.signals, f.n, f.positive)
        f.chosen[g] = block.radius != 0
        if block.radius:
            survey.atoms, survey.groups = survey.atoms + size, survey.groups + 1
            survey.size += f.weights[g] * block.radius
        if violation(block, level) > share * level + survey.floor:
            survey.violators += 1
            survey.peak = max(survey.peak, block.strength / f.weights[g] if level else 0)
            if not block.radius:  # one that costs nothing ranks just above lam
                f.ratios[g] = block.strength / f.weights[g] if level else lam * (1 + block.strength)
                survey.waiting += 1
    return survey


cdef size_t lay_out_subproblem(Fitter f, Py_ssize_t size, size_t cursor) noexcept nogil:
    cdef Subproblem* sub = &f.sub
    sub.edges = <Py_ssize_t*>take(&cursor, sub.groups + 1, sizeof(Py_ssize_t))
    sub.atoms = <Py_ssize_t*>take(&cursor, sub.n, sizeof(Py_ssize_t))
    sub.level = <double*>take(&cursor, sub.groups, sizeof(double))
    sub.tolerance = <double*>take(&cursor, sub.groups, sizeof(double))
    sub.curvatures = <double**>take(&cursor, sub.groups, sizeof(void*))
    sub.axes = <void**>take(&cursor, sub.groups, sizeof(void*))
    sub.x = take(&cursor, sub.signals * sub.n, size)
    sub.state = take(&cursor, sub.signals * sub.length, size)
    f.scratch = take(&cursor, block_descent.scratch_entries(sub), size)
    return cursor


cdef bint gather_gram(Fitter f, const wide* gram) noexcept nogil:
    cdef Subproblem* sub = &f.sub
    cdef Py_ssize_t n = sub.n, i, j
    cdef const wide* row
    if not has_room(f, &f.for_gram, n * n * sizeof(wide)):
        return False
    cdef wide* compact = <wide*>f.for_gram.data
    sub.gram = compact
    if f.has_gathered and memcmp(f.chosen, f.gathered, f.groups) == 0:
        return True
    for i in range(n):
        row = gram + sub.atoms[i] * f.stride
        for j in range(n):
            compact[i * n + j] = row[sub.atoms[j]]
    memcpy(f.gathered, f.chosen, f.groups)
    f.has_gathered = True
    return True


cdef bint gather(Fitter f, double lam, double share, double floor, bint by_gram,
                 const wide* x) noexcept nogil:
    # The chosen groups as a subproblem of their own. False if there is no memory for it.
    cdef Subproblem* sub = &f.sub
    cdef Py_ssize_t g, i = 0, at = 0, b, j
    cdef double parts = sizeof(wide) // sizeof(double)
    sub.n = sub.groups = 0
    for g in range(f.groups):
        sub.groups += f.chosen[g]
        sub.n += f.chosen[g] * (f.edges[g + 1] - f.edges[g])
    sub.signals, sub.positive, sub.columns, sub.gram = f.signals, f.positive, &f.columns, NULL
    sub.length = sub.n if by_gram else f.m + f.columns.free
    sub.atom_price = parts * parts * sub.n if by_gram else 2 * f.column_price
    if not has_room(f, &f.for_subproblem, lay_out_subproblem(f, sizeof(wide), 0)):
        return False
    lay_out_subproblem(f, sizeof(wide), <size_t>f.for_subproblem.data)
    for g in range(f.groups):
        if not f.chosen[g]:
            continue
        sub.edges[i], sub.level[i] = at, lam * f.weights[g]
        sub.tolerance[i] = share * sub.level[i] + floor / 2
        sub.curvatures[i] = <double*>f.curvatures.data + f.edges[g]
        sub.axes[i] = <wide*>f.axes.data + f.axes_from[g]
        for j in range(f.edges[g], f.edges[g + 1]):
            for b in range(f.signals):
                (<wide*>sub.x)[b * sub.n + at] = x[b * f.n + j]
                if by_gram:
                    (<wide*>sub.state)[b * sub.n + at] = (<wide*>f.correlation)[b * f.n + j]
            sub.atoms[at], at = j, at + 1
        i += 1
    sub.edges[i] = at
    if not by_gram:
        memcpy(sub.state, f.state, f.signals * sub.length * sizeof(wide))
    elif not gather_gram(f, <const wide*>f.gram):
        return False
    block_descent.decompose(sub, <wide*>f.scratch)
    return True


cdef double pivoting_price(Fitter f, const Survey* survey) noexcept nogil:
    # Of the rows that the factor lacks, and of a pivot for each atom that waits.
    cdef double k = survey.atoms, factored = min(f.active.count, survey.atoms)
    cdef double pivots = 1 + min(survey.waiting, max(MIN_NEWCOMERS, survey.atoms))
    return (k ** 3 - factored ** 3) / 4 + pivots * (k + 10) * (f.n + 2 * k)


cdef void pivot(Fitter f, double lam, double share, double floor, double* x) noexcept nogil:
    # The active-set method on the whole working set.
    cdef Py_ssize_t capacity = f.active.capacity, needed = min(f.n, f.m) + 1, pivots, g
    cdef double each
    if capacity < needed:
        capacity, f.active.count = min(2 * needed, f.m + 1), 0
    if not has_room(f, &f.for_factor, active_set.lay_out(&f.active, capacity, f.n, 0)):
        f.active.capacity = 0
        return
    active_set.lay_out(&f.active, capacity, f.n, <size_t>f.for_factor.data)
    for g in range(f.n):
        f.levels[g] = lam * f.weights[g]
        f.tolerances[g] = share * f.levels[g] + floor
    cdef active_set.RealLasso lasso = active_set.RealLasso(
        f.n, f.stride, <const double*>f.gram, x, <double*>f.correlation, f.levels, f.tolerances,
        f.positive,
    )
    cdef bint done = False
    f.hard = True
    active_set.begin(&lasso, &f.active)
    while not done:
        each = (f.active.count + 100.0) * (f.n + 2 * f.active.count)
        pivots = min(<Py_ssize_t>(POLL_EVERY / each), needed) + 10
        done = active_set.solve(&lasso, &f.active, &pivots)
        done |= must_stop(f, pivots * each, block_descent.ANDERSON_MEMORY)


cdef bint descend(Fitter f, double patience, wide* x) noexcept nogil:
    # Solve the subproblem into x, and tell whether it is settled. A real one is left once its
    # sweeps have earned that credit.
    cdef const Subproblem* sub = &f.sub
    cdef wide* scratch = <wide*>f.scratch
    cdef double each = sub.signals * sub.n * sub.atom_price + sub.groups * UPDATE_PRICE, work
    cdef bint settled = False, is_real = sub.signals * f.n == f.groups and wide is double
    cdef Py_ssize_t b, j
    cdef double newton = 0
    cdef int count
    while not settled:
        if f.credit >= USUAL_NEWTON_STEPS * newton and not is_real:  # the support may have grown
            newton = group_newton.price(sub, x)
        if is_real or f.credit < USUAL_NEWTON_STEPS * newton:
            settled = block_descent.accelerated_sweeps(sub, scratch, &count)
            work = (count + (not settled)) * each
            f.credit += work
        else:
            count = block_descent.ANDERSON_MEMORY
            settled = block_descent.sweep(sub, scratch, True)
            f.hard, work = True, each + (0 if settled else newton)
            if not (settled or group_newton.step(sub, &f.for_newton, scratch)):
                f.credit = 0
        if must_stop(f, work, count) or (is_real and f.credit >= patience):
            break
    for b in range(sub.signals):
        for j in range(sub.n):
            x[b * f.n + sub.atoms[j]] = (<wide*>sub.x)[b * sub.n + j]
    return settled


cpdef inline double stage_factor(double weakest) noexcept nogil:
    """The least factor on lam to fit at, if a group with `weakest` times its level must wait."""
    return STAGE * weakest


cpdef inline double rough_share(double strongest) noexcept nogil:
    """The share of the levels to solve to, if a newcomer has `strongest` times its level."""
    return min(SHARE_OF_EXCESS * (strongest - 1), ROUGHEST)


cdef Survey solve(Fitter f, const Task* task, double lam, double share, bint needs_misfit,
                  wide* x) noexcept nogil:
    # Passes, until no group misses its condition by that share of its level.
    cdef Py_ssize_t most, count, support, i
    cdef double parts = sizeof(wide) // sizeof(double)
    cdef double patience, strongest, weakest, stage, accuracy
    cdef bint by_gram, can_overfit = f.n >= f.m
    cdef Survey survey
    while True:
        # A row of the support's Gram matrix stands for two passes over a column.
        support = count_nonzero(x, f.n)
        by_gram = f.gram != NULL and parts * parts * support <= 2 * f.column_price
        survey = check(f, task, lam, share, by_gram, x)
        if not survey.violators or must_stop(f, 0, block_descent.ANDERSON_MEMORY):
            return survey
        patience = f.energy = NAN
        if wide is double:
            if f.gram != NULL and support <= 2 * f.m and f.signals * f.n == f.groups:
                patience = pivoting_price(f, &survey)
                if f.credit >= patience:
                    pivot(f, lam, share, survey.floor, x)
                    continue
        most = f.groups
        if can_overfit and not task.rough:
            most = min(max(MIN_NEWCOMERS, survey.groups), most)
        count = largest(f.ratios, f.groups, most, 0, True, f.changed, f.keys, f.groups + 1)
        stage = max(lam, MAX_FALL * survey.peak * can_overfit)
        strongest, weakest = survey.peak if stage > lam else lam, INFINITY
        for i in range(count):
            f.chosen[f.changed[i]] = True
            strongest = max(strongest, f.ratios[f.changed[i]])
            weakest = min(weakest, f.ratios[f.changed[i]])
        if survey.waiting > count:
            stage = max(stage, lam * stage_factor(weakest / lam))
        accuracy = share if task.rough else max(share / 2, rough_share(strongest / stage))
        if gather(f, stage, accuracy, survey.floor, by_gram, x):
            if descend(f, patience, x) and task.rough and stage == lam and not needs_misfit:
                return survey


cpdef inline double secant_step(double miss, double slope) noexcept nogil:
    """The factor on lam that changes log(residual) by `miss`, at that slope against log(lam)."""
    return exp(min(max(miss / slope, -log(MAX_STRIDE)), log(MAX_STRIDE)))


cdef double meet_sigma(Fitter f, const Task* task, double lam, double lowest, double sigma,
                       double share, double rtol, double eps, wide* x) noexcept nogil:
    # Secants on a log-log scale. Returns the lam of x, which is at least `lowest`.
    cdef double last_misfit = NAN, slope = 1, step = 1, reach = 0, accuracy, misfit, margin, miss
    cdef Py_ssize_t j
    cdef Survey survey
    cdef bint near_enough
    for j in range(f.signals * f.m):  # below this, the energy relative to the start has no digits
        reach += 1e4 * EPS * abs2((<const wide*>task.residual)[j])
    for _ in range(MAX_SECANTS):
        accuracy = max(share, min(SHARE_OF_STEP * fabs(step), ROUGHEST))
        survey = solve(f, task, lam, accuracy, True, x)
        misfit = survey.misfit
        if survey.violators or misfit * misfit <= reach:
            break
        # Aim inside the constraint, by what rounding x needs and a quarter of the gap can pay for.
        margin = max(rtol / 4 * survey.size * lam / sigma, 2 * eps / EPS * survey.floor)
        margin = min(margin / sigma, ROUGHEST)
        miss = log(sigma * (1 - margin) / misfit)
        if (miss < 0 and lam <= lowest) or (miss > 0 and survey.size == 0):
            break
        if isfinite(last_misfit) and step:
            slope = min(max(log(misfit / last_misfit) / step, slope / MAX_SLOPE_CHANGE),
                        slope * MAX_SLOPE_CHANGE, 1)
        step, last_misfit = log(max(secant_step(miss, slope), lowest / lam)), misfit
        # A rough fit leaves the last, short steps to the rounds that follow.
        near_enough = share > rtol and SHARE_OF_STEP * fabs(step) < share
        if accuracy <= share and (fabs(miss) < margin / 2 or near_enough):
            break
        lam = max(lam * secant_step(miss, slope), lowest)
    return lam


cdef void predict(Fitter f, wide* x, double ratio) noexcept nogil:
    # Carry on from the two rows before x, by that multiple of the step between them.
    cdef const wide* last = x - f.n
    cdef const wide* before = last - f.n
    cdef Py_ssize_t g, j
    cdef double agreement
    memcpy(x, last, f.n * sizeof(wide))
    for g in range(f.groups if 0 < ratio <= 2 else 0):
        agreement = 0
        for j in range(f.edges[g], f.edges[g + 1]):
            x[j] = last[j] + scaled(last[j] - before[j], ratio)
            if f.positive and real_part(x[j]) < 0:
                x[j] = 0
            agreement += along(x[j], last[j])
        for j in range(f.edges[g], f.edges[g + 1] if agreement <= 0 else 0):
            x[j] = last[j]


def fit(Fitter f, wide[:, ::1] x, const wide[:, ::1] start, const wide[:, ::1] residual,
        const wide[:, ::1] correlation, const double[:] y_norm, double[::1] lam,
        const double[:] share, bint rough, search, Py_ssize_t first, double budget):
    """Fit the rows of x from `first` on, and return where it halted for having spent `budget`.

    `start` is a point for each row, with its true `residual` and that residual's `correlation`
    with the held atoms. If there is only one, the rows are a path, and each begins from those
    before it. Each row is solved to its `share` of the levels; if `rough`, in one pass.

    `search` is None, or has the `sigma` and the `lowest` lam of each row, the gap's `rtol`, and the
    `eps` to which x will be rounded. Then `lam` is a guess, and is updated.
    """
    cdef const double[:] sigma = None if search is None else search.sigma
    cdef const double[:] lowest = None if search is None else search.lowest
    cdef double rtol = 0 if search is None else search.rtol
    cdef double eps = 0 if search is None else search.eps
    cdef bint is_path = start.shape[0] < x.shape[0], resumed = f.halted
    cdef Py_ssize_t b = first, own
    cdef Task task
    f.limit, f.halted = f.work + budget, False
    with nogil:
        while b < x.shape[0] and not f.halted:
            own = 0 if is_path else b
            task = Task(&start[own, 0], &residual[own, 0], &correlation[own, 0], y_norm[b], rough)
            f.energy = NAN
            if not resumed:
                f.sweeps_left = MAX_SWEEPS
                if b and not is_path:
                    f.active.count, f.hard = 0, False
                elif b:
                    predict(f, &x[b, 0],
                            (lam[b] - lam[b - 1]) / (lam[b - 1] - lam[b - 2]) if b > 1 else 0)
                f.credit, f.hard = f.credit if f.hard else 0, False
            if sigma is None:
                solve(f, &task, lam[b], share[b], False, &x[b, 0])
            else:
                lam[b] = meet_sigma(f, &task, lam[b], lowest[b], sigma[b], share[b], rtol, eps,
                                    &x[b, 0])
                for own in range(b + 1, b + f.signals):
                    lam[own] = lam[b]
            b, resumed = b + (0 if f.halted else f.signals), False
    if f.error is not None:
        error, f.error = f.error, None
        raise error
    return b
