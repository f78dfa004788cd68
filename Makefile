PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
ONLY ?= not lengthy
# Without fusion, PyTensor compiles each C operation once for all graphs. BACKEND= is its default.
BACKEND ?= linker=cvm,optimizer_excluding=fusion

# Python then caches the bytecode of what is used, which is quicker than pip compiling it all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint wheel-check

demo: $(VENV)/examples.installed
	$(VENV)/bin/python examples/demo.py

# Much of the tests' time is compiling, which these settings shorten. Their cache is kept apart.
test: export NUMBA_OPT = 1
test: export NUMBA_CACHE_DIR = $(abspath $(VENV))/numba-cache
test: export PYTENSOR_FLAGS = gcc__cxxflags=-O0,$(BACKEND)
test: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/dev.installed
	$(VENV)/bin/python -m pytest -q -n $(WORKERS) --dist worksteal -k '$(ONLY)'

lint: $(VENV)/dev.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-wheel

$(VENV)/bin/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("pymc_sve needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install -q --no-compile -e '.[$*]'
	touch $@
