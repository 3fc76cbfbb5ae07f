"""CoSaMP, subspace pursuit and hard thresholding pursuit on one signal.

The steps and the halting rules are those of the greedy solvers. All that only chooses atoms is in
single precision.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from csrec._core.linalg.cholesky cimport backward, finish_row, forward
from csrec._core.linalg.scalars cimport (
    abs2, axpy, conj, dot, doublecomplex, floatcomplex, loops, real_part, scalar, scaled, take,
)
from csrec._core.linalg.select cimport largest
from csrec._core.whole.records cimport (
    COSAMP, HTP, Atoms, Settings, Signal, energy, narrow, renew_residual, rounding, widen,
)

ctypedef fused single:
    float
    floatcomplex

# Below this fraction of ‖y‖, a residual is too small for single precision. The proxy is then taken
# from the residual itself instead of the Gram matrix, and each fit is refined.
cdef double SMALL_RESIDUAL = 1e-3
# Single precision cannot surely tell apart two atoms with less than this squared sine between them.
cdef double MIN_SINE_SQUARED = 1e-5
# From this many atoms, the fit that only ranks them uses conjugate gradients. On fewer, a Cholesky
# factorisation is cheap enough.
cdef Py_ssize_t MIN_CG_ATOMS = 25

# The rest repeat constants of csrec.solvers._greedy, and must stay equal to them.

# Conjugate gradients stop once the gradient is below this fraction of the residual norm that they
# leave. See `fitting.py`.
cdef double ROUGH_RTOL = 0.03
# They also stop once it is below this fraction of the residual norm that they started from.
cdef double ROUGH_FLOOR = 0.01
# Each leap out of a fixed point is this many times as long as the last. See `pursuit.py`.
cdef double LEAP_GROWTH = 1.5
# A gradient step has overshot if it multiplies the residual norm by more than this. See `ompr.py`.
cdef double OVERSHOOT_RATIO = 1.001
# After an overshoot the step size is multiplied by this.
cdef double STEP_SHRINK_FACTOR = 0.7


cdef struct Work:
    const Atoms* atoms
    Py_ssize_t k, room, merged_count
    # The support and then the new atoms, with values and the lower triangle of their Gram matrix.
    Py_ssize_t* merged
    void* guess
    void* G
    # The conjugate Gram matrix of the support, factorised.
    void* L
    void* proxy
    void* vectors
    # For selection.
    Py_ssize_t* places
    double* keys
    void* spare
    void* last_residual
    Py_ssize_t* best_index


cdef size_t lay_out(Work* w, const Atoms* atoms, const Settings* settings,
                    size_t cursor) noexcept nogil:
    cdef Py_ssize_t k = settings.k, room = k + max(settings.new, settings.leap, k)
    cdef Py_ssize_t size = sizeof(floatcomplex), wide = sizeof(doublecomplex)
    w.atoms, w.k, w.room = atoms, k, room
    w.merged, w.best_index = <Py_ssize_t*>take(&cursor, room, 8), <Py_ssize_t*>take(&cursor, k, 8)
    w.guess, w.vectors = take(&cursor, room, size), take(&cursor, 3 * room + atoms.m, size)
    w.G, w.L = take(&cursor, room * room, size), take(&cursor, k * k, size)
    w.places = <Py_ssize_t*>take(&cursor, 2 * room + 16, 8)
    w.keys = <double*>take(&cursor, 4 * room + 32, 8)
    w.proxy = take(&cursor, atoms.n, size)
    w.spare, w.last_residual = take(&cursor, k, wide), take(&cursor, atoms.m, wide)
    return cursor


cdef size_t scratch_bytes(const Atoms* atoms, const Settings* settings) noexcept nogil:
    cdef Work w
    return lay_out(&w, atoms, settings, 0)


cdef void fill_gram(const Atoms* atoms, const Py_ssize_t* index, Py_ssize_t count,
                    single* out, Py_ssize_t stride) noexcept nogil:
    # The lower triangle of the conjugate of A_S^H A_S.
    cdef const single* rows = <const single*>atoms.steering_rows
    cdef const single* row
    cdef Py_ssize_t i, j
    for i in range(count):
        if atoms.table == NULL:
            loops(out).dots(out + i * stride, rows, index, i + 1, rows + index[i] * atoms.m,
                            atoms.m)
        else:
            row = <const single*>atoms.table + index[i] * atoms.n
            for j in range(i + 1):
                out[i * stride + j] = conj(row[index[j]])


cdef inline void form_proxy(Work* w, const Signal* signal, double norm, const scalar* x,
                            single* proxy) noexcept nogil:
    cdef const Atoms* atoms = w.atoms
    cdef single* narrowed = <single*>w.vectors
    cdef Py_ssize_t i
    if signal.count == 0:
        memcpy(proxy, signal.correlation, atoms.n * sizeof(single))
    elif atoms.table == NULL or norm < SMALL_RESIDUAL * signal.norm:
        narrow(<const scalar*>signal.residual, <float*>narrowed, atoms.m)
        loops(proxy).dots(proxy, atoms.steering_rows, NULL, atoms.n, narrowed, atoms.m)
    else:
        narrow(x, <float*>narrowed, signal.count)
        for i in range(signal.count):
            narrowed[i] = -conj(narrowed[i])
        # Rows of the table are the conjugates of its columns.
        if single is float:
            loops(proxy).combine(proxy, signal.correlation, atoms.table, atoms.n, signal.index,
                                 narrowed, signal.count, atoms.n)
        else:
            loops(proxy).combine(proxy, NULL, atoms.table, atoms.n, signal.index, narrowed,
                                 signal.count, atoms.n)
            for i in range(atoms.n):
                proxy[i] = (<const single*>signal.correlation)[i] + conj(proxy[i])


cdef inline void merge(Work* w, const Signal* signal, Py_ssize_t new, const scalar* x,
                       single* proxy) noexcept nogil:
    # The support with its values, and then the strongest other atoms with zeros.
    cdef Py_ssize_t count = signal.count, found, i
    for i in range(count):
        w.merged[i], proxy[signal.index[i]] = signal.index[i], 0
    found = largest(<const single*>proxy, w.atoms.n, new, 0, False, w.places, w.keys, 2 * new + 16)
    memcpy(w.merged + count, w.places, found * sizeof(Py_ssize_t))
    narrow(x, <float*>w.guess, count)
    memset(<single*>w.guess + count, 0, found * sizeof(single))
    w.merged_count = count + found


cdef void estimate(Work* w, double norm, const single* proxy) noexcept nogil:
    # Add the fit of the residual on the merged atoms to their values.
    cdef Py_ssize_t count = w.merged_count, i
    cdef single* G = <single*>w.G
    cdef single* gradient = <single*>w.vectors
    cdef single* direction = gradient + count
    cdef single* image = direction + count
    cdef single* guess = <single*>w.guess
    cdef double left = norm * norm, size, last, length
    cdef single one = 1
    for i in range(count):
        direction[i] = gradient[i] = conj(proxy[w.merged[i]])
    if count < MIN_CG_ATOMS:
        for i in range(count):
            finish_row(G, w.room, i)
            gradient[i] = conj(gradient[i])
        forward(G, w.room, gradient, count)
        backward(G, w.room, gradient, count)
        axpy(one, gradient, guess, count)
        return
    size = energy(gradient, count)
    for _ in range(count):
        if not size > max(ROUGH_RTOL * ROUGH_RTOL * left, (ROUGH_FLOOR * norm) ** 2):
            break
        loops(G).hermitian(G, w.room, direction, image, count)
        length = size / real_part(dot(direction, image, count))
        if not 0 < length < 1e6:
            break
        for i in range(count):
            guess[i] = guess[i] + scaled(conj(direction[i]), length)
        axpy(scaled(one, -length), image, gradient, count)
        left, last, size = left - length * size, size, energy(gradient, count)
        for i in range(count):
            direction[i] = gradient[i] + scaled(direction[i], size / last)


cdef void prune(Work* w, Signal* signal, const single* guess) noexcept nogil:
    # Keep the k largest. Those of the last support come first, in their order.
    cdef Py_ssize_t i
    signal.count = largest(guess, w.merged_count, w.k, 0, False, w.places, w.keys, 2 * w.k + 16)
    for i in range(signal.count):
        signal.index[i] = w.merged[w.places[i]]


cdef inline double refit(Work* w, Signal* signal, bint closely, scalar* x,
                         single* L) noexcept nogil:
    # Least squares on the support, whose Gram matrix is in L. Returns the norm of the residual, or
    # -1 if single precision is not enough.
    cdef Py_ssize_t count = signal.count, k = w.k, i
    cdef single* step = <single*>w.vectors
    cdef scalar* spare = <scalar*>w.spare
    cdef double norm = 0, enough
    cdef scalar one = 1
    signal.pivot = 1
    for i in range(count):
        finish_row(L, k, i)
        signal.pivot = min(signal.pivot, real_part(L[i * k + i]) ** 2)
        step[i], x[i] = (<const single*>signal.correlation)[signal.index[i]], 0
    for turn in range(6 if signal.pivot > 0 else 0):
        forward(L, k, step, count)
        backward(L, k, step, count)
        widen(<const float*>step, spare, count)
        axpy(one, spare, x, count)
        norm = renew_residual(w.atoms, signal, spare)
        if not closely and norm > SMALL_RESIDUAL * signal.norm:
            return norm
        # The next step would be about this one times the rounding, over the pivot.
        enough = 1e7 * rounding(x) * signal.pivot
        if turn and energy(step, count) <= enough * enough * energy(x, count):
            return norm
        loops(x).dots(spare, w.atoms.rows, signal.index, count, signal.residual, w.atoms.m)
        narrow(spare, <float*>step, count)
    return -1


cdef inline double advance(Work* w, Signal* signal, double norm, Py_ssize_t new, double pace,
                           scalar* x, single* proxy) noexcept nogil:
    # With a pace it is a gradient step, and otherwise the merged atoms are fitted.
    cdef Py_ssize_t old = signal.count, i
    cdef single* guess = <single*>w.guess
    form_proxy(w, signal, norm, x, proxy)
    merge(w, signal, new, x, proxy)
    if pace:
        for i in range(old, w.merged_count):
            guess[i] = scaled(proxy[w.merged[i]], pace)
    else:
        fill_gram(w.atoms, w.merged, w.merged_count, <single*>w.G, w.room)
        estimate(w, norm, proxy)
    prune(w, signal, guess)
    fill_gram(w.atoms, signal.index, signal.count, <single*>w.L, w.k)
    return refit(w, signal, False, x, <single*>w.L)


cdef inline bint pursue(Work* w, const Settings* settings, Signal* signal, scalar* x,
                        single* proxy) noexcept nogil:
    cdef Py_ssize_t m = w.atoms.m, stalls = 0, best_count = 0
    cdef scalar* last_residual = <scalar*>w.last_residual
    cdef double norm = signal.norm, least = norm, pace = 1, reach = 1, before
    cdef bint stuck = False
    cdef scalar minus_one = -1
    while least > signal.tolerance and stalls < settings.patience:
        if signal.steps == settings.most_steps:
            return False
        memcpy(last_residual, signal.residual, m * sizeof(scalar))
        before, signal.steps = norm, signal.steps + 1
        if stuck:
            norm = advance(w, signal, norm, settings.leap, reach, x, proxy)
        elif settings.method == HTP or (settings.method != COSAMP and signal.count == 0):
            norm = advance(w, signal, norm, settings.k, pace, x, proxy)
            pace *= STEP_SHRINK_FACTOR if norm > OVERSHOOT_RATIO * before else 1
        else:
            norm = advance(w, signal, norm, settings.new, 0, x, proxy)
        if norm < 0:
            return False
        stalls, stuck = 0 if norm < (1 - settings.gain) * least else stalls + 1, False
        if norm < least:
            least, best_count = norm, signal.count
            memcpy(w.best_index, signal.index, best_count * sizeof(Py_ssize_t))
        if stalls:
            axpy(minus_one, <scalar*>signal.residual, last_residual, m)
            stuck = sqrt(energy(last_residual, m)) <= settings.settled * norm
            reach *= LEAP_GROWTH if stuck else 1
            if stuck and settings.leap == 0:
                break
    if norm == least <= SMALL_RESIDUAL * signal.norm:
        return True
    signal.count = best_count
    memcpy(signal.index, w.best_index, best_count * sizeof(Py_ssize_t))
    fill_gram(w.atoms, signal.index, best_count, <single*>w.L, w.k)
    return refit(w, signal, True, x, <single*>w.L) >= 0


cdef inline bint is_beyond_doubt(Work* w, const Signal* signal, const scalar* residual,
                                 single* spare) noexcept nogil:
    # A small residual may come from mistaking an atom for one that is nearly equal to it.
    cdef const Atoms* atoms = w.atoms
    cdef const single* rows = <const single*>atoms.steering_rows
    cdef const single* cosines = spare
    cdef Py_ssize_t i, j, alike = 0
    if not (signal.tolerance < sqrt(energy(residual, atoms.m))
            < sqrt(MIN_SINE_SQUARED) * signal.norm):
        return True
    for i in range(signal.count):
        if atoms.table == NULL:
            loops(spare).dots(spare, rows, NULL, atoms.n, rows + signal.index[i] * atoms.m, atoms.m)
        else:
            cosines = <const single*>atoms.table + signal.index[i] * atoms.n
        for j in range(atoms.n):
            alike += abs2(cosines[j]) > 1 - MIN_SINE_SQUARED
    return alike <= signal.count


cdef bint solve(const Atoms* atoms, const Settings* settings, Signal* signal,
                scalar* scratch) noexcept nogil:
    cdef Work w
    lay_out(&w, atoms, settings, <size_t>scratch)
    if scalar is float or scalar is double:
        return (pursue(&w, settings, signal, <scalar*>signal.value, <float*>w.proxy)
                and is_beyond_doubt(&w, signal, <scalar*>signal.residual, <float*>w.proxy))
    else:
        return (pursue(&w, settings, signal, <scalar*>signal.value, <floatcomplex*>w.proxy)
                and is_beyond_doubt(&w, signal, <scalar*>signal.residual, <floatcomplex*>w.proxy))
