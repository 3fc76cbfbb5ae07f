"""One signal's problem, and what is found for it."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from csrec._runtime.progress import trying
from csrec._runtime.types import Array
from csrec.solvers._analysis.problems import total_variation
from csrec.solvers._base.system import System
from csrec.solvers._images.consistency import Measurements
from csrec.solvers._images.groups import Style
from csrec.solvers._images.prior import Picture, Prior

T = TypeVar("T")
# Yields the current image after each step.
Run: TypeAlias = Generator[Array, None, T]


class Outcome(NamedTuple):
    x: Array
    estimate: float


class Job(NamedTuple):
    """One signal's problem. `noise` is the noise's energy in one measurement, if that is known."""

    system: System
    everything: Measurements
    picture: Picture
    prior: Prior
    y: Array
    noise: float | None
    nonneg: bool

    def clean(self, x: Array, threshold: float, style: Style) -> Array:
        return self.allowed(self.prior(x, threshold, style, self.system.work))

    def allowed(self, x: Array) -> Array:
        return np.maximum(x, 0, out=x) if self.nonneg else x

    def by(self, solver: Any, measured: Measurements, **options: Any) -> Array:
        """Another solver's x for some rows. It gets their engine, which lacks the system's scale,
        so `lam`, `x0` and the answer are converted."""
        scale, threads = measured.normal.scale, self.system.threads
        if "lam" in options:
            options["lam"] /= scale
        if "x0" in options:
            options["x0"] = options["x0"][0] * scale
        with trying():
            y = measured.of(self.y)[0]
            x = solver(measured.engine, y, nonneg=self.nonneg, workers=threads, **options).x
        return np.asarray(x[None] / scale, self.y.dtype)

    def by_variation(self, measured: Measurements, **options: Any) -> Array:
        shape, axes = self.picture.shape, self.picture.axes
        return self.by(total_variation, measured, shape=shape, axes=axes, **options)
