"""Batches and streams on Dask, for more than one machine holds. Needs the "distributed" extra."""

import copy
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from csrec._results.recovery import Recovery
from csrec._runtime import checks, extras
from csrec._runtime.types import Array, Matrix
from csrec.operators._algebra.operator import Operator, as_operator
from csrec.sketches._sketch import Sketch
from csrec.solvers._base import solver_arguments

with extras.needing("distributed"):
    import dask
    import dask.array

__all__ = ["sketch", "solve"]


class _SparseBlock:
    """A SciPy sparse matrix from which an integer index takes a dense vector.

    Dask expects that index to drop an axis. A sparse matrix keeps it, and SciPy's 1-D sparse
    arrays are stacked as rows when Dask joins them.
    """

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)  # type: ignore[misc]
        drops_axis = any(map(checks.is_integer, key if isinstance(key, tuple) else (key,)))
        return part.toarray().ravel() if drops_axis and scipy.sparse.issparse(part) else part

    def transpose(self, axes: Any = None, copy: bool = False) -> Any:
        turned = super().transpose(axes, copy)  # type: ignore[misc]
        return {"csc": _ColumnBlock, "csr": _RowBlock}[turned.format](turned)

    def copy(self) -> Any:
        """Dask computes an array of one block as its copy, which should be an ordinary matrix."""
        return getattr(scipy.sparse, f"{self.format}_matrix")(self).copy()  # type: ignore[attr-defined]


class _ColumnBlock(_SparseBlock, scipy.sparse.csc_matrix):  # type: ignore[misc]
    pass


class _RowBlock(_SparseBlock, scipy.sparse.csr_matrix):  # type: ignore[misc]
    pass


class _Solver:
    """One task's result, so that a cluster sends it to each worker once and keeps it there, with
    whatever the operator prepares on first use."""

    def __init__(
        self, solver: Callable[..., Recovery], A: Operator, args: Any, options: Any
    ) -> None:
        self.solver, self.A, self.args, self.options = solver, A, args, options

    def __call__(self, Y: Array, sparse: bool, x0: Array | None = None) -> Any:
        start = {} if x0 is None else {"x0": x0}
        result = self.solver(self.A, Y, *self.args, **self.options, **start)
        return _ColumnBlock(result.to_sparse()) if sparse else result.x


def _solve_block(Y: Array, solver: _Solver, sparse: bool, x0: Array | None = None) -> Any:
    return solver(Y, sparse, x0)


def solve(
    solver: Callable[..., Recovery],
    A: Matrix,
    Y: Any,
    *args: Any,
    sparse: bool = False,
    **options: Any,
) -> Any:
    """Recover each column of a Dask array, lazily.

    Parameters
    ----------
    solver : callable
        A csrec solver, such as `csrec.omp`. With `csrec.recover_image` or `csrec.total_variation`,
        each column is one slice of a stack.
    A : array_like, sparse array or LinearOperator, shape (m, n)
        Threads share it, and a `distributed.Client` sends it to each worker once. Dask's
        "processes" scheduler copies and prepares it again for each task.
    Y : dask.array.Array, shape (m, B)
        Each chunk of columns becomes one task.
    *args, **options
        For the solver; they are checked at once. `workers` is 1 unless given, since Dask already
        runs a task on each core. `joint`, `callback` and `progress` are not available.
    sparse : bool
        Make the blocks SciPy CSC matrices. Dask can slice and compute those, but not reduce them.
        One row or column, such as ``X[:, 0]``, is a dense vector.

    Returns
    -------
    dask.array.Array, shape (n, B)
        For pictures, ``.reshape(*shape, B)`` gives the stack.

    Examples
    --------
    >>> import dask.array, numpy as np, csrec.distributed
    >>> Y = dask.array.from_array(np.diag([1.0, 2, 3]), chunks=(3, 2))
    >>> csrec.distributed.solve(csrec.omp, np.eye(3), Y, 1).sum(axis=0).compute()
    array([1., 2., 3.])
    """
    if not callable(solver):
        raise TypeError(f"solver must be a function such as csrec.omp, got {solver!r}")
    given = solver_arguments.unwrapped(solver)[1] | options
    if solver_arguments.is_joint(solver, options):
        raise ValueError("a joint solve needs the whole batch in one process")
    for name in "callback", "progress":
        if given.get(name):
            raise ValueError(f"{name} needs the whole batch in one process")
    prepared, Y = as_operator(A), dask.array.asarray(Y)
    (m, n), sparse = prepared.shape, checks.flag("sparse", sparse)
    if Y.ndim != 2 or Y.shape[0] != m:
        raise ValueError(f"Y must have shape ({m}, B) for A of shape {(m, n)}, got {Y.shape}")
    Y, starts = Y.rechunk({0: -1}), []
    if np.ndim(options.get("x0", 0)) == 2:
        x0 = dask.array.asarray(options.pop("x0"))
        if np.isnan([*x0.shape, *Y.shape]).any():
            raise ValueError(
                "a 2-D x0 needs known sizes: call compute_chunk_sizes() on it and on Y"
            )
        if x0.shape != (n, Y.shape[1]):
            raise ValueError(f"x0 must have shape ({n},) or {(n, Y.shape[1])}, got {x0.shape}")
        starts = [x0.rechunk((n, Y.chunks[1]))]
    if "workers" in inspect.signature(solver).parameters and "workers" not in given:
        options["workers"] = 1
    task = _Solver(solver, prepared, args, options)
    # An empty batch checks the arguments now, and tells the dtype.
    dtype = task(np.empty((m, 0), Y.dtype), False).dtype
    meta = scipy.sparse.csc_matrix((0, 0), dtype=dtype) if sparse else np.empty((0, 0), dtype)
    shared = dask.delayed(task, traverse=False)
    return dask.array.map_blocks(
        _solve_block, Y, shared, sparse, *starts, chunks=((n,), Y.chunks[1]), meta=meta
    )


def _sketch_block(empty: Sketch, indices: Array, values: Any) -> Sketch:
    part = copy.copy(empty)
    part.update(indices, values, workers=1)
    return part


def sketch(initial: Sketch, indices: Any, values: Any = 1) -> Any:
    """Add partitioned updates to a sketch, lazily: one sketch a chunk, then a tree of sums.

    Parameters
    ----------
    initial : HHSSketch or ChainingSketch
        Gives the parameters, and what the updates are added to. It is not changed.
    indices : dask.array.Array of int
    values : float or dask.array.Array
        One for each index, or one for all.

    Returns
    -------
    dask.delayed.Delayed
        Its `compute` method gives the sketch.

    Examples
    --------
    >>> import dask.array, csrec.distributed
    >>> keys = dask.array.from_array([7, 9, 7, 7], chunks=2)
    >>> csrec.distributed.sketch(csrec.ChainingSketch(2**32, 5), keys).compute().recover().values
    array([3., 1.])
    """
    if not isinstance(initial, Sketch):
        raise TypeError(f"initial must be a sketch, such as csrec.HHSSketch(n, k), got {initial!r}")
    indices = dask.array.asarray(indices)
    blocks = indices.to_delayed().ravel()
    amounts = [values] * len(blocks)
    if np.ndim(values):
        values = dask.array.asarray(values)
        unknown = np.isnan(indices.shape).any() and values.numblocks == indices.numblocks
        if not unknown and values.shape != indices.shape:
            raise ValueError(f"values must have shape {indices.shape} or (), got {values.shape}")
        amounts = (values if unknown else values.rechunk(indices.chunks)).to_delayed().ravel()
    wrap = functools.partial(dask.delayed, traverse=False)
    empty = wrap(type(initial)(**initial._parameters()))
    level = [wrap(_sketch_block)(empty, *pair) for pair in zip(blocks, amounts, strict=True)]
    level.append(wrap(copy.copy(initial)))
    while len(level) > 1:
        sums = [wrap(operator.add)(*pair) for pair in zip(level[::2], level[1::2], strict=False)]
        level = sums + level[2 * len(sums) :]
    return level[0]
