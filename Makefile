PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
ONLY ?= not lengthy

.PHONY: demo test lint wheel-check

demo: $(VENV)/examples.installed
	$(VENV)/bin/python examples/demo.py

test: $(VENV)/dev.installed
	$(VENV)/bin/python -m pytest -q -n $(WORKERS) --dist loadfile -k '$(ONLY)'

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
	$(VENV)/bin/python -m pip install -q -e '.[$*]'
	touch $@
