"""Recovering a picture with nothing to tune."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import STATIONARY, Recovery
from csrec._runtime import checks, memory
from csrec._runtime.progress import warn
from csrec._runtime.types import Array, Matrix, Shape
from csrec.operators._algebra.operator import as_engine
from csrec.solvers._base import docstrings
from csrec.solvers._base.block import Block
from csrec.solvers._base.driver import drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, Signals, image_shape
from csrec.solvers._base.rowwise import PerSignal
from csrec.solvers._images import annealing
from csrec.solvers._images.consistency import Measurements
from csrec.solvers._images.denoising import denoise
from csrec.solvers._images.job import Job, Outcome
from csrec.solvers._images.prior import Denoiser, Patches, Picture, Prior, Supplied
from csrec.solvers._images.rivals import appearance, winner

# The driver needs a limit on steps. No schedule of thresholds is this long, so it is never reached.
_MAX_ITER = 1000
# The caller is warned from this estimate of the relative error, where the error has about half the
# energy of the image.
_WARN_FROM_ERROR = 0.7
# One signal's recovery holds about this many arrays of the image's size at once. It sets the check
# of memory and the size of a block.
_WORKING_IMAGES = 24


class _Pictures(Block):
    # Each signal's image is a row of its own, which its run leaves alone once it is given.
    x: PerSignal[Array]
    estimate: PerSignal[Array]
    runs: PerSignal[Array]

    def __init__(
        self,
        problem: Problem,
        options: Options,
        picture: Picture,
        noise: float | None,
        denoiser: Denoiser | None,
        rivals: bool,
        signals: Signals,
    ) -> None:
        super().__init__(problem, options, signals, _MAX_ITER)
        system, self.runs = self.system, np.empty(len(self), object)
        self.x, self.estimate = np.empty(len(self), object), np.ones(len(self))
        y, system.work.fft_threads = self.y, 1
        if (weights := system.engine.row_weights()) is not None:
            # Crowded samples would make the linear step stiff, and would decide the strength alone.
            y = y * np.sqrt(weights).astype(y.real.dtype)
            system = system.shared(
                "equalised", lambda: self.system.with_engine(self.system.engine.equalised())
            )
        everything = system.shared("all", lambda: Measurements(system, None, picture.shape))
        for j, exponent in enumerate(self.exponent.tolist()):
            prior: Prior = Patches(picture)
            if denoiser is not None:
                unit = float(np.ldexp(system.scale[0], exponent - system.exponent[0]))
                prior = Supplied(denoiser, picture.shape, unit)
            energy = (
                None
                if noise is None
                else min(float(self.in_units(noise)[j]), self.y_norm[j]) ** 2 / system.shape[0]
            )
            job = Job(system, everything, picture, prior, y[j : j + 1], energy, problem.nonneg)
            self.x[j] = np.zeros((1, problem.n), self.y.dtype)
            self.runs[j] = _run(job, rivals)
        self.code[self.y_norm == 0], self.estimate[self.y_norm == 0] = STATIONARY, 0

    def step(self) -> None:
        for j, run in enumerate(self.runs):
            found = next(run)
            if isinstance(found, Outcome):
                self.x[j], self.estimate[j], self.code[j] = found.x, found.estimate, STATIONARY
            else:
                self.x[j] = found

    def iterate(self) -> Array:
        return np.vstack(list(self.x))

    def error_estimate(self) -> Array:
        return self.estimate.copy()


def _run(job: Job, with_rivals: bool) -> Iterator[Array | Outcome]:
    """The image after each step, and last the outcome."""
    if job.everything.normal.multiple_of_identity:
        yield (yield from denoise(job))
        return
    found = yield from annealing.search(job)
    better = None
    if found.split and isinstance(job.prior, Patches):
        look = appearance(job, found)
        found = (yield from annealing.flatten(job, found)) if look.flat else found
        better = winner(job, found, look) if with_rivals else None
    x, estimate = better or (yield from annealing.finish(job, found))
    visible = job.system.engine.visible()
    yield Outcome(x if visible is None else x * visible, estimate)


@docstrings.image_solver()
def recover_image(
    A: Matrix,
    y: ArrayLike,
    *,
    shape: Shape | None = None,
    noise: float | None = None,
    nonneg: bool = False,
    denoiser: Denoiser | None = None,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a picture or a volume from any linear measurements, with nothing to tune.

    A acts on the pixels, and the result's `image` is x in its shape. The prior is that groups of
    similar patches are sparse together. One run finds its strength, from a few measurements that it
    holds out until the last steps. If the image proves to be sparse or piecewise constant,
    `recover` or `total_variation` takes over where it predicts those better.

    The prior is not convex, and there is no guarantee: it can smooth away texture that was barely
    measured. `error_estimate` estimates the relative error of the image.

    Parameters
    ----------
    shape : tuple of int, optional
        The shape of the image, with two or three axes. A further last axis of 3 or 4 is colour.
        csrec's own operators know it.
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
    picture = Picture.of(image_shape(shape, engine.input_shape, engine.shape[1]))
    noise = None if noise is None else checks.number("noise", noise)
    if denoiser is not None and not callable(denoiser):
        raise TypeError(f"denoiser must be callable or None, got {denoiser!r}")
    options = Options(callback=callback, progress=progress)
    result = recover_picture(engine, y, picture, options, workers, noise, nonneg, denoiser)
    warn_if_undetermined(result)
    return result


def recover_picture(
    A: Matrix,
    y: ArrayLike,
    picture: Picture,
    options: Options,
    workers: int | None,
    noise: float | None = None,
    nonneg: bool = False,
    denoiser: Denoiser | None = None,
    rivals: bool = True,
) -> Recovery:
    problem = Problem.checked(A, y, nonneg=nonneg, workers=workers, image_shape=picture.shape)
    memory.require(
        _WORKING_IMAGES * problem.n * problem.dtype.itemsize, f"an image of {picture.shape}"
    )
    start = functools.partial(_Pictures, problem, options, picture, noise, denoiser, rivals)
    return drive(
        problem, options, start, passes=200, state=_WORKING_IMAGES * problem.n, reports=("error",)
    )


def warn_if_undetermined(result: Recovery) -> None:
    ended, estimate = result._summary.code == STATIONARY, result._summary.error
    if estimate is not None and (count := np.count_nonzero(ended & (estimate >= _WARN_FROM_ERROR))):
        who = f"{count} of {len(ended)} images" if result._batch else "the image"
        warn(f"the measurements do not determine {who}; do not trust it")
