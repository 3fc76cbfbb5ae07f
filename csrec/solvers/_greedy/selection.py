"""The steps that choose atoms: form the proxy, identify, threshold and prune."""

from typing import NamedTuple

import numpy as np

from csrec._core.linalg import select, sparse_vectors
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array, as_real
from csrec.solvers._greedy.state import GreedyState


def form_proxy(s: GreedyState, count: int | None = None) -> Array:
    """A^H (y − Ax), not to be written to, and valid for this step only.

    With a `count`, it need be exact only on the support of x and at that many of the largest
    entries elsewhere.
    """
    system, known = s.system, s.x.width == 0 and s.known_correlation is not None
    if count is not None and s.grouping is None and not known:
        found = s.screening.proxy(s.residual, count, s.x.index, s.problem.nonneg)
        if found is not None:
            return found
    if s.x.width == 0:
        return s.correlation
    dtype = system.rough_dtype if s.rough else s.y.dtype
    return system.backward(s.residual, system.scratch("proxy", len(s), 1, dtype))


def identify(s: GreedyState, proxy: Array, count: int, above: Array | None = None) -> Array:
    """The positions of the largest entries, or of the groups with the most energy."""
    if s.grouping is not None:
        return s.grouping.identify(proxy, count, above)
    return select.top_k(proxy, count, above, s.problem.nonneg)


def most_correlated(s: GreedyState, count: int, above: Array | None = None) -> Array:
    """The atoms, or groups, most correlated with the residual."""
    return identify(s, form_proxy(s, count), count, above)


def prune(s: GreedyState, x: Sparse) -> Sparse:
    """The k largest entries of x, in ascending positions."""
    x = x.ascending()
    if s.grouping is not None:
        return s.grouping.prune(x, s.rules.k)
    return x.pick(identify(s, x.value, s.rules.k))


def split_off(s: GreedyState, proxy: Array) -> Array:
    """Clear the proxy on the support of x, and return what was there."""
    inside = sparse_vectors.gather(proxy, s.x.index)
    sparse_vectors.scatter_add(s.x.index, -inside, proxy)
    return inside


class Gradient(NamedTuple):
    """The proxy on the support of x, and its largest entries elsewhere."""

    inside: Array
    new: Sparse


def gradient(s: GreedyState, count: int) -> Gradient:
    if s.rules.search is not None:
        new = s.rules.search(s.system, s.residual, s.stalls.count > 0, count)
        return Gradient(np.zeros_like(s.x.value), new)
    proxy, dtype = form_proxy(s, count), s.y.dtype
    inside = split_off(s, proxy).astype(dtype, copy=False)
    index = identify(s, proxy, count)
    return Gradient(
        inside, Sparse(index, sparse_vectors.gather(proxy, index).astype(dtype, copy=False))
    )


def threshold(s: GreedyState, direction: Gradient, pace: Array) -> Sparse:
    """The k largest entries after a step of that size along the gradient."""
    pace = pace.astype(as_real(s.y.dtype))[:, None]
    moved = Sparse(s.x.index, s.x.value + pace * direction.inside)
    return prune(s, moved + Sparse(direction.new.index, pace * direction.new.value))


class Ranked(NamedTuple):
    """Atoms from the strongest to the weakest, and the magnitudes of the proxy at them."""

    atoms: Array
    sizes: Array


def by_magnitude(proxy: Array, index: Array) -> Ranked:
    size = np.abs(sparse_vectors.gather(proxy, index))
    order = np.argsort(-size, axis=1, kind="stable")
    return Ranked(np.take_along_axis(index, order, 1), np.take_along_axis(size, order, 1))


def above_bar(s: GreedyState, proxy: Array, bar: Array, most: int, insist: bool) -> Array:
    """New atoms above `bar`, up to a support of `most`. To `insist` is to take at least one.

    The proxy is overwritten.
    """
    split_off(s, proxy)
    if insist:
        peak = np.abs(sparse_vectors.gather(proxy, identify(s, proxy, 1)))[:, 0]
        bar = np.minimum(bar, (1 - 100 * s.eps) * peak)
    spare = most - s.x.counts
    new = by_magnitude(proxy, identify(s, proxy, max(spare.max(), 0), np.maximum(bar, s.noise)))
    return np.where(np.arange(new.atoms.shape[1]) < spare[:, None], new.atoms, -1)
