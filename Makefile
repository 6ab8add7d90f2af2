PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

# The tested pair of torch and Triton. To use a torch that you have already, `pip install .` instead.
.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]" "triton==3.7.1; sys_platform == 'linux'"
	touch $@

demo: .venv/.installed
	$(BIN)/python examples/sssp.py

test: .venv/.installed
	$(BIN)/pytest -n 2 $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.installed
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/python -m bench $(ARGS)
