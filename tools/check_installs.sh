#!/usr/bin/env bash
# For each Python: install from this repository's git URL, and from a repaired wheel with no
# compiler. For the first, also at the lowest versions of the dependencies.
set -euo pipefail
cd "$(dirname "$0")/.."
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
lowest=$(build/packing/bin/python tools/lowest_versions.py)
url="git+file://$PWD@$(git rev-parse HEAD)"
for python in "$@"; do
  rm -rf "${place:?}"/*
  # pip keeps the wheel that it builds from a commit, so one build serves both checks.
  tools/check_install.sh "$python" --cache-dir "$place/cache" "$url"
  "$python" -m venv "$place/env"
  "$place/env/bin/pip" wheel -q --no-deps --cache-dir "$place/cache" -w "$place/raw" "$url"
  build/packing/bin/auditwheel repair --wheel-dir "$place/wheel" "$place"/raw/*.whl 2> /dev/null
  CC=false tools/check_install.sh "$python" --only-binary :all: "$place"/wheel/*.whl
  if [ "$python" = "$1" ]; then
    # shellcheck disable=SC2086
    CC=false tools/check_install.sh "$python" --only-binary :all: "$place"/wheel/*.whl $lowest
  fi
done
