"""Filling in the missing time samples of a spectrum."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from csrec._runtime import checks, memory
from csrec._runtime.memory import Workspace
from csrec._runtime.pickling import Record
from csrec._runtime.progress import bar, warn
from csrec._runtime.threads import count_workers, limit_blas
from csrec._runtime.types import Array, as_complex
from csrec.operators._base.scaling import peak, times_power_of_two
from csrec.solvers._evidence import holdout, trust
from csrec.solvers._evidence.noise import with_uncertainty
from csrec.solvers._spectra import doubts, readings

# A recovery holds at least this many complex arrays of the data's size, so it is refused at once if
# they would not fit in memory.
_WORKING_COPIES = 12


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Record):
    """What `recover_spectrum` found.

    Attributes
    ----------
    signal : ndarray
        The data with the missing samples filled in. The measured ones are unchanged.
    spectrum : ndarray
        ``np.fft.fftn(signal)``, built on first use.
    error_estimate : float
        An estimate of how far `signal` is from fully sampled data, relative to their norm. Their
        noise counts too, since it cannot be predicted.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.recover_spectrum([1, 1, 1, 1], True).spectrum.real
    array([4., 0., 0., 0.])
    """

    signal: Array
    error_estimate: float

    @cached_property
    def spectrum(self) -> Array:
        """The discrete Fourier transform of `signal` along every axis."""
        return np.asarray(scipy.fft.fftn(self.signal))

    def __repr__(self) -> str:
        return f"Spectrum(shape={self.signal.shape}, error_estimate={self.error_estimate:.2g})"


def _checked(data: Any, mask: Any, uncertainty: Any) -> tuple[Array, Array, Array, Array | None]:
    """The data as they came and a copy with zeros where they are missing; and in their shape, the
    mask and any deviations."""
    masked = np.ma.isMaskedArray(data)
    data = checks.as_array(
        "data", data.astype(np.result_type(data, 0.0)).filled(np.nan) if masked else data
    )
    if not 1 <= data.ndim <= 3 or data.size == 0:
        raise ValueError(f"data must have one to three axes, none empty, got shape {data.shape}")
    mask = checks.mask(mask, data.shape)
    if not mask.any():
        raise ValueError("mask must select at least one sample, got none")
    # What the mask leaves out is ignored here too.
    if uncertainty is not None and np.shape(uncertainty) == data.shape:
        uncertainty = np.where(mask, np.ma.filled(uncertainty, np.nan), np.inf)
    deviations = with_uncertainty(data, uncertainty, "data")[1]
    if deviations is not None and not (mask := mask & (deviations < np.inf)).any():
        raise ValueError("uncertainty must be finite for at least one sample that mask selects")
    dtype = checks.working_dtype("data", data.dtype)
    memory.require(
        _WORKING_COPIES * data.size * as_complex(dtype).itemsize, f"data of shape {data.shape}"
    )
    known = np.zeros(data.shape, dtype)
    np.copyto(known, data, where=mask)
    checks.check_finite("data", known)
    return data, known, mask, deviations


def _holds_a_signal(data: Array) -> bool:
    return bool(data[np.isfinite(data)].any())


def recover_spectrum(
    data: ArrayLike,
    mask: ArrayLike,
    *,
    noise: float | None = None,
    uncertainty: ArrayLike | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Spectrum:
    """Fill in the missing time samples of a signal whose spectrum is mostly a few lines.

    The lines may lie between the FFT's bins, and may decay. There is nothing to tune. Axes along
    which the mask does not change are fully sampled; they may hold times, or a spectrum already.
    The method is sparse Bayesian learning on a doubled grid. A long record whose spectrum changes,
    such as sound, is taken in overlapping frames. A few wild samples, such as clicks, are found
    and have no say in the gaps.

    Parameters
    ----------
    data : array_like
        Real or complex, with one to three axes. What `mask` leaves out is ignored, even NaN.
    mask : array_like of bool
        True where a sample was measured. It broadcasts to `data`.
    noise : float, optional
        The ℓ2 norm of the noise in the measured samples, if that is known.
    uncertainty : array_like, optional
        Each sample's standard deviation, up to a common factor, which is learned. It broadcasts to
        `data`. Infinity leaves a sample out, so that it is filled in too.
    workers : int, optional
        The cores to use. None means every available core.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Spectrum
        If nothing stands out from noise, or the samples are evenly spaced and so cannot tell a line
        from its aliases, the gaps are zero and there is a `ConvergenceWarning`. There is one too if
        the samples do not determine the gaps, or if clipped peaks could not be restored.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> t = np.arange(128)
    >>> fid = np.exp((0.71j - 0.01) * t) + 0.1 * np.exp((2.3j - 0.02) * t)
    >>> mask = csrec.ensembles.poisson_gap_mask(128, 32, rng=0)
    >>> found = csrec.recover_spectrum(fid * mask, mask).signal
    >>> print(np.linalg.norm(found - fid) < 0.01 * np.linalg.norm(fid))
    True
    """
    data, signal, mask, deviations = _checked(data, mask, uncertainty)
    noise = None if noise is None else checks.number("noise", noise)
    workers, progress = count_workers(workers), checks.flag("progress", progress)
    if mask.all() or not (signal.any() or _holds_a_signal(data)):
        return Spectrum(signal, 0.0)
    if not signal.any():
        warn(doubts.INVERTED)
        return Spectrum(signal, 1.0)
    full = holdout.whole_axes(mask)
    schedule = mask[tuple(0 if axis in full else slice(None) for axis in range(mask.ndim))]

    def arranged(values: Array) -> Array:
        return np.moveaxis(values, full, range(len(full)))

    samples = arranged(signal)[..., schedule].astype(as_complex(signal.dtype), order="C")
    exponent = int(np.frexp(peak(samples).max())[1])
    samples, work = times_power_of_two(samples, -exponent), Workspace(workers)
    deviations = None if deviations is None else arranged(deviations)[..., schedule]
    with np.errstate(over="ignore"):
        noise = None if noise is None else float(np.ldexp(noise, -exponent))
    with limit_blas(1), bar(progress, None, "it") as advance:
        answer = readings.answer(samples, schedule, deviations, noise, work, advance)
    work.release()
    aliased = doubts.off_the_lattice(schedule)[~schedule]
    gaps = (answer.gaps if signal.dtype.kind == "c" else answer.gaps.real) * ~aliased
    arranged(signal)[..., ~schedule] = times_power_of_two(gaps, exponent)
    measured, found = readings.energy(samples), readings.energy(gaps)

    def relative(error: float) -> float:
        wrong = error * np.sum(~aliased) + measured * aliased.sum() / schedule.sum()
        return math.sqrt(wrong / (measured + found + wrong))

    if aliased.any():
        warn(doubts.ALIASED)
    elif not found:
        warn(doubts.ONLY_NOISE)
    elif relative(answer.error_of_lines) >= trust.WARN_FROM_ERROR:
        warn(doubts.UNDETERMINED)
    elif signal.dtype.kind == "f":
        wild = np.zeros(mask.shape, bool)
        arranged(wild)[..., schedule] = answer.wild
        if doubts.lacks_clipped_peaks(signal, mask, wild):
            warn(doubts.CLIPPED)
    return Spectrum(signal, relative(answer.error))
