PYTHON ?= python3
NEWEST_PYTHON ?= $(PYTHON)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

NEWEST_RUNTIME := tests/runtime/test_surroundings.py tests/runtime/test_programs.py
NEWEST_TESTS := tests/test_package.py \
	tests/solving/test_predict.py tests/covariates tests/files/test_whole_files.py \
	tests/cli/test_sums.py tests/methods/test_sampler.py tests/times/test_calendars.py

.PHONY: demo test test-slow test-all test-gpu-compile test-newest test-install lint docs bench

demo: .venv/base
	$(BIN)/jaxpck demo

test: .venv/test
	$(PYTEST) -m "not slow"

test-slow: .venv/test
	$(PYTEST) -m slow

test-all: .venv/test
	$(PYTEST)

test-gpu-compile: .venv/test .venv/gpu-compiler
	$(BIN)/python -m pytest tests/gpu_compile.py

# A short run on what pip gives a new user: no pinned versions, and the Python that is named.
test-newest:
	$(NEWEST_PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/python -m pip install --quiet --editable '.[test]'
	.venv/newest/bin/python -m pip list | grep -i '^jax'
	.venv/newest/bin/python -m pytest -n 2 -m "not slow" $(NEWEST_TESTS)
	.venv/newest/bin/python -m pytest -n 2 $(NEWEST_RUNTIME)

test-install:
	tests/install.sh $(PYTHON)
	tests/install.sh $(NEWEST_PYTHON)

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs
	$(BIN)/mkdocs build

bench: .venv/bench
	$(BIN)/python -m benchmarks $(if $(LONG),--long)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

# In a folder of its own, since JAX would try to start the plugin wherever it finds it.
.venv/gpu-compiler: constraints.txt | $(BIN)/python
	$(PIP) --no-deps --upgrade --target .venv/cuda \
		jax-cuda13-pjrt jax-cuda13-plugin nvidia-cuda-nvcc nvidia-nvvm
	touch $@

.venv/test .venv/lint .venv/docs .venv/bench: .venv/%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[$*]'
	touch $@
