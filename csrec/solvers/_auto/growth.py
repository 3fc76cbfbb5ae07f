"""Large problems: one greedy search, which adds atoms until what is left looks like noise.

If its atoms stand clear of that, no comparison of methods could do better, and none is made.
"""

import math

import numpy as np

from csrec._core.linalg import row_norms
from csrec._results.recovery import Recovery
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.operators._base.krylov import Equations
from csrec.solvers._auto.models import DENSE_REST_SHARE, MAX_EVIDENT_SPARSITY, MAX_WEAK_SHARE
from csrec.solvers._auto.task import Call, Finding, Task
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.system import System

# The search takes an atom if noise alone would give this many as strong.
_FALSE_ATOMS = 0.2
# What is left looks like noise if no atom has this many times that correlation with it.
_MAX_LEFT_OVER_CHANCE = 1.25
# The fit may magnify noise this many times as much as one on random atoms would.
_MAX_RELATIVE_INFLATION = 1.5
# This many of its atoms are tested for others that could stand in for them.
_TESTED_ATOMS = 4
# None may have more than this cosine with another.
_MAX_COSINE = 0.6
# The fit that shows the magnification stops at this relative gradient.
_PROBE_RTOL = 0.03


def _chance_level(system: System) -> float:
    """In deviations of the noise, the correlation that `_FALSE_ATOMS` of the n reach."""
    from scipy.special import erfcinv

    share = min(_FALSE_ATOMS / system.shape[1], 0.5)
    is_complex = system.dtype.kind == "c"
    return math.sqrt(-math.log(share)) if is_complex else math.sqrt(2) * float(erfcinv(share))


def search_call(task: Task) -> Call:
    tolerance = {"atol": task.noise} if task.noise else {}
    return task.call("stomp", threshold=round(_chance_level(task.problem.system), 2), **tolerance)


def _has_stand_ins(system: System, atoms: Array) -> bool:
    some = atoms[np.linspace(0, len(atoms) - 1, min(_TESTED_ATOMS, len(atoms))).astype(int)]
    image = system.encode(Sparse(some[None], np.ones((1, len(some)), system.rough_dtype)))
    cosines = np.abs(system.backward(image, np.empty((1, system.shape[1]), image.dtype))[0])
    own, cosines[some] = cosines[some].min(), 0
    return bool(cosines.max() > _MAX_COSINE * own)


def _noise_in_values(system: System, atoms: Array) -> Array:
    """What a fit on the atoms makes of white noise whose deviation is one."""
    parts = 1 + (system.dtype.kind == "c")
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, parts * system.shape[0])) / parts**0.5
    noise = (signs.view(complex) if parts == 2 else signs).astype(system.rough_dtype)
    equations = Equations(
        system.restrict(noise, atoms[None]),
        row_norms.inner(noise, noise),
        0,
        _PROBE_RTOL * (len(atoms) / system.shape[0]) ** 0.5,
    )
    return np.asarray(np.abs(LeastSquares(system).solve(atoms[None], equations)[0]), float)


def if_clear(task: Task, call: Call, result: Recovery) -> Finding | None:
    """For one signal: the call's result, if it is a few atoms that stand clear of noise."""
    system, entries = task.problem.system, result._entries.compressed()
    (m, n), atoms, k = system.shape, entries.index, len(entries.index)
    if not 0 < k <= min(MAX_EVIDENT_SPARSITY * m, task.k or n):
        return None
    scale, misfit = system.scale[atoms], float(result._summary.norm[0])
    values, sigma = entries.value / scale, misfit / math.sqrt(m - k)
    chance = _chance_level(system) * sigma
    weak = np.count_nonzero(np.abs(values) ** 2 < task.tuning.clearance * chance**2)
    if weak > MAX_WEAK_SHARE * k or not sigma:
        return None
    y = task.system_rows()
    residual = system.residual(y, Sparse(atoms[None], values[None].astype(y.dtype))).rows
    left = system.backward(residual, np.empty((1, n), system.rough_dtype))
    if np.max(left if task.problem.nonneg else np.abs(left)) > _MAX_LEFT_OVER_CHANCE * chance:
        return None
    spread = _noise_in_values(system, atoms)
    # A probe on a few atoms is itself noisy.
    inflation = _MAX_RELATIVE_INFLATION * (1 + 4 / math.sqrt(k)) / (1 - k / m)
    if np.mean(spread**2) > inflation or _has_stand_ins(system, atoms):
        return None
    # About as many atoms again as are weak lie hidden in the noise, with a third of its energy.
    hidden = (weak * chance**2 / 3 + k * sigma**2) * np.mean(scale**2)
    error = math.sqrt(hidden) / float(np.linalg.norm(entries.value))
    return Finding.of(
        result, call, max(error, DENSE_REST_SHARE * misfit / float(row_norms.norms(y)[0]))
    )
