"""Adding tones one at a time, refining all of them together, and deciding how many there are."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from csrec._core.spectra.tone_fit import Fitter
from csrec._runtime import memory
from csrec._runtime.types import Array
from csrec.solvers._spectra.times import Band, Search, Times, aliases

# White noise gives a false tone with about this probability, as `find_tones` documents.
_FALSE_ALARM_PROBABILITY = 0.01
# Letting a tone decay gives noise about this many times as many independent peaks to fit, so the
# probability allowed to each is divided by it.
_DAMPED_PEAKS_FACTOR = 6
# A tone may grow by at most exp(this) over the record, about 3,000 times. With no bound, one could
# fit the last sample alone.
_MAX_LOG_GROWTH = 8.0
# A tone may decay by at most exp(this) over the mean gap between samples. By then it touches only
# the first sample, and a faster decay would fit no differently.
_MAX_LOG_DECAY_PER_SAMPLE = 20.0
# Data at times far from zero were computed with rounded phases, so a residual of that size is not
# searched for tones. The allowance is at most this many radians, lest it hide real ones.
_MAX_PHASE_ROUNDING = 1e-6
# One call of the kernel takes about this many multiply-adds, so that Ctrl-C is prompt.
_KERNEL_CALL_COST = 1 << 28
# With each new tone, the aliases of the earlier ones are tried again while there are at most this
# many tones. Each try refines them all, which is too slow for more.
_RETRY_ALIASES_MAX_TONES = 24
# During the search, refinement ends once a step would lower the residual's energy by under this
# many times the noise variance of one real number. That is about one standard error from the best.
_ROUGH_TOL = 1.0
# The answer is refined to this tolerance in the same units, about 3% of a standard error.
_FINAL_TOL = 1e-3
# A refinement takes at most this many Levenberg-Marquardt steps, and a tone moves to an alias at
# most this many times. The limit only bounds the time of a fit that does not settle.
_MAX_REFINEMENT_STEPS = 60
# The search goes this many tones beyond the best count, or beyond k. A true tone can fail its test
# while others that are not yet fitted count as noise.
_LOOKAHEAD_TONES = 2
# It goes this many beyond the best count while much of y is unexplained, since many tones of like
# strength hide each other.
_CROWDED_LOOKAHEAD_TONES = 24
# The longer lookahead is used while the best fit leaves over this share of y's energy. With less
# left, the strong tones have been found.
_CROWDED_MIN_RESIDUAL_SHARE = 0.1
# It is used only with fewer samples than this. In a longer record each tone stands out even among
# many, and each extra tone costs more.
_CROWDED_MAX_SAMPLES = 4096
# A round adds one tone, and one more for every this many that it has. The rounds, each of which
# refines all the tones, then grow only as the logarithm of a large count.
_TONES_PER_EXTRA_TONE = 12
# Without k, the tones' parameters number at most this share of the real numbers in y, so that some
# are left to estimate the noise from.
_MAX_PARAMETER_SHARE = 0.8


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
        self._bounds = np.array([*edges, -_MAX_LOG_GROWTH, _MAX_LOG_DECAY_PER_SAMPLE * distinct])
        self.fitter, self._search = (
            Fitter(times.u, y, damped, self._bounds),
            Search(times, band, damped, real),
        )
        self._whole, self._eps = float(np.vdot(y, y).real), eps
        # Baluev's (2008) count of the independent peaks in a band, at a height near the threshold.
        peaks = (band.high - band.low) * math.sqrt(4 * math.pi * times.u.var())
        peaks *= math.sqrt(math.log((1 + peaks) / _FALSE_ALARM_PROBABILITY))
        self._chance = (
            _FALSE_ALARM_PROBABILITY / (1 + peaks) / (_DAMPED_PEAKS_FACTOR if damped else 1)
        )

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
        phases = min(turning * 2e-16 * abs(times.start) / times.span, _MAX_PHASE_ROUNDING)
        return self._whole * (4 * self._eps + 1e-13 + turning * times.rounding + phases) ** 2

    def refine(self, rates: list[float], enough: float = _ROUGH_TOL) -> Fit:
        share, dust = enough / max(self.freedom(len(rates) // 2), 1), 1e-4 * self._dust(rates)
        step = len(self._times.u) * (len(rates) + 1) * (len(rates) + 4 * self._snapshots + 40)
        at_once = min(max(_KERNEL_CALL_COST // step, 4), _MAX_REFINEMENT_STEPS)
        for _ in range(_MAX_REFINEMENT_STEPS // at_once):
            fit = Fit(*self.fitter.refine(rates, share, dust, at_once))
            if rates == (rates := fit.rates):
                break
        return fit

    def _among_aliases(self, fit: Fit, tones: range) -> Fit:
        """Move each of those tones to an alias for as long as that fits better."""
        for place in (2 * tone for tone in tones):
            for _ in range(_MAX_REFINEMENT_STEPS):
                own, before, after = fit.rates[place], fit.rates[:place], fit.rates[place + 1 :]
                shifted = (own + shift for shift in self._aliases)
                inside = (each for each in shifted if self._bounds[0] < each < self._bounds[1])
                tried = [self.refine([*before, each, *after]) for each in inside]
                best = min(tried, key=lambda each: each.energy, default=fit)
                if not best.energy < fit.energy * (1 - _ROUGH_TOL / self.given):
                    break
                fit = best
        return self.refine(fit.rates)

    def _extended(self, fit: Fit, most: int) -> Fit:
        rates, residual = (
            fit.rates + self._search.strongest(self.fitter.residual),
            self.fitter.residual,
        )
        for _ in range(min(fit.tones // _TONES_PER_EXTRA_TONE, most - fit.tones - 1)):
            alone = Fitter(self._times.u, residual, self._damped, self._bounds)
            alone.refine(rates[-2:], 1e-3, 0, 2)
            rates += self._search.strongest(residual := alone.residual)
        if len(rates) * len(self._times.u) > 1 << 24:
            memory.require(20 * len(rates) * len(self._times.u), f"{len(rates) // 2} tones")
        wider = self.refine(rates)
        if self._aliases and wider.energy < fit.energy * math.exp(-self._threshold(wider.tones)):
            first = 0 if wider.tones <= _RETRY_ALIASES_MAX_TONES else fit.tones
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
        """The best fit of k tones. It adds a few more and drops the weakest, since an early tone
        may be a false one, which shows only once there are enough others."""
        fit = self.refine([])
        while fit.tones < k:
            fit = self._extended(fit, k)
        best, most = fit, min(k + _LOOKAHEAD_TONES, self.distinct // self.for_each)
        while fit.tones < most and fit.energy > self._dust(fit.rates):
            fit = self._extended(fit, most)
        while fit.tones > k:
            fit = self._without_weakest(fit, self.fitter.strengths(), _ROUGH_TOL)
        return self.refine((fit if fit.energy < best.energy else best).rates, _FINAL_TOL)

    def of_any_count(self) -> Fit:
        """The fit whose count of tones maximises the fall in log energy less the sum of their
        thresholds, without any tone that later ones made needless."""
        most = min(int(_MAX_PARAMETER_SHARE * self.given), self.distinct) // self.for_each
        fit = best = self.refine([])
        total, lead = fit.energy, 0.0
        while fit.tones < most and fit.energy > self._dust(fit.rates):
            hidden = (
                best.energy > _CROWDED_MIN_RESIDUAL_SHARE * total
                and len(self._times.u) < _CROWDED_MAX_SAMPLES
            )
            if fit.tones - best.tones >= (_CROWDED_LOOKAHEAD_TONES if hidden else _LOOKAHEAD_TONES):
                break
            before, fit = fit, self._extended(fit, most)
            lead += math.log(before.energy / max(fit.energy, self._dust(fit.rates)))
            lead -= (fit.tones - before.tones) * self._threshold(fit.tones)
            if lead > 0:
                best, lead = fit, 0.0
        fit = self.refine(best.rates, _FINAL_TOL)
        while strengths := self.fitter.strengths():
            noise = max(fit.energy, self._dust(fit.rates))
            if math.log1p(min(strengths) / noise) >= self._threshold(fit.tones):
                break
            fit = self._without_weakest(fit, strengths, _FINAL_TOL)
        return fit
