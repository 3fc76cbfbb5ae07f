"""Telling wild samples, such as clicks, from what the model of the spectrum misses."""

import numpy as np

from csrec._runtime.types import Array
from csrec.solvers._evidence.noise import NoiseModel, wild_readings

# A prediction is good at best to this many roundings of the largest sample.
_ROUNDING_EPS = 100
# How fast the signal changes around a sample is the mean size of this many steps between samples,
# which is about a flank of a heartbeat.
_NEARBY_STEPS = 8
# A residual may be larger by this power of that change over the usual one. In the ECG of
# bench/evidence_spectra.py at odd seeds, zero takes heartbeats for clicks, and one misses clicks.
_ALLOWANCE_EXPONENT = 0.4
# A fit spreads a click over its neighbours, which can hide it among them. So a residual is wild
# anyway if it holds this share of the energy of them all.
_DOMINANT_ENERGY = 0.08
# It must then be this many times their median, since one of a few residuals may dominate by chance.
_DOMINANT_OVER_MEDIAN = 25


def _outlying(sizes: Array, counted: Array, least: float) -> Array:
    """No sound sample may be lost, since the first of a decay, say, bears on all the others."""
    wild = wild_readings(sizes.ravel(), counted.ravel(), sizes.shape, least, may_lose_sound=False)
    return wild.reshape(sizes.shape)


def _allowance(samples: Array, suspects: Array, least: float) -> Array:
    """The model misses part of a sharp event too, such as a heartbeat. Unlike a click, that lies
    among other samples that change fast, and so its residual may be this many times as large."""
    from scipy.ndimage import uniform_filter1d

    sound = ~(suspects | np.roll(suspects, 1, axis=-1))
    steps = np.abs(np.diff(samples, prepend=samples[..., :1])).astype(float)
    sums, counts = (uniform_filter1d(each * sound, _NEARBY_STEPS) for each in (steps, 1.0))
    nearby, usual = sums / np.maximum(counts, 0.01), max(float(np.median(steps)), least)
    return np.asarray(np.maximum(nearby / usual, 1) ** _ALLOWANCE_EXPONENT)


def wild_samples(samples: Array, residual: Array, model: NoiseModel, leverage: float) -> Array:
    """A flat mask. Time is the last axis, and the largest sample is about one.

    The fit has taken the share `leverage` out of the residuals of the samples that it used.
    """
    counted, scales = ~model.wild.reshape(samples.shape), model.scales()
    sizes = np.abs(residual) * np.where(counted, 1, 1 - leverage)
    sizes = sizes if scales is None else sizes * scales.reshape(samples.shape)
    least = _ROUNDING_EPS * float(np.finfo(samples.dtype).eps)
    if (wild := _outlying(sizes, counted, least)).any():
        wild &= _outlying(sizes / _allowance(samples, wild, least), counted, least)
    dominant = counted & (sizes**2 > _DOMINANT_ENERGY * np.square(sizes[~wild]).sum())
    if dominant.any():
        wild |= dominant & (sizes > _DOMINANT_OVER_MEDIAN * max(float(np.median(sizes)), least))
    return wild.ravel()
