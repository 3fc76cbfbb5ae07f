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
    # Of a command that writes two.
    second: Array | None = None


def run(command: str, *arrays: Array, trajectory: Array | None = None, outputs: int = 1) -> Run:
    with tempfile.TemporaryDirectory() as name:
        folder, words = Path(name), command.split()
        given = ([] if trajectory is None else [trajectory]) + list(arrays)
        for i, array in enumerate(given):
            (folder / f"{i}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            array.astype(np.complex64).T.tofile(folder / f"{i}.cfl")
        words += ["-t"] * (trajectory is not None) + [str(i) for i in range(len(given))]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        names = [f"out{i}" for i in range(outputs)]
        start = time.perf_counter()
        subprocess.run(
            ["bart", *words, *names], cwd=folder, env=environment, check=True, capture_output=True
        )
        seconds = time.perf_counter() - start
        return Run(seconds, *(_read(folder / name) for name in names))


def _read(path: Path) -> Array:
    shape = [int(size) for size in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(shape, order="F").squeeze()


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
