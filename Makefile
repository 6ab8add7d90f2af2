PYTHON ?= python3
BIN := .venv/bin
SIMULATED := PYTHONPATH=tests

.PHONY: demo test test-compiled lint docs bench bench-modelled

# Each target installs only what it needs. To use a torch that you have already, `pip install .` instead.
.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable .
	touch $@

# The Triton that is tested with that torch.
.venv/.triton: .venv/.base
	$(BIN)/pip install --quiet "triton==3.7.1; sys_platform == 'linux'"
	touch $@

.venv/.extra-%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# The CUB that `bench-modelled` compiles with nvcc. The toolkit's own has no top-k.
.venv/.cccl: .venv/.base
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/cccl nvidia-cuda-cccl==13.3.5.0.6
	touch $@

demo: .venv/.base
	@$(BIN)/python examples/demo.py

test: .venv/.triton .venv/.extra-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# The slow tests; the compiled PTX with race and stream checks; and the CUDA suite on a pretend device. This needs g++.
test-compiled: .venv/.triton .venv/.extra-dev .venv/.extra-bench
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)
	$(SIMULATED) $(BIN)/pytest -n 2 -p gpusim.plugin -k "triton or gpusim" $(ARGS)
	$(SIMULATED) $(BIN)/pytest -n 2 -p gpusim.pretend --device cuda -k cuda $(ARGS)

lint: .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in build/docs.
docs: .venv/.extra-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html

bench: .venv/.extra-bench
	$(BIN)/python -m bench $(ARGS)

bench-modelled: .venv/.triton .venv/.cccl
	$(SIMULATED) $(BIN)/python -m bench.modelled $(ARGS)
