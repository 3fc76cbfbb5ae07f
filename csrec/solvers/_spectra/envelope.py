"""The size that a signal is expected to have at each time, which all its columns share."""

import math

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._spectra.posterior import Schedule

# Along an axis the power is modelled as exp(−rate × time) + floor, for times from 0 to 1. These
# floors are tried, from almost none to 3% of the first power, and more finely where they matter.
_POWER_FLOORS = np.r_[10.0 ** np.arange(-12, -4, 2), 10.0 ** np.arange(-4, -1, 0.5)]
# These negative rates are tried, for a signal that grows. That is rarer than decay, so few will do.
_GROWTH_RATES = (-3.0, -1.5, -0.5)
# The decay rates that are tried start at this, which loses a third of the power over the record.
# Anything slower is much like a steady power.
_MIN_DECAY_RATE = 0.4
# Each decay rate is this many times the last, up to twice the number of times on the axis. The
# envelope is only a prior, so a coarse grid is enough.
_DECAY_RATE_FACTOR = 1.25
# The fitted envelope is used only if its log likelihood beats a steady power's by this much, times
# the relative variance of the powers about it. The best of many fits gains a little by chance.
_MIN_EVIDENCE_NATS = 2.5
# Samples are pooled in at most this many spans of time, so that the fit's cost does not grow with
# their number. On a long axis the spans are shortest at the start, where a fast decay shows.
_TIME_BINS = 40
# Samples with less than this weight, where the mean square is one, are passed over. Their power may
# be mostly noise.
_MIN_WEIGHT = 0.2


def _along(at: Array, power: Array, size: int) -> Array:
    """The likeliest power at each time of one axis, up to a factor."""
    spans = np.asarray(_TIME_BINS * (at / size) ** (1 / 3 if size > 4 * _TIME_BINS else 1), np.intp)
    counts, sums, times = (np.bincount(spans, each) for each in (None, power, at / size))
    counts, sums, times = (each[counts > 0] for each in (counts, sums, times))
    decays = _MIN_DECAY_RATE * _DECAY_RATE_FACTOR ** np.arange(
        math.log(2 * size / _MIN_DECAY_RATE, _DECAY_RATE_FACTOR)
    )
    rates = np.r_[0, _GROWTH_RATES, decays]
    shapes = np.exp(-np.outer(rates, times / counts)) + _POWER_FLOORS[:, None, None]
    costs = np.log(shapes) @ counts + len(at) * np.log((1 / shapes) @ sums)
    constant, rate = np.unravel_index(costs.argmin(), costs.shape)
    fitted = np.exp(-rates[rate] * np.arange(size) / size) + _POWER_FLOORS[constant]
    # The power of many columns scatters less than that of one, and so proves more.
    ratios = power / fitted[at]
    scatter = max(float(ratios.var() / ratios.mean() ** 2), 0.01)
    convincing = len(counts) > 4 and costs[0, 0] - costs.min() > _MIN_EVIDENCE_NATS * scatter
    return np.asarray(fitted if convincing else np.ones(size))


def envelope(schedule: Schedule, y: Array, weights: Array, floor: float) -> Array:
    """The expected amplitude at every time, as a 1-D array with a mean square of one at the
    samples. `floor` is the power that is only noise, and y has been multiplied by the weights."""
    some = weights >= _MIN_WEIGHT
    power = np.square(np.abs(y), dtype=float).mean(axis=0)[some]
    if not power.any():
        return np.ones(math.prod(schedule.times))
    power = np.maximum(power - floor, max(0.1 * floor, 1e-14 * power.mean())) / weights[some] ** 2
    factors = []
    for at, size in zip((each[some] for each in schedule.coordinates), schedule.times, strict=True):
        factors.append(_along(at, power, size))
        power = power / factors[-1][at]
    whole = np.maximum(math.prod(np.ix_(*factors)), _POWER_FLOORS[0]).ravel()
    return np.asarray(np.sqrt(whole / whole[schedule.samples].mean()))
