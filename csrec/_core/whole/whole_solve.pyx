"""Whole solves on a small matrix, from the caller's numbers to all that a result says.

A signal is settled only if its true residual, or its duality gap, bears out the status. Any other
is left to the general solvers, as is anything that they would have to report as an error.
"""

cimport numpy as cnp
from libc.math cimport frexp, isfinite, ldexp, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from csrec._core.linalg cimport blas
from csrec._core.greedy cimport whole_omp
from csrec._core.convex cimport whole_pivoting
from csrec._core.whole cimport records
from csrec._core.greedy cimport whole_two_stage
from csrec._core.whole.unit_atoms cimport UnitAtoms, gather, original
from csrec._core.convex.certificate cimport Certificate
from csrec._core.linalg.scalars cimport (
    abs2, dot, doublecomplex, floatcomplex, loops, real_part, scalar, scaled, take,
)
from csrec._core.whole.records cimport Atoms, Settings, Signal, energy, narrow, rounding
from csrec._core.whole.verdict cimport certify, misfit, without_dust

cnp.import_array()

METHODS = {
    "omp": records.OMP, "nonnegative omp": records.NONNEGATIVE_OMP, "cosamp": records.COSAMP,
    "subspace_pursuit": records.SUBSPACE_PURSUIT, "htp": records.HTP, "lasso": records.LASSO,
    "basis_pursuit": records.BASIS_PURSUIT,
}

cdef enum:
    # The places of the statuses in their enum.
    UNSETTLED = -1
    FIT = 0
    OPTIMAL = 1
    STATIONARY = 2
    # So many signals share a product with the matrix.
    ABREAST = 48

# If the squared sine between an atom and those before it is below this in single precision, the
# general solvers fit by QR. To tell an exact fit's dust from its atoms takes ten times as much.
cdef double MIN_PIVOT_SINGLE = 1e-3
# The same in double precision.
cdef double MIN_PIVOT_DOUBLE = 1e-5


cdef class Recipe:
    """A method and its settings. Tolerances are pairs, for single and for double precision."""

    cdef Settings settings
    cdef double[2] rtol, fit_rtol
    cdef double atol, level
    cdef const double[::1] weights, path
    cdef readonly bint convex, real_only, always_rough
    cdef readonly Py_ssize_t usual_atoms

    def __init__(self, str method, Py_ssize_t k, Py_ssize_t most_steps, rtol, fit_rtol, *,
                 double atol=0, double level=0, bint positive=False, bint order_recursive=False,
                 Py_ssize_t new=0, halting=None, weights=None, path=None):
        """`level` is lam or sigma, and for those k is the most atoms that can be independent.

        A lasso's `path` has a factor on lam for each signal. Those must all be the same y.
        """
        cdef Settings* settings = &self.settings
        settings.method, settings.k, settings.most_steps = METHODS[method], k, most_steps
        settings.positive, settings.order_recursive, settings.new = positive, order_recursive, new
        if halting is not None:
            settings.patience, settings.leap = halting.patience, halting.leap
            settings.gain, settings.settled = halting.gain, halting.settled
        self.rtol, self.fit_rtol, self.atol, self.level = rtol, fit_rtol, atol, level
        self.path, self.weights, self.convex = path, weights, settings.method >= records.LASSO
        self.real_only, self.usual_atoms = self.convex or positive, k // 4 + 1 if self.convex else k
        self.always_rough = records.COSAMP <= settings.method <= records.HTP


cdef struct Call:
    Atoms atoms
    const Settings* settings
    bint convex
    # The level is in units where the largest cost is one, which `unit` converts to the caller's.
    double rtol, fit_rtol, atol, level, unit
    const double* path
    # For the signals that are abreast.
    Signal* signals
    int* exponents
    void* y
    void* single_y
    void* residuals
    void* duals
    void* products
    void* spare
    void* scratch
    # The result. Signal b has the entries from starts[b] on.
    Py_ssize_t* starts
    Py_ssize_t* index
    void* value
    double* norm
    Py_ssize_t* steps
    signed char* code
    double* objective
    double* gap


cdef size_t lay_out(Call* call, Py_ssize_t count, Py_ssize_t size, size_t cursor) noexcept nogil:
    cdef Py_ssize_t m = call.atoms.m, n = call.atoms.n, k = call.settings.k, b
    cdef Py_ssize_t abreast = min(count, ABREAST)
    cdef records.Method method = call.settings.method
    cdef bint counting = cursor == 0
    call.signals = <Signal*>take(&cursor, abreast, sizeof(Signal))
    call.exponents = <int*>take(&cursor, abreast, sizeof(int))
    call.y, call.single_y = take(&cursor, abreast * m, size), take(&cursor, abreast * m, size)
    call.residuals, call.duals = take(&cursor, abreast * m, size), take(&cursor, abreast * m, size)
    call.products, call.spare = take(&cursor, abreast * n, size), take(&cursor, k, size)
    call.index = <Py_ssize_t*>take(&cursor, count * k, sizeof(Py_ssize_t))
    call.value = take(&cursor, count * k, size)
    call.atoms.costs = <double*>take(&cursor, n, sizeof(double))
    call.atoms.steering_costs = take(&cursor, n, sizeof(double))
    cdef char* indices = <char*>take(&cursor, abreast * (k + 1), sizeof(Py_ssize_t))
    cdef char* values = <char*>take(&cursor, abreast * k, size)
    for b in range(0 if counting else abreast):
        call.signals[b].index = <Py_ssize_t*>indices + b * (k + 1)
        call.signals[b].value = values + b * k * size
        call.signals[b].y = <char*>call.y + b * m * size
        call.signals[b].residual = <char*>call.residuals + b * m * size
        call.signals[b].dual = <char*>call.duals + b * m * size
    call.scratch = <void*>cursor
    if method == records.OMP:
        return cursor + whole_omp.scratch_bytes(&call.atoms, call.settings)
    if call.convex or method == records.NONNEGATIVE_OMP:
        return cursor + whole_pivoting.scratch_bytes(&call.atoms, call.settings)
    return cursor + whole_two_stage.scratch_bytes(&call.atoms, call.settings)


cdef void correlate(const Atoms* atoms, const scalar* rows, const scalar* v, Py_ssize_t count,
                    void* out) noexcept nogil:
    cdef char adjoint = b"C"
    if count == 1:
        loops(v).dots(out, rows, NULL, atoms.n, v, atoms.m)
    else:
        blas.product(v, rows, <scalar*>out, <int>count, <int>atoms.m, <int>atoms.n, adjoint)


cdef void load(Call* call, Py_ssize_t b, const char* start, Py_ssize_t step,
               scalar* y) noexcept nogil:
    # A signal that is not finite, or at the very end of the range, gets a norm of NaN.
    cdef Signal* signal = call.signals + b
    cdef Py_ssize_t m = call.atoms.m
    gather(start, step, y, m)
    frexp(loops(y).measure(y, NULL, m, NULL), &call.exponents[b])
    cdef double factor = ldexp(1, -call.exponents[b])
    cdef scalar own_factor = <scalar>factor
    loops(y).combine(y, NULL, y, 0, NULL, &own_factor, 1, m)
    memcpy(signal.residual, y, m * sizeof(scalar))
    memcpy(signal.dual, y, m * sizeof(scalar))
    signal.norm, signal.count, signal.steps, signal.pivot = sqrt(energy(y, m)), 0, 0, 1
    signal.level = call.level * factor
    signal.tolerance = max(call.rtol * signal.norm, call.atol * factor)
    if call.settings.method == records.BASIS_PURSUIT:
        signal.tolerance = signal.level
        if signal.level <= call.fit_rtol * signal.norm:
            signal.level, signal.tolerance = 0, call.fit_rtol * signal.norm
    elif call.convex:
        signal.tolerance = 0


cdef bint search(Call* call, Signal* signal, scalar* scratch) noexcept nogil:
    cdef records.Method method = call.settings.method
    if not signal.norm > signal.tolerance:
        return isfinite(signal.norm)
    if not (isfinite(signal.norm) and signal.level < 1e30):
        return False
    if method == records.OMP:
        return whole_omp.solve(&call.atoms, call.settings, signal, scratch)
    if not (call.convex or method == records.NONNEGATIVE_OMP):
        return whole_two_stage.solve(&call.atoms, call.settings, signal, scratch)
    if scalar is float or scalar is double:
        return whole_pivoting.solve(&call.atoms, call.settings, signal, scratch)
    else:
        return False


cdef int judge(Call* call, Py_ssize_t b, Py_ssize_t place, scalar* x) noexcept nogil:
    # The status of signal b, which has that place in the result.
    cdef Signal* signal = call.signals + b
    cdef double norm = sqrt(energy(<scalar*>signal.residual, call.atoms.m))
    cdef bint in_ball = call.settings.method == records.BASIS_PURSUIT, single = rounding(x) > 1e-10
    cdef bint exact = in_ball and signal.level == 0
    cdef bint fits = misfit(signal, norm, x) <= signal.tolerance
    cdef Certificate proof
    cdef Py_ssize_t i
    if exact or (fits and not call.convex):
        norm = without_dust(&call.atoms, signal, 10 * call.fit_rtol * signal.norm, norm,
                            <scalar*>call.spare)
    if (fits or in_ball) and misfit(signal, norm, x) > signal.tolerance:
        return UNSETTLED
    for i in range(signal.count if call.settings.positive else 0):
        if real_part(x[i]) < 0:
            return UNSETTLED
    call.norm[place] = ldexp(norm, call.exponents[b])
    if not call.convex:
        if signal.pivot < (MIN_PIVOT_SINGLE * (10 if fits else 1) if single else MIN_PIVOT_DOUBLE):
            return UNSETTLED
        # If k allows every atom, the general solvers try plain least squares too.
        if call.settings.k == call.atoms.n > signal.count and not (fits or call.settings.positive):
            return UNSETTLED
        return FIT if fits else STATIONARY
    if scalar is float or scalar is double:
        proof = certify(&call.atoms, signal, in_ball, call.settings.positive,
                        <const scalar*>call.products + b * call.atoms.n)
        call.objective[place] = ldexp(proof.objective * (call.unit if in_ball else 1),
                                      call.exponents[b] * (1 if in_ball else 2))
        call.gap[place] = proof.gap
    return OPTIMAL if call.gap[place] <= call.rtol else UNSETTLED


cdef bint export(Call* call, UnitAtoms matrix, Py_ssize_t b, Py_ssize_t place,
                 const scalar* x) noexcept nogil:
    # In ascending order and the caller's units. False if a value leaves the range.
    cdef const Signal* signal = call.signals + b
    cdef const scalar* rows = <const scalar*>call.atoms.rows
    cdef Py_ssize_t* index = call.index + call.starts[place]
    cdef scalar* value = <scalar*>call.value + call.starts[place]
    cdef Py_ssize_t m = call.atoms.m, count = 0, i, j, first, at
    cdef double factor = ldexp(1, call.exponents[b]), size
    cdef double limit = 1e37 if rounding(x) > 1e-10 else 1e150
    cdef scalar entry, phase
    for i in range(signal.count):
        j, entry = signal.index[i], x[i]
        if entry == 0:
            continue
        # Ties go to the lower index, but equal columns may have been rounded differently.
        if not call.convex and (first := original(matrix, rows, j)) != j:
            phase = dot(rows + first * m, rows + j * m, m)
            if real_part(phase) > 0 or not call.settings.positive:
                j, entry = first, entry * phase
        entry, at = scaled(entry, factor / matrix.lengths[j]), count
        size = abs2(entry)
        if not 1 / (limit * limit) < size < limit * limit:
            return False
        while at and index[at - 1] > j:
            index[at], value[at] = index[at - 1], value[at - 1]
            at -= 1
        index[at], value[at], count = j, entry, count + 1
    call.starts[place + 1] += count
    return True


cdef void run(Call* call, UnitAtoms matrix, const char* y, Py_ssize_t across, Py_ssize_t along,
              Py_ssize_t total, scalar* rows) noexcept nogil:
    cdef const Atoms* atoms = &call.atoms
    cdef Py_ssize_t m = atoms.m, n = atoms.n, first = 0, count, b, place
    cdef Py_ssize_t steering_size = sizeof(scalar) // (2 if atoms.rough else 1)
    cdef scalar* own = <scalar*>call.y
    cdef bint solved = False, lost = False
    call.starts[0] = 0
    while first < total:
        count = min(total - first, ABREAST)
        for b in range(count):
            load(call, b, y + (first + b) * across, along, own + b * m)
        if not atoms.rough:
            correlate(atoms, rows, own, count, call.products)
        else:
            narrow(own, <float*>call.single_y, count * m)
            if scalar is double:
                correlate(atoms, <const float*>atoms.steering_rows, <const float*>call.single_y,
                          count, call.products)
            else:
                correlate(atoms, <const floatcomplex*>atoms.steering_rows,
                          <const floatcomplex*>call.single_y, count, call.products)
        for b in range(count):
            call.signals[b].correlation = <char*>call.products + b * n * steering_size
            call.signals[b].resumes = solved and call.path != NULL
            call.signals[b].level *= 1 if call.path == NULL else call.path[first + b]
            solved = not lost and search(call, call.signals + b, <scalar*>call.scratch)
            lost = call.path != NULL and not solved  # the rest of a path would fail too
            call.code[first + b], solved = solved, solved and call.signals[b].count > 0
        if call.convex:
            correlate(atoms, rows, <scalar*>call.duals, count, call.products)
        for b in range(count):
            place, own = first + b, <scalar*>call.signals[b].value
            call.starts[place + 1], call.steps[place] = call.starts[place], call.signals[b].steps
            call.code[place] = judge(call, b, place, own) if call.code[place] else UNSETTLED
            if call.code[place] != UNSETTLED and not export(call, matrix, b, place, own):
                call.code[place] = UNSETTLED
        first, own = first + count, <scalar*>call.y


cdef bint set_costs(Call* call, UnitAtoms matrix, Recipe recipe, bint in_single) noexcept:
    # False if they are too uneven for single precision.
    cdef double* costs = <double*>call.atoms.costs
    cdef bint weighted = recipe.weights is not None
    cdef Py_ssize_t j
    call.unit = 0
    for j in range(matrix.n):
        costs[j] = (recipe.weights[j] if weighted else 1) / matrix.lengths[j]
        call.unit = max(call.unit, costs[j])
    call.unit = call.unit or 1
    for j in range(matrix.n):
        costs[j] /= call.unit
        if call.convex and not (costs[j] > 1e-12 or costs[j] == 0):
            return False
    if in_single:
        narrow(costs, <float*>call.atoms.steering_costs, matrix.n)
    else:
        call.atoms.steering_costs = costs
    call.level = recipe.level * (call.unit if call.settings.method == records.LASSO else 1)
    return True


cdef inline cnp.ndarray vector(cnp.npy_intp length, int kind):
    return cnp.PyArray_EMPTY(1, &length, kind, 0)


def solve(UnitAtoms matrix not None, Recipe recipe not None, cnp.ndarray y not None,
          cnp.ndarray table):
    """For one signal, or rows of them, in the dtype of the atoms. None if nothing can be done.

    Returns ((starts, index, value), (norm, n_iter, code), (objective, gap)). A signal that is not
    settled has a code of -1 and no entries. `table` is the Gram matrix or None. Its precision
    steers, and must be single if the recipe is `always_rough`.
    """
    cdef int kind = cnp.PyArray_TYPE(y)
    cdef bint wide = kind == cnp.NPY_DOUBLE or kind == cnp.NPY_CDOUBLE
    cdef Py_ssize_t count = y.shape[0] if y.ndim == 2 else 1, size = cnp.PyArray_ITEMSIZE(y)
    if not (matrix.usable and kind == cnp.PyArray_TYPE(matrix.rows) and 1 <= y.ndim <= 2
            and y.shape[y.ndim - 1] == matrix.m and cnp.PyArray_ISNOTSWAPPED(y)):
        return None
    cdef Call call
    call.settings, call.convex, call.atol = &recipe.settings, recipe.convex, recipe.atol
    call.path = NULL if recipe.path is None else &recipe.path[0]
    call.rtol, call.fit_rtol = recipe.rtol[wide], recipe.fit_rtol[wide]
    cdef bint rough = wide and (recipe.always_rough
                                or (table is not None and cnp.PyArray_TYPE(table) != kind))
    call.atoms.m, call.atoms.n, call.atoms.rough = matrix.m, matrix.n, rough
    call.atoms.rows, call.atoms.table = matrix.rows.data, NULL if table is None else table.data
    call.atoms.steering_rows = matrix.single_rows().data if rough else matrix.rows.data

    cdef cnp.ndarray starts = vector(count + 1, cnp.NPY_INTP), norm = vector(count, cnp.NPY_DOUBLE)
    cdef cnp.ndarray steps = vector(count, cnp.NPY_INTP), code = vector(count, cnp.NPY_INT8)
    cdef cnp.ndarray objective = None, gap = None, index, value
    call.starts, call.norm = <Py_ssize_t*>starts.data, <double*>norm.data
    call.steps, call.code = <Py_ssize_t*>steps.data, <signed char*>code.data
    if recipe.convex:
        objective, gap = vector(count, cnp.NPY_DOUBLE), vector(count, cnp.NPY_DOUBLE)
        call.objective, call.gap = <double*>objective.data, <double*>gap.data
    cdef const char* data = y.data
    cdef Py_ssize_t across = y.strides[0], along = y.strides[y.ndim - 1]
    cdef void* rows = matrix.rows.data
    cdef void* room = malloc(lay_out(&call, count, size, 0) + 64)
    if room == NULL:
        raise MemoryError
    try:
        lay_out(&call, count, size, (<size_t>room + 63) // 64 * 64)
        call.level = 0
        if recipe.real_only and not set_costs(&call, matrix, recipe, rough or not wide):
            return None
        with nogil:
            if kind == cnp.NPY_FLOAT:
                run(&call, matrix, data, across, along, count, <float*>rows)
            elif kind == cnp.NPY_DOUBLE:
                run(&call, matrix, data, across, along, count, <double*>rows)
            elif kind == cnp.NPY_CFLOAT:
                run(&call, matrix, data, across, along, count, <floatcomplex*>rows)
            else:
                run(&call, matrix, data, across, along, count, <doublecomplex*>rows)
        index, value = vector(call.starts[count], cnp.NPY_INTP), vector(call.starts[count], kind)
        memcpy(index.data, call.index, call.starts[count] * sizeof(Py_ssize_t))
        memcpy(value.data, call.value, call.starts[count] * size)
    finally:
        free(room)
    return (starts, index, value), (norm, steps, code), (objective, gap)
