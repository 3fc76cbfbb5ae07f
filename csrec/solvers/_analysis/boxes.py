"""A caller's bounds, on their way into the solver's units and out again."""

import math
from dataclasses import replace

import numpy as np

from csrec._results import storage
from csrec._results.recovery import Recovery
from csrec._runtime.types import Array
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.problem import Signals
from csrec.solvers._base.system import System


def in_solver_units(bounds: Bounds, system: System, exponent: int) -> Bounds:
    """For a signal that was divided by 2 ** exponent. All columns must have one scale."""
    return bounds.scaled(1 / float(system.scale[0]), int(system.exponent[0]) - int(exponent))


def scaled_for(bounds: Bounds | None, system: System, signals: Signals) -> Signals:
    """The signals in units where x is near one, even if the bounds and not y give it its size."""
    if bounds is None or not bounds.least_peak:
        return signals
    size = math.log2(bounds.least_peak) - math.log2(system.scale[0])
    needed = math.floor(size) + int(system.exponent[0])
    exponent = np.where(signals.norm > 0, np.maximum(signals.exponent, needed), needed)
    shift = signals.exponent - exponent

    def shifted(rows: Array) -> Array:
        return np.asarray(np.ldexp(rows, shift[:, None]))

    return replace(
        signals,
        y=shifted(signals.y),
        exponent=exponent.astype(signals.exponent.dtype),
        norm=np.ldexp(signals.norm, shift),
        start=None if signals.start is None else shifted(signals.start),
    )


def confined(result: Recovery, bounds: Bounds) -> Recovery:
    """The result without the rounding by which the change of units may have crossed a limit."""
    x = result._entries.dense()
    bounds.rounded(x.dtype).clip(x, x)
    entries = storage.store(storage.compact(x), x.shape[1])
    return Recovery(entries, result._summary, result._batch, result._shape)
