# Every target sets up what it needs in .venv. Choose an interpreter with `make PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Packages are installed without bytecode, to be quick. Unless it is kept, each process recompiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint wheel paper studies benchmark

demo: $(VENV)/.has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(VENV)/.has-dev
	$(BIN)/python .ci/check_install.py wheel

# The applications need their data: make paper CALGARY=daily.csv NHANES=pressure.csv
STUDIES = $(wildcard configs/inference_*.toml configs/samples_*.toml) configs/learnt.toml
paper: CONFIGS = $(filter-out $(STUDIES),$(wildcard configs/*.toml))
studies: CONFIGS = $(STUDIES)
paper studies: $(VENV)/.has-experiments
	$(BIN)/python -m experiments $(sort $(CONFIGS)) $(or $(addprefix --data ,$(CALGARY) $(NHANES)),--no-data)

# Data that are not in ../shared/data: make benchmark CALGARY=daily.csv NHANES=pressure.csv
benchmark: FILES = $(addprefix --calgary ,$(CALGARY)) $(addprefix --nhanes ,$(NHANES))
benchmark: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks.first $(FILES)
	$(BIN)/python -m benchmarks.speed $(FILES)
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.samples
	$(BIN)/python -m benchmarks.inference
	$(BIN)/python -m benchmarks.lasso
	$(BIN)/python -m benchmarks.rows
	$(BIN)/python -m benchmarks.study
	$(BIN)/python -m benchmarks.accelerator

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
