"""Images that a simpler prior describes exactly: a few pixels, or a few flat regions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csrec._runtime.types import Array
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._auto.recover import recover
from csrec.solvers._convex.lasso import lasso
from csrec.solvers._images.annealing import Found
from csrec.solvers._images.job import Job, Outcome

# Few pixels are worth a try if all but the largest, of which there are the first number for each
# measurement, come to no more than the second times the error.
_BRIGHT_PIXELS, _WITHIN_ERROR = 0.5, 1.5
# Flat regions are if all but the steepest come to this share of the gradient's norm.
_STEEP_PIXELS, _NEARLY_FLAT = 0.33, 0.17
# Both are from this estimate of the relative error.
_LOST = 0.4
# Flat regions are not tried if few pixels have only this share of the risk of the patches.
_DECISIVE = 0.1
# lam starts at this multiple of the patches' strength, and falls by this factor so many times.
_FIRST_LAM, _LAM_STEP, _MOST_LAMS = 1.0, 0.35, 12
# It goes on while each step leaves this share of the risk, or the second while it is
# behind the patches.
_CLEARLY, _CATCHING_UP = 0.97, 0.8
# The lasso's starts at this share of the least that gives zero.
_FIRST_SHARE = 0.1
_TRIAL, _FINAL = {"rtol": 1e-2, "max_iter": 60}, {"rtol": 3e-3, "max_iter": 300}


class _Rival(NamedTuple):
    risk: float
    lam: float
    x: Array


def _remainder(sizes: Array, few: float) -> float:
    """The share of the norm that lies outside the largest few."""
    ordered = np.partition(sizes**2, last := -max(int(few), 1))
    return math.sqrt(ordered[:last].sum() / (ordered.sum() or 1))


class Appearance(NamedTuple):
    """Whether an image looks like a few pixels, and whether like a few flat regions."""

    sparse: bool
    flat: bool


def appearance(job: Job, found: Found) -> Appearance:
    x, (m, n) = found.state.x, job.system.shape
    gradient = GradientEngine(job.picture.shape, job.picture.axes, False)
    steps = gradient.forward(x, np.empty((1, gradient.shape[0]), x.dtype), job.system.work)
    slopes = np.abs(steps).reshape(-1, n).sum(axis=0)
    dim = _remainder(np.abs(x[0]), _BRIGHT_PIXELS * min(m, n / 2))
    gentle = _remainder(slopes, _STEEP_PIXELS * min(m, n / 4))
    return Appearance(dim <= _WITHIN_ERROR * found.estimate, gentle <= _NEARLY_FLAT)


def _descend(job: Job, found: Found, solve: Callable[..., Array], lam: float) -> _Rival:
    """The best of some trials on the kept rows, with lam falling."""
    assert found.split is not None
    best = _Rival(math.inf, lam, x := found.state.x)
    for _ in range(_MOST_LAMS):
        x = solve(found.split.kept, lam=lam, x0=x, **_TRIAL)
        risk, before = found.split.risk(job.y, x, job.system.work), best.risk
        best, lam = (_Rival(risk, lam, x) if risk < before else best), lam * _LAM_STEP
        if found.estimate < _LOST and _CLEARLY * risk < found.risk < risk / _CLEARLY:
            break  # both priors are down to the noise
        if risk > (_CLEARLY if risk < found.risk else _CATCHING_UP) * before:
            break
    return best


def winner(job: Job, found: Found, look: Appearance) -> Outcome | None:
    """The image of a simpler prior, if it has less risk than the patches.

    `recover` can take very long on a photograph, so the lasso stands in for it in the trials.
    """
    lost, nothing = found.estimate >= _LOST, _Rival(math.inf, 0, found.state.x)
    pixels = regions = nothing
    if lost or look.sparse:
        largest = float(np.abs(job.system.backward(job.y, np.empty_like(nothing.x))).max())
        pixels = _descend(job, found, functools.partial(job.by, lasso), _FIRST_SHARE * largest)
    if (lost or look.flat) and pixels.risk > _DECISIVE * found.risk:
        regions = _descend(job, found, job.by_variation, _FIRST_LAM * found.strength)
    if pixels.risk < _CLEARLY * min(regions.risk, found.risk):
        noise = job.noise and math.sqrt(job.noise * job.y.size)
        x, risk = job.by(recover, job.everything, noise=noise), pixels.risk
    elif (risk := regions.risk) < found.risk:
        x = job.by_variation(job.everything, lam=regions.lam, x0=regions.x, **_FINAL)
    else:
        return None
    return Outcome(x, found.estimate * risk / found.risk)
