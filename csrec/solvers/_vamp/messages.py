"""VAMP's iteration, with its prior and noise level learned by EM."""

from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._core.vamp import mixture_denoiser
from csrec._results.recovery import FIT, STATIONARY
from csrec._runtime.types import Array
from csrec.solvers._base.block import Block, mix
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._base.tracking import Best, Stalls
from csrec.solvers._greedy.pursuit import Pursuit
from csrec.solvers._greedy.rules import Rules
from csrec.solvers._vamp.linear_step import LinearStep
from csrec.solvers._vamp.priors import Prior

# Unless the noise is given, EM starts from this ratio of signal power to noise power (30 dB).
_INITIAL_SNR = 1000
# A run makes progress whenever its residual norm has fallen by this fraction since it last did.
# `Prior.patience` iterations without progress end it.
_MIN_GAIN = 0.005
# Each band's mixture weights are learned as if it had this many more entries, distributed like
# those of the whole signal. That keeps the weights of a short band away from zero.
_BAND_PSEUDOCOUNT = 1.0
# A run has diverged if its residual norm is this many times what it was at its last progress. The
# ratio is large because the norm need not fall at every step.
_DIVERGENCE_RATIO = 30.0
# An exact fit by least squares is first tried when the residual norm falls to this fraction of ‖y‖.
# An earlier try is likely to miss small entries, and so to be wasted.
_FIRST_FIT_RESIDUAL = 1e-2
# After a failed try, the next waits until the residual norm is this fraction of what it was then.
_NEXT_FIT_RATIO = 0.1
# The fit uses the entries that are over this many standard deviations of their noise from zero.
# Real Gaussian noise alone passes that in about one entry of 2,000.
_MIN_Z_SCORE = 3.5
# The fit uses at most this share of m atoms, since any m atoms would fit y exactly.
_MAX_SUPPORT_SHARE = 0.9
# The default iteration limit. It is high because a run near the limit of recovery is slow.
_MAX_ITER = 1000


class _Message(NamedTuple):
    """An estimate of x, and the variance of its errors."""

    mean: Array
    variance: Array


class Messages(Block):
    """Two steps pass estimates of x to each other, each leaving out what the other told it.

    The residual `e` of the denoiser's estimate has not fitted the noise of its own measurements, so
    its norm is the measure by which iterates are compared.
    """

    # The posterior mean.
    x: PerSignal[Array]
    # The denoiser's estimate, with error variance v, and its residual.
    r: PerSignal[Array]
    v: PerSignal[Array]
    e: PerSignal[Array]
    # The linear step's estimate, and its error variance.
    seen: PerSignal[Array]
    seen_v: PerSignal[Array]
    # The variance of the noise in y.
    noise: PerSignal[Array]
    # The mixture: weights for each band, means and variances. The spike at zero comes first.
    weight: PerSignal[Array]
    mean: PerSignal[Array]
    variance: PerSignal[Array]
    # The error at which an exact fit is next tried.
    try_at: PerSignal[Array]
    best: PerSignal[Best[Array]]
    stalls: PerSignal[Stalls]

    def __init__(
        self,
        problem: Problem,
        options: Options,
        linear: LinearStep,
        prior: Prior,
        noise: float | None,
        signals: Signals,
    ) -> None:
        """`noise` is the norm of the noise, if that is known."""
        super().__init__(problem, options, signals, _MAX_ITER)
        m, n = self.system.shape
        self.linear, self.prior, self.ends = linear, prior, prior.band_ends(n)
        self.x = self.r = self.seen = np.zeros((len(self), n), self.y.dtype)
        self.e, self.try_at = self.y, _FIRST_FIT_RESIDUAL * self.y_norm
        self.best = Best(self.x, np.full(len(self), np.inf))
        self.stalls = Stalls(self.y_norm, _MIN_GAIN, cumulative=True)
        self.learns_noise = noise is None
        if noise is None:
            self.noise = self.y_norm**2 / m / (1 + _INITIAL_SNR)
        else:
            self.noise = self.in_units(noise) ** 2 / m
        self.v = self.seen_v = self.y_norm**2 / n
        filled = min(prior.fill * m / n, 0.7)
        size, weights = self.v[:, None] / filled, [1 - filled, *np.multiply(filled, prior.weights)]
        self.weight = np.tile(weights, (len(self), len(self.ends), 1))
        self.mean = (np.sqrt(size) * [0, *prior.means]).astype(self.y.dtype)
        self.variance = size * [0, *prior.variances]
        self.code[self.y_norm <= self.fit_tolerance()] = FIT

    def step(self) -> None:
        self._denoise(self._estimate())
        self.e, error = self.system.residual(self.y, self.r)
        self.best.offer(self.x, error)
        self.stalls.note(error)
        diverged = ~(error < _DIVERGENCE_RATIO * self.stalls.record)
        self.code[(self.stalls.count >= self.prior.patience) | diverged] = STATIONARY
        due = (error <= self.try_at) | (error <= self.in_units(self.options.atol))
        if due.any():
            self.try_at = np.where(due, _NEXT_FIT_RATIO * error, self.try_at)
            self._try_to_fit(due)

    def _estimate(self) -> _Message:
        """The linear step."""
        spectrum, (m, n), eps = self.linear.spectrum, self.system.shape, np.finfo(self.y.dtype).eps
        floor = (10 * eps * self.y_norm) ** 2 / m
        shift = np.maximum(np.maximum(self.noise, floor) / self.v, eps**0.7 * (spectrum.mean or 1))
        u = self.linear.solve(self.e, shift)
        learned = (spectrum.nodes / (spectrum.nodes + shift[:, None])) @ spectrum.shares
        if self.learns_noise:
            self.noise = shift**2 * row_norms.inner(u, u) / m + shift * self.v * learned
        share = np.clip(m / n * learned, 1e-9, 1 - 1e-9)
        back = self.system.backward(u, self.system.scratch("back", len(self), 1, u.dtype))
        fresh = 1.0 if self.n_iter[0] == 1 else self.prior.fresh
        seen = mix((fresh, self.r), (fresh / share, back), (1 - fresh, self.seen))
        spread = fresh * np.sqrt(self.v * (1 - share) / share) + (1 - fresh) * np.sqrt(self.seen_v)
        return _Message(seen, np.maximum(spread**2, floor))

    def _denoise(self, message: _Message) -> None:
        """The posterior mean, given x plus Gaussian noise."""
        self.seen, self.seen_v = seen, v = message
        self.x, spread, in_bands, offsets, squares = mixture_denoiser.denoise(
            seen, v, self.ends, self.weight, self.mean, self.variance
        )
        self._relearn(v, in_bands, offsets, squares)
        slope = np.clip(spread / seen.shape[1] / v, 1e-9, 0.95)
        self.r = mix((1 / (1 - slope), self.x), (-slope / (1 - slope), seen))
        self.v = v * slope / (1 - slope)

    def _relearn(self, v: Array, in_bands: Array, offsets: Array, squares: Array) -> None:
        """One EM step on the prior."""
        n = self.x.shape[1]
        members = in_bands.sum(axis=1) + 1e-6
        gain, move = self.variance / (self.variance + v[:, None]), offsets / members
        scatter = np.maximum(squares / members - np.abs(move) ** 2, 0)
        in_bands += _BAND_PSEUDOCOUNT / n * members[:, None]
        self.weight = in_bands / in_bands.sum(axis=2, keepdims=True)
        self.mean = (self.mean + gain * move).astype(self.y.dtype)
        self.variance = gain**2 * scatter + gain * v[:, None]

    def _try_to_fit(self, due: Array) -> None:
        """Finish the signals that least squares on their certain entries fits."""
        (m, n), x = self.system.shape, self.x[due]
        certain = np.where(np.abs(x) > _MIN_Z_SCORE * np.sqrt(self.seen_v[due, None]), x, 0)
        signals = Signals(self.y[due], self.exponent[due], self.y_norm[due], certain)
        rules = Rules(max(1, min(int(_MAX_SUPPORT_SHARE * m), n)), max_iter=0, rough=False)
        fit = Pursuit(self.problem, self.options, rules, lambda _: None, signals)
        fit.answer()
        fitted, self.best.x = np.flatnonzero(due)[fit.code == FIT], self.best.x.copy()
        self.best.x[fitted], self.code[fitted] = fit.best.x.to_dense(x)[fit.code == FIT], FIT

    def iterate(self) -> Array:
        return self._allowed(np.where((self.code == FIT)[:, None], self.best.x, self.x))

    def answer(self) -> Array:
        return self._allowed(self.best.x)

    def _allowed(self, x: Array) -> Array:
        x = np.nan_to_num(x, nan=0, posinf=0, neginf=0)
        return np.asarray(np.maximum(x, 0) if self.problem.nonneg else x)
