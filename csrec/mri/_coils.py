"""Virtual coils: mixtures of the real ones that have white noise, and are fewer."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._runtime.types import Array, DType
from csrec.mri._scans import Scan
from csrec.solvers._evidence.holdout import whole_axes

# The noise is estimated from about this many samples at most, which give it to 1%.
_MAX_NOISE_SAMPLES = 1 << 14
# They are among this share of the samples or lines, the furthest from the centre.
_OUTER_SHARE = 0.4
# Where whole lines were read, they are from this share of the places along the readout, the
# quietest, which mostly lie beside the object.
_QUIET_SHARE = 0.25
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
_MAX_LOST_SIGNAL = 0.005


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


def _outermost(radii: Array, most: int) -> Array:
    """The indices of the outer ones, thinned evenly to at most so many."""
    outer = np.flatnonzero(radii >= np.quantile(radii, 1 - _OUTER_SHARE))
    return outer[:: -(-len(outer) // most)]


def _radii(places: Array, grid: tuple[int, ...]) -> Array:
    return np.asarray(np.square(places / grid - 0.5).sum(axis=1))


def quiet_samples(scan: Scan) -> Array:
    """A row for each coil of values that are mostly noise. The signal in them does little harm,
    since any mixture of the coils is a valid set of coils."""
    if scan.mask is None:
        assert scan.points is not None
        outer = _outermost(
            np.square(scan.points / scan.grid).sum(axis=2).ravel(), _MAX_NOISE_SAMPLES
        )
        frame, sample = np.unravel_index(outer, scan.points.shape[:2])
        return np.asarray(scan.kspace[frame, :, sample].T)
    # A line need not be whole: zeros may pad it, or its echo may be partial.
    spans = [
        np.flatnonzero(scan.mask.any(tuple(np.delete(range(scan.mask.ndim), a))))
        for a in range(1, scan.mask.ndim)
    ]
    box = [slice(span[0], span[-1] + 1) for span in spans]
    mask, kspace = scan.mask[:, *box], np.moveaxis(scan.kspace[:, :, *box], 1, -1)
    whole = [axis for axis in whole_axes(mask) if axis and mask.shape[axis] > 1]
    readout = max(whole, key=mask.shape.__getitem__, default=None)
    if readout is None:
        places = np.argwhere(mask)
        return np.asarray(
            kspace[
                *places[
                    _outermost(
                        _radii(places[:, 1:] + [b.start for b in box], scan.grid),
                        _MAX_NOISE_SAMPLES,
                    )
                ].T
            ].T
        )
    places = np.argwhere(mask.any(readout, keepdims=True))
    most = int(_MAX_NOISE_SAMPLES / _QUIET_SHARE) // mask.shape[readout] + 1
    outer = places[_outermost(_radii(places[:, 1:] + [b.start for b in box], scan.grid), most)]
    lines = np.moveaxis(kspace, readout, -2)[*np.delete(outer, readout, 1).T]
    hybrid = scipy.fft.ifft(lines, axis=1, norm="ortho")
    energy = np.square(np.abs(hybrid), dtype=float).sum(axis=0)
    loudness = (energy / np.maximum(np.median(energy, axis=0), 1e-300)).sum(axis=1)
    quiet = loudness <= np.quantile(loudness, _QUIET_SHARE)
    return np.asarray(hybrid[:, quiet].reshape(-1, scan.coils).T)


def whitened(noise: Array) -> VirtualCoils:
    """For a row of noise from each coil."""
    (coils, count), noise = noise.shape, noise.astype(complex)
    peak = float(np.abs(noise).max(initial=0))
    covariance = (noise / peak) @ (noise / peak).conj().T / count if peak else np.eye(coils)
    variances = covariance.diagonal().real
    levels = np.sqrt(np.maximum(variances, _MIN_LEVEL * np.median(variances[variances > 0])))
    correlation = covariance / np.outer(levels, levels) * (count >= _MIN_SAMPLES_PER_COIL * coils)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    roots, usual = np.sqrt(np.maximum(values, _MIN_RELATIVE_VARIANCE)), float(np.median(levels))
    mixing = (vectors / roots) @ vectors.conj().T * (usual / levels)
    unmixing = (levels / usual)[:, None] * ((vectors * roots) @ vectors.conj().T)
    return VirtualCoils(mixing, unmixing, usual * peak)


def level_in(samples: Array, coils: VirtualCoils) -> float:
    """The root mean square of the real coils' samples, once they are mixed."""
    return float(np.sqrt(np.mean(np.abs(coils.mixed(samples.astype(complex))) ** 2)))
