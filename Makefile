PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

demo: .venv/dev
	$(BIN)/python -m torchvi solve cournot

test: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: .venv/benchmarks
	$(BIN)/python benchmarks/run.py $(ONLY)

.venv/dev: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

.venv/benchmarks: .venv/dev
	$(BIN)/python -m pip install --quiet -e ".[dev,benchmarks]"
	touch $@
