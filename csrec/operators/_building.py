"""Operators to build measurement models from: samples, weights and stacks."""

from collections.abc import Iterable

import scipy.sparse
from numpy.typing import ArrayLike

from csrec import _checks
from csrec._types import Matrix, Shape
from csrec.operators._algebra import Stack
from csrec.operators._foreign import is_operator
from csrec.operators._operator import Operator, as_engine
from csrec.operators._pointwise import DiagonalEngine, SampleEngine


class Subsample(Operator):
    """The samples of a signal that are not missing: ``A @ x == x[samples]``.

    Compose it with the basis that the signal is sparse in.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    samples : array_like
        A boolean mask of that shape, or flat indices in the order of y. Indices may repeat.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> signal = np.cos(np.pi * 5 * (np.arange(64) + 0.5) / 64)
    >>> known = np.random.default_rng(0).random(64) < 0.3
    >>> csrec.omp(csrec.Subsample(64, known) @ csrec.DCT(64), signal[known], 1).support
    array([5])
    """

    def __init__(self, shape: Shape, samples: ArrayLike) -> None:
        grid = _checks.grid(shape)
        super().__init__(SampleEngine(grid, _checks.flat_samples(samples, grid)))


class Diagonal(Operator):
    """A weight for each entry: ``A @ x == weights.ravel() * x``.

    Parameters
    ----------
    weights : array_like
        Real or complex, of any shape; a coil's sensitivity map, say.

    Examples
    --------
    >>> import csrec
    >>> csrec.Diagonal([1, 2, 3]) @ [1, 1, -1]
    array([ 1.,  2., -3.])
    """

    def __init__(self, weights: ArrayLike) -> None:
        super().__init__(DiagonalEngine(weights))


def vstack(operators: Iterable[Matrix]) -> Operator:
    """Stack operators, so that y holds their measurements one after another.

    Parameters
    ----------
    operators : iterable of array_like, sparse array or LinearOperator
        All with the same number of columns.

    Returns
    -------
    LinearOperator
        The stack, which composes like any csrec operator.

    Examples
    --------
    >>> import csrec
    >>> csrec.vstack([csrec.Subsample(2, [1]), csrec.Diagonal([2, 3])]) @ [1, 10]
    array([10.,  2., 30.])
    """
    if is_operator(operators) or scipy.sparse.issparse(operators):
        raise TypeError("operators must be a list of operators, got a single one")
    return Operator(Stack([as_engine(operator) for operator in operators]))
