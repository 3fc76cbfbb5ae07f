"""Running BART as a process, on one thread."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import Array

AVAILABLE = shutil.which("bart") is not None


class Run(NamedTuple):
    # Of the process alone: writing its input and reading its output are not counted.
    seconds: float
    output: Array


def run(command: str, *arrays: Array, trajectory: Array | None = None) -> Run:
    with tempfile.TemporaryDirectory() as name:
        folder, words = Path(name), command.split()
        given = ([] if trajectory is None else [trajectory]) + list(arrays)
        for i, array in enumerate(given):
            (folder / f"{i}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            array.astype(np.complex64).T.tofile(folder / f"{i}.cfl")
        words += ["-t"] * (trajectory is not None) + [str(i) for i in range(len(given))]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        start = time.perf_counter()
        subprocess.run(
            ["bart", *words, "out"], cwd=folder, env=environment, check=True, capture_output=True
        )
        seconds = time.perf_counter() - start
        shape = [int(size) for size in (folder / "out.hdr").read_text().splitlines()[1].split()]
        output = np.fromfile(folder / "out.cfl", np.complex64).reshape(shape, order="F")
    return Run(seconds, output.squeeze())


def coils_last(array: Array) -> Array:
    """From (coils, rows, columns) to BART's (rows, columns, 1, coils)."""
    return np.moveaxis(array, 0, -1)[:, :, None]


def pics(
    penalty: str, lam: float, kspace: Array, maps: Array, points: Array | None, steps: int = 100
) -> Run:
    """`penalty` is "T" or "W". With `points`, (spokes, samples, 2), k-space has their shape."""
    command = f"pics -w1 -i{steps} -R {penalty}:3:0:{lam}"
    if points is None:
        return run(command, coils_last(kspace), coils_last(maps))
    if penalty == "W":  # without a step from the largest eigenvalue, it diverges
        command += " -e"
    trajectory = np.pad(points.T, [(0, 1), (0, 0), (0, 0)])
    return run(command, kspace.T[None], coils_last(maps), trajectory=trajectory)
