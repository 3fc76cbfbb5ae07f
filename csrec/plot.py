"""Pictures of recoveries and of phase transitions. Needs matplotlib: the "plot" extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from csrec import diagnostics
from csrec._result import Recovery
from csrec._runtime import checks, extras

with extras.needing("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

__all__ = ["convergence", "phase_diagram", "recovery"]

# Beyond this many nonzero entries, markers would run together.
_MOST_MARKERS = 500


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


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
        if len(at) > _MOST_MARKERS:
            ax.plot(shown, color=color, linewidth=0.8, label=label)
        else:
            ax.vlines(at, 0, shown[at], color=color, linewidth=0.8)
            ax.plot(at, shown[at], marker, color=color, markerfacecolor="none", label=label)
    if truth is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.linalg.norm(signals["truth"]) / np.linalg.norm(x - signals["truth"])
            ax.set_title(f"SNR {20 * np.log10(ratio):.1f} dB")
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
