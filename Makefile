PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
NEWEST_PYTHON ?= python3.13
COMMIT ?= $(shell git rev-parse HEAD)
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest test-newest faults lint wheel clean

demo: $(VENV)/runtime
	$(BIN)/python examples/constrained_layout.py

test: $(VENV)/dev
	$(BIN)/minlpext compile
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# A few of the planted faults, which the commit chooses.
faults: $(VENV)/dev
	$(BIN)/minlpext compile
	$(BIN)/python tests/support/fault_slice.py $(COMMIT)

# Each required package at exactly the version that pyproject.toml names as its least.
test-lowest:
	$(OLDEST_PYTHON) -m venv $(VENV)-lowest
	sed -n 's/^    "\([a-z]*\)>=\([0-9.]*\).*",$$/\1==\2/p' pyproject.toml > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/python -m pip install --quiet -c $(VENV)-lowest/lowest.txt --editable ".[ipopt,dev]"
	NUMBA_CACHE_DIR=$(abspath $(VENV)-lowest/kernels) $(VENV)-lowest/bin/python -m pytest $(ARGS)

test-newest:
	$(NEWEST_PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[ipopt,dev]"
	NUMBA_CACHE_DIR=$(abspath $(VENV)-newest/kernels) $(VENV)-newest/bin/python -m pytest $(ARGS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(VENV)/dev
	$(BIN)/python -m build --wheel

clean:
	rm -rf $(VENV) $(VENV)-lowest $(VENV)-newest build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[ipopt]"
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[ipopt,dev]"
	touch $@ $(VENV)/runtime
