"""FFTW stays within `workers`, whatever OpenMP's default is."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import os, numpy as np, threadpoolctl, csrec
def threads(): return len(os.listdir("/proc/self/task"))
before, limits = threads(), threadpoolctl.threadpool_info()
for shape in 2**17, (512, 256):
    A = csrec.PartialFourier(shape, np.random.default_rng(0).choice(2**17, 300))
    assert csrec.omp(A, A @ np.eye(1, 2**17, 5)[0], 1, workers=2).support == 5
assert threadpoolctl.threadpool_info() == limits
print(threads() - before)
"""


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads as Linux does")
def test_a_team_is_no_larger_than_workers(tmp_path):
    # OpenMP keeps a team's threads for the next one, so they can be counted afterwards.
    environment = os.environ | {"OMP_NUM_THREADS": "64"}
    command = [sys.executable, "-c", PROGRAM]
    started = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert int(started) <= 1
