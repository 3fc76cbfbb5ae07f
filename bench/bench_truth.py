"""Whether what solvers report can be taken at its word."""

from collections.abc import Iterator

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


def synthetic() -> Iterator[Row]:
    cases = [gallery.draw(seed) for seed in SEEDS]
    faults = 0
    for seed, case in zip(SEEDS, cases, strict=True):
        for name in truth.SOLVERS:
            for fault in truth.untruths(name, case):
                print(f"seed {seed} ({case}): {name} reports {fault}", flush=True)
                faults += 1
    detail = f"{len(truth.SOLVERS)} solvers on {len(cases):,} problems"
    yield Row("Untrue statuses or residuals", detail, faults, "", 0, lower_is_better=True)

    outcomes = [truth.recovery(case.A, case.y, case.x, case.nonneg) for case in cases]
    name = "`recover` is over 50% wrong, with no warning and an estimate under 0.25"
    yield _share(name, [each.silently_wrong for each in outcomes], 1, 0)
    yield _share("`recover` is over 50% wrong", [each.error > 0.5 for each in outcomes], None, None)
    name = "`recover` is within 1% and warns"
    yield _share(name, [each.needlessly_warned for each in outcomes], 2, 0)
    exact = [
        outcome.error < _EXACT
        for case, outcome in zip(cases, outcomes, strict=True)
        if not case.noise
        and case.error(csrec.basis_pursuit(case.A, case.y, nonneg=case.nonneg).x) < _EXACT
    ]
    yield _share("`recover` is exact where `basis_pursuit` is", exact, 99, 100)

    gains = {
        f"{name}, {sampling}": pictures.measure(name, sampling, 256).gain()
        for name in pictures.REPORTED
        for sampling in pictures.SAMPLINGS
    }
    worst = min(gains, key=gains.__getitem__)
    median = np.median(list(gains.values()))
    detail = f"the worst of {len(gains)} is {worst}; the median is {median:+.1f} dB"
    yield Row("`recover` over the minimum-norm picture", detail, gains[worst], " dB", -0.5)
