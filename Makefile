PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c tested-versions.txt
# Two test processes with a thread each are faster than one with two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

.PHONY: demo test test-full lint compiled

demo: .venv/installed
	$(BIN)/python -m diffxi.train

test: lint compiled
	$(PYTEST)

# Everything in `test`, and the long checks: a million trials, kill loops, outside installs.
test-full: test
	$(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Fill the solver's cache once, and not in each test process.
compiled: .venv/installed-dev
	$(BIN)/python -c "import diffxi; diffxi.fit(steps=1, cross_check='never')"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml tested-versions.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: pyproject.toml tested-versions.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/installed
