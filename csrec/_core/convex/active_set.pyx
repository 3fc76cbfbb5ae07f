"""An exact active-set method for the real lasso on a Gram matrix, from any start.

It finishes what coordinate descent is slow at: coherent atoms, and supports that fill the rank.
The active atoms are independent and have fixed signs. Newton's step on them stops where a value
would change sign. An atom that depends on them enters along the null direction, as in the
simplex method. The factor outlives a solve, so the next lam of a path costs only its own pivots.
"""

from libc.math cimport INFINITY, copysign, fabs

from csrec._core.linalg.cholesky cimport backward, finish_row, forward, remove_row
from csrec._core.linalg.scalars cimport loops, take


cdef size_t lay_out(ActiveSet* active, Py_ssize_t capacity, Py_ssize_t n,
                    size_t cursor) noexcept nogil:
    # The bars come last, so that n can grow without moving the factor.
    active.capacity = capacity
    active.L = <double*>take(&cursor, capacity * capacity, sizeof(double))
    active.atoms = <Py_ssize_t*>take(&cursor, capacity, sizeof(Py_ssize_t))
    active.sign = <double*>take(&cursor, capacity, sizeof(double))
    active.direction = <double*>take(&cursor, capacity, sizeof(double))
    active.bars = <double*>take(&cursor, n, sizeof(double))
    return cursor


cdef Py_ssize_t advance(const RealLasso* lasso, ActiveSet* active, Py_ssize_t count,
                        double longest) noexcept nogil:
    # Move along the direction until a value reaches zero, and return its place; -1 if none does.
    cdef double* d = active.direction
    cdef double* x = lasso.x
    cdef const Py_ssize_t* atoms = active.atoms
    cdef Py_ssize_t i, blocker = -1
    for i in range(count):
        if (lasso.positive or lasso.level[atoms[i]] > 0) and d[i] * active.sign[i] < 0:
            if fabs(x[atoms[i]]) < longest * fabs(d[i]):
                longest, blocker = fabs(x[atoms[i]] / d[i]), i
    for i in range(count):
        x[atoms[i]] += longest * d[i]
        if i == blocker or (lasso.positive and x[atoms[i]] < 0):
            x[atoms[i]] = 0
        d[i] *= -longest
    loops(d).combine(lasso.gradient, lasso.gradient, lasso.G, lasso.stride, atoms, d, count,
                     lasso.n)
    return blocker


cdef Py_ssize_t largest_outside(const RealLasso* lasso, const ActiveSet* active) noexcept nogil:
    # The largest value that is not active yet, or -1.
    cdef Py_ssize_t j, largest = -1
    cdef double most = 0
    for j in range(lasso.n):
        if fabs(lasso.x[j]) > most and active.bars[j] < INFINITY:
            most, largest = fabs(lasso.x[j]), j
    return largest


cdef void drop(const RealLasso* lasso, ActiveSet* active, Py_ssize_t place) noexcept nogil:
    cdef Py_ssize_t j = active.atoms[place], i
    active.bars[j] = lasso.level[j] + lasso.tolerance[j]
    remove_row(active.L, active.capacity, active.count, place)
    active.count -= 1
    for i in range(place, active.count):
        active.atoms[i], active.sign[i] = active.atoms[i + 1], active.sign[i + 1]


cdef inline void solve_factored(ActiveSet* active) noexcept nogil:
    forward(active.L, active.capacity, active.direction, active.count)
    backward(active.L, active.capacity, active.direction, active.count)


cdef inline double slope_of(const RealLasso* lasso, const ActiveSet* active,
                            Py_ssize_t i) noexcept nogil:
    # Minus the derivative of the objective in the value at that place.
    return lasso.gradient[active.atoms[i]] - lasso.level[active.atoms[i]] * active.sign[i]


cdef Py_ssize_t enter(const RealLasso* lasso, ActiveSet* active, Py_ssize_t j) noexcept nogil:
    # Make atom j active. If it depends on the others, move downhill along the null direction
    # instead, and return the place of the atom that this brings to zero.
    cdef Py_ssize_t count = active.count, i, blocker
    cdef double* d = active.direction
    cdef double slope = 0, curvature = 0, rounding = 0
    active.atoms[count] = j
    active.sign[count] = copysign(1, lasso.x[j] if lasso.x[j] != 0 else lasso.gradient[j])
    for i in range(count + 1):
        d[i] = active.L[count * active.capacity + i] = lasso.G[j * lasso.stride + active.atoms[i]]
    if count + 1 < active.capacity and finish_row(active.L, active.capacity, count):
        active.bars[j], active.count = INFINITY, count + 1
        return -1
    solve_factored(active)
    d[count] = -1
    for i in range(count + 1):
        slope += d[i] * slope_of(lasso, active, i)
        curvature -= d[i] * lasso.G[j * lasso.stride + active.atoms[i]]
        rounding += d[i] * d[i] * lasso.G[active.atoms[i] * (lasso.stride + 1)]
    for i in range(count + 1 if slope < 0 else 0):
        d[i] = -d[i]
    # The curvature is no more than its rounding error, so a step that allows for that is downhill.
    curvature = max(curvature, 0) + 2.0 ** -50 * rounding
    blocker = advance(lasso, active, count + 1, fabs(slope) / curvature if curvature else 0)
    if blocker < 0 or (blocker == count and d[count] == 0):
        active.bars[j] = INFINITY
    return blocker if blocker < count else -1


cdef void begin(const RealLasso* lasso, ActiveSet* active) noexcept nogil:
    # Bring the factor and the bars in line with x and the levels.
    cdef Py_ssize_t i, j
    for j in range(lasso.n):
        active.bars[j] = lasso.level[j] + lasso.tolerance[j]
    for i in range(active.count - 1, -1, -1):
        j = active.atoms[i]
        active.bars[j], active.sign[i] = INFINITY, copysign(1, lasso.x[j])
        if lasso.x[j] == 0:
            drop(lasso, active, i)


cdef bint solve(const RealLasso* lasso, ActiveSet* active, Py_ssize_t* pivots) noexcept nogil:
    # Go on from `begin` or from the last call. Returns whether it is done within that many pivots,
    # and sets them to the number that it took.
    cdef Py_ssize_t most_pivots = pivots[0], i, j, blocker
    cdef bint stationary = False, factored = False
    cdef double excess
    pivots[0] = 0
    while pivots[0] < most_pivots:
        j = -1 if factored else largest_outside(lasso, active)
        factored = j < 0
        if factored and stationary:
            j = loops(lasso.x).worst(lasso.gradient, active.bars, 1, lasso.positive, lasso.n,
                                     &excess)
            if j < 0:
                return True
        if j >= 0:
            i, blocker = active.count, enter(lasso, active, j)
            stationary &= i == active.count and blocker < 0
            factored &= lasso.x[j] == 0
        else:
            for i in range(active.count):
                active.direction[i] = slope_of(lasso, active, i)
            solve_factored(active)
            blocker = advance(lasso, active, active.count, 1)
            stationary = blocker < 0
        if blocker >= 0:
            drop(lasso, active, blocker)
        pivots[0] += 1
    return False
