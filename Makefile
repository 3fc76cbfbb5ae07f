# Every target sets up what it needs in .venv. Python 3.11+ and GCC or Clang are all it takes.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: test quick lint demo bench wheel check-wheel check-installs sanitize clean

test: quick check-wheel

quick: lint .venv/has-test
	$(BIN)/pytest -q -n 2

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint csrec/_core/*.pyx csrec/_core/*.pxd
	$(BIN)/mypy

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

bench: .venv/has-bench
	$(BIN)/python bench/run.py $(if $(DATA),--data $(DATA)) $(ONLY)

# An sdist, a wheel built from it, and that wheel repaired for manylinux.
wheel: .venv/has-wheel
	rm -rf dist
	$(BIN)/python -m build --outdir dist/raw . > build/wheel.log 2>&1 || (tail -40 build/wheel.log; false)
	$(BIN)/auditwheel repair --wheel-dir dist dist/raw/*.whl 2> build/repair.log
	mv dist/raw/*.tar.gz dist && rm -r dist/raw

check-wheel: wheel
	tools/check_install.sh $(BIN)/python --only-binary :all: dist/*.whl

PYTHONS ?= python3.11 python3.12 python3.13
check-installs: .venv/has-wheel
	tools/check_installs.sh $(PYTHONS)

sanitize:
	tools/sanitize.sh $(PYTHON)

clean:
	rm -rf .venv build dist

# An editable install, which rebuilds changed kernels on import.
.venv/has-csrec: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "pip>=25.1"
	$(BIN)/pip install -q --group build
	$(BIN)/pip install -q --no-build-isolation -e .
	touch $@

.venv/has-%: .venv/has-csrec
	$(BIN)/pip install -q --group $*
	touch $@
