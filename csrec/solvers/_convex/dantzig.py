"""The Dantzig selector."""

import functools

import numpy as np
from numpy.typing import ArrayLike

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
from csrec.solvers._convex.duality import TINY, constrained_gap
from csrec.solvers._convex.penalty import norm_units, penalty_for
from csrec.solvers._convex.primal_dual import PrimalDual
from csrec.solvers._convex.state import Measure, Program

# An lam below this fraction of ‖A^H y‖∞ is met to the tolerance of one that large.
_LEAST_LAM = 1e-3
# The atoms in the first linear program, and in the largest: that takes some seconds.
_FIRST_SET, _LARGEST_SET = 30, 600


class _Selector(PrimalDual):
    """K = A^H A and b = A^H y, and the set is a box."""

    lam: PerSignal[Array]
    # Violations of the constraint are measured against this.
    yardstick: PerSignal[Array]
    # Marks the atoms of the linear program.
    working: PerSignal[Array]

    def __init__(self, problem: Problem, options: Options, lam: float, signals: Signals) -> None:
        super().__init__(problem, options, penalty_for(problem), signals)
        self.lam, self.b = norm_units(self.system).level(lam, self.exponent), self.adjoint(self.y)
        peak = self.penalty.dual_norm(self.b)
        self.yardstick = np.maximum(np.maximum(self.lam, _LEAST_LAM * peak), TINY)
        self.x[peak <= self.lam] = 0
        self.nu, self.working = np.zeros_like(self.b), self.x != 0
        self.dual = self.nu
        self.look_again()

    def advance(self) -> None:
        if not self.begun and not (self.y.dtype.kind == "f" and self._grow_and_solve()):
            self.begin(self.b, self.nu, self.system.spectral_norm() ** 2)
        if self.begun:
            super().advance()

    def _grow_and_solve(self) -> bool:
        """Add the atoms that most violate either problem to a working set, and solve the linear
        program there. False if that is too large or goes wrong."""
        scale, x, nu = self.penalty.weights, np.zeros_like(self.x), np.zeros_like(self.x)
        primal = np.abs(self.b - self.forward(self.x)) / (self.yardstick[:, None] * scale)
        excess = np.maximum(
            primal - (self.lam / self.yardstick)[:, None], np.abs(self.forward(self.nu)) / scale - 1
        )
        for b, working in enumerate(self.working):
            self.system.work.checkpoint()
            count = max(_FIRST_SET, int(working.sum()) // 3)
            new = select.top_k(np.where(working, 0, excess[b])[None], count, None, True)
            working[new[new >= 0]] = True
            index = np.flatnonzero(working)
            if len(index) > _LARGEST_SET or (new.max() < 0 and self.n_iter[b] > 1):
                return False
            if index.size:
                G = LeastSquares(self.system).gram(index[None], self.y.dtype)[0].copy()
                gram_gather.mirror(G)
                task = functools.partial(
                    dantzig_program.solve,
                    G,
                    self.b[b, index],
                    scale[index],
                    self.lam[b] * scale[index],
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
        return self.penalty.shrink(nu, pace * self.lam)

    def step_price(self) -> float:
        return 2 * super().step_price()

    def _gap(self, x: Array, nu: Array, b: Array) -> Array:
        value = self.inner(b, nu) - self.lam * self.penalty.norm(nu)
        peak = np.maximum(self.penalty.dual_norm(self.forward(nu)), 1)
        return constrained_gap(self.penalty.norm(x), value, peak)

    def _violation(self, residual: Array) -> Array:
        return np.asarray(
            (self.penalty.dual_norm(self.adjoint(residual)) - self.lam) / self.yardstick
        )

    def look_again(self) -> None:
        violation = self._violation(self.residual_of(self.x))
        self.verdict(np.maximum(self._gap(self.x, self.nu, self.b), violation), self.nu)

    def measure(self, x: Array, residual: Residual, dual: Array) -> Measure:
        objective = norm_units(self.system).for_caller(self.penalty.norm(x), self.exponent)
        gap = self._gap(x, dual, self.adjoint(self.y))
        return Measure(
            objective, np.where(self._violation(residual.rows) <= self.rtol, gap, np.inf)
        )

    def program(self) -> Program:
        return Program("box", self.lam)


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
