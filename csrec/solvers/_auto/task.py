"""What `recover` works on, and the public calls that it makes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from csrec._results.recovery import Recovery
from csrec._runtime.types import Array
from csrec.solvers._auto.sampling import Sampling
from csrec.solvers._auto.tuning import Tuning
from csrec.solvers._base.problem import Problem
from csrec.solvers._convex.basis_pursuit import basis_pursuit
from csrec.solvers._convex.lasso import lasso
from csrec.solvers._evidence.trust import WARN_FROM_ERROR
from csrec.solvers._greedy.omp import omp
from csrec.solvers._greedy.stomp import stomp
from csrec.solvers._greedy.subspace_pursuit import subspace_pursuit
from csrec.solvers._vamp.solver import vamp

_SOLVERS: dict[str, Callable[..., Recovery]] = {
    solver.__name__: solver for solver in (basis_pursuit, lasso, omp, stomp, subspace_pursuit, vamp)
}
# Beyond this many measurements each solve is slow, so `recover` does not look for an exact fit by
# VAMP, and compares fewer candidates.
MANY_MEASUREMENTS = 4096


class Call(NamedTuple):
    """A public solver's name, and its arguments after A and y."""

    method: str
    settings: dict[str, Any]

    def of_signal(self, j: int) -> "Call":
        """The same call on one signal of its batch."""
        if (x0 := self.settings.get("x0")) is None or x0.ndim == 1:
            return self
        return Call(self.method, self.settings | {"x0": x0[:, j].copy()})


class Finding(NamedTuple):
    """The answer for one signal, as a batch of one, and the call that gave it."""

    result: Recovery
    call: Call
    # An estimate of the relative error in x.
    estimate: float
    untrusted: bool
    # The root mean square by which held-out measurements were missed, if any were held out.
    miss: float = 0.0

    @classmethod
    def of(cls, result: Recovery, call: Call, estimate: float) -> "Finding":
        return cls(result, call, estimate, estimate >= WARN_FROM_ERROR)


@dataclass(frozen=True)
class Task:
    """A problem, with what the caller said about it: k, and the norm of each signal's noise."""

    problem: Problem
    k: int | None
    noise: float | None
    tuning: Tuning
    # Called after each solve.
    tick: Callable[[], object]
    sampling: Sampling

    @property
    def count(self) -> int:
        return self.problem.count

    def call(self, method: str, **settings: Any) -> Call:
        return Call(method, settings | ({"nonneg": True} if self.problem.nonneg else {}))

    def run(self, call: Call) -> Recovery:
        """Every answer comes from here, so the call that is reported is the one that was made."""
        problem = self.problem
        y = problem.y.T if problem.batch else problem.y[0]
        settings = call.settings
        if not problem.batch and "x0" in settings:
            settings = call.of_signal(0).settings
        result = _SOLVERS[call.method](problem, y, workers=problem.workers, **settings)
        self.tick()
        return result

    def conclude(self, call: Call, estimate: float) -> Finding:
        """Make the call on a lone signal, and keep its answer."""
        return Finding.of(self.run(call), call, estimate)

    def signals(self, some: Array | list[int]) -> "Task":
        return self.with_signals(self.problem.y[some])

    def with_signals(self, y: Array) -> "Task":
        return replace(self, problem=replace(self.problem, y=y))

    def rows(self, some: Array) -> "Task":
        """The same task on some of the measurements."""
        noise = self.noise and self.noise * math.sqrt(len(some) / self.problem.m)
        problem, sampling = self.problem.of_rows(some), self.sampling.take(some)
        return replace(self, problem=problem, noise=noise, sampling=sampling)

    def measure(self, x: Array) -> Array:
        """A @ x for rows of x."""
        problem, engine = self.problem, self.problem.engine
        x = np.ascontiguousarray(x, engine.domain(problem.y_dtype))
        return engine.forward(
            x, np.empty((len(x), problem.m), problem.y_dtype), problem.system.work
        )

    def correlate(self) -> Array:
        """A^H y, one signal a row."""
        problem, engine = self.problem, self.problem.engine
        y = np.ascontiguousarray(problem.y, problem.y_dtype)
        out = np.empty((len(y), problem.n), engine.domain(problem.y_dtype))
        return engine.backward(y, out, problem.system.work)

    def system_rows(self) -> Array:
        """y as the system sees it, one signal a row."""
        return np.ascontiguousarray(self.problem.y, self.problem.y_dtype).view(self.problem.dtype)


def unseen_share(hidden: Array | float, atoms: Array | int) -> Array:
    """The relative error from atoms that would have gone unnoticed, which are the share `hidden`
    of all. It is zero if, with so many `atoms` found, it is unlikely that any of those is there."""
    return np.where(atoms * hidden >= 0.5 * (1 - hidden), np.sqrt(hidden), 0)
