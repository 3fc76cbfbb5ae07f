"""Looking for an exact fit that proves itself. Near the limit of recovery that takes every
measurement, so it comes before any is held out."""

import numpy as np

from csrec._results.recovery import Recovery
from csrec._runtime.types import Array
from csrec.solvers._auto.scrutiny import scrutinise
from csrec.solvers._auto.task import MANY_MEASUREMENTS, Call, Finding, Task

# Where VAMP finds no exact fit, subspace pursuit goes on from its estimate with k = this share of
# m, unless k is given. It stays under a half, since the pursuit fits up to 2k atoms at once.
_GREEDY_FINISH_SPARSITY = 0.4
# Each VAMP attempt stops after this many iterations. Near the limit of recovery VAMP converges
# slowly, but a signal that has no exact fit may pay for all of them.
_VAMP_MAX_ITER = 400
# The basis pursuit attempt stops after this many iterations, which bounds the time spent on a
# signal that has no sparse exact fit.
_BASIS_PURSUIT_MAX_ITER = 2000
# An exact fit is discarded if at least this share of the other atoms lie in the span of its
# support. Such a support spans so much of A that it would fit nearly any y.
_MAX_HIDDEN_SHARE = 0.5
# The caller is warned of an exact fit if at least this share of ‖x‖ is on atoms that others could
# replace. A smaller share only raises the error estimate.
_UNTRUSTED_AMBIGUITY = 0.9


class Fits:
    """The best exact fit so far for each signal. A signal stays `open` until it has a fit whose
    support has no other atom in its span."""

    def __init__(self, task: Task) -> None:
        self.task, self.findings = task, dict[int, Finding]()
        self.open = np.arange(task.count)
        # For signals that it did not fit, the posterior mean from message passing.
        self.hints: dict[int, Array] = {}
        self._sizes, self._y_norms = np.full(task.count, np.inf), task.problem.norms()

    def offer(self, call: Call, result: Recovery) -> Array:
        """Take the answers for the open signals. Returns a mask of those that stay open."""
        task, problem = self.task, self.task.problem
        exact = result._summary.norm <= problem.fit_rtol * self._y_norms[self.open]
        # As many atoms as rows fit any y.
        most = min(task.k or problem.n, problem.system.shape[0] - 1)
        places = np.flatnonzero(exact & (result._entries.counts <= most))
        still = np.ones(len(self.open), bool)
        if places.size:
            seen = scrutinise(
                problem,
                result._take(places),
                self._y_norms[self.open[places]],
                call.method == "basis_pursuit",
            )
            for i in np.flatnonzero(seen.hidden < _MAX_HIDDEN_SHARE):
                place, one = int(places[i]), result._take(places[i : i + 1])
                signal, size = int(self.open[place]), float(np.abs(one.x).sum())
                # Of fits that leave a choice, the one of least ℓ1 norm is the likeliest.
                if seen.hidden[i] == 0 or size < (1 - 1e-5) * self._sizes[signal]:
                    untrusted = bool(seen.ambiguous[i] >= _UNTRUSTED_AMBIGUITY)
                    self.findings[signal] = Finding(
                        one, call.of_signal(place), float(seen.estimate[i]), untrusted
                    )
                    self._sizes[signal] = size
                still[place] = seen.hidden[i] > 0
        self.open = self.open[still]
        return still

    def attempt(self, call: Call) -> Array:
        """Make the call on the open signals. Returns the answers of those that stay open."""
        if not self.open.size:
            return np.empty((self.task.problem.n, 0))
        result = self.task.signals(self.open).run(call)
        return np.asarray(result._entries.dense()[self.offer(call, result)].T)

    def pass_messages(self) -> None:
        """Try VAMP, which recovers the most atoms when A is like a random matrix."""
        task, (m, n) = self.task, self.task.problem.system.shape
        if task.problem.m > MANY_MEASUREMENTS:
            return
        last = self.attempt(task.call("vamp", max_iter=_VAMP_MAX_ITER))
        self.hints = dict(zip(self.open.tolist(), last.T, strict=True))
        k = task.k or max(1, min(int(_GREEDY_FINISH_SPARSITY * m), task.problem.m, n))
        self.attempt(task.call("subspace_pursuit", k=k, x0=last, max_iter=5))
        for damping in () if task.problem.nonneg else (0.2, 0.0):
            self.attempt(
                task.call("vamp", prior="two_levels", damping=damping, max_iter=_VAMP_MAX_ITER)
            )

    def pursue_basis(self) -> None:
        """Try basis pursuit, which unlike VAMP does not need A to be like a random matrix."""
        self.attempt(self.task.call("basis_pursuit", max_iter=_BASIS_PURSUIT_MAX_ITER))
