"""A multiplier of frequencies that is like some A^H A, of which only products are known.

It preconditions the linear step, and so also weighs the measure of optimality. Where it is too
large, errors are neither corrected nor noticed. So a few huge eigenvalues, such as patterns of
zeros and ones have for the mean of each tile or row, must not leak into it.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, DType
from csrec.operators._base.krylov import lanczos
from csrec.operators._base.multiplier import Multiplier
from csrec.solvers._analysis.conjugate import ConjugateGradients, Effort, Map, shifted

# Outliers are looked for only if mean(λ²) / mean(λ)² over the eigenvalues λ is more than this many
# times the 1 + n / m of a random matrix. That spares most operators the products of the search.
_OUTLIER_SPREAD_RATIO = 1.4
# The search takes this many Lanczos steps, of one product each. The largest eigenvalues converge
# first, so a few are enough.
_LANCZOS_STEPS = 8
# Outliers begin where a Ritz value is over this many times the one below it. The values that a
# continuous spectrum gives lie closer together than that, except at its lower end.
_OUTLIER_GAP = 3
# The eigenvalues below that gap must make up over this share of the trace. Otherwise they are only
# the tail of the spectrum, and not its bulk.
_MIN_BULK_TRACE = 0.03
# The solve that damps the outliers in a probe ends at this reduction of its residual or after this
# many steps. It can be rough, since it only feeds the test below.
_DAMPING_CG_EFFORT = Effort(0.05, 12)
# Outliers have leaked into the multiplier if it overstates ‖A^H A x‖ for that damped probe by more
# than this factor. A smaller excess may be just the error of the estimate.
_LEAKAGE_RATIO = 2


class Likeness(NamedTuple):
    multiplier: Multiplier
    # Whether it leaves out some huge eigenvalues, which conjugate gradients must then find.
    has_outliers: bool = False
    # The multiplier that has them in it.
    probed: Multiplier | None = None


class _Probe(NamedTuple):
    x: Array
    image: Array


class _Bulk(NamedTuple):
    """The eigenvalues under the outliers."""

    largest: float
    root_mean_square: float


def _white(rng: np.random.Generator, grid: tuple[int, ...], dtype: DType) -> Array:
    """Every frequency has the same strength, except that the mean is zero."""
    spectrum = scipy.fft.fftn(rng.standard_normal(grid))
    phases = spectrum / np.abs(spectrum)
    phases.flat[0] = 0
    return np.asarray(scipy.fft.ifftn(phases).real.astype(dtype).reshape(1, -1))


def _bulk(normal: Map, probe: _Probe, height: int) -> _Bulk | None:
    """None if there are no outliers. A has `height` rows."""
    x, image = probe
    energy, trace = float(row_norms.inner(x, x)[0]), float(row_norms.inner(x, image)[0])
    usual = _OUTLIER_SPREAD_RATIO * (1 + x.shape[1] / height)
    if not float(row_norms.inner(image, image)[0]) * energy > usual * trace**2:
        return None
    nodes, shares = lanczos(normal, x, _LANCZOS_STEPS, lambda: None)
    below = np.cumsum(nodes * shares)
    edges = (nodes[1:] > _OUTLIER_GAP * nodes[:-1]) & (below[:-1] > _MIN_BULK_TRACE * below[-1])
    edges[:1] = False  # the first node stands for the null space
    if not edges.any():
        return None
    count = int(edges.argmax()) + 1
    return _Bulk(float(nodes[count - 1]), float(nodes[:count] ** 2 @ shares[:count]) ** 0.5)


def _damped(normal: Map, probe: _Probe, level: float) -> _Probe:
    """(A^H A + level)⁻¹ x, roughly, in whose image no eigenvalue counts for more than that."""
    solver, x = ConjugateGradients(normal, probe.x, shifted(level)), np.zeros_like(probe.x)
    solver.solve(x, np.zeros_like(x), np.copy, _DAMPING_CG_EFFORT, Workspace())
    return _Probe(x, probe.x - solver.gradient)


def _multiplier(normal: Map, probes: list[_Probe], grid: tuple[int, ...]) -> Multiplier:
    from scipy.ndimage import uniform_filter

    spectra = [np.abs(scipy.fft.fftn(probe.image.reshape(grid))).astype(float) for probe in probes]
    power = np.mean(np.square(spectra), axis=0)
    # The mean is measured apart, since a camera's gain for it is unlike any other.
    power.flat[0] = power.flat[min(1, power.size - 1)]
    gains = np.sqrt(np.abs(uniform_filter(power, 3, mode="wrap"))).ravel()
    gains[0] = max(float(normal(np.ones_like(probes[0].x)).real.mean(dtype=float)), gains[0])
    return Multiplier(gains, grid)


def likeness(normal: Map, height: int, grid: tuple[int, ...], dtype: DType) -> Likeness:
    """From three products, or about twenty if there are outliers. A has `height` rows."""
    rng = np.random.default_rng(0)
    probes = [_Probe(x := _white(rng, grid, dtype), normal(x)) for _ in range(2)]
    found = _multiplier(normal, probes, grid)
    if bulk := _bulk(normal, probes[0], height):
        # A blur has outliers too, but they are frequencies, which the multiplier describes.
        x, image = _damped(normal, probes[0], bulk.largest)
        claimed = found.apply(x, np.empty_like(x), Workspace())
        if row_norms.norms(claimed)[0] > _LEAKAGE_RATIO * row_norms.norms(image)[0]:
            return Likeness(Multiplier(bulk.root_mean_square), True, found)
    return Likeness(found)
