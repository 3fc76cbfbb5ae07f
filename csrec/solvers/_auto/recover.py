"""Recovery with nothing to tune."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.progress import bar, trying
from csrec._runtime.types import Matrix
from csrec.solvers._auto import tuning, whitening
from csrec.solvers._auto.sampling import Sampling
from csrec.solvers._auto.task import Task
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import assemble, warn_if_unfinished
from csrec.solvers._base.problem import Problem
from csrec.solvers._evidence.noise import with_uncertainty
from csrec.solvers._evidence.trust import Doubt, warn_of


@docstrings.solver
def recover(
    A: Matrix,
    y: ArrayLike,
    *,
    k: int | None = None,
    noise: float | None = None,
    uncertainty: ArrayLike | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a sparse or compressible signal, choosing the method and its settings.

    It looks for an exact fit first, and trusts one only if no other atoms could have given it.
    Failing that it denoises, if A is a basis; weighs a few atoms plus noise against a dense x, if A
    is small; and otherwise compares solvers on measurements that it holds out. A may have any
    shape. The same input gives the same answer.

    The noise is learned: its level, whether it grows with the signal as that of a count does, and a
    few wild readings, which are set aside and marked in the result's `outliers`.

    The result's `method` and `settings` are the public call that gave the answer, and its
    `error_estimate` estimates the relative error in x. If the data do not determine x, or what is
    left of them is not like noise, there is a `ConvergenceWarning`.

    Parameters
    ----------
    k : int, optional
        The most nonzero entries, if that is known. Without it, x may be dense.
    noise : float, optional
        The ℓ2 norm of the noise in a signal's measurements, if that is known. With 0 no reading is
        set aside.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> y = A[:, [5, 50, 150]] @ [2, 1, 3]
    >>> result = csrec.recover(A, y)
    >>> result.support
    array([  5,  50, 150])
    >>> getattr(csrec, result.method)(A, y, **result.settings).support
    array([  5,  50, 150])
    """
    y, deviations = with_uncertainty(y, uncertainty)
    problem = Problem.checked(A, y, nonneg=nonneg, workers=workers)
    k = None if k is None else problem.sparsity(k)
    noise = None if noise is None else checks.number("noise", noise)
    stated = None if deviations is None else deviations.reshape(problem.m, problem.count).T
    sampling = Sampling.of(problem.own or problem.engine)
    with trying(), bar(progress, None, "solve") as advance:
        task = Task(problem, k, noise, tuning.TUNING, lambda: advance(1), sampling)
        answers = list(whitening.answers(task, stated))
    result = assemble(problem, [each.part for each in answers])
    outliers = np.zeros((problem.count, problem.m), bool)
    doubts: list[Doubt | None] = [None] * problem.count
    for each in answers:
        if each.wild is not None:
            outliers[each.part.ids] = each.wild
        if each.doubt is not None:
            doubts[each.part.ids[0]] = each.doubt
    if any(each.doubt for each in answers):
        warn_of(doubts, "x", "signals" if problem.batch else None)
    else:
        warn_if_unfinished(result)
    return replace(result, _summary=result._summary._replace(outliers=outliers))
