"""How far each sample is believed: by the caller's deviations, and not at all if it is wild.

Columns are mixtures of the samples of one time, so those share a weight. A sample that deserves
less is drawn towards its own prediction, as in expectation maximisation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.solvers._evidence.noise import NoiseModel
from csrec.solvers._spectra.clicks import wild_samples
from csrec.solvers._spectra.columns import Columns
from csrec.solvers._spectra.filling import fill

# The gaps are filled at most this many times. Clean data take one round, and clicks two or more.
_MAX_ROUNDS = 16
# Suspects are cleared only in this many rounds. By then those that a click had dragged along are
# free, and the rest would only come and go.
_ROUNDS_OF_PARDON = 3
# The rounds end once another would change the samples by under this share of the residual's energy,
# which is worth about 0.1 dB.
_SETTLED_ENERGY = 0.03
# A prediction follows its own last value by about half, so each round moves it this many times as
# far as it asks. Anything under two converges.
_OVER_RELAXATION = 1.6
# No time weighs more than the one at this quantile, since a few that are said to be exact would
# leave all the others below rounding.
_MAX_WEIGHT_QUANTILE = 0.9


class Answer(NamedTuple):
    """Arrays have the fully sampled axes first, and then the missing times or the sampled ones."""

    gaps: Array
    wild: Array
    # The energy of the error at a missing time, and the part of it in columns that have lines.
    error: float
    error_of_lines: float


def energy(values: Array) -> float:
    return float(np.square(np.abs(values), dtype=float).sum())


def _by_place(deviations: Array | None) -> Array | float:
    """A factor for each place on the fully sampled axes that evens out their noise. It is the same
    at all times, and so moves no line."""
    if deviations is None:
        return 1.0
    usual = np.median(deviations, axis=-1, keepdims=True)
    return np.asarray(usual.min() / usual)


def _by_time(weights: Array | None, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
    """Each time's weight, with a mean square of one; and the share of each sample that is believed
    at that weight, unless all are in full."""
    if weights is None:
        return np.ones(shape[-1]), None
    weights = weights.reshape(-1, shape[-1])
    shared = np.quantile(weights, 0.5, axis=0, method="lower")
    shared = shared if shared.any() else weights.max(axis=0)
    shared = np.minimum(shared, np.quantile(shared[shared > 0], _MAX_WEIGHT_QUANTILE))
    believed = np.divide(weights, shared, out=np.ones_like(weights), where=weights < shared) ** 2
    partly = not np.allclose(believed, 1)
    return shared / np.sqrt(np.mean(shared**2)), believed.reshape(shape) if partly else None


class _Round(NamedTuple):
    """One filling, in the samples' layout. Energies are for one time, and are whitened."""

    predicted: Array
    gaps: Array
    error: float
    error_of_lines: float
    held_out_error: float


def _filled(
    y: Array,
    mask: Array,
    weights: Array,
    noise: float | None,
    work: Workspace,
    advance: Callable[[int], None],
) -> _Round:
    """y is whitened, and `noise` is then the deviation of a sample."""
    unit = float(np.abs(y).max()) or 1.0
    columns = Columns.of(y / unit, mask)
    if noise is not None:
        noise = min(noise / unit, math.sqrt(energy(columns.y) / y.size)) ** 2
    signals, error, near = fill(
        mask, columns.y, weights, columns.neighbours(), noise, work, advance
    )
    predicted, gaps = (columns.restore(signals[:, at.ravel()] * unit) for at in (mask, ~mask))
    errors = (float(each.sum()) * unit**2 for each in (error, error[signals.any(axis=1)], near))
    return _Round(predicted, gaps, *errors)


def answer(
    samples: Array,
    mask: Array,
    deviations: Array | None,
    noise: float | None,
    work: Workspace,
    advance: Callable[[int], None],
) -> Answer:
    """`samples` are complex and at most about one, and `noise` is the ℓ2 norm of theirs."""
    real, shape, even = samples.real.dtype, samples.shape, _by_place(deviations)
    samples, before = samples * np.asarray(even, real), None
    model = NoiseModel.of(None if deviations is None else (deviations * even).ravel(), samples.size)
    for done in range(_MAX_ROUNDS):
        weights, believed = _by_time(model.weights(), shape)
        if believed is None:
            y = samples * weights.astype(real)
        elif before is None:
            y = (weights * np.sqrt(believed) * samples).astype(samples.dtype)
        else:
            y = (weights * (believed * samples + (1 - believed) * before)).astype(samples.dtype)
        level = None
        if noise is not None:
            level = noise / math.sqrt(
                energy(np.ones((*shape[:-1], 1)) / even / weights[weights > 0])
            )
        found = _filled(y, mask, weights, level, work, advance)
        left = energy(y - found.predicted * weights.astype(real)) / shape[-1]
        leverage = 1 - math.sqrt(min(left / (found.held_out_error or 1), 1))
        residual = samples - found.predicted
        wild = wild_samples(samples, residual, model, leverage) | model.wild & (
            done >= _ROUNDS_OF_PARDON
        )
        change = np.where((wild != model.wild).reshape(shape), residual, 0)
        if believed is not None:
            moved = found.predicted - (0 if before is None else before)
            change += (1 - believed) * moved / max(1 - leverage, 0.1)  # the sum of all later moves
        if energy(weights.astype(real) * change) <= _SETTLED_ENERGY * left * shape[-1]:
            break
        after = found.predicted
        if before is not None and believed is not None:
            after = after + (_OVER_RELAXATION - 1) * (1 - believed) * (after - before)
        # The prediction of a huge click has taken in more of it than there is signal.
        huge = np.abs(residual) > np.abs(samples).max(where=~wild.reshape(shape), initial=0)
        model, before = (
            model._replace(wild=wild),
            np.where(huge & ~model.wild.reshape(shape), 0, after),
        )
    gaps, factor = found.gaps, 1.0
    if np.ptp(even):  # noise is now the same in every place, and other errors follow the signal
        gaps, of_noise = gaps / even, min(left / (found.error or 1), 1)
        of_signal = energy(gaps) / (energy(found.gaps) or 1)
        factor = of_noise * float(np.mean(1 / np.square(even))) + (1 - of_noise) * of_signal
    wild = model.wild.reshape(shape)
    return Answer(gaps, wild, factor * found.error, factor * found.error_of_lines)
