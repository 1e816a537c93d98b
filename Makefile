# Each target sets up the virtual environment that it needs. On a GPU machine: make test EXTRAS=test,cuda12
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest

.PHONY: demo test test-slow lint bench

demo: $(VENV)/with-core
	$(BIN)/gpufk run examples/yielding.toml

test: $(VENV)/with-$(EXTRAS)
	$(PYTEST) -n auto --maxprocesses 8 --dist worksteal $(ARGS)

test-slow: $(VENV)/with-$(EXTRAS)
	$(PYTEST) -n auto --maxprocesses 8 --dist worksteal -m slow $(ARGS)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/hadolint docker/Dockerfile

bench: $(VENV)/with-bench
	$(PYTEST) benchmarks --benchmark-columns=min,rounds $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch "$@"
