PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo docs lowest-check test test-all wheel-check

demo: $(VENV)/.installed
	$(BIN)/slct demo

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# Adds the slow tests: whole commands, real captures and long fits. The flags with which
# tests/conftest.py shortens compilation would make each fit take twice as long.
test-all: test
	XLA_FLAGS= $(BIN)/pytest -n 2 --dist loadfile -m slow

# Writes site/index.html. Any warning, such as a broken link, fails it.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

# Installs the wheel and the git URL in a new environment, and uses each outside the clone.
wheel-check: $(VENV)/.installed-dev
	$(BIN)/python tests/check_wheel.py

# Installs the lowest declared version of each dependency in a new environment, and runs the demo.
lowest-check: $(VENV)/.installed-dev
	$(BIN)/python tests/check_lowest.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@echo done > $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@echo done > $@
