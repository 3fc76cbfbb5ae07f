"""What an exact fit proves.

If y lies in the span of a support, and no other atom does, then a signal with generic values that
gave y has no atom outside that support: the fit is the signal. An atom that does lie in the span is
hidden. It could stand in for some of the support, and y cannot tell. So what counts is not m, but
the independent measurements that bear on the atoms.
"""

from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms, sparse_vectors
from csrec._results.recovery import Recovery
from csrec._results.storage import Compressed
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas, run_all
from csrec._runtime.types import Array, as_real
from csrec.operators._base.krylov import Equations, gradient_floor
from csrec.solvers._auto.task import unseen_share
from csrec.solvers._base import subset
from csrec.solvers._base.least_squares import LeastSquares
from csrec.solvers._base.problem import Problem

# An atom's distance from a span is measured by its products with this many random vectors that are
# orthogonal to the span. With two, a distant atom falls under a tolerance t with a probability of
# about t², and each further probe would cost another fit.
_SPAN_PROBES = 2
# An atom counts as lying in the span if its relative distance is under this many times the fit's
# relative residual. The margin is wide, since an atom with a small value leaves a small residual.
_SPAN_TOL_OVER_RESIDUAL = 1000
# That tolerance is at least this, in (single, double) precision, to stay above rounding error.
_MIN_SPAN_TOL = (1e-4, 1e-10)
# It is at most this, in (single, double) precision, so that few atoms fall under it by chance.
_MAX_SPAN_TOL = (3e-4, 1e-7)
# A random combination of the hidden atoms is written in terms of the support. An atom counts as
# replaceable if its coefficient is over this share of the largest, and so is not just rounding.
_MIN_REPLACEABLE_COEFFICIENT = 1e-3
# A fit proves nothing if some support of its size would leave so small a residual by luck with more
# than this probability. That matters only for supports that nearly fill the measurements.
_MAX_CHANCE_FIT_PROBABILITY = 1e-5
# A support is tested for dependent atoms if a term, an atom times its value, is over this many
# times as long as y. Terms that long must cancel, and the test is too slow to run on every fit.
_CANCELLATION_RATIO = 4
# A convex fit proves nothing if a term is under this many times as long as the residual. Its terms
# then trail off into the solver's error, and it only looks sparse.
_MIN_TERM_OVER_RESIDUAL = 10
# Signals are examined in chunks of about this many entries, which bounds each worker's memory.
_CHUNK_ENTRIES = 1 << 19


class Scrutiny(NamedTuple):
    """What the fits prove. Each array has an entry for each signal."""

    # The share of the other atoms that are hidden, not counting zero columns. It is one if the
    # support spans all measurements, or has dependent atoms.
    hidden: Array
    # The share of A's energy that lies outside the span.
    spare: Array
    # The relative error in x that the residual, the hidden atoms and the zero columns allow.
    estimate: Array
    # The share of x's length on atoms for which hidden ones could stand in.
    ambiguous: Array


def scrutinise(
    problem: Problem, result: Recovery, y_norms: Array, convex: bool = False
) -> Scrutiny:
    """Find what each signal's fit proves.

    A `convex` solver may return dependent atoms, so its supports are always tested for that. A
    greedy solver's are tested only if their terms cancel, as those of nearly dependent atoms do.
    """
    system, entries = problem.system, result._entries.compressed()
    misfit = result._summary.norm / np.where(y_norms > 0, y_norms, 1)
    size = max(1, _CHUNK_ENTRIES // max(system.shape))
    chunks = np.split(np.arange(len(misfit)), range(size, len(misfit), size))
    with limit_blas(system.threads):
        probes = system.kept.get_or_build("probes", lambda: _Probes.of(problem))
        parts = run_all(
            lambda some: _examine(problem, probes, _padded(entries.take(some)), misfit[some]),
            chunks,
            problem.workers,
            system.cancelled,
        )
        seen = Scrutiny._make(map(np.concatenate, zip(*parts, strict=True)))
        signal, terms = np.arange(len(misfit)).repeat(entries.counts), _terms(problem, entries)
        if convex:
            seen.hidden[signal[terms / _MIN_TERM_OVER_RESIDUAL < result._summary.norm[signal]]] = 1
        cancel = np.bincount(signal, terms / _CANCELLATION_RATIO > y_norms[signal], len(misfit)) > 0
        for j in np.flatnonzero((seen.hidden < 1) & (convex | cancel)):
            if _are_dependent(problem, entries.take(np.array([j])).index):
                seen.hidden[j] = 1
    system.release()
    return seen


def _terms(problem: Problem, entries: Compressed) -> Array:
    """The length of each atom times its value."""
    with np.errstate(over="ignore", under="ignore"):
        sizes = np.abs(entries.value).astype(float) / problem.system.scale[entries.index]
        exponent = np.broadcast_to(problem.exponent, problem.n)[entries.index]
        return np.asarray(np.ldexp(sizes, exponent))


def _are_dependent(problem: Problem, atoms: Array) -> bool:
    """Whether least squares fails to get a random combination of the atoms back."""
    system = problem.system
    if len(atoms) > system.shape[0]:
        return True
    values = np.random.default_rng(0).uniform(1, 2, (1, len(atoms))).astype(problem.dtype)
    image = system.encode(Sparse(atoms[None], values))
    small = subset.affordable(system.shape[0], len(atoms))
    if small and len(subset.Subset.of(system, atoms, image).atoms) < len(atoms):
        return True
    again = _fit(problem, atoms[None], system.restrict(image, atoms[None]), image).value
    return bool(np.abs(again - values).max() > 0.1)


class _Probes(NamedTuple):
    vectors: Array
    # Their products with every atom, and the energy of those.
    products: Array
    energy: Array

    @classmethod
    def of(cls, problem: Problem) -> "_Probes":
        system, (m, n), dtype = problem.system, problem.system.shape, problem.dtype
        parts = np.random.default_rng(0).standard_normal(
            (_SPAN_PROBES, m * (1 + (dtype.kind == "c")))
        )
        vectors = parts.astype(as_real(dtype)).view(dtype)
        products = system.backward(vectors, np.empty((_SPAN_PROBES, n), dtype))
        return cls(vectors, products, (np.abs(products) ** 2).sum(axis=0, dtype=float))


def _padded(entries: Compressed) -> Sparse:
    counts = entries.counts
    x = Sparse.zeros(len(counts), entries.dtype, int(counts.max(initial=1)))
    filled = np.arange(x.width) < counts[:, None]
    x.index[filled], x.value[filled] = entries.index, entries.value
    return x


def _fit(problem: Problem, index: Array, rhs: Array, targets: Array) -> Sparse:
    equations = Equations(rhs, row_norms.inner(targets, targets), gradient_floor(rhs))
    return Sparse(index, LeastSquares(problem.system).solve(index, equations))


def _examine(problem: Problem, probes: _Probes, x: Sparse, misfit: Array) -> Scrutiny:
    system, count, n = problem.system, len(x.index), problem.n
    index, vectors = x.index.repeat(_SPAN_PROBES, axis=0), np.tile(probes.vectors, (count, 1))
    rhs = probes.products[np.tile(np.arange(_SPAN_PROBES), count)[:, None], index] * (index >= 0)
    beyond = system.residual(vectors, _fit(problem, index, rhs, vectors))
    products = system.backward(beyond.rows, system.scratch("proxy", len(index), 1, problem.dtype))
    energy = (np.abs(products) ** 2).reshape(count, _SPAN_PROBES, n).sum(axis=1, dtype=float)
    # The products with the support itself should be zero, and so show the error of the fit.
    floor = 100 * sparse_vectors.gather(energy, x.index).max(axis=1, keepdims=True)
    level = np.clip(
        _SPAN_TOL_OVER_RESIDUAL * misfit,
        problem.by_precision(*_MIN_SPAN_TOL),
        problem.by_precision(*_MAX_SPAN_TOL),
    )
    live = probes.energy > (30 * np.finfo(problem.dtype).eps) ** 2 * probes.energy.max()
    hidden = live & (energy <= np.maximum(level[:, None] ** 2 * probes.energy, floor))
    inside = Sparse(x.index, np.ones(x.index.shape)).to_dense(np.empty((count, n))) > 0
    hidden &= ~inside
    share = hidden.sum(axis=1) / np.maximum(np.count_nonzero(live) - x.counts, 1)
    left = beyond.norm.reshape(count, _SPAN_PROBES).max(axis=1)
    share[left <= 1000 * gradient_floor(vectors) * np.sqrt(system.shape[0])] = 1
    # Of the many supports that nearly fill the measurements, one may leave next to nothing by luck.
    free = np.maximum(system.shape[0] - x.counts, 1)
    luck = np.minimum(misfit * np.e * (system.shape[0] / free) ** 1.5, 1) ** free
    share[(luck > _MAX_CHANCE_FIT_PROBABILITY) & (x.counts < np.count_nonzero(live))] = 1
    spare = energy.sum(axis=1) / (probes.energy.sum() or 1)

    ambiguous, peak = np.zeros(count), np.abs(x.value).max(axis=1, keepdims=True)
    if (some := hidden.any(axis=1)).any():
        weights = np.random.default_rng(1).uniform(1, 2, n)
        mixed = (hidden[some] * weights).astype(problem.dtype)
        image = system.forward(mixed, np.empty((len(mixed), system.shape[0]), problem.dtype))
        atoms = x.index[some]
        stand_ins = np.abs(_fit(problem, atoms, system.restrict(image, atoms), image).value)
        involved = stand_ins > _MIN_REPLACEABLE_COEFFICIENT * stand_ins.max(axis=1, keepdims=True)
        sizes = np.abs(x.value[some] / np.where(peak > 0, peak, 1)[some]).astype(float)
        ambiguous[some] = row_norms.norms(sizes * involved) / np.maximum(row_norms.norms(sizes), 1)
    # A fit has used up some of the dimensions in which it could have erred.
    unexplained = misfit / np.maximum(np.where(x.counts < np.count_nonzero(live), spare, 1), 1 / n)
    unseen = unseen_share(1 - live.mean(), x.counts)
    return Scrutiny(share, spare, np.hypot(np.hypot(unexplained, unseen), ambiguous), ambiguous)
