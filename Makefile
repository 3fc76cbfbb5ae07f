# Every target sets up what it needs in .venv. Python 3.11+ and GCC or Clang are all it takes.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: test lint demo bench clean

test: lint .venv/has-test
	$(BIN)/pytest -q

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint csrec/_core/*.pyx csrec/_core/*.pxd
	$(BIN)/mypy

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

bench: .venv/has-bench
	$(BIN)/python bench/run.py $(if $(DATA),--data $(DATA)) $(ONLY)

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
