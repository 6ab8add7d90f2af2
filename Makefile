PYTHON ?= python3
BIN := .venv/bin
SIMULATED := PYTHONPATH=tests

.PHONY: demo test test-compiled lint bench bench-modelled

# The tested pair of torch and Triton. To use a torch that you have already, `pip install .` instead.
.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[bench,dev,triton]" "triton==3.7.1; sys_platform == 'linux'"
	touch $@

demo: .venv/.installed
	@$(BIN)/python examples/demo.py

test: .venv/.installed
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

# The compiled PTX with race and stream checks, and then the CUDA suite on a pretend device. This needs g++.
test-compiled: .venv/.installed
	$(SIMULATED) $(BIN)/pytest -n 2 -p gpusim.plugin -k "triton or gpusim" $(ARGS)
	$(SIMULATED) $(BIN)/pytest -n 2 -p gpusim.pretend --device cuda -k cuda $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.installed
	$(BIN)/python -m bench $(ARGS)

bench-modelled: .venv/.installed
	$(SIMULATED) $(BIN)/python -m bench.modelled $(ARGS)
