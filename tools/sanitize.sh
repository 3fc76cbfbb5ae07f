#!/usr/bin/env bash
# The tests, on a build with bounds checks, AddressSanitizer and UBSan. Needs GCC.
# Usage: sanitize.sh PYTHON [PYTEST_ARGUMENTS...]
set -euo pipefail
cd "$(dirname "$0")/.."
bin=$PWD/build/sanitize/env/bin
export PATH=$bin:$PATH
if [ ! -x "$bin/pytest" ]; then
  "$1" -m venv build/sanitize/env
  pip install -q "pip>=25.1"
  pip install -q --no-compile --group build --group test
fi
pip install -q --no-build-isolation . -Cbuild-dir=build/sanitize/objects \
  -Csetup-args=-Dboundscheck=true -Csetup-args=-Db_sanitize=address,undefined \
  -Csetup-args=-Db_lundef=false -Csetup-args=-Doptimization=1
# Python never frees everything at exit, and tests ask for allocations that must fail.
export ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:quarantine_size_mb=64
export UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
  pytest -q -n 2 "${@:2}"
