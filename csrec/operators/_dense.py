"""A matrix prepared once for many calls."""

from numpy.typing import ArrayLike

from csrec.operators._matrix import MatrixEngine
from csrec.operators._operator import Operator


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
        super().__init__(MatrixEngine(A))
