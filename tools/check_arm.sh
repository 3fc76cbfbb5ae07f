#!/usr/bin/env bash
# The tests on aarch64: cross-compiled, and emulated. It runs on Debian 12, with the packages
# qemu-user, gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and mmdebstrap.
# Usage: check_arm.sh [PYTEST_ARGUMENTS...]
set -euo pipefail
cd "$(dirname "$0")/.."
place=$PWD/build/arm
root=$place/root
export PATH=$PWD/.venv/bin:$PATH
mkdir -p "$place"
[ -d "$root" ] || mmdebstrap --variant=extract --arch=arm64 \
  --include=python3.11,libpython3.11-dev,libstdc++6,libgomp1 bookworm "$root"
if [ ! -d "$place/site" ]; then
  python -c 'import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    > "$place/requirements.txt"
  pip install -q --target "$place/site" --python-version 3.11 --only-binary :all: \
    --platform=manylinux{2014,_2_24,_2_26,_2_27,_2_28}_aarch64 \
    -r "$place/requirements.txt" --group test
fi
# It names itself as the interpreter, so that child processes are emulated too.
cat > "$place/python" << END
#!/bin/sh
export PYTHONHOME=$root/usr PYTHONPATH=$place/site
exec qemu-aarch64 -cpu neoverse-n1 -L $root -0 $place/python $root/usr/bin/python3.11 "\$@"
END
chmod +x "$place/python"
cat > "$place/cross.ini" << END
[binaries]
c = 'aarch64-linux-gnu-gcc'
ar = 'aarch64-linux-gnu-ar'
strip = 'aarch64-linux-gnu-strip'
cython = 'cython'
python = '$place/python'
[built-in options]
c_args = ['-I$root/usr/include/python3.11', '-idirafter', '$root/usr/include']
python.platlibdir = '$place/site'
python.purelibdir = '$place/site'
[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
END
[ -f "$place/objects/build.ninja" ] || meson setup --cross-file "$place/cross.ini" "$place/objects"
meson install --quiet -C "$place/objects"
version=$(meson introspect --projectinfo "$place/objects" | sed -E 's/^\{"version": "([^"]*)".*/\1/')
mkdir -p "$place/site/csrec.dist-info"
printf 'Name: csrec\nVersion: %s\n' "$version" > "$place/site/csrec.dist-info/METADATA"
# The tests of peak memory multiply matrices that are too large to emulate, and qemu ignores the
# limit that makes an allocation fail.
"$place/python" -P -m pytest -q -n 2 --deselect tests/operators/matrix/test_memory.py \
  --deselect tests/test_hardening.py::test_a_failed_allocation_is_a_memory_error \
  --deselect tests/solvers/auto/test_trust.py::test_at_most_one_more_matrix_is_held "$@"
