"""Whether `error_estimate` and the warnings can be believed, on real signals, gaps and noise."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import evidence_pictures
import evidence_scans
import evidence_spectra
import evidence_tables
import numpy as np
from harness import Row
from judging import Judged

_CALLS = {
    "`recover_image` and `mri.reconstruct`": evidence_pictures.cases,
    "Raw scans and series": evidence_scans.cases,
    "`recover`": evidence_tables.cases,
    "`recover_spectrum`": evidence_spectra.cases,
}
# Errors and estimates below this are rounding, and count as equal.
_ROUNDING = 1e-5
# An answer with a smaller error than this should draw no "do not trust it".
_SOUND_ERROR = 0.35


def _judged(cases: Callable[[Path], Iterator[Judged]], data: Path) -> list[Judged]:
    return list(cases(data))


def _rows(name: str, cases: list[Judged], held_to_targets: bool) -> Iterator[Row]:
    ratios = np.array(
        [max(each.estimate, _ROUNDING) / max(each.error, _ROUNDING) for each in cases]
    )
    silent = np.array([not each.warnings for each in cases])
    alarmed = [each.distrusted for each in cases if each.error < _SOUND_ERROR]
    measures = (
        ("the estimate is within a factor of two", (ratios >= 0.5) & (ratios <= 2), 90, 99),
        ("it is over four times too low, with no warning", (ratios < 0.25) & silent, 1, 0),
        (f'"do not trust it" on an error under {_SOUND_ERROR}', alarmed, 2, 0),
    )
    for measure, flags, floor, aim in measures:
        targets = (floor, aim) if held_to_targets else (None, None)
        detail, share = f"{np.sum(flags)} of {len(flags)} cases", 100 * float(np.mean(flags))
        yield Row(f"{name}: {measure}", detail, share, "%", *targets, lower_is_better=not aim)


def real(data: Path) -> Iterator[Row]:
    """Nothing here is timed, so it uses every core."""
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(_judged, _CALLS.values(), [data] * len(_CALLS)))
    everything = [case for cases in found for case in cases]
    for case in everything:
        if (
            case.warnings
            or not 0.5 <= max(case.estimate, _ROUNDING) / max(case.error, _ROUNDING) <= 2
        ):
            print(
                f"{case.family}, {case.name}: {case.estimate:.3g} for {case.error:.3g}",
                *case.warnings,
            )
    yield from _rows("All", everything, True)
    for name, cases in zip(_CALLS, found, strict=True):
        yield from _rows(name, cases, False)


def synthetic() -> Iterator[Row]:
    yield from ()
