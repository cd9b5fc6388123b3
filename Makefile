# Every target sets up .venv by itself. Paths stay relative, so the folder's name may hold spaces.
PYTHON ?= $(firstword $(foreach name,python3 python3.14 python3.13 python3.12 python3.11,$(shell \
	$(name) -c 'import sys; sys.version_info >= (3, 11) and print("$(name)")' 2>/dev/null)))
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# Three at a time fill two cores, as a test often waits for a server or a command.
PYTEST := $(BIN)/python -m pytest --numprocesses=3 --dist=worksteal
export PDFS

.PHONY: help demo test test-slow test-packaging lint format

help:
	@echo "make demo [PDFS=folder]  mark a catalogue, leak one copy, trace it, audit"
	@echo "make test [ARGS=...]     run the tests; ARGS go to pytest"
	@echo "make test-slow           run the long scenarios: faults, fuzzing, weeks and nights"
	@echo "make test-packaging      install from a wheel and from git, and use each"
	@echo "make lint                check style, types and the layers' imports"
	@echo "make format              correct style"

demo: .venv/has-sipmark
	@$(BIN)/python examples/demo.py $${PDFS:+"$$PDFS"}

test: .venv/has-tools $(BIN)/openapi-python-client
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/has-tools
	$(PYTEST) -m slow $(ARGS)

test-packaging: .venv/has-tools
	$(BIN)/python -m pytest tests/deployment/check_installs.py

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/has-tools
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# pip comes last into a new environment, so a set-up that broke off is done again.
$(BIN)/pip:
	$(if $(PYTHON),,$(error sipmark needs Python 3.11 or later. Install it, or give PYTHON=path))
	"$(PYTHON)" -m venv .venv

.venv/has-sipmark: pyproject.toml | $(BIN)/pip
	@echo "Installing sipmark into .venv"
	@$(INSTALL) .
	@touch $@

.venv/has-tools: pyproject.toml | $(BIN)/pip
	@echo "Installing sipmark and its development tools into .venv"
	@$(INSTALL) '.[dev]'
	@touch $@ .venv/has-sipmark

$(BIN)/openapi-python-client: pyproject.toml | $(BIN)/pip
	@echo "Installing the generator of clients into .venv/generator"
	@$(BIN)/python -m venv .venv/generator
	@.venv/generator/bin/python -m pip install --quiet --disable-pip-version-check $$($(BIN)/python -c \
		'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["dependency-groups"]["generator"])')
	@cp .venv/generator/bin/openapi-python-client $@
