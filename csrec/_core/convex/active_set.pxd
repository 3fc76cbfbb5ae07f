cdef struct RealLasso:
    # Minimise |Ax - y|^2 / 2 + level @ abs(x), given G = A^T A and `gradient` = A^T (y - Ax).
    Py_ssize_t n, stride
    const double* G
    double* x
    double* gradient
    const double* level
    const double* tolerance
    bint positive


cdef struct ActiveSet:
    # The Cholesky factor of the Gram matrix of `count` atoms, in rows of length `capacity`.
    Py_ssize_t count, capacity
    double* L
    Py_ssize_t* atoms
    # Scratch for each active atom.
    double* sign
    double* direction
    # For each of the n atoms, the correlation above which it enters. That is infinite for one that
    # is active, or that has been set aside because it can neither enter nor move the others.
    double* bars


cdef size_t lay_out(ActiveSet* active, Py_ssize_t capacity, Py_ssize_t n,
                    size_t cursor) noexcept nogil
cdef void begin(const RealLasso* lasso, ActiveSet* active) noexcept nogil
cdef bint solve(const RealLasso* lasso, ActiveSet* active, Py_ssize_t* pivots) noexcept nogil
