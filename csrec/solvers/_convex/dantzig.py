"""The Dantzig selector."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.convex import certificate
from csrec._core.linalg import gram_gather, select
from csrec._results.recovery import Recovery
from csrec._runtime import checks
from csrec._runtime.threads import interruptibly
from csrec._runtime.types import Array, Matrix
from csrec.solvers._base import docstrings
from csrec.solvers._base.driver import CERTIFICATE, drive
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.system import Residual
from csrec.solvers._convex import dantzig_program
from csrec.solvers._convex.certificate import TINY, Gap, Goal
from csrec.solvers._convex.choice import LINEAR_PROGRAMS, PRIMAL_DUAL, Traits, choose
from csrec.solvers._convex.penalty import penalty_for
from csrec.solvers._convex.primal_dual import PrimalDual

# A lam below this share of ‖A^H y‖∞ is met to the tolerance of one that large.
_LEAST_LAM = 1e-3
# The first linear program has this many atoms, and each later one at least as many more.
_MIN_NEW_ATOMS = 30
# A program on this many atoms takes some seconds, so beyond it the primal-dual method takes over.
_MAX_PROGRAM_ATOMS = 600


class _Selector(PrimalDual):
    """K = A^H A and b = A^H y, and the set is a box."""

    # Violations of the constraint are measured against this.
    yardstick: PerSignal[Array]
    # Marks the atoms of the linear program.
    working: PerSignal[Array]

    def __init__(self, problem: Problem, options: Options, lam: float, signals: Signals) -> None:
        self.first = choose(Traits("box", problem.system.shape, real=problem.dtype.kind == "f"))
        super().__init__(
            problem, options, Goal("box", lam, penalty_for(problem)), signals, self.first
        )
        self.b = self.adjoint(self.y)
        peak = self.penalty.dual_norm(self.b)
        self.yardstick = np.maximum(np.maximum(self.level, _LEAST_LAM * peak), TINY)
        self.x[peak <= self.level] = 0
        self.nu, self.working = np.zeros_like(self.b), self.x != 0
        self.dual = self.nu
        self.look_again()

    def advance(self) -> None:
        if not self.begun and not (self.first == LINEAR_PROGRAMS and self._grow_and_solve()):
            self.credit(np.ones(len(self), bool), PRIMAL_DUAL)
            self.begin(self.b, self.nu, self.system.spectral_norm() ** 2)
        if self.begun:
            super().advance()

    def _grow_and_solve(self) -> bool:
        """Add the atoms that most violate either problem to a working set, and solve the linear
        program there. False if that is too large or goes wrong."""
        scale, x, nu = self.penalty.weights, np.zeros_like(self.x), np.zeros_like(self.x)
        primal = np.abs(self.b - self.forward(self.x)) / (self.yardstick[:, None] * scale)
        excess = np.maximum(
            primal - (self.level / self.yardstick)[:, None],
            np.abs(self.forward(self.nu)) / scale - 1,
        )
        for b, working in enumerate(self.working):
            self.system.work.checkpoint()
            count = max(_MIN_NEW_ATOMS, int(working.sum()) // 3)
            new = select.top_k(np.where(working, 0, excess[b])[None], count, None, True)
            working[new[new >= 0]] = True
            index = np.flatnonzero(working)
            if len(index) > _MAX_PROGRAM_ATOMS or (new.max() < 0 and self.n_iter[b] > 1):
                return False
            if index.size:
                G = LeastSquares(self.system).gram(index[None], self.y.dtype)[0].copy()
                gram_gather.mirror(G)
                task = functools.partial(
                    dantzig_program.solve,
                    G,
                    self.b[b, index],
                    scale[index],
                    self.level[b] * scale[index],
                )
                if (solved := interruptibly(task, self.system.work.checkpoint)) is None:
                    return False
                x[b, index], nu[b, index] = solved
        self.x, self.nu = x, nu
        self.look_again()
        return True

    def forward(self, x: Array) -> Array:
        return self.system.normal(x)

    def backward(self, nu: Array) -> Array:
        return self.system.normal(nu)

    def constrain(self, nu: Array, pace: Array) -> Array:
        return self.penalty.shrink(nu, pace * self.level)

    def step_price(self) -> float:
        return 2 * super().step_price()

    def _gap(self, x: Array, nu: Array, b: Array) -> Array:
        value = self.inner(b, nu) - self.level * self.penalty.norm(nu)
        peak = np.maximum(self.penalty.dual_norm(self.forward(nu)), 1)
        return certificate.constrained(self.penalty.norm(x), peak, value)

    def _violation(self, residual: Array) -> Array:
        return np.asarray(
            (self.penalty.dual_norm(self.adjoint(residual)) - self.level) / self.yardstick
        )

    def look_again(self) -> None:
        violation = self._violation(self.residual_of(self.x))
        self.verdict(np.maximum(self._gap(self.x, self.nu, self.b), violation), self.nu)

    def measure(self, x: Array, residual: Residual, theta: Array) -> Gap:
        feasible = self._violation(residual.rows) <= self.rtol
        gap = self._gap(x, theta, self.adjoint(self.y))
        return Gap(self.penalty.norm(x), np.where(feasible, gap, np.inf))


@docstrings.convex_solver
def dantzig(
    A: Matrix,
    y: ArrayLike,
    lam: float,
    *,
    rtol: float | None = None,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Minimise ``‖x‖₁`` subject to ``‖Aᴴ(y − Ax)‖∞ ≤ lam``.

    A real problem is solved exactly, by linear programs on a growing set of atoms. Past 600
    atoms, and for complex data, a restarted primal-dual method takes over, which is slow unless x
    is quite sparse. At "optimal" the constraint holds to a relative `rtol` as well.

    Parameters
    ----------
    lam : float
        The largest correlation that the residual may have with a column of A.

    References
    ----------
    Candès and Tao, "The Dantzig selector: statistical estimation when p is much larger than n",
    2007.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.dantzig(np.eye(3), [3, -2, 0.5], 1).x.round(4)
    array([ 2., -1.,  0.])
    """
    lam = checks.number("lam", lam)
    problem = Problem.checked(A, y, x0=x0, workers=workers, convex=True)
    options = Options(rtol, max_iter=max_iter, callback=callback, progress=progress)
    start = functools.partial(_Selector, problem, options, lam)
    return drive(problem, options, start, passes=0, state=12 * problem.n, reports=CERTIFICATE)
