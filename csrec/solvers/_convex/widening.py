"""The lasso on single-precision data, for a lam so small that its gap needs double precision."""

import numpy as np

from csrec._results import storage
from csrec._results.recovery import OPTIMAL, Recovery
from csrec._runtime.types import FLOAT64, Array
from csrec.operators._matrix.dense import MatrixEngine
from csrec.solvers._base.driver import Part
from csrec.solvers._base.problem import Problem


def rounded(problem: Problem, wide: Part, costs: Array, rtol: float) -> Part | None:
    """Those of the answers in double precision that are still within rtol once they are rounded.

    Their dual points stay valid. `costs` is lam times each atom's weight.
    """
    engine, summary = problem.engine, wide.result._summary
    assert isinstance(engine, MatrixEngine)
    assert summary.objective is not None
    assert summary.gap is not None
    with np.errstate(all="ignore"):
        x = wide.result._entries.dense().astype(problem.dtype)
        norm = np.linalg.norm(problem.y[wide.ids] - x.astype(FLOAT64) @ engine.matrix.T, axis=1)
        objective = norm**2 / 2 + np.abs(x) @ costs
        gap = np.maximum(
            1 - summary.objective * (1 - summary.gap) / objective, np.finfo(FLOAT64).eps
        )
    good = np.flatnonzero((summary.code == OPTIMAL) & (gap <= rtol))
    if not good.size:
        return None
    summary = summary._replace(norm=norm, objective=objective, gap=gap)
    result = Recovery(storage.store(storage.compact(x), problem.n), summary, problem.batch)
    return Part(wide.ids[good], result._take(good, problem.batch))
