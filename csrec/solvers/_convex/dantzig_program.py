"""The real Dantzig selector as a linear program on a few atoms."""

import numpy as np

from csrec._runtime.types import Array


def solve(G: Array, b: Array, weights: Array, box: Array) -> tuple[Array, Array] | None:
    """min weights @ |x| subject to |b − Gx| ≤ box: (x, multipliers), or None if HiGHS fails."""
    import scipy.optimize
    import scipy.sparse

    n, gram = len(b), scipy.sparse.csc_array(G)
    # The variables are the two signs of x, then the correlations b - Gx.
    result = scipy.optimize.linprog(
        np.r_[weights, weights, np.zeros(n)],
        A_eq=scipy.sparse.hstack([gram, -gram, scipy.sparse.eye_array(n)]),
        b_eq=b,
        bounds=np.c_[np.r_[np.zeros(2 * n), -box], np.r_[np.full(2 * n, np.inf), box]],
        method="highs-ds",
        options={
            "presolve": False,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    )
    if result.status != 0:
        return None
    return result.x[:n] - result.x[n : 2 * n], result.eqlin.marginals
