"""Filling in the missing time samples of a spectrum."""

import itertools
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
from csrec.solvers._spectra.columns import Columns
from csrec.solvers._spectra.filling import fill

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


def _checked(data: Any, mask: Any) -> tuple[Array, Array]:
    """A copy of the data with zeros where they are missing, and the mask in their shape."""
    masked = np.ma.isMaskedArray(data)
    data = checks.as_array(
        "data", data.astype(np.result_type(data, 0.0)).filled(np.nan) if masked else data
    )
    if not 1 <= data.ndim <= 3 or data.size == 0:
        raise ValueError(f"data must have one to three axes, none empty, got shape {data.shape}")
    mask = checks.mask(mask, data.shape)
    if not mask.any():
        raise ValueError("mask must select at least one sample, got none")
    dtype = checks.working_dtype("data", data.dtype)
    memory.require(
        _WORKING_COPIES * data.size * as_complex(dtype).itemsize, f"data of shape {data.shape}"
    )
    known = np.zeros(data.shape, dtype)
    np.copyto(known, data, where=mask)
    checks.check_finite("data", known)
    return known, mask


def _off_the_lattice(mask: Array) -> Array:
    """If every sample lies on a coarser lattice of times, a mask of the times that do not."""
    times, off = list(np.ix_(*map(np.arange, mask.shape))), np.zeros(mask.shape, bool)
    for first, second in itertools.combinations(times[:], 2):
        times += [first + second, first - second]
    for each in times:
        sampled = np.broadcast_to(each, mask.shape)[mask]
        if (step := np.gcd.reduce(sampled - sampled[0])) > 1:
            off |= (each - sampled[0]) % step != 0
    return off


def recover_spectrum(
    data: ArrayLike,
    mask: ArrayLike,
    *,
    noise: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Spectrum:
    """Fill in the missing time samples of a signal whose spectrum is mostly a few lines.

    The lines may lie between the FFT's bins, and may decay. There is nothing to tune. Axes along
    which the mask does not change are fully sampled; they may hold times, or a spectrum already.
    The method is sparse Bayesian learning on a doubled grid. A long record whose spectrum changes,
    such as sound, is taken in overlapping frames.

    Parameters
    ----------
    data : array_like
        Real or complex, with one to three axes. What `mask` leaves out is ignored, even NaN.
    mask : array_like of bool
        True where a sample was measured. It broadcasts to `data`.
    noise : float, optional
        The ℓ2 norm of the noise in the measured samples, if that is known.
    workers : int, optional
        The cores to use. None means every available core.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Spectrum
        If nothing stands out from noise, or the samples are evenly spaced and so cannot tell a line
        from its aliases, the gaps are zero and there is a `ConvergenceWarning`.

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
    signal, mask = _checked(data, mask)
    noise = None if noise is None else checks.number("noise", noise)
    workers, progress = count_workers(workers), checks.flag("progress", progress)
    if mask.all() or not signal.any():
        return Spectrum(signal, 0.0)
    full = [axis for axis in range(mask.ndim) if (mask.all(axis) == mask.any(axis)).all()]
    schedule = mask[tuple(0 if axis in full else slice(None) for axis in range(mask.ndim))]
    arranged = np.moveaxis(signal, full, range(len(full)))
    samples = arranged[..., schedule].astype(as_complex(signal.dtype), order="C")
    # The largest sample becomes one.
    exponent = int(np.frexp(peak(samples).max())[1])
    samples = times_power_of_two(samples, -exponent)
    unit = float(np.abs(samples).max())
    columns, work = Columns.of(samples / unit, schedule), Workspace(workers)
    measured = float(np.square(np.abs(columns.y), dtype=float).sum())
    if noise is not None:
        with np.errstate(over="ignore"):
            noise = min(np.ldexp(noise, -exponent) / unit, math.sqrt(measured)) ** 2 / samples.size
    with limit_blas(1), bar(progress, None, "it") as advance:
        signals, error = fill(schedule, columns.y, columns.neighbours(), noise, work, advance)
    work.release()
    aliased = _off_the_lattice(schedule)[~schedule]
    gaps = signals[:, ~schedule.ravel()] * ~aliased
    if aliased.any():
        warn(
            "the samples are evenly spaced, so a line and its aliases look alike; "
            "the times between are left at zero"
        )
    elif not gaps.any():
        warn("nothing in the samples stands out from noise, so the gaps are left at zero")
    wrong = error.sum() * np.sum(~aliased) + measured * aliased.sum() / schedule.sum()
    found = np.square(np.abs(gaps), dtype=float).sum()
    gaps = columns.restore(gaps * unit)
    gaps = gaps if signal.dtype.kind == "c" else gaps.real
    arranged[..., ~schedule] = times_power_of_two(gaps, exponent)
    return Spectrum(signal, math.sqrt(wrong / (measured + found + wrong)))
