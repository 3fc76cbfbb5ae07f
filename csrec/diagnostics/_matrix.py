"""Checks that need each pair of columns, or just a few products."""

from collections.abc import Iterator

import numpy as np

from csrec._runtime import memory
from csrec._runtime.types import COMPLEX128, FLOAT64, Array, Matrix, Seed
from csrec.operators._algebra.operator import Operator, as_engine
from csrec.operators._algebra.real_view import RealView
from csrec.operators._base.engine import Engine
from csrec.operators._fourier.shift_gram import ShiftGram

# Columns and rows of the Gram matrix are formed about this many entries at a time (16 MiB of
# doubles), which keeps the matrix products efficient without holding all n² entries.
_CHUNK_ENTRIES = 1 << 21


def real_engine(A: Matrix) -> Engine:
    """A's engine; for real x and complex y, that of the real system."""
    engine = as_engine(A)
    return RealView(engine) if engine.real_domain else engine


def columns(engine: Engine, index: Array) -> Array:
    """The columns at `index`, as rows, in double precision."""
    dtype = COMPLEX128 if engine.is_complex else FLOAT64
    memory.require(len(index) * engine.shape[0] * dtype.itemsize, "these columns of A")
    out = np.empty((1, len(index), engine.shape[0]), dtype)
    engine.columns(index[None], np.ones((1, len(index))), out, memory.Workspace())
    return np.asarray(out[0])


def _blocks(engine: Engine) -> Iterator[Array]:
    n, step = engine.shape[1], max(1, _CHUNK_ENTRIES // max(engine.shape))
    return (np.arange(first, min(first + step, n)) for first in range(0, n, step))


def column_norms(engine: Engine) -> Array:
    if engine.precision != np.float32 and (known := engine.column_norms()) is not None:
        return np.broadcast_to(known, engine.shape[1])
    return np.concatenate([np.linalg.norm(columns(engine, i), axis=1) for i in _blocks(engine)])


def gram_rows(engine: Engine, scale: Array) -> Iterator[tuple[Array, Array]]:
    """(index, |A^H A|[index]) in blocks, for the columns times `scale`, with a zero diagonal."""
    work = memory.Workspace()
    for index in _blocks(engine):
        atoms = columns(engine, index) * scale[index, None]
        products = np.empty((len(index), engine.shape[1]), atoms.dtype)
        sizes = np.abs(engine.backward(atoms, products, work)) * scale
        sizes[np.arange(len(index)), index] = 0
        yield index, sizes


def coherence(A: Matrix) -> float:
    """The largest correlation between two different columns.

    Every signal with fewer than ``(1 + 1 / coherence) / 2`` nonzero entries is recovered by OMP
    and by basis pursuit. Fourier and Hadamard operators take one transform of their mask; anything
    else takes n products, in blocks. Zero columns are ignored.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator

    Returns
    -------
    float
        From `welch_bound` to 1.

    Examples
    --------
    >>> import csrec
    >>> round(csrec.diagnostics.coherence([[1, 0, 3], [0, 1, 4]]), 9)
    0.8
    """
    inner = as_engine(A)
    engine = real_engine(inner.balanced(FLOAT64)[0])
    gram = engine.gram(COMPLEX128 if engine.is_complex else FLOAT64)
    if isinstance(gram, ShiftGram):
        return min(gram.coherence, 1.0)
    norms = column_norms(engine)
    blocks = gram_rows(engine, 1 / np.where(norms > 0, norms, np.inf))
    return min(max(float(sizes.max()) for _, sizes in blocks), 1.0)


def adjoint_test(A: Matrix, *, rng: Seed = None) -> float:
    """How far an operator's `rmatvec` is from the adjoint of its `matvec`.

    A wrong adjoint is the usual reason that a solver fails on a home-made operator.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator
    rng : int or numpy.random.Generator, optional
        The source of the test vectors.

    Returns
    -------
    float
        The mismatch between ``⟨Ax, y⟩`` and ``⟨x, Aᴴy⟩``, relative to their size, over a few random
        pairs. It is near the rounding of A's dtype if the adjoint is right, and near 1 if not.

    Examples
    --------
    >>> import csrec
    >>> csrec.diagnostics.adjoint_test(csrec.Wavelet((30, 50)), rng=0) < 1e-12
    True
    """
    operator, generator = Operator(real_engine(A)), np.random.default_rng(rng)
    parts = [1, 1j] if operator.dtype.kind == "c" else [1]
    y, x = (generator.standard_normal((size, 4, len(parts))) @ parts for size in operator.shape)
    there, back = y.conj().T @ (operator @ x), (operator.H @ y).conj().T @ x
    size = max(np.abs(there).max(), np.abs(back).max())
    return float(np.abs(there - back).max() / size) if size else 0.0
