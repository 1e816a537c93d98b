# Each target sets up the virtual environment that it needs. On a GPU machine: make test EXTRAS=test,cuda12
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest
FLOORS_SUITE := tests/peers tests/test_baseline.py tests/results tests/pde/test_solvers.py tests/running/test_clusters.py \
	tests/running/test_long_runs.py

.PHONY: demo test test-slow test-cuda12 test-floors test-aarch64 lint docs bench bench-gpu

demo: $(VENV)/with-core
	$(BIN)/gpufk run examples/yielding.toml

test: $(VENV)/with-$(EXTRAS)
	$(PYTEST) -n auto --maxprocesses 8 --dist worksteal $(ARGS)

test-slow: $(VENV)/with-$(EXTRAS)
	$(PYTEST) -n auto --maxprocesses 8 --dist worksteal -m slow $(ARGS)

# On Debian or Ubuntu it needs the packages g++-aarch64-linux-gnu and qemu-user.
test-aarch64: $(VENV)/with-$(EXTRAS)
	$(PYTEST) -n auto --maxprocesses 8 --dist worksteal -m aarch64 tests/backends/aarch64 $(ARGS)

# The oldest NVRTC that gpufk supports. CuPy for CUDA 12 cannot share an environment with CuPy for 13.
test-cuda12: $(VENV)-cuda12/ready
	$(VENV)-cuda12/bin/gpufk check --compile-only

$(VENV)-cuda12/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . "cupy-cuda12x>=14.1" \
		"nvidia-cuda-nvrtc-cu12==12.0.*" "nvidia-cuda-runtime-cu12==12.0.*"
	touch "$@"

# The lowest versions that pyproject.toml allows, on a short suite that touches each of them.
# The peers are tested there too, since pelicun takes no recent SciPy.
test-floors: $(VENV)-floors/ready
	$(VENV)-floors/bin/python -m pytest -n auto --maxprocesses 8 --dist worksteal $(FLOORS_SUITE) $(ARGS)

$(VENV)-floors/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/floors.py > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/floors.txt --editable ".[test,peers]"
	touch "$@"

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint docker/Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/ci.yml
	$(BIN)/check-jsonschema --builtin-schema vendor.citation-file-format --force-filetype yaml CITATION.cff

# The site is then in build/site.
docs: $(VENV)/with-docs
	$(BIN)/python docs/site/pages.py build/pages
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site build/pages build/site

bench: $(VENV)/with-bench
	$(PYTEST) benchmarks --benchmark-columns=min,rounds $(ARGS)

# Under ten minutes on one card: make bench-gpu EXTRAS=cuda13
bench-gpu: $(VENV)/with-bench $(VENV)/with-$(EXTRAS)
	$(PYTEST) benchmarks/test_gpu.py --benchmark-columns=min,rounds $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch "$@"
