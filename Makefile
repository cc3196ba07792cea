PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test test-all wheel-check

demo: $(VENV)/.installed
	$(BIN)/slct demo

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# Adds the slow tests: whole commands, real captures and long fits.
test-all: test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# Installs the wheel in a new environment, and runs the demo in an empty folder outside the clone.
wheel-check: $(VENV)/.installed-dev
	$(BIN)/python tests/check_wheel.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@echo done > $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@echo done > $@
