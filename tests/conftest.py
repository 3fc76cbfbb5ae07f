import os
import signal

import numpy as np
import pytest
from hypothesis import Phase, settings
from problems import DTYPES

from csrec._core.loops import simd

pytest.register_assert_rewrite("optimality", "solver_list")
os.environ["MPLBACKEND"] = "agg"
# Parallel test processes inherit this. Idle BLAS threads then sleep, and leave the cores to them.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# A shell starts a background job deaf to Ctrl-C, and the solves that tests interrupt are endless.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Shrinking a failure can take minutes of solves, and the examples are small already.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--whole-gallery", action="store_true", help="every family in every form")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=DTYPES)
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(params=simd.available())
def build(request):
    """Run the test on each build of the vectorised loops."""
    before = simd.current()
    simd.use(request.param)
    yield
    simd.use(before)
