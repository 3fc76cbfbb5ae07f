"""One signal's problem, and what is found for it."""

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from csrec._runtime.progress import trying
from csrec._runtime.types import Array
from csrec.solvers._analysis.problems import total_variation
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.system import System
from csrec.solvers._images.consistency import Measurements
from csrec.solvers._images.groups import Style
from csrec.solvers._images.interpolation import interpolations
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.prior import Prior

# With coils, a frequency counts as sampled if its gain is this share of a full scan's.
_SAMPLED_GAIN_RATIO = 0.7

T = TypeVar("T")
# Yields the current image after each step.
Run: TypeAlias = Generator[Array, None, T]


class Outcome(NamedTuple):
    x: Array
    # An estimate of the norm of its error.
    error: float


class Job(NamedTuple):
    """One signal's problem. Its image is the caller's less a constant `offset`, so that nothing
    depends on where zero is. `noise` is the noise's energy in one measurement, if that is known."""

    everything: Measurements
    picture: Picture
    prior: Prior
    y: Array
    offset: complex
    # The measurements of an image of ones.
    flat: Array
    noise: float | None
    bounds: Bounds | None
    # Whether the rows are the real and imaginary parts of the caller's.
    is_paired: bool
    # The factors by which the rows were weighted for their crowding.
    crowding: Array | float
    # The relative deviation of the noise about each pixel, if the prior allows for that.
    spread: Array | None = None

    @property
    def system(self) -> System:
        return self.everything.system

    @property
    def is_spectrum(self) -> bool:
        """Whether the caller's measurements are complex."""
        return self.is_paired or self.y.dtype.kind == "c"

    @property
    def unfolds_coarse_features(self) -> bool:
        """Whether coils must make up for coarse frequencies of the grid that were not sampled."""
        engine = self.everything.engine
        if engine.coils == 1 or np.ndim(self.crowding) or self.picture.is_series:
            return False
        gains, m = self.everything.coarse_gains, engine.shape[0]
        full = engine.coils * (1 + self.is_paired) * math.prod(self.picture.grid) / m
        return gains is not None and bool(gains.min() < _SAMPLED_GAIN_RATIO * full)

    def whitened(self, weights: Array | None) -> "Job":
        if weights is None:
            return self
        y, flat = (rows * weights.astype(rows.real.dtype) for rows in (self.y, self.flat))
        return self._replace(everything=self.everything.whitened(weights), y=y, flat=flat)

    def without_offset(self) -> "Job":
        """The same problem for the caller's own image."""
        bounds = self.bounds and Bounds(*(limit + self.offset.real for limit in self.bounds))
        return self._replace(y=self.y + self.offset * self.flat, offset=0.0, bounds=bounds)

    def measure(self, x: Array) -> Array:
        return self.system.forward(x, np.empty_like(self.y))

    def clean(self, x: Array, threshold: float, style: Style, guide: Array) -> Array:
        return self.allowed(self.prior(x, threshold, style, self.system.work, guide))

    def allowed(self, x: Array) -> Array:
        return x if self.bounds is None else self.bounds.clip(x, x)

    def interpolations(self, x: Array, measured: Measurements, order: int) -> Iterator[Array]:
        """The plain ways to fill in x from the pixels that those rows read."""
        image, masks = x.reshape(self.picture.shape), (measured.known, self.everything.known)
        for each in interpolations(image, *masks, self.picture.axes, order, self.system.work):
            yield self.allowed(np.ascontiguousarray(each, x.dtype).reshape(x.shape))

    def by(self, solver: Any, measured: Measurements, **options: Any) -> Array:
        """Another solver's x for some rows. It gets their engine, which lacks the system's scale,
        so `lam`, `x0` and the answer are converted."""
        scale, threads = measured.normal.scale, self.system.threads
        if "lam" in options:
            options["lam"] /= scale
        if "x0" in options:
            options["x0"] = options["x0"][0] * scale
        with trying():
            x = solver(measured.engine, measured.of(self.y)[0], workers=threads, **options).x
        return self.allowed(np.asarray(x[None] / scale, self.y.dtype))

    def by_variation(self, measured: Measurements, **options: Any) -> Array:
        shape, axes = self.picture.shape, self.picture.axes
        if self.bounds is not None:
            limits = self.bounds.scaled(measured.normal.scale)
            options["bounds"] = [np.reshape(each, np.ndim(each) * shape) for each in limits]
        return self.by(total_variation, measured, shape=shape, axes=axes, **options)
