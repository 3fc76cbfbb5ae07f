"""The quietest part of a scan, which stands in for a scan of pure noise."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._runtime.types import Array
from csrec.mri._scans import Scan
from csrec.solvers._evidence.holdout import whole_axes

# At most about this many samples are looked at, which give the noise to a few percent.
_MAX_SAMPLES = 1 << 15
# The noise is read from this share of them, the furthest from the centre. As many again, the next
# furthest, show whether that is noise.
_OUTER_SHARE = 0.35
# Where whole lines were read, at least this share of the places along the readout is used: the
# quietest, which mostly lie beside the object.
_MIN_QUIET_SHARE = 0.06
# So are all that have at most this many times their energy.
_QUIET_FACTOR = 2.0


class Quiet(NamedTuple):
    """A row for each coil. Noise is as strong in both parts, and signal is stronger in the
    inner."""

    outer: Array
    inner: Array


def _bands(places: Array, most: int) -> tuple[Array, Array]:
    """The indices of the outer and the inner places, which are shares of the grid from its centre.
    Together they are thinned evenly to about so many at most."""
    order = np.argsort(-np.square(places).sum(axis=1), kind="stable")
    count = max(round(_OUTER_SHARE * len(order)), 1)
    step = -(-2 * count // most)
    return order[:count:step], order[count : 2 * count : step]


def _beside_the_object(outer: Array, inner: Array) -> Quiet:
    """For whole lines, with the axes (line, readout, coil)."""
    profiles = [scipy.fft.ifft(lines, axis=1, norm="ortho") for lines in (outer, inner)]
    energy = sum(np.square(np.abs(each), dtype=float).sum(axis=0) for each in profiles)
    loudness = np.sum(energy / np.maximum(np.median(energy, axis=0), 1e-300), axis=1)
    quiet = loudness <= _QUIET_FACTOR * np.quantile(loudness, _MIN_QUIET_SHARE / 2)
    quiet |= loudness <= np.quantile(loudness, _MIN_QUIET_SHARE)
    return Quiet(*(each[:, quiet].reshape(-1, outer.shape[2]).T for each in profiles))


def quiet_part(scan: Scan) -> Quiet:
    by_place = np.moveaxis(scan.kspace, 1, -1)
    if scan.points is not None:
        bands = _bands(scan.points[scan.mask] / scan.grid, _MAX_SAMPLES)
        places = np.argwhere(scan.mask)
        return Quiet(*(by_place[*places[band].T].T for band in bands))
    # A line need not be whole: zeros may pad it, or its echo may be partial.
    axes = range(scan.mask.ndim)
    used = [np.flatnonzero(scan.mask.any(tuple(np.delete(axes, axis)))) for axis in axes]
    box = tuple(slice(each[0], each[-1] + 1) for each in used)
    mask, by_place, corner = scan.mask[box], by_place[box], [each[0] for each in used]
    whole = [axis for axis in whole_axes(mask) if axis and mask.shape[axis] > 1]
    readout = max(whole[::-1], key=mask.shape.__getitem__, default=None)
    places = np.argwhere(mask if readout is None else mask.any(readout, keepdims=True))
    shares = (places + corner)[:, 1:] / scan.grid - 0.5
    if readout is None:
        return Quiet(*(by_place[*places[band].T].T for band in _bands(shares, _MAX_SAMPLES)))
    lines, places = np.moveaxis(by_place, readout, -2), np.delete(places, readout, 1)
    bands = _bands(shares, _MAX_SAMPLES // mask.shape[readout] + 1)
    return _beside_the_object(*(lines[*places[band].T] for band in bands))
