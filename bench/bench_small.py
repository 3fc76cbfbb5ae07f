"""The cost of one call, on a problem so small that there is little else."""

from collections.abc import Iterator

import harness as h
import numpy as np
from harness import Row
from sklearn.linear_model import Lasso, orthogonal_mp
from threadpoolctl import threadpool_limits

import csrec


def synthetic() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, x = h.gaussian(40, 100, rng), h.sparse_signal(100, 4, rng)
    y, prepared = A @ x, csrec.Dense(A)
    calls = {
        "`omp`": lambda: csrec.omp(A, y, 4).x,
        "`omp` on `Dense`": lambda: csrec.omp(prepared, y, 4).x,
        "`cosamp`": lambda: csrec.cosamp(A, y, 4).x,
        "`recover`": lambda: csrec.recover(A, y).x,
    }
    with threadpool_limits(2):  # so that csrec has limits to set and restore
        for name, call in calls.items():
            (ours, result), (theirs, _) = h.race(
                call, lambda: orthogonal_mp(A, y, n_nonzero_coefs=4)
            )
            h.exact(result, x)
            floor = 1 if name.startswith("`omp`") else None
            yield h.versus(f"{name}, 40×100, k = 4", ours, "`orthogonal_mp`", theirs, floor=floor)
        (ours, result), (theirs, peer) = h.race(
            lambda: csrec.lasso(A, y, 0.04).x,
            lambda: Lasso(0.001, fit_intercept=False, tol=1e-6).fit(A, y).coef_,
        )
    h.exact(result, peer, 1e-4)
    yield h.versus("`lasso`, 40×100", ours, "scikit-learn's `Lasso`", theirs)
