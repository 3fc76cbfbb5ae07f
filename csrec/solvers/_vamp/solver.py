"""Vector approximate message passing."""

import functools

from numpy.typing import ArrayLike

from csrec._result import Recovery
from csrec._runtime.threads import limit_blas
from csrec._types import Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._vamp.linear_step import LinearStep
from csrec.solvers._vamp.messages import Messages
from csrec.solvers._vamp.priors import GENERAL, Prior


def pass_messages(
    problem: Problem, options: Options, prior: Prior, noise: float | None = None
) -> Recovery:
    system = problem.system
    with limit_blas(system.threads):
        linear = system.kept.get_or_build("linear step", lambda: LinearStep(system))
    start = functools.partial(Messages, problem, options, linear, prior, noise)
    return drive(problem, options, start, passes=0, state=8 * problem.n)


@docstrings.solver
def vamp(
    A: Matrix,
    y: ArrayLike,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a signal by vector approximate message passing, with nothing to tune.

    It learns the noise level and the distribution of the entries, a spike at zero plus a mixture
    of Gaussians, as it goes. An exactly sparse signal ends as a "fit" on its support. Otherwise x
    is the posterior mean, which is dense.

    It needs A to mix the entries well, as random matrices and uniformly sampled transforms do.
    On variable-density sampling and coherent dictionaries it can diverge; it then stops, and
    returns the iterate with the least estimated error. `recover` checks for this.

    Parameters
    ----------

    References
    ----------
    Rangan, Schniter and Fletcher, "Vector approximate message passing", 2017.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((60, 200))
    >>> csrec.vamp(A, A[:, [5, 50, 150]] @ [2, 1, 3]).support
    array([  5,  50, 150])
    """
    problem = Problem.checked(A, y, workers=workers, convex=True)
    return pass_messages(problem, Options(rtol, atol, max_iter, callback, progress), GENERAL)
