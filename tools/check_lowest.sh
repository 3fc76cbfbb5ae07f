#!/usr/bin/env bash
# Run the tests on the wheel in build/check, with every dependency at its lowest declared version.
# Usage: check_lowest.sh PYTEST_ARGUMENTS...
set -euo pipefail
cd "$(dirname "$0")/.."
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
build/packing/bin/python -m venv "$place"
"$place/bin/pip" install -q "pip>=25.1"
"$place/bin/python" tools/lowest_versions.py --extras > "$place/pins.txt"
# The oldest Matplotlib uses names that pyparsing 3.3 deprecates, and a warning fails a test.
"$place/bin/pip" install -q build/check/*.whl -r "$place/pins.txt" --group test "pyparsing<3.3"
"$place/bin/python" -P -m pytest -q -n 2 "$@"
