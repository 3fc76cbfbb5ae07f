"""Measurements that each read one pixel, as in denoising and inpainting."""

from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array, as_real
from csrec.solvers._base.system import System
from csrec.solvers._evidence.noise import NoiseModel
from csrec.solvers._images.picture import Picture

# A row's pixel is read off in digits of this base, which single precision holds with room to spare.
_DIGIT_BASE = 1 << 10
# A row reads one pixel if its products agree with that to this share, which allows for rounding.
_PICK_RTOL = 1e-4
# A reading is predicted from the others under a bell of this deviation, in their usual spacings.
_NEIGHBOUR_SPREAD = 0.5
# Its neighbours are in turn compared with the pixels under a bell of this many.
_SURROUND_SPREAD = 2.0
# It must differ from them by this many times as much as they do from those.
_MIN_WILD_OVER_CONTRAST = 2.0
# In data that come in steps, a wild reading is off by at least this many.
_MIN_WILD_STEPS = 3.5
# Wild readings spoil those predictions, so they are sought this many times.
_SCREENINGS = 2


class Picks(NamedTuple):
    """Row i is `factors[i]` times the pixel at `places[i]`."""

    places: Array
    factors: Array

    @classmethod
    def of(cls, system: System) -> "Picks | None":
        """From a few products, so that a matrix or another library's operator is recognised too."""
        (m, n), engine = system.shape, system.engine
        if engine.coils > 1 or (engine.multiplier and engine.multiplier.grid):
            return None

        def measure(x: Array) -> Array:
            image = np.empty((1, m), system.dtype)
            return system.forward(x[None].astype(system.dtype), image).ravel()

        signs = np.random.default_rng(0).integers(0, 2, n, np.int8) * 2 - 1
        factors, signed = measure(np.ones(n)), measure(signs)
        slack = _PICK_RTOL * np.abs(factors).max()
        if not slack or (np.abs(np.abs(signed) - np.abs(factors)) > slack).any():
            return None
        live, index, place = np.abs(factors) > slack, np.zeros(m, np.intp), 1
        while place < n:
            digits = measure(np.arange(n) // place % _DIGIT_BASE)[live] / factors[live]
            index[live] += place * np.rint(digits.real).astype(np.intp)
            place *= _DIGIT_BASE
        picked = np.abs(signed - factors * signs[index.clip(0, n - 1)]) <= slack
        return cls(index, factors * live) if picked.all() else None

    def taken(self, rows: Array) -> "Picks":
        return Picks(self.places[rows], self.factors[rows])

    def gains(self, n: int) -> Array:
        """The diagonal of A^H A."""
        return np.bincount(self.places, np.abs(self.factors) ** 2, n)

    def on_grid(self, values: Array, n: int) -> Array:
        """A value for each row at its pixel, and zero where none is read."""
        grid, live = np.zeros(n, values.dtype), self.factors != 0
        grid[self.places[live]] = values[live]
        return grid


def from_neighbours(values: Array, weights: Array, picture: Picture) -> Array:
    """For each pixel, the weighted mean of the others near it."""
    from scipy.ndimage import gaussian_filter, gaussian_filter1d

    spacing = (weights.size / max(int(np.count_nonzero(weights)), 1)) ** (1 / len(picture.grid))
    spread, axes = _NEIGHBOUR_SPREAD * spacing, picture.axes
    impulse = np.arange(-9 * round(spacing), 9 * round(spacing) + 1) == 0
    own = gaussian_filter1d(impulse.astype(float), spread).max() ** len(axes)

    def around(flat: Array) -> Array:
        blurred = gaussian_filter(flat.reshape(picture.shape), spread, mode="constant", axes=axes)
        return np.asarray(blurred.ravel() - own * flat)

    weights = weights.astype(as_real(values.dtype))
    # A pixel with no neighbours is its own prediction.
    trace = 1e-4 * own * (weights.max() or 1)
    return np.asarray((around(values * weights) + trace * values) / (around(weights) + trace))


def _stand_alone(
    y: Array, predicted: Array, smooth: Array, picks: Picks, picture: Picture
) -> Array:
    """Marks readings that differ from their neighbours by more than those do from theirs, unlike
    the core of a star; and by several steps of the data's own scale, unlike a lone photon."""
    from scipy.ndimage import gaussian_filter

    wider = gaussian_filter(smooth.reshape(picture.shape), _SURROUND_SPREAD, axes=picture.axes)
    contrast = np.abs(predicted - picks.factors * wider.ravel()[picks.places])
    steps = np.diff(np.unique(y.real))
    least = _MIN_WILD_STEPS * steps.min() if steps.size else 0
    return np.asarray(np.abs(y - predicted) > np.maximum(_MIN_WILD_OVER_CONTRAST * contrast, least))


class Screened(NamedTuple):
    model: NoiseModel
    # What the neighbours of each reading predict for it.
    predicted: Array


def screened(model: NoiseModel, picks: Picks, y: Array, picture: Picture) -> Screened:
    """The noise model that each reading's neighbours show.

    A prior keeps a lone pixel that is bright enough, so its residual would not show it to be wild.
    """
    n = int(np.prod(picture.shape))
    values = picks.on_grid(y / np.where(picks.factors != 0, picks.factors, 1), n)
    for _ in range(_SCREENINGS):
        weights = np.abs(picks.factors) * (1 if (known := model.weights()) is None else known)
        smooth = from_neighbours(values, picks.on_grid(weights > 0, n), picture)
        predicted = picks.factors * smooth[picks.places]
        layout = picture.shape, picks.places
        learned = model.learned(y - predicted, predicted, picks.factors != 0, layout)
        if learned is None:
            break
        model = learned
        if model.wild.any():
            model = model._replace(
                wild=model.wild & _stand_alone(y, predicted, smooth, picks, picture)
            )
    return Screened(model, predicted)
