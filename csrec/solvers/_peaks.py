"""The largest entries of A^H r, without a product with all of A."""

import numpy as np

from csrec._core import select, support
from csrec._types import Array
from csrec.solvers._system import System


def peaks(
    system: System,
    r: Array,
    count: int,
    held: Array,
    positive: bool = False,
    gain: Array | None = None,
) -> Array | None:
    """A^H r, exact at `held` and at the `count` other entries that are largest, times any `gain`.

    The rest are approximate, but smaller than those. None if a full product would be cheaper.
    """
    screen = system.screen(len(r))
    if screen is None or not 0 < count < screen.most:
        return None
    rough, error = screen.correlate(r)
    support.put(rough, held, None)
    ranked = rough
    if gain is not None:
        ranked, error = rough * gain.astype(rough.real.dtype), error * gain.max()
    doubtful = select.contenders(ranked, count, error, screen.most, positive)
    if doubtful is None:
        return None
    for exact in held, doubtful, screen.loose[None].repeat(len(r), axis=0):
        if exact.size:
            support.put(rough, exact, system.restrict(r, exact))
    return rough


def contenders(system: System, r: Array) -> Array:
    """A few atoms for one residual, among which is the most correlated. A screen must exist."""
    screen = system.screen(1)
    assert screen is not None
    rough, error = screen.correlate(r)
    index = select.contenders(rough, 1, error, screen.most, False)
    if index is None:
        return select.top_k(system.backward(r, rough), 1)
    return np.hstack([index, screen.loose[None]]) if screen.loose.size else index
