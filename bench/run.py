"""Run benchmarks beside their peers, and rewrite their tables in docs/benchmarks.md."""

import argparse
import importlib
import re
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

SUITES = (
    *("cosamp", "greedy", "convex", "coding", "regression", "single", "sketches"),
    *("recover", "truth", "imaging", "pictures", "spectra", "growth"),
)
PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
HEADER = ["| Problem | Measured | Figure | Floor | Aim |", "|---|---|---|---|---|"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=SUITES, help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--data", type=Path, help="a folder of the real data sets")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.suites:
        suite = importlib.import_module(f"bench_{name}")
        tables = {name: suite.synthetic()}
        if arguments.data and hasattr(suite, "real"):
            tables[f"{name} on real data"] = suite.real(arguments.data)
        for title, rows in tables.items():
            lines = list(HEADER)
            with threadpool_limits(1):
                for row in rows:
                    print(row, flush=True)
                    lines.append(str(row))
            block = f"<!-- {title} -->\n" + "\n".join(lines) + "\n"
            PAGE.write_text(re.sub(rf"<!-- {title} -->\n(\|.*\n)*", block, PAGE.read_text()))


if __name__ == "__main__":
    main()
