PYTHON ?= python3
BIN := .venv/bin
WINDOWS_PYTHON ?= python
TESTS ?= tests

.PHONY: demo test test-slow test-windows lint docs soak bench

demo: .venv/core
	$(BIN)/calorbus demo

test: .venv/dev
	$(BIN)/python -m pytest -n 4 --dist worksteal -m "not slow and not soak"

test-slow: .venv/dev
	$(BIN)/python -m pytest -n 4 --dist worksteal -m "slow and not soak"

# With a Windows Python that has the dev extra: on Windows, or as WINDOWS_PYTHON="wine path/to/python.exe".
test-windows:
	$(WINDOWS_PYTHON) -c "import sys; sys.exit(sys.platform != 'win32' and 'WINDOWS_PYTHON is not a Windows Python.')"
	$(WINDOWS_PYTHON) -m pytest $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m mkdocs build

soak: .venv/soak
	PYBAMM_DISABLE_TELEMETRY=true $(BIN)/python -m pytest -m soak --timeout 7200 -s

bench: .venv/bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev .venv/docs .venv/soak .venv/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(@F)]"
	touch $@
