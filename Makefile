# Each target sets up what it needs in .venv. Pass overrides as: make run ARGS="experiment=paper"
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint bench gpu

run: .venv/.runs
	$(BIN)/python train_free_eval.py $(ARGS)

test: .venv/.tests
	$(BIN)/python -m pytest --numprocesses=2 --dist=worksteal $(ARGS)

lint: .venv/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.tests
	$(BIN)/python benchmarks/speed.py $(ARGS)

# This one installs nothing: it needs a Python whose PyTorch has CUDA.
gpu:
	PYTHONPATH=. $(PYTHON) benchmarks/gpu.py $(ARGS)

.venv/.runs: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

.venv/.tests: .venv/.runs
	$(INSTALL) --editable ".[test]"
	touch $@
