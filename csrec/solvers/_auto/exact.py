"""Looking for an exact fit that proves itself. Near the limit of recovery that takes every
measurement, so it comes before any is held out."""

import numpy as np

from csrec._results.recovery import Recovery
from csrec._runtime.types import Array
from csrec.solvers._auto.scrutiny import scrutinise
from csrec.solvers._auto.task import MANY, Call, Finding, Task

# A greedy finish from VAMP's last estimate may use this share of m atoms.
_RESCUE = 0.4
_VAMP_STEPS, _RESCUE_STEPS, _PURSUIT_STEPS = 400, 5, 2000
# A fit that hides this share of the other atoms would have come about for any y.
_MOST_HIDDEN = 0.5
# A fit in which this share of x could lie on other atoms is not to be trusted.
_AMBIGUOUS = 0.9


class Fits:
    """The best exact fit so far for each signal. It is `settled` if it hides no atom."""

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
            for i in np.flatnonzero(seen.hidden < _MOST_HIDDEN):
                place, one = int(places[i]), result._take(places[i : i + 1])
                signal, size = int(self.open[place]), float(np.abs(one.x).sum())
                # Of fits that leave a choice, the one of least ℓ1 norm is the likeliest.
                if seen.hidden[i] == 0 or size < (1 - 1e-5) * self._sizes[signal]:
                    untrusted = bool(seen.ambiguous[i] >= _AMBIGUOUS)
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
        """Message passing goes furthest on well-mixed measurements."""
        task, (m, n) = self.task, self.task.problem.system.shape
        if task.problem.m > MANY:
            return
        last = self.attempt(task.call("vamp", max_iter=_VAMP_STEPS))
        self.hints = dict(zip(self.open.tolist(), last.T, strict=True))
        k = task.k or max(1, min(int(_RESCUE * m), task.problem.m, n))
        self.attempt(task.call("subspace_pursuit", k=k, x0=last, max_iter=_RESCUE_STEPS))
        for damping in () if task.problem.nonneg else (0.2, 0.0):
            self.attempt(
                task.call("vamp", prior="two_levels", damping=damping, max_iter=_VAMP_STEPS)
            )

    def pursue_basis(self) -> None:
        """The least ℓ1 norm needs no mixing."""
        self.attempt(self.task.call("basis_pursuit", max_iter=_PURSUIT_STEPS))
