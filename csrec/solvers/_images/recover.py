"""Recovering a picture with nothing to tune."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import row_norms
from csrec._results.recovery import STATIONARY, Recovery
from csrec._runtime import checks, memory
from csrec._runtime.types import Array, Matrix, Shape
from csrec.operators._algebra.operator import as_engine
from csrec.solvers._analysis import boxes
from csrec.solvers._base import docstrings
from csrec.solvers._base.block import Audit, Block
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, Signals, image_shape
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._evidence.noise import NoiseModel, with_uncertainty
from csrec.solvers._evidence.trust import Doubt, warn_of
from csrec.solvers._images.consistency import Measurements
from csrec.solvers._images.job import Job
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.pixels import Picks
from csrec.solvers._images.prior import Denoiser, OnDark, Patches, Prior, Supplied
from csrec.solvers._images.run import Verdict, run
from csrec.solvers._images.series import Series

# The driver needs a limit on steps. No schedule of thresholds is this long, so it is never reached.
_MAX_ITER = 10_000
# One signal's recovery holds about this many arrays of the image's size at once. It sets the check
# of memory and the size of a block.
_WORKING_IMAGES = 24
# A series holds this many times as much, since each frame has filters of its own.
_SERIES_MEMORY_FACTOR = 2
# An offset is taken out only if a constant image has this share of the mean gain of A^H A.
_MIN_CONSTANT_GAIN = 1e-3


class Request(NamedTuple):
    """What the caller has said beyond A and y."""

    picture: Picture
    noise: float | None = None
    # A row for each signal.
    deviations: Array | None = None
    bounds: Bounds | None = None
    denoiser: Denoiser | None = None


class Pictures(NamedTuple):
    """A result, and for each of its signals any reason not to trust it."""

    result: Recovery
    doubts: list[Doubt | None]


class _Runs(Block):
    # Each signal's image is a row of its own, which its run leaves alone once it is given.
    x: PerSignal[Array]
    estimate: PerSignal[Array]
    wild: PerSignal[Array]
    runs: PerSignal[Array]

    def __init__(
        self,
        problem: Problem,
        options: Options,
        request: Request,
        doubts: list[Doubt | None],
        signals: Signals,
    ) -> None:
        """It fills in the `doubts` of its own signals."""
        signals = boxes.scaled_for(request.bounds, problem.system, signals)
        super().__init__(problem, options, signals, _MAX_ITER)
        self.request, self._doubts, self.system.work.fft_threads = request, doubts, 1
        self.x, self.runs = np.empty((2, len(self)), object)
        self.estimate, self.wild = np.ones(len(self)), np.zeros((len(self), problem.m), bool)
        for j in range(len(self)):
            self.x[j], self.runs[j] = np.zeros((1, problem.n), self.y.dtype), self._run(j)
        if not (request.bounds and request.bounds.least_peak):
            self.code[self.y_norm == 0], self.estimate[self.y_norm == 0] = STATIONARY, 0

    def _stated(self, j: int) -> Array | None:
        """The caller's deviations for the rows of the system."""
        if (deviations := self.request.deviations) is None:
            return None
        return np.asarray(deviations[self.ids[j]].repeat(self.system.shape[0] // self.problem.m))

    def _run(self, j: int) -> Iterator[Array | Verdict]:
        """The image after each step, and last the verdict."""
        system, request, shape = self.system, self.request, self.request.picture.shape
        y, model = self.y[j : j + 1], NoiseModel.of(self._stated(j), system.shape[0])
        crowding: Array | float = 1.0
        if (weights := system.engine.row_weights()) is not None:
            # Crowded samples would make the linear step stiff, and would decide the strength alone.
            y = y * (crowding := np.sqrt(weights).astype(y.real.dtype))
            system = system.shared(
                "equalised", lambda: self.system.with_engine(self.system.engine.equalised())
            )
        everything = system.shared("all", lambda: Measurements(system, shape, Picks.of(system)))
        ones = np.ones((1, system.shape[1]), y.dtype)
        flat = system.shared("flat", lambda: system.forward(ones, np.empty_like(y)))
        offset, exponent = _offset(y, flat, model.weights(), ones.size), int(self.exponent[j])
        prior: Prior = Patches(request.picture, offset)
        if request.picture.is_series:
            prior = Series(request.picture, offset, system.engine)
        if request.denoiser is not None:
            unit = float(np.ldexp(system.scale[0], exponent - system.exponent[0]))
            prior = Supplied(request.denoiser, shape, unit, offset)
        noise, bounds = request.noise, request.bounds
        if noise is not None:
            noise = _whitened_energy(min(float(self.in_units(noise)[j]), self.y_norm[j]), model)
        if bounds is not None:
            bounds = boxes.in_solver_units(bounds, system, exponent)
            bounds = Bounds(bounds.low - offset.real, bounds.high - offset.real)
        is_paired = system.shape[0] > self.problem.m
        job = Job(
            everything,
            request.picture,
            prior,
            y - offset * flat,
            offset,
            flat,
            noise,
            bounds,
            is_paired,
            crowding,
        )
        if (
            request.denoiser is None
            and job.unfolds_coarse_features
            and np.all(system.engine.visible())
        ):
            job = job._replace(prior=OnDark(prior, request.picture, offset))
        steps = run(job, model)

        def with_offset() -> Iterator[Array | Verdict]:
            try:
                while True:
                    yield next(steps) + offset
            except StopIteration as end:
                yield end.value

        return with_offset()

    def step(self) -> None:
        for j, steps in enumerate(self.runs):
            if not isinstance(found := next(steps), Verdict):
                self.x[j] = found
                continue
            self.x[j], self.estimate[j], self.code[j] = found.x, found.estimate, STATIONARY
            self.wild[j] = found.wild.reshape(self.problem.m, -1).any(axis=1)
            self._doubts[self.ids[j]] = found.doubt

    def iterate(self) -> Array:
        return np.vstack(list(self.x))

    def audit(self, x: Any) -> Audit:
        """Measurements that the caller left out do not count."""
        residual = self.system.original.residual(self.y, x).rows
        for j, row in enumerate(residual):
            if (stated := self._stated(j)) is not None:
                row[stated == np.inf] = 0
        return Audit(row_norms.norms(residual), None)

    def error_estimate(self) -> Array:
        return self.estimate.copy()

    def outliers(self) -> Array:
        return self.wild.copy()


def _offset(y: Array, flat: Array, weights: Array | None, n: int) -> complex:
    """The constant image that fits y best. It is a float for real data."""
    weighted = (
        (flat if weights is None else flat * weights**2).astype(np.result_type(flat, float)).conj()
    )
    gain = float(np.sum(weighted * flat).real)
    offset: complex = (np.sum(weighted * y) / gain).item() if gain > _MIN_CONSTANT_GAIN * n else 0.0
    return offset


def _whitened_energy(norm: float, model: NoiseModel) -> float:
    """Of the noise in one whitened row, if that in all the caller's rows has this norm."""
    scales = model.scales()
    return norm**2 / (
        len(model.wild) if scales is None else float(np.sum(scales[scales > 0] ** -2.0))
    )


@docstrings.image_solver()
def recover_image(
    A: Matrix,
    y: ArrayLike,
    *,
    shape: Shape | None = None,
    frames: int | None = None,
    noise: float | None = None,
    uncertainty: ArrayLike | None = None,
    nonneg: bool = False,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    denoiser: Denoiser | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a picture or a volume from any linear measurements, with nothing to tune.

    A acts on the pixels, and the result's `image` is x in its shape. The prior is that similar
    patches explain each other. Its strength follows the noise, and is found from a few measurements
    that are held out until the last steps. The noise may grow with the signal, as that of counts
    does, and wild readings are set aside and marked in `outliers`.

    The prior is not convex, and there is no guarantee: it can smooth away texture that was barely
    measured. `error_estimate` estimates the relative error of the image.

    Parameters
    ----------
    shape : tuple of int, optional
        The shape of the image, with two or three axes. A further last axis of 3 or 4 is colour.
        csrec's own operators know it.
    frames : int, optional
        The axis of `shape` along which the picture changes: time, wavelength or echo. The frames
        are recovered together, and lean on each other as far as the data bear that out.
    noise : float, optional
        The ℓ2 norm of the noise in a signal's measurements, if that is known.
    denoiser : callable, optional
        ``denoiser(image, sigma)`` replaces the prior. It returns a cleaner image, supposing white
        noise of standard deviation `sigma`. In a batch it is called from several threads.

    Examples
    --------
    >>> import numpy as np, pywt, csrec
    >>> image = pywt.data.camera()[::4, ::4] / 255
    >>> known = csrec.ensembles.uniform_mask(image.shape, image.size // 2, rng=0)
    >>> result = csrec.recover_image(csrec.Subsample(image.shape, known), image[known])
    >>> print(np.linalg.norm(result.image - image) < 0.1 * np.linalg.norm(image))
    True
    """
    engine = as_engine(A)
    picture = Picture.of(image_shape(shape, engine.input_shape, engine.shape[1]), frames)
    noise = None if noise is None else checks.number("noise", noise)
    if denoiser is not None and not callable(denoiser):
        raise TypeError(f"denoiser must be callable or None, got {denoiser!r}")
    y, deviations = with_uncertainty(y, uncertainty)
    deviations = None if deviations is None else deviations.reshape(len(deviations), -1).T
    limits = Bounds.checked(bounds, nonneg, picture.shape)
    request = Request(picture, noise, deviations, limits, denoiser)
    options = Options(callback=callback, progress=progress)
    result, doubts = recover_pictures(engine, y, request, options, workers)
    warn_of(doubts, "the image", "images" if result._batch else None)
    return dataclasses.replace(result, _frames=picture.frames)


def recover_pictures(
    A: Matrix, y: ArrayLike, request: Request, options: Options, workers: int | None
) -> Pictures:
    shape, bounds = request.picture.shape, request.bounds
    problem = Problem.checked(A, y, workers=workers, image_shape=shape, real=bounds is not None)
    state, doubts = _WORKING_IMAGES * problem.n, list[Doubt | None]([None] * problem.count)
    state *= _SERIES_MEMORY_FACTOR if request.picture.is_series else 1
    memory.require(state * problem.dtype.itemsize, f"an image of {shape}")
    start = functools.partial(_Runs, problem, options, request, doubts)
    result = drive(problem, options, start, passes=200, state=state, reports=("error", "outliers"))
    problem.system.kept.clear()  # what it holds refers back to it, and would wait to be collected
    if not problem.count:
        summary = result._summary._replace(outliers=np.zeros((0, problem.m), bool))
        result = Recovery(result._entries, summary, True, shape)
    return Pictures(result if bounds is None else boxes.confined(result, bounds), doubts)
