"""Block coordinate descent with exact updates, and Anderson extrapolation of its sweeps.

A group's update minimises the objective over that group alone. In the eigenbasis of the group's
Gram matrix this comes down to one equation for the norm of the new values, as in Yang and Hastie,
"A fast and scalable pathwise-solver for group lasso and elastic net penalized regression via
block-coordinate descent", 2024.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from csrec._core.convex.subproblem cimport (
    Block, Subproblem, along, column_energy, correlation, measure_block, move, violation,
)
from csrec._core.linalg cimport blas
from csrec._core.linalg.cholesky cimport backward, finish_row, forward
from csrec._core.linalg.scalars cimport (
    abs2, axpy, clipped, conj, dot, loops, real_part, scaled, shrunk, wide,
)

# Eigenvalues are raised to this share of the largest, or of a unit column's. Below it they are
# mostly rounding error. A curvature that is too high only shortens a step, so it is always safe.
cdef double LEAST_CURVATURE = 1e-13
# Newton's method for a group's norm stops at this relative change. It converges quadratically, so
# the error is then at rounding.
cdef double RADIUS_RTOL = 1e-8
cdef int MAX_RADIUS_STEPS = 50
# Between two extrapolations this many sweeps visit the zeros. Most of those then stay zero, and the
# check that follows a fit finds the others.
cdef int WHOLE_SWEEPS = 2


cdef Py_ssize_t scratch_entries(const Subproblem* sub) noexcept nogil:
    # The past iterates, a step, its image, and what a group's update or LAPACK needs.
    return sub.signals * ((ANDERSON_MEMORY + 8) * sub.n + sub.length)


cdef void decompose(const Subproblem* sub, wide* scratch) noexcept nogil:
    # Fill in the curvatures and axes of the groups that have none yet, which a zero shows.
    cdef Py_ssize_t g, first, size, i, j
    cdef wide* axes
    cdef double* curvatures
    cdef wide one = 1
    memset(scratch, 0, sub.length * sizeof(wide))
    for g in range(sub.groups):
        first, size = sub.edges[g], sub.edges[g + 1] - sub.edges[g]
        axes, curvatures = <wide*>sub.axes[g], sub.curvatures[g]
        if curvatures[0]:
            continue
        for j in range(size):
            if sub.gram != NULL:
                memcpy(axes + j * size, <const wide*>sub.gram + (first + j) * sub.n + first,
                       size * sizeof(wide))
                continue
            axes[j * size + j] = scaled(one, column_energy(sub.columns, sub.atoms[first + j], one))
            if j == 0:
                continue
            move(sub, first + j, scaled(one, -1), scratch)
            for i in range(j):
                axes[j * size + i] = correlation(sub, first + i, scratch)
            move(sub, first + j, one, scratch)
        if size == 1:
            curvatures[0], axes[0] = real_part(axes[0]), one
        else:
            blas.eigenvectors(axes, <int>size, curvatures, scratch + sub.length)
        for j in range(size):
            curvatures[j] = max(curvatures[j], LEAST_CURVATURE * max(curvatures[size - 1], 1))


cdef inline double new_radius(const double* energies, const double* curvatures, Py_ssize_t size,
                              double level, double radius) noexcept nogil:
    # The root of sum(energies / (curvatures * radius + level) ** 2) = 1, from that guess. One over
    # the square root of the sum is concave and nearly linear, so Newton's method is applied to it.
    cdef double total, slope, inverse, change
    cdef Py_ssize_t i
    for _ in range(MAX_RADIUS_STEPS):
        total = slope = 0
        for i in range(size):
            inverse = 1 / (curvatures[i] * radius + level)
            total += energies[i] * inverse * inverse
            slope += energies[i] * inverse * inverse * inverse * curvatures[i]
        change = (sqrt(total) - 1) * total / slope
        radius = max(radius + change, 0)
        if fabs(change) <= RADIUS_RTOL * radius:
            break
    return radius


cdef bint exact_update(const Subproblem* sub, Py_ssize_t g, const wide* x, const wide* c,
                       double radius, wide* new, wide* scratch) noexcept nogil:
    # The best values for the group, signs aside. False if those are not allowed.
    cdef Py_ssize_t size = sub.edges[g + 1] - sub.edges[g], n = sub.n, b, i, j
    cdef const wide* axes = <const wide*>sub.axes[g]
    cdef const double* curvatures = sub.curvatures[g]
    cdef double* energies = <double*>(scratch + sub.signals * size)
    cdef double level = sub.level[g], total = 0, ridge = 0
    cdef wide z
    memset(energies, 0, size * sizeof(double))
    for b in range(sub.signals):
        for i in range(size):  # the correlations that the group would have at zero, along its axes
            z = 0
            for j in range(size):
                z = z + conj(axes[i * size + j]) * (c[b * n + j]
                                                    + scaled(x[b * n + j], curvatures[i]))
            scratch[b * size + i] = z
            energies[i] += abs2(z)
            total += abs2(z)
        memset(new + b * n, 0, size * sizeof(wide))
    if not total > level * level:
        return True
    if level:
        ridge = level / new_radius(energies, curvatures, size, level, radius)
    for b in range(sub.signals):
        for i in range(size):
            z = scaled(scratch[b * size + i], 1 / (curvatures[i] + ridge))
            for j in range(size):
                new[b * n + j] = new[b * n + j] + z * axes[i * size + j]
        for j in range(size if sub.positive else 0):
            if real_part(new[b * n + j]) < 0:
                return False
    return True


cdef void proximal_update(const Subproblem* sub, Py_ssize_t g, const wide* x, const wide* c,
                          wide* new) noexcept nogil:
    # A proximal gradient step on the group. That is exact if it has one atom.
    cdef Py_ssize_t size = sub.edges[g + 1] - sub.edges[g], b, j
    cdef double pace = 1 / sub.curvatures[g][size - 1], radius = 0
    for b in range(sub.signals):
        for j in range(b * sub.n, b * sub.n + size):
            new[j] = clipped(x[j] + scaled(c[j], pace), sub.positive)
            radius += abs2(new[j])
    radius = sqrt(radius)
    cdef double kept = 1 - pace * sub.level[g] / radius if radius > pace * sub.level[g] else 0
    for b in range(sub.signals):
        for j in range(b * sub.n, b * sub.n + size):
            new[j] = scaled(new[j], kept)


cdef bint update_group(const Subproblem* sub, Py_ssize_t g, wide* scratch) noexcept nogil:
    # Returns whether the group was within its tolerance.
    cdef Py_ssize_t first = sub.edges[g], size = sub.edges[g + 1] - first, n = sub.n, b, j
    cdef wide* x = <wide*>sub.x + first
    cdef wide* state = <wide*>sub.state
    cdef wide* c = scratch
    cdef wide* new = scratch + sub.signals * n
    for b in range(sub.signals):
        for j in range(size):
            c[b * n + j] = correlation(sub, first + j, state + b * sub.length)
    cdef Block block = measure_block(x, c, size, sub.signals, n, sub.positive)
    if block.radius == 0 and block.strength <= sub.level[g]:
        return True
    if size == 1 or not exact_update(sub, g, x, c, block.radius, new, new + sub.signals * n):
        proximal_update(sub, g, x, c, new)
    for b in range(sub.signals):
        for j in range(size):
            if new[b * n + j] != x[b * n + j]:
                move(sub, first + j, new[b * n + j] - x[b * n + j], state + b * sub.length)
                x[b * n + j] = new[b * n + j]
    return violation(block, sub.level[g]) <= sub.tolerance[g]


cdef bint sweep(const Subproblem* sub, wide* scratch, bint whole) noexcept nogil:
    # Update each group in turn. Returns whether each was within its tolerance. Unless the sweep is
    # `whole`, it may pass over a zero whose correlation would cost a product with its column.
    cdef wide* x = <wide*>sub.x
    cdef wide* state = <wide*>sub.state
    cdef bint settled = True
    cdef Py_ssize_t j
    cdef double pace
    cdef wide new
    if sub.signals * sub.n > sub.groups:
        for j in range(sub.groups):
            settled &= update_group(sub, j, scratch)
        return settled
    # The same, where each group is one number.
    if sub.gram != NULL:
        return loops(x).sweep(sub.gram, x, state, sub.n, sub.curvatures, sub.level, sub.tolerance,
                              sub.positive)
    for j in range(sub.n):
        if not whole and x[j] == 0:
            continue
        pace = 1 / sub.curvatures[j][0]
        new = clipped(x[j] + scaled(correlation(sub, j, state), pace), sub.positive)
        new = shrunk(new, pace * sub.level[j])
        if new != x[j]:
            settled &= abs2(new - x[j]) <= (pace * sub.tolerance[j]) ** 2
            move(sub, j, new - x[j], state)
            x[j] = new
    return settled


cdef double penalty_change(const Subproblem* sub, const wide* step) noexcept nogil:
    # The difference of two norms is taken from that of their squares, which does not cancel.
    cdef const wide* x = <const wide*>sub.x
    cdef double total = 0, before, after, difference
    cdef Py_ssize_t g, b, j
    for g in range(sub.groups):
        before = after = difference = 0
        for b in range(sub.signals):
            for j in range(b * sub.n + sub.edges[g], b * sub.n + sub.edges[g + 1]):
                before += abs2(x[j])
                after += abs2(x[j] + step[j])
                difference += along(step[j], x[j] + x[j] + step[j])
        if difference:
            total += sub.level[g] * difference / (sqrt(before) + sqrt(after))
    return total


cdef bint take_if_lower(const Subproblem* sub, wide* step, wide* image) noexcept nogil:
    # Add the step to x, cut where x must stay positive, if that lowers the objective.
    cdef Py_ssize_t n = sub.n, length = sub.length, b, j, m
    cdef wide* x = <wide*>sub.x
    cdef wide* state = <wide*>sub.state
    cdef wide* moved
    cdef wide one = 1
    for j in range(sub.signals * n if sub.positive else 0):
        if real_part(x[j] + step[j]) < 0:
            step[j] = -x[j]
    cdef double change = penalty_change(sub, step)
    memset(image, 0, sub.signals * length * sizeof(wide))
    for b in range(sub.signals):
        moved = image + b * length
        if sub.gram != NULL:
            loops(x).combine(moved, NULL, sub.gram, n, NULL, step + b * n, n, n)
            change -= real_part(dot(step + b * n, state + b * n, n))
            change += real_part(dot(step + b * n, moved, n)) / 2
        else:
            for j in range(n):
                if step[b * n + j] != 0:
                    move(sub, j, step[b * n + j], moved)
            m = sub.columns.m
            change += real_part(dot(moved, state + b * length, m))
            change += real_part(dot(moved, moved, m)) / 2
            for j in range(m, length):
                change -= along(moved[j], state[b * length + j]) + abs2(moved[j]) / 2
    if not change < 0:
        return False
    axpy(one, step, x, sub.signals * n)
    axpy(one if sub.gram == NULL else -one, image, state, sub.signals * length)
    return True


cdef bint extrapolate(wide* past, Py_ssize_t n, wide* step) noexcept nogil:
    # The step from the last of the past iterates to the affine combination of them whose own steps
    # cancel best. False if there is none.
    cdef double[ANDERSON_MEMORY * ANDERSON_MEMORY] overlap
    cdef double[ANDERSON_MEMORY] weight
    cdef Py_ssize_t s, t, j
    cdef double total = 0, share = 0
    cdef wide one = 1
    for s in range(ANDERSON_MEMORY):  # each iterate but the last becomes the step that left it
        for j in range(n):
            past[s * n + j] = past[(s + 1) * n + j] - past[s * n + j]
        for t in range(s + 1):
            overlap[s * ANDERSON_MEMORY + t] = real_part(dot(past + s * n, past + t * n, n))
        finish_row(&overlap[0], ANDERSON_MEMORY, s)
        weight[s] = 1
    forward(&overlap[0], ANDERSON_MEMORY, &weight[0], ANDERSON_MEMORY)
    backward(&overlap[0], ANDERSON_MEMORY, &weight[0], ANDERSON_MEMORY)
    for s in range(ANDERSON_MEMORY):
        total += weight[s]
    if not total > 0:
        return False
    memset(step, 0, n * sizeof(wide))
    for s in range(1, ANDERSON_MEMORY):
        share += weight[s - 1] / total
        axpy(scaled(one, -share), past + s * n, step, n)
    for j in range(n):  # a value that has reached zero stays there
        if past[ANDERSON_MEMORY * n + j] == 0:
            step[j] = 0
    return True


cdef bint accelerated_sweeps(const Subproblem* sub, wide* scratch, int* count) noexcept nogil:
    # Sweep until one is within the tolerances, which is returned, or until it is time to
    # extrapolate. `count` is set to the number of sweeps.
    cdef Py_ssize_t n = sub.signals * sub.n
    cdef wide* step = scratch + (ANDERSON_MEMORY + 1) * n
    cdef int done
    memcpy(scratch, sub.x, n * sizeof(wide))
    for done in range(1, ANDERSON_MEMORY + 1):
        count[0] = done
        if sweep(sub, step, done <= WHOLE_SWEEPS):
            return True
        memcpy(scratch + done * n, sub.x, n * sizeof(wide))
    if extrapolate(scratch, n, step):
        take_if_lower(sub, step, step + n)
    return False
