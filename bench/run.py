"""Run the benchmarks. It prints each beside its floor and aim, and rewrites the tables in docs."""

import argparse
import importlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import pages
from harness import Row
from threadpoolctl import threadpool_limits

# Each table in the docs, and the files bench_*.py that fill it.
AREAS = {
    "pictures": ["pictures"],
    "noise": ["noise"],
    "scans": ["scans"],
    "imaging": ["imaging"],
    "spectra": ["spectra"],
    "coding": ["coding"],
    "regression": ["regression"],
    "tables": ["tables"],
    "greedy": ["cosamp", "greedy"],
    "convex": ["convex"],
    "recover": ["recover"],
    "sketches": ["sketches"],
    "single": ["single"],
    "estimates": ["estimates"],
    "truth": ["truth"],
    "growth": ["growth"],
}


def _printed(rows: Iterator[Row]) -> Iterator[Row]:
    for row in rows:
        print(row, flush=True)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", nargs="*", default=AREAS, help=f"any of {', '.join(AREAS)}")
    parser.add_argument("--data", type=Path, help="a folder of the real data sets")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for area in arguments.areas:
        suites = [importlib.import_module(f"bench_{name}") for name in AREAS[area]]
        real = [suite.real for suite in suites if hasattr(suite, "real")]
        parts = [each(arguments.data) for each in real if arguments.data]
        parts += [suite.synthetic() for suite in suites]
        with threadpool_limits(1):
            rows = [row for part in parts for row in _printed(part)]
        if arguments.data or not real:
            pages.write(area, rows)
        else:
            print(f"The table for {area} needs --data, so it stays as it is.")


if __name__ == "__main__":
    main()
