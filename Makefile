# Every target sets up what it needs in .venv or build, given Python 3.11+ and GCC or Clang.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PACKING := $(CURDIR)/build/packing/bin
OBJECTS := build/objects
export PATH := $(BIN):$(PACKING):$(PATH)
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: test quick gallery ready lint demo docs bench wheel check-wheel check-installs check-lowest check-arm sanitize clean

# The wheel is checked while the linters are installed and run.
test:
	$(MAKE) -j2 ready check-wheel
	$(BIN)/pytest -q -n 2

quick: ready
	$(BIN)/pytest -q -n 2

# `make test` runs a seeded share of these.
gallery: .venv/has-test
	$(BIN)/pytest -q -n 2 --whole-gallery tests/solvers/test_gallery.py

# One after the other, since both install into .venv.
ready: lint
	$(MAKE) .venv/has-test

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint csrec/_core/*/*.pyx csrec/_core/*/*.pxd
	$(BIN)/mypy

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

docs: .venv/has-docs
	$(BIN)/sphinx-build -q -W --keep-going -d build/doctrees docs build/site

bench: .venv/has-bench build/adelie/ready
	$(BIN)/python bench/run.py $(if $(DATA),--data $(DATA)) $(ONLY)

# An sdist, a wheel built from it, and that wheel repaired for manylinux.
wheel: $(PACKING)/auditwheel
	rm -rf dist
	$(PACKING)/python -m build --outdir dist/raw . > build/wheel.log 2>&1 || (tail -40 build/wheel.log; false)
	$(PACKING)/auditwheel repair --wheel-dir dist dist/raw/*.whl 2> build/repair.log
	mv dist/raw/*.tar.gz dist && rm -r dist/raw

# A repaired wheel in a clean environment. It is packed from the objects that are already compiled.
check-wheel: .venv/has-csrec $(PACKING)/auditwheel
	rm -rf build/check
	$(BIN)/pip wheel -q --no-deps --no-build-isolation -Cbuild-dir=$(OBJECTS) -w build/check/raw .
	$(PACKING)/auditwheel repair --wheel-dir build/check build/check/raw/*.whl 2> build/repair.log
	CC=false tools/check_install.sh $(PACKING)/python --only-binary :all: build/check/*.whl

PYTHONS ?= python3.11 python3.12 python3.13
check-installs: $(PACKING)/auditwheel
	tools/check_installs.sh $(PYTHONS)

check-lowest: check-wheel
	tools/check_lowest.sh

check-arm: .venv/has-csrec
	tools/check_arm.sh

sanitize:
	tools/sanitize.sh $(PYTHON)

clean:
	rm -rf .venv build dist docs/api docs/gallery

$(PACKING)/auditwheel:
	$(PYTHON) -m venv build/packing
	$(PACKING)/pip install -q "pip>=25.1"
	$(PACKING)/pip install -q --group wheel

# A peer that needs NumPy 1.
build/adelie/ready:
	$(PYTHON) -m venv build/adelie
	build/adelie/bin/pip install -q "pip>=25.1"
	build/adelie/bin/pip install -q --group adelie
	touch $@

# An editable install, which rebuilds changed kernels on import.
.venv/has-csrec: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "pip>=25.1"
	$(BIN)/pip install -q --group build
	$(BIN)/pip install -q --no-build-isolation -Cbuild-dir=$(OBJECTS) -e .
	touch $@

.venv/has-%: .venv/has-csrec
	$(BIN)/pip install -q --group $*
	touch $@
