"""Vector approximate message passing, with its prior and noise level learned by EM."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csrec import _threads
from csrec._core import denoise, rows
from csrec._result import FIT, STATIONARY, Recovery
from csrec._sparse import Sparse
from csrec._types import Array, Matrix
from csrec.solvers import _docs
from csrec.solvers._block import Block
from csrec.solvers._convex import mix
from csrec.solvers._driver import Callback, drive
from csrec.solvers._lmmse import Linear
from csrec.solvers._problem import Problem, Signals
from csrec.solvers._pursuit import Pursuit, Rules

# The signal-to-noise ratio assumed at first, and the cut in the error that counts as progress.
_FIRST_SNR, _GAIN = 1000, 0.005
# A band's weights are drawn towards those of the whole signal, as if by this many entries.
_POOLING = 1.0
# A run whose error grows by this factor has diverged.
_DIVERGED = 30.0
# An exact fit is tried when the error first falls to this fraction of y, and each time that it
# falls by the next, on the entries that stand this many deviations above their noise.
_FIRST_TRY, _NEXT_TRY, _CERTAIN = 1e-2, 0.1, 3.5


@dataclass(frozen=True)
class Prior:
    """Where EM starts: Gaussians beside the spike, relative to a nonzero entry's typical size."""

    weights: tuple[float, ...]
    means: tuple[float, ...]
    variances: tuple[float, ...]
    # The nonzero entries, as a multiple of m.
    fill: float = 0.3
    # Learn the weights separately for each half octave of positions. Coefficients in a wavelet
    # or cosine basis shrink, and spectra cluster, in a way that this captures.
    banded: bool = False
    # The iterations without progress that end a run, and the share of a new message in the
    # damped one. Near the limit of recovery, a run can wander for long before it finds the signal.
    patience: int = 20
    fresh: float = 0.8


GENERAL = Prior((0.3, 0.3, 0.05, 0.175, 0.175), (0, 0, 0, 1, -1), (0.05, 1, 10, 0.2, 0.2))
TWO_LEVELS = Prior((0.5, 0.5), (1, -1), (0.01, 0.01), 0.27, patience=100)
COMPRESSIBLE = Prior((0.5, 0.3, 0.15, 0.04, 0.01), (0,) * 5, (1e-3, 0.01, 0.1, 2, 50), 2, True)
POSITIVE = Prior((0.4, 0.4, 0.2), (0.3, 0.9, 2), (0.03, 0.1, 1))


@dataclass
class Settings:
    rules: Rules
    linear: Linear
    prior: Prior
    # The norm of the noise, if it is known.
    noise: float | None
    # Where the bands of entries that share their mixture's weights end.
    ends: Array


class Messages(Block):
    """`r` is the denoiser's extrinsic estimate of x, with error variance `v`.

    Its residual `e` does not fit the noise of its own measurements, so `error` = ‖e‖ is the
    measure by which iterates are compared.
    """

    def __init__(self, settings: Settings, signals: Signals) -> None:
        super().__init__(settings.rules.problem, signals)
        self.settings, (m, n), prior = settings, self.system.shape, settings.prior
        self.x = self.best = self.r = self.seen = np.zeros((len(self), n), self.y.dtype)
        self.e, self.error, self.least = self.y, self.y_norm, np.full(len(self), np.inf)
        self.record, self.stalls = self.y_norm, np.zeros(len(self), np.intp)
        self.try_at = _FIRST_TRY * self.y_norm
        self.noise = self.y_norm**2 / m / (1 + _FIRST_SNR)
        if settings.noise is not None:
            self.noise = self.in_units(settings.noise) ** 2 / m
        self.v = self.seen_v = self.y_norm**2 / n
        filled = min(prior.fill * m / n, 0.7)
        size = self.v[:, None] / filled
        self.weight = np.tile(
            [1 - filled, *np.multiply(filled, prior.weights)], (len(self), len(settings.ends), 1)
        )
        self.mean = (np.sqrt(size) * [0, *prior.means]).astype(self.y.dtype)
        self.variance = size * [0, *prior.variances]
        self.code[self.y_norm <= settings.rules.tolerance(self)] = FIT

    def step(self) -> None:
        self._denoise(*self._estimate())
        self.e = self.y - self.system.forward(self.r, np.empty_like(self.y))
        self.error = np.sqrt(rows.inner(self.e, self.e))
        better = self.error < self.least
        self.best, self.least = (
            np.where(better[:, None], self.x, self.best),
            np.fmin(self.error, self.least),
        )
        progress = self.error < (1 - _GAIN) * self.record
        self.record, self.stalls = (
            np.where(progress, self.error, self.record),
            np.where(progress, 0, self.stalls + 1),
        )
        self.code[
            (self.stalls >= self.settings.prior.patience) | ~(self.error < _DIVERGED * self.record)
        ] = STATIONARY
        due = (self.error <= self.try_at) | (self.error <= self.in_units(self.settings.rules.atol))
        if due.any():
            self.try_at = np.where(due, _NEXT_TRY * self.error, self.try_at)
            self._try_to_fit(np.flatnonzero(due))

    def _estimate(self) -> tuple[Array, Array]:
        """The linear step: its extrinsic estimate of x, and that estimate's error variance."""
        linear, (m, n) = self.settings.linear, self.system.shape
        floor = (10 * np.finfo(self.y.dtype).eps * self.y_norm) ** 2 / m
        mean_node = linear.nodes @ linear.shares or 1
        shift = np.maximum(
            np.maximum(self.noise, floor) / self.v, np.finfo(self.y.dtype).eps ** 0.7 * mean_node
        )
        u = linear.solve(self.e, shift)
        learned = (linear.nodes / (linear.nodes + shift[:, None])) @ linear.shares
        if self.settings.noise is None:
            self.noise = shift**2 * rows.inner(u, u) / m + shift * self.v * learned
        share = np.clip(m / n * learned, 1e-9, 1 - 1e-9)
        back = self.system.backward(u, self.system.scratch("back", len(self), 1, u.dtype))
        fresh = 1.0 if self.n_iter[0] == 1 else self.settings.prior.fresh
        seen = mix((fresh, self.r), (fresh / share, back), (1 - fresh, self.seen))
        spread = fresh * np.sqrt(self.v * (1 - share) / share) + (1 - fresh) * np.sqrt(self.seen_v)
        return seen, np.maximum(spread**2, floor)

    def _denoise(self, seen: Array, v: Array) -> None:
        """The posterior mean given seen = x + noise of variance v."""
        n = seen.shape[1]
        self.x, spread, *sums = denoise.denoise(
            seen, v, self.settings.ends, self.weight, self.mean, self.variance
        )
        self._relearn(v, *sums)
        slope = np.clip(spread / n / v, 1e-9, 0.95)
        self.seen, self.seen_v = seen, v
        self.r = mix((1 / (1 - slope), self.x), (-slope / (1 - slope), seen))
        self.v = v * slope / (1 - slope)

    def _relearn(self, v: Array, in_bands: Array, offsets: Array, squares: Array) -> None:
        """One EM step on the prior."""
        n = self.x.shape[1]
        members = in_bands.sum(axis=1) + 1e-6
        gain, move = self.variance / (self.variance + v[:, None]), offsets / members
        scatter = np.maximum(squares / members - np.abs(move) ** 2, 0)
        in_bands += _POOLING / n * members[:, None]
        self.weight = in_bands / in_bands.sum(axis=2, keepdims=True)
        self.mean = (self.mean + gain * move).astype(self.y.dtype)
        self.variance = gain**2 * scatter + gain * v[:, None]

    def _try_to_fit(self, some: Array) -> None:
        x = self.x[some]
        certain = Sparse.from_dense(
            np.where(np.abs(x) > _CERTAIN * np.sqrt(self.seen_v[some, None]), x, 0)
        )
        signals = Signals(self.y[some], self.exponent[some], self.y_norm[some], certain)
        s = Pursuit(self.settings.rules, lambda _: None, signals)
        fitted = s.answer()[0].to_dense(x)[s.code == FIT]
        some, self.best = some[s.code == FIT], self.best.copy()
        self.best[some], self.code[some] = fitted, FIT

    def _exported(self, x: Array) -> tuple[Sparse, Array]:
        sparse = Sparse.from_dense(np.nan_to_num(x, nan=0, posinf=0, neginf=0))
        return sparse, self.system.residual(self.y, sparse)[1]

    def iterate(self) -> tuple[Sparse, Array]:
        return self._exported(np.where((self.code == FIT)[:, None], self.best, self.x))

    def answer(self) -> tuple[Sparse, Array]:
        x, norm = self._exported(self.best)
        self.code[norm <= self.settings.rules.tolerance(self)] = FIT
        return x, norm


def _bands(n: int, prior: Prior) -> Array:
    edges = [size << power for power in range(3, 62) for size in (2, 3)] if prior.banded else []
    return np.array([*(edge for edge in edges if edge < n), n], np.intp)


def pass_messages(
    problem: Problem,
    prior: Prior = GENERAL,
    noise: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    m, n = problem.system.shape
    rules = Rules(problem, max(1, min(int(0.9 * m), n)), rtol, atol, rough=False)
    with _threads.limit_blas(problem.system.threads):
        settings = Settings(rules, Linear(problem.system), prior, noise, _bands(n, prior))

    def start(signals: Signals) -> Messages:
        return Messages(settings, signals)

    limit = 1000 if max_iter is None else max_iter
    return drive(problem, start, limit, callback, progress, passes=0, state=8 * n)


@_docs.solver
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
    problem = Problem(A, y, workers=workers, convex=True)
    return pass_messages(problem, GENERAL, None, rtol, atol, max_iter, callback, progress)
