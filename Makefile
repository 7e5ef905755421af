PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c requirements/constraints.txt

.PHONY: demo serve test test-gpu bench load

demo: .venv/.project
	$(BIN)/tailbite demo

serve: .venv/.project
	$(BIN)/tailbite serve $(ARGS)

test: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -c "import tailbite; tailbite.Decoder('wimax', backend='cpu')"
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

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
