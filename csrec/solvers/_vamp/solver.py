"""Vector approximate message passing."""

import functools
from dataclasses import replace

from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.threads import limit_blas
from csrec._runtime.types import Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem
from csrec.solvers._vamp import priors
from csrec.solvers._vamp.linear_step import LinearStep
from csrec.solvers._vamp.messages import Messages


@docstrings.solver
def vamp(
    A: Matrix,
    y: ArrayLike,
    *,
    prior: str = "sparse",
    damping: float = 0.2,
    noise: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    nonneg: bool = False,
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
    prior : {"sparse", "two_levels", "compressible"}
        The mixture that learning starts from. "two_levels" suits entries of one size and either
        sign, and is given more patience. "compressible" learns the weights separately for each half
        octave of positions, which suits wavelet and cosine coefficients.
    damping : float
        The share of the last message that is kept in the next, from 0 to below 1.
    noise : float, optional
        The ℓ2 norm of the noise in a signal's measurements. By default it is learned.
    nonneg : bool
        Find a real x ≥ 0. The "sparse" prior then starts from positive values, and what is left
        below zero in the posterior mean is cut off.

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
    problem = Problem.checked(A, y, nonneg=nonneg, workers=workers, convex=True)
    options = Options(rtol, atol, max_iter, callback, progress)
    mixture = priors.BY_NAME[checks.choice("prior", prior, list(priors.BY_NAME))]
    if checks.number("damping", damping) >= 1:
        raise ValueError(f"damping must be below 1, got {damping!r}")
    mixture = priors.POSITIVE if problem.nonneg and prior == "sparse" else mixture
    mixture = replace(mixture, fresh=1 - float(damping))
    noise, system = None if noise is None else checks.number("noise", noise), problem.system
    with limit_blas(system.threads):
        linear = system.kept.get_or_build("linear step", lambda: LinearStep(system))
    start = functools.partial(Messages, problem, options, linear, mixture, noise)
    return drive(problem, options, start, passes=0, state=8 * problem.n)
