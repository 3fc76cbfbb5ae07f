"""Making sure that another library's `rmatvec` is the adjoint, which every solver relies on."""

import numpy as np

from csrec._runtime.memory import Workspace
from csrec._runtime.progress import warn
from csrec._runtime.types import Array, DType, as_real, is_single
from csrec.operators._algebra.composites import Composite
from csrec.operators._base.engine import Engine
from csrec.operators._base.scaling import peak
from csrec.operators._matrix.dense import MatrixEngine

# The adjoint is accepted if <r, Ax> and <A^H r, x> agree to this relative error in double
# precision. It is far above that rounding, to allow for an operator that works in single precision
# inside.
_ADJOINT_RTOL_DOUBLE = 5e-6
# The same where the data or the operator is in single precision.
_ADJOINT_RTOL_SINGLE = 2e-4
# The test takes this many random x and as many random r, and compares every pair. With only one
# pair, any wrong adjoint would look like a multiple of the right one.
_PROBE_VECTORS = 3
# An operator with a wrong adjoint is repaired by writing it out as a matrix, if it has at most this
# many columns. The limit bounds the time, since each column takes a call of `matvec`.
_MAX_REPAIR_COLUMNS = 1 << 14
# That matrix may also have at most this many entries, which take 128 MiB in float64.
_MAX_REPAIR_ENTRIES = 1 << 24


class _Readjointed(Composite):
    """The products of `inner`, with the adjoint of a `matrix` or a multiple of its own."""

    def __init__(self, inner: Engine, matrix: MatrixEngine | None, factor: complex = 1) -> None:
        super().__init__(inner.shape, inner)
        self.inner, self.matrix, self.factor = inner, matrix, factor
        self.input_shape, self.has_foreign = inner.input_shape, False
        self.stored_entries = 0  # or it would be written out through the wrong adjoint

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self.inner.forward(x, out, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        if self.matrix is None:
            self.inner.backward(r, out, work)
            out *= self.factor
        else:
            back = self.matrix.backward(r, np.empty(out.shape, r.dtype), work)
            out[...] = back.real if self.real_domain else back

    def _as_matrix(self, like: DType) -> Engine | None:
        return self.matrix


def _random(rng: np.random.Generator, size: int, dtype: DType) -> Array:
    parts = rng.standard_normal((_PROBE_VECTORS, size * (1 + (dtype.kind == "c"))))
    return parts.astype(as_real(dtype)).view(dtype)


def with_true_adjoint(engine: Engine, like: DType) -> Engine:
    """The engine itself if its adjoint is right, and otherwise a repaired one.

    One that is too large to repair is marked as untrue, and the caller is warned.
    """
    (m, n), rng, work = engine.shape, np.random.default_rng(0), Workspace()
    dtype = engine.range(as_real(like))
    x, r = _random(rng, n, engine.domain(dtype)), _random(rng, m, dtype)
    image, back = (
        engine.forward(x, np.empty_like(r), work),
        engine.backward(r, np.empty_like(x), work),
    )
    size = max(float(peak(image).max()), float(peak(back).max())) or 1
    # <r_i, A x_j> and <A^H r_i, x_j>, in double precision and clear of overflow
    there = r.conj() @ (image.astype(complex) / size).T
    claimed = (back.astype(complex) / size).conj() @ x.T
    if engine.real_domain or not engine.is_matrix:
        there, claimed = there.real, claimed.real
    single = is_single(like) or (engine.precision is not None and is_single(engine.precision))
    slack = (_ADJOINT_RTOL_SINGLE if single else _ADJOINT_RTOL_DOUBLE) * np.linalg.norm(there)
    if np.linalg.norm(there - claimed) <= slack:
        return engine
    # The inverse of a transform is often given for its adjoint, and is only a factor off.
    factor = float(np.vdot(claimed, there).real / (np.vdot(claimed, claimed).real or 1))
    if np.linalg.norm(there - factor * claimed) <= slack:
        return _Readjointed(engine, None, factor)
    if engine.is_matrix and n <= _MAX_REPAIR_COLUMNS and m * n <= _MAX_REPAIR_ENTRIES:
        columns = np.empty((1, n, m), dtype)
        engine.columns(np.arange(n)[None], np.ones((1, n)), columns, work)
        return _Readjointed(engine, MatrixEngine(columns[0].T))
    mismatch = np.linalg.norm(there - claimed) / (np.linalg.norm(there) or 1)
    warn(
        f"A.rmatvec is not the adjoint of A.matvec: they differ by {mismatch:.1e}. The residual is "
        "still the true one, but x may be poor and cannot be proved optimal"
    )
    doubted = _Readjointed(engine, None)
    doubted.true_adjoint = False
    return doubted
