"""The Dantzig selector."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from csrec import _checks, _threads
from csrec._core import gram, proximal, select
from csrec._result import Recovery
from csrec._types import Array, Matrix
from csrec.solvers import _dantzig_program, _docs
from csrec.solvers._convex import Program
from csrec.solvers._driver import Callback, drive
from csrec.solvers._lstsq import LeastSquares
from csrec.solvers._primal_dual import PrimalDual
from csrec.solvers._problem import Problem, Signals

# An lam below this fraction of ‖A^H y‖∞ is met to the tolerance of one that large.
_LEAST_LAM = 1e-3
# The atoms in the first linear program, and in the largest: that takes some seconds.
_FIRST_SET, _LARGEST_SET = 30, 600


class Selector(PrimalDual):
    """K = A^H A and b = A^H y, and the set is a box."""

    def __init__(self, program: Program, lam: float, signals: Signals) -> None:
        super().__init__(program, signals)
        self.lam, b = self.penalty.level(lam, self.exponent), self.adjoint(self.y)
        peak = self._peak(b)
        self.yardstick = np.maximum(np.maximum(self.lam, _LEAST_LAM * peak), 1e-300)
        self.x[peak <= self.lam] = 0
        self.b, self.nu, self.iterating = b, np.zeros_like(b), False
        self.working = self.x != 0
        self.look_again()

    def step(self) -> None:
        if not self.iterating and not (self.y.dtype.kind == "f" and self._grow_and_solve()):
            self.begin(self.b, self.nu, self.system.spectral_norm**2)
            self.iterating = True
        if self.iterating:
            super().step()

    def _grow_and_solve(self) -> bool:
        """Add the atoms that most violate either problem to a working set, and solve the linear
        program there. False if that is too large or goes wrong."""
        scale, x, nu = self.penalty.scale, np.zeros_like(self.x), np.zeros_like(self.x)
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
                G = LeastSquares(self.system).gram(index[None], self.y.dtype)[0]
                gram.mirror(G)
                given = self.b[b, index], scale[index], self.lam[b] * scale[index]
                task = functools.partial(_dantzig_program.solve, G.copy(), *given)
                if (solved := _threads.interruptibly(task, self.system.work.checkpoint)) is None:
                    return False
                x[b, index], nu[b, index] = solved
        self.x, self.nu = x, nu
        self.look_again()
        return True

    def forward(self, x: Array) -> Array:
        return self.adjoint(self.apply(x))

    def backward(self, nu: Array) -> Array:
        return self.forward(nu)

    def constrain(self, nu: Array, pace: Array) -> Array:
        scale = self.penalty.scale
        proximal.soft_threshold(nu, pace * self.lam, scale.astype(np.float32), scale, False)
        return nu

    def _peak(self, correlation: Array) -> Array:
        return np.asarray((np.abs(correlation) / self.penalty.scale).max(axis=1))

    def look_again(self) -> None:
        excess = self._peak(self.adjoint(self.residual_of(self.x))) - self.lam
        size = self.penalty.norm(self.x)
        bound = self.inner(self.b, self.nu) - self.lam * (np.abs(self.nu) @ self.penalty.scale)
        bound /= np.maximum(self.penalty.dual_norm(self.forward(self.nu)), 1)
        gap = np.abs(size - np.maximum(bound, 0)) / np.maximum(size, 1e-300)
        self.verdict(np.maximum(gap, excess / self.yardstick))


@_docs.convex_solver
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
    lam = _checks.number("lam", lam)
    problem = Problem(A, y, x0=x0, workers=workers, convex=True)
    program = Program(problem, None, rtol, max_iter)
    start = functools.partial(Selector, program, lam)
    return drive(
        problem, start, program.max_iter, callback, progress, passes=0, state=12 * problem.n
    )
