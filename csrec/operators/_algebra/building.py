"""Operators to build measurement models from: matrices, samples, weights and stacks."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from csrec._runtime import checks
from csrec._runtime.types import Matrix, Shape
from csrec.operators._algebra.composites import Stack
from csrec.operators._algebra.operator import Operator, as_operators
from csrec.operators._algebra.pointwise import DiagonalEngine, SampleEngine
from csrec.operators._matrix.dense import MatrixEngine


class Dense(Operator):
    """An explicit matrix whose checks, column norms and factorisations are kept between calls.

    Solvers take a plain array too, and redo that work at each call.

    Parameters
    ----------
    A : array_like, shape (m, n)
        A contiguous floating-point array, in either memory order, is used without a copy. Do
        not change it afterwards.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = csrec.Dense(np.random.default_rng(0).standard_normal((20, 50)))
    >>> [csrec.cosamp(A, A @ x, 1).support.item() for x in np.eye(50)[:3]]
    [0, 1, 2]
    """

    def __init__(self, A: ArrayLike) -> None:
        engine = MatrixEngine(A)
        super().__init__(engine, A=engine.matrix)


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
        grid = checks.grid(shape)
        picks = checks.flat_samples(samples, grid)
        super().__init__(SampleEngine(grid, picks), shape=grid, samples=picks)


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
        engine = DiagonalEngine(weights)
        super().__init__(engine, weights=engine.given)


class StackedOperator(Operator):
    """Pickles name this class, so it keeps its name and this module."""

    def __init__(self, operators: Iterable[Matrix]) -> None:
        parts = as_operators(operators)
        super().__init__(Stack([part._engine for part in parts]), operators=parts)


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
    return StackedOperator(operators)
