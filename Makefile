PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
# The lower layers whole, and one quick file from each of the others.
QUICK := envs formulas market scenario tables/test_tables.py simulation/test_engines.py \
	policies/test_funding_rules.py studies/test_aid_history.py reports/test_reports.py package/test_stored_formats.py
GPU_PYTHON ?= $(if $(wildcard .venv/.installed),$(BIN)/python,$(PYTHON))
GPU_TESTS := tests/simulation/test_kernels.py $(addprefix tests/package/test_,graphs.py planning_on_a_gpu.py devices.py)
SEEDS ?= 1

.PHONY: run test quick lint docs benchmark gpu setup

run: setup
	@$(BIN)/python examples/train_torchrl.py

test: setup
	$(PYTEST) -rs

quick: setup
	$(PYTEST) $(addprefix tests/,$(QUICK))

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: setup
	$(BIN)/python -m benchmarks.speed

# It installs nothing: without a .venv, it takes the machine's own Python. The first line fails without a GPU,
# where the tests would pass on their stand-ins. The benchmarks run even if a test has failed.
gpu:
	$(GPU_PYTHON) -c "import sys, torch; torch.cuda.is_available() or sys.exit('PyTorch sees no GPU.')"
	export OMP_NUM_THREADS=1; $(GPU_PYTHON) -m pytest -q -n 8 --dist worksteal $(GPU_TESTS); tested=$$?; \
		$(GPU_PYTHON) -m benchmarks.gpu --seeds $(SEEDS) && exit $$tested

setup: .venv/.installed

# torch goes first and alone, so that nothing else chooses its build.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt torch
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@
