ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif

VENV ?= .venv
BIN := $(VENV)/$(SCRIPTS)
OLDEST := build/oldest
NEWEST := build/newest
# Few of the installed modules are ever imported, so Python writes bytecode as it needs it.
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE
# Two test processes with a thread each are faster than one with two.
PYTEST := -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-full test-oldest test-newest lint docs compiled

test test-full test-oldest: export OMP_NUM_THREADS = 1

demo: $(VENV)/installed
	$(BIN)/python -m diffxi.train

test: $(VENV)/installed-dev
	$(MAKE) --jobs 2 lint compiled docs
	$(BIN)/python $(PYTEST)

# Everything in `test`, both ends of the supported versions, and the long checks.
test-full: test test-oldest test-newest
	$(BIN)/python $(PYTEST) -m slow

# The demo and the quick tests, with every dependency at its lower bound.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/$(SCRIPTS)/python -m diffxi.train --out $(OLDEST)/demo --overwrite
	$(OLDEST)/$(SCRIPTS)/python $(PYTEST)

# The demo and the cvxpylayers backend's tests, with the newest releases that pip finds today.
test-newest:
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/$(SCRIPTS)/python $(INSTALL) --upgrade --upgrade-strategy eager --editable ".[test]"
	$(NEWEST)/$(SCRIPTS)/python -m diffxi.train --out $(NEWEST)/demo --overwrite
	$(NEWEST)/$(SCRIPTS)/python $(PYTEST) -k 'cvxpylayers or cone_solver or constraints'

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual and the API reference, in build/site. A broken link or docstring is an error.
docs: $(VENV)/installed-dev
	$(BIN)/python -m mkdocs build --strict

# Fill the solver's cache once, and not in each test process.
compiled: $(VENV)/installed-dev
	$(BIN)/python -m diffxi compile
	$(BIN)/python -m diffxi compile --arch sm_90

%/pyvenv.cfg:
	$(PYTHON) -m venv $*

$(VENV)/installed: pyproject.toml tested-versions.txt | $(VENV)/pyvenv.cfg
	$(BIN)/python $(INSTALL) -c tested-versions.txt --editable .
	echo > $@

$(VENV)/installed-dev: pyproject.toml tested-versions.txt | $(VENV)/pyvenv.cfg
	$(BIN)/python $(INSTALL) -c tested-versions.txt --editable ".[dev]"
	echo > $(VENV)/installed
	echo > $@

$(OLDEST)/installed: pyproject.toml oldest-versions.txt | $(OLDEST)/pyvenv.cfg
	$(OLDEST)/$(SCRIPTS)/python $(INSTALL) -c oldest-versions.txt --editable ".[test]"
	echo > $@
