"""A hash index over the columns of A, for OMPR."""

from typing import Any

import numpy as np

from csrec._core.greedy import hamming
from csrec._core.linalg import blas, select
from csrec._runtime import checks, memory
from csrec._runtime.pickling import Rebuilt
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import FLOAT32, FLOAT64, Array, Matrix, Seed, real_view
from csrec.operators._algebra.operator import as_engine
from csrec.operators._base.engine import Engine
from csrec.operators._matrix.dense import MatrixEngine

# The length of a code is a multiple of this many bits, since the Hamming kernel needs a multiple of
# four 64-bit words. It is also the most projections that are computed in one product with A.
_CODE_BLOCK_BITS = 256
# Where n is large, fewer projections are computed at once, so that their products with the columns
# have about this many entries (64 MiB in float64).
_CHUNK_ENTRIES = 1 << 23


class LSHIndex(Rebuilt):
    """Sign codes of the columns of A, which let `ompr` take a step without a product with A.

    Each bit is the sign of a random projection. A query ranks all codes by their Hamming
    distance to those of r and −r, and `ompr` then correlates r with the best few exactly.

    It takes ``n * bits / 8`` bytes for the codes and ``4 * m * bits`` for the projections. It also
    keeps a copy of a matrix that is not in Fortran order, to read its columns fast. Building it
    costs `bits` products with A, as matrix products.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator, shape (m, n)
        The matrix that `ompr` will be given. Do not change it afterwards.
    bits : int
        The length of a code, a multiple of 256.
    candidates : int
        How many atoms a query returns for exact correlation.
    rng : int or numpy.random.Generator, optional
        The source of the projections.

    Attributes
    ----------
    nbytes : int
        The memory that the index adds to A's.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> A = np.random.default_rng(0).standard_normal((100, 5000))
    >>> index = csrec.LSHIndex(A, rng=0)
    >>> csrec.ompr(A, A[:, [7, 70, 700]].sum(axis=1), 3, index=index).support
    array([  7,  70, 700])
    """

    _derived = frozenset(
        {"_source", "_engine", "_candidates", "_copied", "_fingerprint", "_planes", "_codes"}
    )

    def __init__(
        self, A: Matrix, *, bits: int = 512, candidates: int = 256, rng: Seed = None
    ) -> None:
        if checks.integer("bits", bits, _CODE_BLOCK_BITS, 1 << 20) % _CODE_BLOCK_BITS:
            raise ValueError(f"bits must be a multiple of {_CODE_BLOCK_BITS}, got {bits}")
        self._index(A, checks.integer("candidates", candidates, 1))
        engine, generator = self._engine, np.random.default_rng(rng)
        (m, n), dtype = engine.shape, engine.range(engine.precision or FLOAT64)
        memory.require(bits * (n / 8 + 16 * m), "the index")
        # Orthogonal projections repeat each other less than independent ones.
        size = 2 * m if engine.is_complex else m
        widths = np.diff([*range(0, bits, size), bits])
        bases = [np.linalg.qr(generator.standard_normal((size, width)))[0].T for width in widths]
        self._planes = np.ascontiguousarray(np.concatenate(bases), FLOAT32)
        self._codes = np.empty((n, bits // 8), np.uint8)
        planes = self._planes.astype(np.finfo(dtype).dtype).view(dtype)
        engine, work = engine.balanced(dtype)[0], memory.Workspace()
        step = int(np.clip(_CHUNK_ENTRIES // n // 8 * 8, 8, _CODE_BLOCK_BITS))
        for first in range(0, bits, step):
            some = planes[first : first + step]
            out = work.array("signs", (len(some), n), engine.domain(dtype))
            signs = engine.backward(some, out, work).real > 0
            self._codes[:, first // 8 : (first + step) // 8] = np.packbits(signs, axis=0).T

    def _index(self, A: Matrix, candidates: int) -> None:
        """Everything but the projections and the codes."""
        self._source, self._engine, self._candidates, self._copied = A, as_engine(A), candidates, 0
        if isinstance(self._engine, MatrixEngine) and not self._engine.matrix.flags.f_contiguous:
            self._engine = MatrixEngine(np.asfortranarray(self._engine.matrix))
            self._copied = self._engine.matrix.nbytes
        self._fingerprint = _fingerprint(self._engine)

    def _pickled_arguments(self) -> dict[str, Any]:
        """The projections were drawn at random, and the codes are what an index is saved for."""
        arguments = {"A": self._source, "candidates": self._candidates}
        return arguments | {"planes": self._planes, "codes": self._codes}

    def _rebuild(self, A: Matrix, candidates: int, planes: Array, codes: Array) -> None:
        self._index(A, candidates)
        self._planes, self._codes = planes, codes

    @property
    def nbytes(self) -> int:
        return self._codes.nbytes + self._planes.nbytes + self._copied

    def _engine_for(self, A: Matrix) -> Engine:
        """A's engine, if A is what was indexed."""
        if A is self._source:
            return self._engine
        engine = as_engine(A)
        if engine.shape != self._engine.shape:
            raise ValueError(f"index is for shape {self._engine.shape}, got A of {engine.shape}")
        slack = 1e-4 * np.abs(self._fingerprint).max()
        if np.abs(_fingerprint(engine) - self._fingerprint).max() > slack:
            raise ValueError("index was built for a different A")
        return engine

    def _query(self, residual: Array, count: int) -> Array:
        """The `count` atoms whose codes are nearest to that of each residual, at any phase."""
        if residual.dtype.kind != "c":
            parts = [residual]
        elif self._engine.is_complex:
            parts = [real_view(residual), real_view(1j * residual)]
        else:
            parts = [residual.real, residual.imag]
        queries = np.stack(parts, axis=1).astype(FLOAT32).reshape(-1, self._planes.shape[1])
        heights = np.empty((len(queries), len(self._planes)), FLOAT32)
        blas.matmul(queries, self._planes, heights, "T")
        codes = np.packbits(heights > 0, axis=1).view(np.uint64)
        codes = codes.reshape(len(residual), len(parts), -1)
        scores = hamming.scores(self._codes.view(np.uint64), codes)
        return select.top_k(scores, min(count, len(self._codes)))


def _fingerprint(engine: Engine) -> Array:
    """The sum of a few columns."""
    m, n = engine.shape
    index = np.unique(np.linspace(0, n - 1, 16).astype(np.intp))[None]
    dtype = engine.range(engine.precision or FLOAT64)
    ones = Sparse(index, np.full(index.shape, 1 / 16, engine.domain(dtype)))
    return engine.encode(ones, np.empty((1, m), dtype), memory.Workspace())
