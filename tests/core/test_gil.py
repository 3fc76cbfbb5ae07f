import sys
import threading

import numpy as np
import pytest

from csrec._core.linalg import (
    blas,
    dense_columns,
    gram_gather,
    normal_equations,
    row_norms,
    select,
    sparse_vectors,
)
from csrec._core.whole import whole_solve
from csrec._core.whole.unit_atoms import UnitAtoms
from csrec._runtime.memory import aligned_bytes
from csrec.operators._base.fft import Layout, _prepare


def kernels():
    rng = np.random.default_rng(0)
    a, index = rng.standard_normal((600, 600)), np.tile(np.arange(600), (600, 1))
    out, block, G = np.empty_like(a), np.empty((1, 600, 600)), (a @ a.T)[None]
    plan = _prepare((256, 256), False, "estimate", np.dtype(complex), False, 1)[0][0]
    buffer = aligned_bytes(16 * Layout((256, 256), False, "estimate").size)[None]
    buffer.fill(0)
    atoms, recipe = UnitAtoms(a), whole_solve.Recipe("omp", 40, 40, (0, 0), (0, 0))
    # Chosen to allocate nothing large, since NumPy itself lets go of the GIL when it does.
    return {
        "select": lambda: select.top_k(a, 1),
        "support": lambda: sparse_vectors.scatter_add(index, a, out),
        "rows": lambda: row_norms.inner(a[:100], a[:100]),
        "blas": lambda: blas.matmul(a, a, out),
        "dense": lambda: dense_columns.encode(a, index, a, out),
        "gram": lambda: gram_gather.stored(a, index[:1], index[:1], block, False),
        "lstsq": lambda: normal_equations.gram_product(G, a[:1], out[:1], np.ones(1, np.uint8)),
        "whole": lambda: whole_solve.solve(atoms, recipe, a[0], None),
        "fftw": lambda: plan.run(buffer),
    }


@pytest.mark.parametrize("name", kernels())
def test_kernel_releases_the_gil(name):
    """With forced switching off, another thread can run only if the kernel lets go."""
    kernel, go, ran = kernels()[name], threading.Event(), []
    thread = threading.Thread(target=lambda: ran.append(go.wait()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread.start()
        go.set()
        for _ in range(5000):
            kernel()
            if ran:
                break
        released = bool(ran)
    finally:
        sys.setswitchinterval(interval)
        thread.join()
    assert released
