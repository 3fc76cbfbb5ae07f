"""Choose the thresholds of `recover`, on problems that no benchmark reports.

Each threshold is varied on its own. The first value of each switches its rule off, and a rule that
does no better than that should be dropped. Copy what is chosen to csrec/solvers/_auto/tuning.py,
and run this again until nothing changes.
"""

import argparse
import hashlib
import math
import pickle
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

import gallery
import numpy as np
import pictures
import pywt
import truth
from harness import Array
from threadpoolctl import threadpool_limits

import csrec
from csrec.solvers._auto import tuning
from csrec.solvers._auto.task import Call, Task

CHOICES = {
    "clearance": (0, 2, 3, 5),
    "ridge_handicap": (1, 0.97, 0.93, 0.8),
    "closer_fit": (1, 1.2, 1.5, 2),
    "rival": (1, 2, 3, 5),
}
FIRST_SEED = 100_000
# The cost of an outcome is its error in dB, down to the first figure. These are added for a wrong
# answer that seems right, for any wrong one with no warning, and for a warning about a useful one.
_GOOD_ENOUGH, _SILENT, _UNWARNED, _NEEDLESS = -80, 20, 5, 10
# A threshold moves only for this much mean cost, and a rule must be worth as much.
_WORTHWHILE = 0.01


class Example(NamedTuple):
    A: Any
    y: Array
    x: Array
    nonneg: bool = False
    # An error above this counts as a wrong answer that seems right.
    limit: float = math.inf


def _waveforms() -> Iterator[Example]:
    """Standard test signals, in a basis that suits them, under even and uneven sampling."""
    rng, n = np.random.default_rng(FIRST_SEED), 512
    bases = dict.fromkeys(("Blocks", "Bumps", "Doppler", "Piece-Regular"), csrec.Wavelet(n))
    bases |= dict.fromkeys(("HeaviSine", "HiSine", "TwoChirp", "MishMash"), csrec.DCT(n))
    for name, basis in bases.items():
        x = basis.H @ pywt.data.demo_signal(name, n)
        for m, noise in (100, 0.0), (160, 0.03), (240, 0.0):
            mask = csrec.ensembles.variable_density_mask(n, m // 2, rng=rng)
            for sensing in rng.standard_normal((m, n)), csrec.PartialFourier(n, mask, real=True):
                y = (A := sensing @ basis) @ x
                yield Example(A, y + noise * np.median(np.abs(y)) * rng.standard_normal(len(y)), x)


def _example(kind: str, i: int) -> Example:
    if kind == "gallery":
        case = gallery.draw(FIRST_SEED + i)
        return Example(case.A, case.y, case.x, case.nonneg)
    if kind == "waveforms":
        return list(_waveforms())[i]
    name, sampling = divmod(i, len(pictures.SAMPLINGS))
    picture = pictures.measure(pictures.FOR_TUNING[name], pictures.SAMPLINGS[sampling], 128)
    return Example(*picture, limit=picture.minimum_norm_error() * 10 ** (0.5 / 20))


def _cost(outcome: truth.Outcome, limit: float) -> float:
    cost = max(20 * math.log10(min(outcome.error, 2) + 1e-300), _GOOD_ENOUGH)
    cost += _SILENT * (outcome.error > limit)
    if outcome.warned:
        return cost + _NEEDLESS * (outcome.error < 0.35)
    return cost + _UNWARNED * (outcome.error > 0.5) + _SILENT * outcome.silently_wrong


def _costs(kind: str, i: int) -> list[float]:
    """Of one example under each choice. A solve that they share is made once."""
    example, solved, run, shipped = _example(kind, i), {}, Task.run, tuning.TUNING

    def run_once(task: Task, call: Call) -> csrec.Recovery:
        key = hashlib.sha1(pickle.dumps((task.problem.y.tobytes(), call))).digest()
        if key not in solved:
            solved[key] = run(task, call)
        return solved[key]

    outcomes: dict[tuning.Tuning, truth.Outcome] = {}
    variants = [replace(shipped, **{name: value}) for name in CHOICES for value in CHOICES[name]]
    for variant in set(variants):
        with mock.patch.object(Task, "run", run_once), mock.patch.object(tuning, "TUNING", variant):
            outcomes[variant] = truth.recovery(example.A, example.y, example.x, example.nonneg)
    return [_cost(outcomes[variant], example.limit) for variant in variants]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=360, help="how many from the gallery")
    counts = {
        "gallery": parser.parse_args().problems,
        "waveforms": len(list(_waveforms())),
        "pictures": len(pictures.FOR_TUNING) * len(pictures.SAMPLINGS),
    }
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        means = [
            np.mean(list(pool.map(_costs, [kind] * count, range(count))), axis=0)
            for kind, count in counts.items()
        ]
    print(f"Mean cost in dB, against the rule switched off: {', '.join(counts)}")
    columns = iter(np.transpose(means))
    for name, values in CHOICES.items():
        costs = np.array([next(columns) for _ in values])
        costs, shipped = costs - costs[0], values.index(getattr(tuning.TUNING, name))
        mean, best = costs.mean(axis=1), int(costs.mean(axis=1).argmin())
        best = shipped if mean[shipped] < mean[best] + _WORTHWHILE else best
        best = best if mean[best] < -_WORTHWHILE else 0
        print(f"{name} = {values[best]}" + (", so drop the rule" if best == 0 else ""))
        for value, row in zip(values[1:], costs[1:], strict=True):
            print(f"    {value:5}" + "".join(f"{cost:+8.3f}" for cost in row))


if __name__ == "__main__":
    main()
