#!/usr/bin/env bash
# Install into a clean environment outside the checkout, and run the README's example there.
# Usage: check_install.sh PYTHON PIP_ARGUMENTS...
set -euo pipefail
tools=$(cd "$(dirname "$0")" && pwd)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
"$1" -m venv "$place/env"
"$place/env/bin/pip" install -q --no-compile "${@:2}"
cd "$place"
env/bin/python "$tools/check_install.py"
