"""Whether what solvers report can be taken at its word."""

import itertools
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import gallery
import numpy as np
import pictures
import truth
from harness import Row

import csrec

# Each family in each form, 14 times. `tune_recover.py` uses other seeds.
SEEDS = range(1008)
_EXACT = 1e-6


def _share(name: str, flags: list[bool], floor: float | None, aim: float | None) -> Row:
    detail = f"{sum(flags)} of {len(flags):,} problems"
    return Row(name, detail, 100 * float(np.mean(flags)), "%", floor, aim, lower_is_better=not aim)


class _Checked(NamedTuple):
    faults: list[str]
    outcome: truth.Outcome
    # Whether `basis_pursuit` is exact.
    solvable: bool


def _check(seed: int) -> _Checked:
    case = gallery.draw(seed)
    faults = [
        f"seed {seed} ({case}): {name} reports {fault}"
        for name in truth.SOLVERS
        for fault in truth.untruths(name, case)
    ]
    with warnings.catch_warnings(action="ignore"):
        least = None if case.noise else csrec.basis_pursuit(case.A, case.y, nonneg=case.nonneg)
    outcome = truth.recovery(case.A, case.y, case.x, case.nonneg)
    return _Checked(faults, outcome, least is not None and case.error(least.x) < _EXACT)


def _gain(name: str, sampling: str) -> float:
    return pictures.measure(name, sampling, 256).gain()


def synthetic() -> Iterator[Row]:
    """Nothing here is timed, so it uses every core."""
    scenes = list(itertools.product(pictures.REPORTED, pictures.SAMPLINGS))
    with ProcessPoolExecutor() as pool:
        checked = list(pool.map(_check, SEEDS))
        gains = dict(
            zip(map(", ".join, scenes), pool.map(_gain, *zip(*scenes, strict=True)), strict=True)
        )
    faults = [fault for each in checked for fault in each.faults]
    print(*faults, sep="\n")
    unchecked = sum(truth.UNCHECKED in fault for fault in faults)
    untrue = len(faults) - unchecked
    detail = f"{len(truth.SOLVERS)} solvers on {len(checked):,} problems"
    yield Row("Untrue statuses or residuals", detail, untrue, "", 0, lower_is_better=True)
    detail = f"of {len(truth.CONVEX) * len(checked):,} convex solves"
    yield Row(
        'Claims of "optimal" that neither CVXPY nor duality could check', detail, unchecked, ""
    )

    outcomes = [each.outcome for each in checked]
    name = "`recover` is over 50% wrong, with no warning and an estimate under 0.25"
    yield _share(name, [each.silently_wrong for each in outcomes], 1, 0)
    yield _share("`recover` is over 50% wrong", [each.error > 0.5 for each in outcomes], None, None)
    name = "`recover` is within 1% and warns"
    yield _share(name, [each.needlessly_warned for each in outcomes], 2, 0)
    exact = [each.outcome.error < _EXACT for each in checked if each.solvable]
    yield _share("`recover` is exact where `basis_pursuit` is", exact, 99, 100)

    worst = min(gains, key=gains.__getitem__)
    detail = f"the worst of {len(gains)} is {worst}; the best gains {max(gains.values()):.1f} dB"
    yield Row(
        "`recover` over the minimum-norm picture", detail, round(gains[worst], 2) + 0.0, " dB", -0.5
    )
