"""The size that a signal is expected to have at each time, which all its columns share."""

import math

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._spectra.posterior import Schedule

# Along an axis the power is exp(-rate * time), for times from 0 to 1, plus one of these constants.
_CONSTANTS = np.r_[10.0 ** np.arange(-12, -4, 2), 10.0 ** np.arange(-4, -1, 0.5)]
_GROWTHS, _SLOWEST, _FASTER = (-3.0, -1.5, -0.5), 0.4, 1.25
# It must be likelier than a steady power by this many nats.
_CONVINCING = 2.5
# Samples are pooled in about this many spans of time, which are shortest at the start.
_SPANS = 40


def _along(at: Array, power: Array, size: int) -> Array:
    """The likeliest power at each time of one axis, up to a factor."""
    spans = np.asarray(_SPANS * (at / size) ** (1 / 3 if size > 4 * _SPANS else 1), np.intp)
    counts, sums, times = (np.bincount(spans, each) for each in (None, power, at / size))
    counts, sums, times = (each[counts > 0] for each in (counts, sums, times))
    decays = _SLOWEST * _FASTER ** np.arange(math.log(2 * size / _SLOWEST, _FASTER))
    rates = np.r_[0, _GROWTHS, decays]
    shapes = np.exp(-np.outer(rates, times / counts)) + _CONSTANTS[:, None, None]
    costs = np.log(shapes) @ counts + len(at) * np.log((1 / shapes) @ sums)
    constant, rate = np.unravel_index(costs.argmin(), costs.shape)
    fitted = np.exp(-rates[rate] * np.arange(size) / size) + _CONSTANTS[constant]
    # The power of many columns scatters less than that of one, and so proves more.
    ratios = power / fitted[at]
    scatter = max(float(ratios.var() / ratios.mean() ** 2), 0.01)
    convincing = len(counts) > 4 and costs[0, 0] - costs.min() > _CONVINCING * scatter
    return np.asarray(fitted if convincing else np.ones(size))


def envelope(schedule: Schedule, y: Array, floor: float) -> Array:
    """Flat, with a mean square of one at the samples. `floor` is the power that is only noise."""
    power = np.square(np.abs(y), dtype=float).mean(axis=0)
    power, factors = np.maximum(power - floor, max(0.1 * floor, 1e-14 * power.mean())), []
    for at, size in zip(schedule.coordinates, schedule.times, strict=True):
        factors.append(_along(at, power, size))
        power = power / factors[-1][at]
    whole = np.maximum(math.prod(np.ix_(*factors)), _CONSTANTS[0]).ravel()
    return np.asarray(np.sqrt(whole / whole[schedule.samples].mean()))
