"""The state of an algorithm on a block: some signals of a batch that iterate together."""

import abc
from typing import NamedTuple, Self

import numpy as np

from csrec._core.convex import proximal
from csrec._core.linalg import row_norms
from csrec._results.recovery import RUNNING
from csrec._runtime.memory import Workspace
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import share_range
from csrec._runtime.types import Array, as_real, real_view
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal, Rowwise
from csrec.solvers._base.screening import Screening
from csrec.solvers._base.system import Residual, System

# Threads share the work on a row from this size, below which waking them costs more than it saves.
_MIN_SHARED_BYTES = 1 << 20
# Their shares are multiples of this many entries, so that no two write to one cache line.
_SHARE_ENTRIES = 64


class Certificate(NamedTuple):
    """A convex solver's objective in the caller's units, and its relative duality gap.

    The gap is infinite at an x that does not meet its constraint. Up to `rtol` it is "optimal".
    """

    objective: Array
    gap: Array
    rtol: float


class Audit(NamedTuple):
    """What is true of an x: the norm of its residual, and for a convex solver its certificate."""

    residual_norm: Array
    certificate: Certificate | None


class Block(Rowwise, abc.ABC):
    """What the driver runs. The constructor and `step` set `code` for the signals that are done.

    A subclass declares its state as `PerSignal`, so that finished signals can leave.
    """

    y: PerSignal[Array]
    # y is the caller's divided by 2 ** exponent.
    exponent: PerSignal[Array]
    y_norm: PerSignal[Array]
    # Each signal's place in the batch.
    ids: PerSignal[Array]
    n_iter: PerSignal[Array]
    code: PerSignal[Array]
    # For a convex solver, the name of the method that gave each answer.
    algorithm: PerSignal[Array | None] = None

    def __init__(self, problem: Problem, options: Options, signals: Signals, max_iter: int) -> None:
        """`max_iter` is the algorithm's default."""
        self.problem, self.system, self.joint = problem, problem.system, problem.joint
        self.options, self.max_iter = options, options.max_iter_or(max_iter)
        self.y, self.exponent, self.y_norm = signals.y, signals.exponent, signals.norm
        self.eps = float(np.finfo(self.y.dtype).eps)
        self.screening = Screening(self.system)
        self.ids = np.arange(signals.first, signals.first + len(self.y))
        self.n_iter = np.zeros(len(self.y), np.intp)
        self.code = np.full(len(self.y), RUNNING, np.int8)

    def __len__(self) -> int:
        return len(self.ids)

    @abc.abstractmethod
    def step(self) -> None:
        """Iterate. The driver has already added one to `n_iter`."""

    @abc.abstractmethod
    def iterate(self) -> Sparse | Array:
        """The current x, for a callback."""

    def answer(self) -> Sparse | Array:
        """The final x."""
        return self.iterate()

    def certify(self, system: System, x: Sparse | Array, residual: Residual) -> Certificate | None:
        """For a convex solver, how near to optimal x is, by products with that system alone."""
        return None

    def audit(self, x: Sparse | Array) -> Audit:
        """By products with the caller's own operator."""
        original = self.system.original
        residual = original.residual(self.y, x)
        return Audit(residual.norm, self.certify(original, x, residual))

    def error_estimate(self) -> Array | None:
        """Of the relative error in each x, from a solver that has one."""
        return None

    def outliers(self) -> Array | None:
        """A mask of each signal's measurements that were set aside, from a solver that does so."""
        return None

    def fit_tolerance(self) -> Array:
        """The residual norm that counts as a fit, for each signal."""
        relative: Array = self.options.rtol_or(self.problem.fit_rtol) * self.y_norm
        atol = float(self.options.atol)
        return np.maximum(relative, self.in_units(atol)) if atol else relative

    def total(self, values: Array) -> Array:
        """Each signal's own value, or for joint signals the sum, so that they decide as one."""
        return np.full(len(values), values.sum()) if self.joint else values

    def pooled(self, norms: Array) -> Array:
        """The same for norms."""
        return np.sqrt(self.total(norms**2)) if self.joint else norms

    def inner(self, a: Array, b: Array) -> Array:
        """Re <a, b> for each signal, summed over joint ones."""
        return self.total(row_norms.inner(a, b))

    def length(self, a: Array) -> Array:
        """The norm that goes with `inner`."""
        return np.asarray(np.sqrt(self.inner(a, a)))

    def in_units(self, value: float | Array) -> Array:
        """A quantity in the units of the caller's y, in those of each signal."""
        with np.errstate(over="ignore", under="ignore"):
            return np.asarray(np.ldexp(value, -self.exponent))

    def split(self) -> tuple[Self | None, Self | None]:
        """The signals that are still running, and those that are done."""
        running = self.code == RUNNING
        left = np.count_nonzero(running)
        if 0 < left < len(running):
            return self[running], self[~running]
        return (self, None) if left else (None, self)


def mix_shared(*terms: tuple[float, Array], work: Workspace, out: Array | None = None) -> Array:
    """`mix` for one long row, on the threads that `work` may use."""
    total = np.empty_like(terms[0][1]) if out is None else out

    def part(lines: range, _: Workspace) -> None:
        some = np.s_[:, _SHARE_ENTRIES * lines.start : _SHARE_ENTRIES * lines.stop]
        mix(*((factor, row[some]) for factor, row in terms), out=total[some])

    share_range(part, -(-total.size // _SHARE_ENTRIES), work, total.nbytes >= _MIN_SHARED_BYTES)
    return total


def mix(*terms: tuple[Array | float, Array], out: Array | None = None) -> Array:
    """The sum of up to three blocks, each times a factor or one factor a row, in one pass."""
    first = terms[0][1]
    factors = np.zeros((len(first), 3), as_real(first.dtype))
    for i, (factor, _) in enumerate(terms):
        factors[:, i] = factor
    x, y, z = (real_view(terms[i % len(terms)][1]) for i in range(3))
    out = np.empty_like(first) if out is None else out
    proximal.mix(real_view(out), x, y, z, factors)
    return out
