"""Noise that grows with the signal, as that of counted photons does.

The rows are whitened, as for any noise. Where the image itself shows how bright its measurements
are, the prior also works on its square root, in which the noise is the same everywhere.
"""

import math

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._evidence.noise import DARK_COUNT, Growth, NoiseModel
from csrec.solvers._images.groups import Style
from csrec.solvers._images.job import Job
from csrec.solvers._images.prior import Prior

_DARK_ROOT = math.sqrt(DARK_COUNT)
# Readings are not negative if the least is within this share of the largest of zero.
_ZERO_RTOL = 1e-5


def root_of(x: Array, law: Growth) -> Array:
    """Anscombe's transform, whose noise has a deviation of one. Below zero it goes on straight."""
    photons = (x - law.zero) / law.gain
    below = np.minimum(photons, 0)
    return np.asarray(2 * np.sqrt(photons - below + DARK_COUNT) + below / _DARK_ROOT)


def from_root(root: Array, law: Growth) -> Array:
    below = np.minimum(root - 2 * _DARK_ROOT, 0)
    photons = (root - below) ** 2 / 4 - DARK_COUNT + below * _DARK_ROOT
    return np.asarray(law.zero + law.gain * photons)


class _OnRoots(Prior):
    """Another prior on the root of the image."""

    def __init__(self, prior: Prior, law: Growth, unit: float) -> None:
        """A threshold is meant for places where the deviation is that `unit`."""
        self._prior, self._law, self._unit = prior, law, unit

    def __call__(
        self, x: Array, threshold: float, style: Style, work: Workspace, guide: Array
    ) -> Array:
        noisy, guide = (self._unit * root_of(each, self._law) for each in (x, guide))
        return from_root(self._prior(noisy, threshold, style, work, guide) / self._unit, self._law)


def whitened(job: Job, model: NoiseModel) -> Job:
    """The job under that model of the noise."""
    law, scales, found = model.law, model.scales(), job.whitened(model.weights())
    if law is None or scales is None or model.grown is None:
        return found
    counts = job.without_offset().y
    if job.bounds is None and counts.min() >= -_ZERO_RTOL * counts.max():
        found = found._replace(bounds=Bounds(-job.offset.real, math.inf))
    # Only a filter that keeps the sign makes each measurement about as bright as one pixel.
    gain, engine = float(np.median(job.flat)), job.everything.engine
    if job.everything.picks or engine.output_shape is None or not job.flat.min() > 0:
        return found
    rows = np.vstack([np.ones_like(scales), scales**2]).astype(job.y.dtype)
    seen, weighted = job.system.backward(rows, np.empty((2, engine.shape[1]), rows.dtype))
    slight = _ZERO_RTOL * np.abs(seen).max()
    spread = np.sqrt((np.abs(seen) + slight) / (np.abs(weighted) + slight))
    unit = float(np.min(model.grown) * scales.max()) / gain
    prior = _OnRoots(job.prior, Growth(law.gain / gain, law.zero / gain), unit)
    return found._replace(prior=prior, spread=spread)


def with_flux(job: Job, model: NoiseModel, x: Array) -> Array:
    """x, scaled so that it gives as many counts as were measured. Smoothing its root loses some."""
    assert model.law is not None
    dark, weights = model.law.zero / float(np.median(job.flat)), model.weights()
    used = True if weights is None else weights > 0
    wanted, given = (
        float(np.sum(each[0] - dark * job.flat[0], where=used, dtype=float))
        for each in (job.y, job.measure(x))
    )
    return (
        np.asarray(dark + (x - dark) * (wanted / given), x.dtype) if min(wanted, given) > 0 else x
    )
