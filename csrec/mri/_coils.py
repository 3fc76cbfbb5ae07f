"""Virtual coils: mixtures of the real ones that have white noise, and are fewer."""

from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array

# Samples are taken for pure noise if those nearer the centre have at most this many times their
# energy.
_MAX_NOISE_SLOPE = 1.25
# From this many times they are mostly signal, and are ignored.
_MIN_SIGNAL_SLOPE = 1.6
# With fewer samples than this for each coil, only the coils' levels are estimated.
_MIN_SAMPLES_PER_COIL = 8
# No mixture of coils is taken to have under this share of the variance that it would if they were
# independent. Less would more likely be signal, or rounding, and would magnify errors in the maps.
_MIN_RELATIVE_VARIANCE = 0.02
# No coil is taken to have under this share of the median variance, since it may be dead.
_MIN_LEVEL = 1e-3
# Compression keeps at least this many coils.
_MIN_COILS = 8
# It loses at most this share of the signal's energy in the centre of k-space.
_MAX_LOST_SIGNAL = 0.002


class VirtualCoils(NamedTuple):
    # From the real coils to these, and back. The first has a norm of about one.
    mixing: Array
    unmixing: Array
    # The deviation of the noise in a sample of any of them, or somewhat more.
    noise: float

    def mixed(self, array: Array, axis: int = 0) -> Array:
        return _along(self.mixing, array, axis)

    def unmixed(self, array: Array, axis: int = 0) -> Array:
        return _along(self.unmixing, array, axis)

    def compressed(self, centre: Array) -> "VirtualCoils":
        """The strongest mixtures of these, given the real coils' centre of k-space."""
        if len(self.mixing) <= _MIN_COILS:
            return self
        rows = self.mixed(centre.reshape(len(centre), -1).astype(complex))
        values, vectors = np.linalg.eigh(rows @ rows.conj().T)
        signal = np.maximum(values - np.count_nonzero(rows[0]) * self.noise**2, 0)
        count = max(int(np.sum(signal.cumsum() > _MAX_LOST_SIGNAL * signal.sum())), _MIN_COILS)
        kept = vectors[:, : -count - 1 : -1]
        return VirtualCoils(kept.conj().T @ self.mixing, self.unmixing @ kept, self.noise)


def _along(matrix: Array, array: Array, axis: int) -> Array:
    lead, rest = array.shape[:axis], array.shape[axis + 1 :]
    mixed = matrix.astype(array.dtype) @ array.reshape(*lead, array.shape[axis], -1)
    return np.asarray(mixed.reshape(*lead, len(matrix), *rest))


def _purity(outer: Array, inner: Array) -> Array:
    """For each row, from 0 to 1, how surely the outer samples are noise."""
    near, far = (
        np.sum(np.abs(each) ** 2, axis=1) / max(each.shape[1], 1) for each in (inner, outer)
    )
    slopes = near / np.maximum(far, 1e-300)
    return np.asarray(np.interp(slopes, [_MAX_NOISE_SLOPE, _MIN_SIGNAL_SLOPE], [1, 0]))


def whitened(noise: Array, inner: Array | None = None) -> VirtualCoils:
    """For a row of noise from each coil. If that is only the quiet part of a scan, its `inner`
    neighbours show how far to believe it."""
    (coils, count), peak = noise.shape, float(np.abs(noise).max(initial=0))
    if not peak:
        return VirtualCoils(np.eye(coils), np.eye(coils), 0.0)
    noise = noise.astype(complex) / peak
    covariance = noise @ noise.conj().T / count
    variances = covariance.diagonal().real
    levels = np.sqrt(np.maximum(variances, _MIN_LEVEL * np.median(variances[variances > 0])))
    correlation = covariance / np.outer(levels, levels) * (count >= _MIN_SAMPLES_PER_COIL * coils)
    if inner is not None:
        inner = inner.astype(complex) / peak
        strongest = np.linalg.eigh(correlation)[1][:, -1:].conj().T / levels
        belief = _purity(strongest @ noise, strongest @ inner)
        correlation *= belief
        # A coil whose level may be that of the signal gets the usual one.
        levels = np.median(levels) * (levels / np.median(levels)) ** np.maximum(
            _purity(noise, inner), belief
        )
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    roots, usual = np.sqrt(np.maximum(values, _MIN_RELATIVE_VARIANCE)), float(np.median(levels))
    mixing = (vectors / roots) @ vectors.conj().T * (usual / levels)
    unmixing = (levels / usual)[:, None] * ((vectors * roots) @ vectors.conj().T)
    return VirtualCoils(mixing, unmixing, usual * peak)


def level_in(samples: Array, coils: VirtualCoils) -> float:
    """The root mean square of the real coils' samples, once they are mixed."""
    return float(np.sqrt(np.mean(np.abs(coils.mixed(samples.astype(complex))) ** 2)))
