"""Finding a few frequencies that lie on no grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import row_norms
from csrec._runtime import checks
from csrec._runtime.pickling import Record
from csrec._runtime.threads import count_workers, limit_blas
from csrec._runtime.types import Array, as_complex, as_real, real_view
from csrec.solvers._spectra.pursuit import Fit, Pursuit
from csrec.solvers._spectra.times import Band, Times, elapsed

# `predict` forms its matrix of times by tones about this many entries at a time, to bound memory.
_CHUNK_ENTRIES = 1 << 18


def _checked_times(t: ArrayLike) -> Array:
    times = checks.finite_array("t", t)
    if times.dtype.kind in "cb":
        raise TypeError(f"t must hold real numbers, got dtype {times.dtype}")
    return times


@dataclass(frozen=True, eq=False, repr=False)
class Tones(Record):
    """What `find_tones` found: ``y ≈ offset + Σ amplitude * exp((2πi frequency − decay_rate) t)``.

    For real y it is the real part of that, so ``abs(amplitude)`` is a sinusoid's height. If the
    times lie further from zero than they span, decay is counted from the first of them.

    Attributes
    ----------
    frequencies : ndarray, shape (k,)
        Ascending, in cycles for each unit of t.
    amplitudes : ndarray of complex, shape (k,) or (k, B)
    decay_rates : ndarray, shape (k,)
        For each unit of t. They are zero unless `damped`.
    standard_errors : ndarray, shape (k,)
        Of the frequencies, from the Fisher information and the noise that the fit leaves.
    offset : float or ndarray, shape (B,)
        Zero for complex y.
    residual_norm : float
        The ℓ2 norm of ``y - predict(t)``, over all the snapshots.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> t = np.arange(20)
    >>> tones = csrec.find_tones(t, 3 + 2 * np.cos(0.9 * t))
    >>> print(abs(tones.amplitudes).round(6), round(tones.offset, 6))
    [2.] 3.0
    """

    frequencies: Array
    amplitudes: Array
    decay_rates: Array
    standard_errors: Array
    offset: Any
    residual_norm: float
    # The first time, and the amplitudes there, which phases near 1e9 cycles have not rounded.
    _start: int | float
    _at_start: Array
    _real: bool

    def predict(self, t: ArrayLike) -> Array:
        """The fitted signal at any times.

        Parameters
        ----------
        t : array_like

        Returns
        -------
        ndarray
            Of t's shape, with snapshots along a further axis.
        """
        since = elapsed(_checked_times(t), self._start)
        rates = 2j * np.pi * self.frequencies - self.decay_rates
        parts = np.array_split(since.ravel(), 1 + since.size * len(rates) // _CHUNK_ENTRIES)
        waves = np.concatenate([np.exp(np.outer(part, rates)) @ self._at_start for part in parts])
        dtype = as_real(self.amplitudes.dtype) if self._real else self.amplitudes.dtype
        signal = np.asarray((waves.real if self._real else waves) + self.offset, dtype)
        return signal.reshape(since.shape + waves.shape[1:])

    def __repr__(self) -> str:
        shown = np.array2string(self.frequencies, precision=6, threshold=8, separator=", ")
        return f"Tones(frequencies={shown}, residual_norm={self.residual_norm:.3g})"


def _checked(t: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    t, y = _checked_times(t), checks.as_array("y", y)
    if t.ndim != 1 or len(t) < 2:
        raise ValueError(f"t must be 1-D, with at least two samples, got shape {t.shape}")
    if y.ndim not in (1, 2) or len(y) != len(t) or y.size == 0:
        hint = "; snapshots go in columns, so try y.T" * (y.ndim == 2 and y.shape[1] == len(t))
        raise ValueError(f"y must have shape ({len(t)},) or ({len(t)}, B), got {y.shape}{hint}")
    checks.check_finite("y", y, "; leave a missing sample out of t and y")
    return t, y


def find_tones(
    t: ArrayLike,
    y: ArrayLike,
    k: int | None = None,
    *,
    band: tuple[float, float] | None = None,
    damped: bool = False,
    workers: int | None = None,
) -> Tones:
    """Estimate the frequencies of a few tones, on no grid, from samples at any times.

    It adds the strongest tone that is left, and refines all of them together by Newton's method.
    In white Gaussian noise that gives the maximum-likelihood fit.

    Parameters
    ----------
    t : array_like, shape (m,)
        The times, in any order and of any size. They may repeat.
    y : array_like, shape (m,) or (m, B)
        Real samples give real sinusoids and an offset. Columns are snapshots that share their
        frequencies, such as those of an array of sensors at positions t.
    k : int, optional
        The number of tones. By default it is chosen, at a noise level that is learned, so that
        white noise gives a false tone about 1% of the time.
    band : (float, float), optional
        The lowest and highest frequency. The default reaches ``±1 / (2 * step)``, and for real y
        starts at 0.01 cycles over the record. For times on a grid, `step` is that of the grid. For
        others, a quarter of the gaps between them are shorter than it. It is at least a millionth
        of their span, or 1/64 of their mean gap if that is less.
    damped : bool
        Fit a decay rate for each tone too.
    workers : int, optional
        The cores that BLAS may use. None means every available core.

    Returns
    -------
    Tones

    Examples
    --------
    >>> import numpy as np, csrec
    >>> t = np.random.default_rng(0).uniform(0, 100, 60)
    >>> y = np.sin(2 * np.pi * 0.123 * t) + 0.3 * np.cos(2 * np.pi * 0.456 * t)
    >>> csrec.find_tones(t, y).frequencies.round(9)
    array([0.123, 0.456])
    """
    t, y = _checked(t, y)
    k = None if k is None else checks.integer("k", k, 1)
    dtype, times = checks.working_dtype("y", y.dtype), Times.of(t)
    within = Band.checked(band, times, dtype.kind != "c")
    snapshots = np.array(y.T, np.promote_types(dtype, float), order="C", ndmin=2)
    (exponent,), _ = row_norms.normalise(real_view(snapshots).reshape(1, -1))
    with limit_blas(count_workers(workers)):
        eps = float(np.finfo(dtype).eps)
        pursuit = Pursuit(times, within, snapshots, checks.flag("damped", damped), eps)
        if (unknowns := (k or 1) * pursuit.for_each) > pursuit.distinct:
            raise ValueError(
                f"there are fewer samples than unknowns: k = {k or 1} needs {unknowns} real "
                f"numbers, but y has only {pursuit.distinct} at distinct times, beyond any offset"
            )
        fit = pursuit.of_any_count() if k is None else pursuit.of_count(k)
        fit = pursuit.brought_round(fit)
    return _reported(pursuit, fit, times, int(exponent), np.empty((0, *y.shape[1:]), dtype))


def _reported(pursuit: Pursuit, fit: Fit, times: Times, exponent: int, like: Array) -> Tones:
    """In the caller's units. `like` has y's dtype and its shape beyond the first axis."""
    order = sorted(range(fit.tones), key=lambda j: fit.rates[2 * j])
    freedom = pursuit.freedom(fit.tones)
    spread = math.sqrt(fit.energy / freedom) if freedom else math.inf
    errors = [spread * math.sqrt(v) if v < math.inf else v for v in pursuit.fitter.variances()]
    listed = np.array([fit.rates[::2], fit.rates[1::2], errors])[:, order] / times.span
    frequencies, decay_rates, standard_errors = listed
    found, real = pursuit.fitter.coefficients(), like.dtype.kind != "c"
    np.ldexp(real_view(found), exponent, out=real_view(found))
    offset = (found[:, -1] if real else np.zeros(len(found))).astype(as_real(like.dtype))
    at_start = (found[:, 0:-1:2] - 1j * found[:, 1::2] if real else found).T[order]
    back = -2j * np.pi * (frequencies * times.start % 1)
    back += decay_rates * (times.start if abs(times.start) <= times.span else 0)
    shape = (fit.tones, *like.shape[1:])
    with np.errstate(over="ignore", invalid="ignore"):
        amplitudes = (at_start * np.exp(back)[:, None]).astype(as_complex(like.dtype))
    return Tones(
        frequencies,
        amplitudes.reshape(shape),
        decay_rates,
        standard_errors,
        offset if like.ndim == 2 else float(offset[0]),
        float(np.ldexp(math.sqrt(fit.energy), exponent)),
        times.start,
        at_start.reshape(shape),
        real,
    )
