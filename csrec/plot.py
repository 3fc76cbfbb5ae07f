"""Pictures of recoveries, spectra and phase transitions. Needs matplotlib: the "plot" extra.

Each function returns the axes that it drew on.
"""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from csrec import diagnostics
from csrec._results.recovery import Recovery
from csrec._runtime import checks, extras
from csrec._runtime.types import Array
from csrec.solvers._spectra.recover import Spectrum
from csrec.solvers._spectra.tones import Tones

with extras.needing("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

__all__ = ["convergence", "images", "phase_diagram", "recovery", "spectrum"]

# A signal with more nonzero entries than this is drawn as a line, since markers would run together.
_MAX_MARKERS = 500
# The error of a picture is shown this many times as bright, or a good recovery's would look black.
_ERROR_GAIN = 5
# A series is shown by this many of its frames.
_SHOWN_FRAMES = 3
# The lowest contour of a spectrum is at this multiple of its median magnitude. Most bins hold only
# noise, so the median is the noise level, and noise seldom reaches this multiple of it.
_LOWEST_CONTOUR_OVER_MEDIAN = 6


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _snr(found: Array, truth: Array) -> float:
    error = np.linalg.norm(found - truth)
    with np.errstate(divide="ignore"):
        return float(20 * np.log10(np.linalg.norm(truth) / error)) if error else np.inf


def recovery(
    result: Recovery | ArrayLike, truth: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a recovered signal, over the true one if that is known. Complex entries show magnitude.

    Parameters
    ----------
    result : Recovery or array_like, shape (n,)
        One signal; from a batch, pass ``result[j]``.
    truth : array_like, shape (n,), optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, csrec
    >>> x = np.array([0, 2, 0, -1])
    >>> csrec.plot.recovery(csrec.omp(np.eye(4), x, 1), x).get_title()
    'SNR 7.0 dB'
    """
    x = checks.finite_array("result", result.x if isinstance(result, Recovery) else result)
    if x.ndim != 1:
        raise ValueError(f"result must be one signal, such as result[0], got shape {x.shape}")
    signals = {"recovered": x}
    if truth is not None:
        truth = checks.finite_array("truth", truth)
        if truth.shape != x.shape:
            raise ValueError(f"truth must have shape {x.shape}, got {truth.shape}")
        signals = {"truth": truth, "recovered": x}
    ax, magnitudes = _axes(ax), any(np.iscomplexobj(each) for each in signals.values())
    for label, signal in signals.items():
        shown, at = np.abs(signal) if magnitudes else signal, np.flatnonzero(signal)
        color, marker = ("0.6", "o") if label == "truth" else ("C0", "x")
        if len(at) > _MAX_MARKERS:
            ax.plot(shown, color=color, linewidth=0.8, label=label)
        else:
            ax.vlines(at, 0, shown[at], color=color, linewidth=0.8)
            ax.plot(at, shown[at], marker, color=color, markerfacecolor="none", label=label)
    if truth is not None:
        ax.set_title(f"SNR {_snr(x, signals['truth']):.1f} dB")
    ax.set(xlabel="position", ylabel="magnitude" if magnitudes else "value", xlim=(-1, len(x)))
    ax.legend()
    return ax


def convergence(
    history: Iterable[Recovery], *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the residual norm at each iteration; for a batch, one line a signal.

    Parameters
    ----------
    history : iterable of Recovery
        What a solver passed to its callback.
    label : str, optional
        A name for the legend.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, csrec
    >>> history = []
    >>> result = csrec.omp(np.eye(4), [4, 3, 2, 1], 3, callback=history.append)
    >>> csrec.plot.convergence(history).lines[0].get_ydata().round(2)
    array([3.74, 2.24, 1.  ])
    """
    norms = [iterate.residual_norm for iterate in history]
    if not norms:
        raise ValueError("history must hold at least one Recovery; pass callback=history.append")
    ax = _axes(ax)
    lines = ax.semilogy(np.arange(1, len(norms) + 1), norms, marker=".")
    ax.set(xlabel="iteration", ylabel="residual norm")
    ax.locator_params("x", integer=True)
    if label is not None:
        lines[0].set_label(label)
        ax.legend()
    return ax


def phase_diagram(
    transition: diagnostics.PhaseTransition, *, kind: str = "real", ax: Axes | None = None
) -> Axes:
    """Draw measured success rates, with the limit of ℓ1 minimisation over them.

    Parameters
    ----------
    transition : PhaseTransition
        From `csrec.diagnostics.phase_transition`.
    kind : {"real", "complex", "nonneg"}
        Which Donoho-Tanner curve to draw.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The rates are ``ax.collections[0]``, for a colour bar.

    Examples
    --------
    >>> import csrec
    >>> rates = csrec.diagnostics.phase_transition(csrec.omp, 20, trials=2, rng=0)
    >>> csrec.plot.phase_diagram(rates).get_xlabel()
    'δ = m / n'
    """
    deltas = np.linspace(0.005, 1, 200)
    curve, ax = diagnostics.donoho_tanner(deltas, kind=kind), _axes(ax)
    ax.pcolormesh(transition.deltas, transition.rhos, transition.success, vmin=0, vmax=1)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.plot(deltas, curve, color="crimson", label="ℓ1 limit")
    ax.set(xlabel="δ = m / n", ylabel="ρ = k / m", **limits)
    ax.legend(loc="lower right")
    return ax


def _shown(name: str, value: Recovery | ArrayLike, frames: int | None) -> Array:
    """Magnitudes, with a first axis of frames, which is of length one for a single picture."""
    if isinstance(value, Recovery) and value.image is None:
        raise ValueError(f"{name} has no image; pass its x, in the shape of the picture")
    image = checks.finite_array(name, value.image if isinstance(value, Recovery) else value)
    if frames is not None:
        checks.integer("frames", frames, -image.ndim, image.ndim - 1, f" for shape {image.shape}")
    series = image[None] if frames is None else np.moveaxis(image, frames, 0)
    if image.size == 0 or not 2 <= series[0].ndim - _is_coloured(series[0]) <= 3:
        raise ValueError(f"{name} must be a picture or a volume, got shape {image.shape}")
    return np.abs(series) if image.dtype.kind == "c" else series.astype(float)


def _is_coloured(image: Array) -> bool:
    return image.ndim > 2 and image.shape[-1] in (3, 4)


def _flat(series: Array) -> Array:
    """Of volumes, the middle slice."""
    is_volume = series[0].ndim - _is_coloured(series[0]) == 3
    return series[:, series.shape[1] // 2] if is_volume else series


def _draw(ax: Axes, image: Array, title: str, aspect: Literal["equal", "auto"] = "equal") -> None:
    """From black at zero to white at one."""
    shades = np.clip(image, 0, 1)[..., : 3 if image.ndim == 3 else None]
    ax.imshow(shades, "gray", vmin=0, vmax=1, aspect=aspect)
    ax.set_title(title)


def _draw_series(row: Array, series: Array, title: str, column: int) -> None:
    """Some frames at even intervals, and then that column of pixels through time."""
    chosen = np.linspace(0, len(series) - 1, len(row) - 1).round().astype(int)
    for ax, frame in zip(row, chosen, strict=False):
        _draw(ax, series[frame], f"{title * (ax is row[0])}\nframe {frame}")
    row[0].axvline(column, color="C1", linewidth=0.6, linestyle=":")
    _draw(row[-1], series[:, :, column].swapaxes(0, 1), f"column {column} through time", "auto")


def images(
    results: Mapping[str, Recovery | ArrayLike] | Iterable[Recovery | ArrayLike] | Recovery,
    truth: ArrayLike | None = None,
    *,
    frames: int | None = None,
) -> Array:
    """Draw pictures side by side on one scale, with their errors beneath if the truth is known.

    Complex pictures show magnitude, and volumes their middle slice. A series takes a row: some of
    its frames, and then the column of pixels that changes most, through time.

    Parameters
    ----------
    results : Recovery or array_like, or a list of them, or a dict with their titles as keys
    truth : array_like, optional
    frames : int, optional
        The axis along which they are series. A result that was recovered as one knows it.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        One row, or two with `truth`, of a new figure. For series, a row for each and for each
        error.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.plot.images({"Half": np.ones((8, 8))}, np.full((8, 8), 2))[0, 1].get_title()
    'Half: 6.0 dB'
    """
    given: list[Any] = [results] if isinstance(results, np.ndarray) else []
    given = [results] if isinstance(results, Recovery) and not results._batch else given
    named = (
        list(results.items())
        if isinstance(results, Mapping)
        else [("", r) for r in given or results]
    )
    known = (r._frames for _, r in named if isinstance(r, Recovery) and r._frames is not None)
    frames = next(known, None) if frames is None else frames
    panels = [(str(title), _shown("each of results", value, frames)) for title, value in named]
    reference = None if truth is None else _shown("truth", truth, frames)
    panels = panels if reference is None else [("Truth", reference), *panels]
    if len({image.shape for _, image in panels}) != 1:
        shapes = [image.shape[frames is None :] for _, image in panels]
        raise ValueError(f"results and truth must have one shape, got {shapes}")
    first = panels[0][1]
    low, span = min(first.min(), 0), np.ptp(np.r_[0, first.min(), first.max()]) or 1
    # For each panel, its picture and perhaps its error, with their titles.
    groups = []
    for title, image in panels:
        errors = []
        if reference is not None and image is not reference:
            title = f"{title}: {_snr(image, reference):.1f} dB".removeprefix(": ")
            errors = [
                (_flat(_ERROR_GAIN * np.abs(image - reference) / span), f"Error × {_ERROR_GAIN}")
            ]
        groups.append([(_flat((image - low) / span), title), *errors])

    rows, columns = max(map(len, groups)), len(groups)
    if frames is not None:
        rows, columns = sum(map(len, groups)), min(len(first), _SHOWN_FRAMES) + 1
    size = 3.2 * columns, 3.4 * rows
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    if frames is None:
        for column, group in zip(axes.T, groups, strict=True):
            for ax, (series, title) in zip(column, group, strict=False):
                _draw(ax, series[0], title)
    else:
        change = np.moveaxis(
            _flat(first.std(axis=0, keepdims=True) * (first.mean(axis=0) - low))[0], 1, 0
        )
        busiest = int(change.reshape(len(change), -1).sum(axis=1).argmax())
        for row, (series, title) in zip(axes, itertools.chain(*groups), strict=True):
            _draw_series(row, series, title, busiest)
    for ax in axes.flat:
        ax.set_axis_off()
    return np.asarray(axes)


def spectrum(result: Spectrum | Tones, *, ax: Axes | None = None) -> Axes:
    """Draw tones as stems with their standard errors, or the magnitude of a recovered spectrum.

    A spectrum's frequencies are in cycles a sample. It is a line in 1-D and contours in 2-D. In 3-D
    they show its highest value along the first axis.

    Parameters
    ----------
    result : Spectrum or Tones
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.plot.spectrum(csrec.find_tones(range(9), np.cos(range(9)))).get_xlabel()
    'frequency'
    """
    if not isinstance(result, Spectrum | Tones):
        raise TypeError(f"result must be a Spectrum or Tones, got {type(result).__name__}")
    ax = _axes(ax)
    ax.set(xlabel="frequency", ylabel="magnitude")
    if isinstance(result, Tones):
        squares = np.abs(result.amplitudes) ** 2
        heights = np.sqrt(squares.mean(axis=1) if squares.ndim == 2 else squares)
        ax.errorbar(result.frequencies, heights, xerr=result.standard_errors, fmt="o")
        ax.vlines(result.frequencies, 0, heights)
        return ax
    sizes = np.atleast_1d(np.fft.fftshift(np.abs(result.spectrum)).squeeze())
    sizes = sizes.max(axis=0) if sizes.ndim == 3 else sizes
    frequencies = [np.fft.fftshift(np.fft.fftfreq(size)) for size in sizes.shape[::-1]]
    if sizes.ndim == 1:
        ax.plot(*frequencies, sizes, linewidth=0.8)
        return ax
    highest = float(sizes.max()) or 1
    lowest = min(
        max(_LOWEST_CONTOUR_OVER_MEDIAN * float(np.median(sizes)), highest / 100), highest / 2
    )
    ax.contour(*frequencies, sizes, np.geomspace(lowest, highest, 9), colors="C0", linewidths=0.6)
    ax.set_ylabel("frequency")
    return ax
