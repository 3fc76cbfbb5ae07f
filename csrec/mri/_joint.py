"""Filling in a centre that has too few lines for ESPIRiT, by fitting image and maps together.

This is the regularised Gauss-Newton method of Uecker, Hohage, Block and Frahm, "Image
reconstruction by regularized nonlinear inversion", 2008, on the centre of k-space alone.
"""

import numpy as np
import scipy.fft

from csrec._runtime.memory import Workspace
from csrec._runtime.types import COMPLEX64, Array
from csrec.mri._calibration import Centre
from csrec.solvers._analysis.conjugate import ConjugateGradients, Effort, shifted

# The data are scaled to this root mean square over the window, which sets the first step's pull.
_DATA_LEVEL = 0.4
# The pull towards zero falls by this factor at each Newton step. A faster fall would more often end
# with a hole in the image, around which the maps' phase turns.
_PULL_FACTOR = 0.5
# After this many steps the pull is a millionth of the first.
_NEWTON_STEPS = 20
# Each step is solved for roughly, since the next corrects it.
_STEP_EFFORT = Effort(0.03, 60)
# The maps' spectra are expected to fall as (1 + (f / this)²)^-3, for f in cycles per field of view.
_MAP_BANDWIDTH = 3.5


def _spectra(images: Array) -> Array:
    axes = range(1, images.ndim)
    return np.asarray(scipy.fft.fftn(images, axes=axes, norm="ortho", overwrite_x=True))


def _images(spectra: Array) -> Array:
    axes = range(1, spectra.ndim)
    return np.asarray(scipy.fft.ifftn(spectra, axes=axes, norm="ortho", overwrite_x=True))


class _Linearised:
    """The model about some unknowns: the image, and then each map's spectrum over its `weights`."""

    def __init__(self, x: Array, weights: Array, sampled: Array) -> None:
        self.image, self.maps = x[0].copy(), _images(weights * x[1:])
        self._conjugates = self.image.conj(), self.maps.conj()
        self._weights, self._sampled, self._shape = weights, sampled, x.shape

    def predicted(self) -> Array:
        return _spectra(self.maps * self.image)

    def backward(self, kspace: Array) -> Array:
        views, out = _images(self._sampled * kspace), np.empty(self._shape, COMPLEX64)
        out[0] = (self._conjugates[1] * views).sum(axis=0)
        out[1:] = self._weights * _spectra(self._conjugates[0] * views)
        return out.reshape(1, -1)

    def normal(self, row: Array) -> Array:
        change = row.reshape(self._shape)
        views = self.maps * change[0] + self.image * _images(self._weights * change[1:])
        return self.backward(_spectra(views))


def completed(centre: Centre) -> Centre:
    """With what the fit predicts wherever nothing was sampled."""
    shape, axes = centre.sampled.shape, tuple(range(1, centre.kspace.ndim))
    sampled = np.fft.ifftshift(centre.sampled).astype(np.float32)
    unit = np.linalg.norm(centre.kspace.astype(complex)) / (_DATA_LEVEL * sampled.size**0.5)
    y = (np.fft.ifftshift(centre.kspace, axes) / unit).astype(COMPLEX64)
    squares = sum(np.ix_(*(np.fft.fftfreq(size, 1 / size) ** 2 for size in shape)))
    weights = np.asarray((1 + squares / _MAP_BANDWIDTH**2) ** -3.0, np.float32)
    x, work = np.zeros((1 + len(y), *shape), COMPLEX64), Workspace()
    x[0] = 1
    for pull in _PULL_FACTOR ** np.arange(_NEWTON_STEPS):
        model, change = _Linearised(x, weights, sampled), np.zeros((1, x.size), COMPLEX64)
        solver = ConjugateGradients(
            model.normal, model.backward(y - model.predicted()), shifted(pull)
        )
        solver.solve(change, -float(pull) * x.reshape(1, -1), np.copy, _STEP_EFFORT, work)
        x += change.reshape(x.shape)
    predicted = unit * np.fft.fftshift(_Linearised(x, weights, sampled).predicted(), axes)
    kspace = np.where(centre.sampled, centre.kspace, predicted).astype(centre.kspace.dtype)
    return Centre(kspace, np.ones(shape, bool))
