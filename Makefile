PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c requirements/constraints.txt
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo serve lint kernels check test test-gpu bench load

demo: .venv/.project
	$(BIN)/tailbite demo

serve: .venv/.project
	$(BIN)/tailbite serve $(ARGS)

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# Once, ahead of the tests, whose workers would each compile the same kernels.
kernels: .venv/.tools
	$(BIN)/python -c "from tailbite._hosting import compile_everything; compile_everything()"

check: lint kernels
	$(PYTEST) -m "not (cuda or install or recompile or slow)" $(ARGS)

test: lint kernels
	$(PYTEST) $(ARGS)

test-gpu: .venv/.tools
	$(BIN)/pytest --require-gpu -m cuda $(ARGS)

bench: .venv/.tools
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ARGS)

load: .venv/.tools
	PYTHONPATH=tests $(BIN)/python -m load $(ARGS)

.venv/.project: pyproject.toml requirements/constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

.venv/.tools: .venv/.project requirements/dev.txt
	$(INSTALL) -r requirements/dev.txt
	touch $@
