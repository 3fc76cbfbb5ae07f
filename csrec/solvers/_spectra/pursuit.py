"""Adding tones one at a time, refining all of them together, and deciding how many there are."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from csrec._core.spectra.tone_fit import Fitter
from csrec._runtime import memory
from csrec._runtime.types import Array
from csrec.solvers._spectra.times import Band, Search, Times, aliases

# The chance of a tone in white noise.
FALSE_ALARM = 0.01
# Letting a tone decay multiplies the chances by about this.
_DAMPED_CHANCES = 6
# The most growth over the record, and the most decay from one sample to the next.
_MOST_GROWTH, _MOST_DECAY = 8.0, 20.0
# Waves of times far from zero are computed with rounded phases, by up to about this.
_PHASE_ROUNDING = 1e-6
# One call of the kernel takes about this many multiply-adds, so that Ctrl-C is prompt.
_SLICE = 1 << 28
# With each new tone, the aliases of the others are tried again while there are at most this many.
_FEW = 24
# Refinement ends once a step would save this many times the noise in one real part: on the way,
# and at the end. It takes at most so many steps.
_ROUGHLY, _CLOSELY, _MOST_STEPS = 1.0, 1e-3, 60
# The search goes this many tones beyond the best count. While the second share of y is unexplained
# it goes the third number beyond, since tones of like strength hide each other, unless y is long.
_PATIENCE, _UNEXPLAINED, _LONG_PATIENCE, _LONG = 2, 0.1, 24, 4096
# It adds one more tone at a time for every so many that it has.
_MORE_FOR_EVERY = 12
# Without k, tones use up at most this share of the data.
_MOST_USED = 0.8


class Fit(NamedTuple):
    # The frequency and the decay of each tone in turn, and the energy of their residual.
    rates: list[float]
    energy: float

    @property
    def tones(self) -> int:
        return len(self.rates) // 2


class Pursuit:
    """For snapshots y, one a row, whose largest entry is about one and is known to `eps`."""

    def __init__(self, times: Times, band: Band, y: Array, damped: bool, eps: float) -> None:
        self._band, self._aliases = band, aliases(times, band)
        self._times, self._damped, self._snapshots = times, damped, len(y)
        real, distinct = y.dtype.kind != "c", len(times.gaps) + 1
        # In real numbers: what the data hold beyond an offset, and what each tone takes.
        self.given, self.for_each = (
            len(y) * (y.shape[1] * (2 - real) - real),
            2 * len(y) + 1 + damped,
        )
        self.distinct = len(y) * (distinct * (2 - real) - real)
        edges = (-math.inf, math.inf) if band.periodic else band[:2]
        self._bounds = np.array([*edges, -_MOST_GROWTH, _MOST_DECAY * distinct])
        self.fitter, self._search = (
            Fitter(times.u, y, damped, self._bounds),
            Search(times, band, damped, real),
        )
        self._whole, self._eps = float(np.vdot(y, y).real), eps
        # Baluev's (2008) count of the independent peaks in a band, at a height near the threshold.
        peaks = (band.high - band.low) * math.sqrt(4 * math.pi * times.u.var())
        peaks *= math.sqrt(math.log((1 + peaks) / FALSE_ALARM))
        self._chance = FALSE_ALARM / (1 + peaks) / (_DAMPED_CHANCES if damped else 1)

    def freedom(self, tones: int) -> int:
        return int(self.given - self.for_each * tones)

    def _threshold(self, tones: int) -> float:
        """The fall in the logarithm of the energy that the last of so many tones must bring."""
        left = max(self.freedom(tones), 1) / 2
        if self._snapshots == 1:
            return -math.log(self._chance) / left
        return -math.log(scipy.special.betaincinv(left, self._snapshots, self._chance))

    def _dust(self, rates: list[float]) -> float:
        """The energy of the rounding in y and in the phases."""
        turning, times = math.pi * max(map(abs, rates[::2]), default=0), self._times
        phases = min(turning * 2e-16 * abs(times.start) / times.span, _PHASE_ROUNDING)
        return self._whole * (4 * self._eps + 1e-13 + turning * times.rounding + phases) ** 2

    def refine(self, rates: list[float], enough: float = _ROUGHLY) -> Fit:
        share, dust = enough / max(self.freedom(len(rates) // 2), 1), 1e-4 * self._dust(rates)
        step = len(self._times.u) * (len(rates) + 1) * (len(rates) + 4 * self._snapshots + 40)
        at_once = min(max(_SLICE // step, 4), _MOST_STEPS)
        for _ in range(_MOST_STEPS // at_once):
            fit = Fit(*self.fitter.refine(rates, share, dust, at_once))
            if rates == (rates := fit.rates):
                break
        return fit

    def _among_aliases(self, fit: Fit, tones: range) -> Fit:
        """Move each of those tones to an alias for as long as that fits better."""
        for place in (2 * tone for tone in tones):
            for _ in range(_MOST_STEPS):
                own, before, after = fit.rates[place], fit.rates[:place], fit.rates[place + 1 :]
                shifted = (own + shift for shift in self._aliases)
                inside = (each for each in shifted if self._bounds[0] < each < self._bounds[1])
                tried = [self.refine([*before, each, *after]) for each in inside]
                best = min(tried, key=lambda each: each.energy, default=fit)
                if not best.energy < fit.energy * (1 - _ROUGHLY / self.given):
                    break
                fit = best
        return self.refine(fit.rates)

    def _extended(self, fit: Fit, most: int) -> Fit:
        rates, residual = (
            fit.rates + self._search.strongest(self.fitter.residual),
            self.fitter.residual,
        )
        for _ in range(min(fit.tones // _MORE_FOR_EVERY, most - fit.tones - 1)):
            alone = Fitter(self._times.u, residual, self._damped, self._bounds)
            alone.refine(rates[-2:], 1e-3, 0, 2)
            rates += self._search.strongest(residual := alone.residual)
        if len(rates) * len(self._times.u) > 1 << 24:
            memory.require(20 * len(rates) * len(self._times.u), f"{len(rates) // 2} tones")
        wider = self.refine(rates)
        if self._aliases and wider.energy < fit.energy * math.exp(-self._threshold(wider.tones)):
            first = 0 if wider.tones <= _FEW else fit.tones
            return self._among_aliases(wider, range(wider.tones - 1, first - 1, -1))
        return wider

    def _without_weakest(self, fit: Fit, strengths: list[float], enough: float) -> Fit:
        weakest = 2 * strengths.index(min(strengths))
        return self.refine(fit.rates[:weakest] + fit.rates[weakest + 2 :], enough)

    def brought_round(self, fit: Fit) -> Fit:
        """With any frequency that has left a periodic band replaced by its alias inside."""
        low, high, periodic = self._band
        if not periodic or all(low <= each < high for each in fit.rates[::2]):
            return fit
        rates = list(fit.rates)
        rates[::2] = [(each - low) % (high - low) + low for each in rates[::2]]
        return Fit(*self.fitter.refine(rates, 0, 0, 0))

    def of_count(self, k: int) -> Fit:
        """An early tone may be a false one, which shows only once there are enough others."""
        fit = self.refine([])
        while fit.tones < k:
            fit = self._extended(fit, k)
        best, most = fit, min(k + _PATIENCE, self.distinct // self.for_each)
        while fit.tones < most and fit.energy > self._dust(fit.rates):
            fit = self._extended(fit, most)
        while fit.tones > k:
            fit = self._without_weakest(fit, self.fitter.strengths(), _ROUGHLY)
        return self.refine((fit if fit.energy < best.energy else best).rates, _CLOSELY)

    def of_any_count(self) -> Fit:
        """The count is that at which the thresholds have been beaten by the most in all."""
        most = min(int(_MOST_USED * self.given), self.distinct) // self.for_each
        fit = best = self.refine([])
        total, lead = fit.energy, 0.0
        while fit.tones < most and fit.energy > self._dust(fit.rates):
            hidden = best.energy > _UNEXPLAINED * total and len(self._times.u) < _LONG
            if fit.tones - best.tones >= (_LONG_PATIENCE if hidden else _PATIENCE):
                break
            before, fit = fit, self._extended(fit, most)
            lead += math.log(before.energy / max(fit.energy, self._dust(fit.rates)))
            lead -= (fit.tones - before.tones) * self._threshold(fit.tones)
            if lead > 0:
                best, lead = fit, 0.0
        fit = self.refine(best.rates, _CLOSELY)
        while strengths := self.fitter.strengths():
            noise = max(fit.energy, self._dust(fit.rates))
            if math.log1p(min(strengths) / noise) >= self._threshold(fit.tones):
                break
            fit = self._without_weakest(fit, strengths, _CLOSELY)
        return fit
