PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c requirements/constraints.txt
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

QUICK := -m "not (cuda or install or recompile or slow)"

# For test-gpu: tests, bench or sanitize, and the folder for its report.
PART ?= tests
REPORTS ?= build/gpu
# For wheelhouse: the GPU machine's Python and processor.
GPU_PYTHON ?= 3.12
GPU_ARCH ?= x86_64

.PHONY: demo serve lint kernels check test coverage docs bench load
.PHONY: test-gpu wheelhouse rehearse-gpu test-arm test-gnuradio image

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
	$(PYTEST) $(QUICK) $(ARGS)

test: lint docs kernels
	$(PYTEST) $(ARGS)

coverage: kernels
	$(PYTEST) $(QUICK) --cov --cov-report term:skip-covered --cov-report html $(ARGS)

docs: .venv/.tools
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# With the Python that is active. It installs nothing.
test-gpu:
	PYTHON=$(PYTHON) tests/platforms/gpu.sh $(PART) "$(REPORTS)" $(ARGS)

wheelhouse:
	rm -rf build/wheelhouse/$(GPU_PYTHON)
	$(PYTHON) -m pip download --quiet --disable-pip-version-check --no-deps --only-binary :all: \
		--python-version $(GPU_PYTHON) $(foreach libc,2014 _2_28,--platform manylinux$(libc)_$(GPU_ARCH)) \
		-c requirements/constraints.txt -r requirements/wheelhouse.txt -d build/wheelhouse/$(GPU_PYTHON)

rehearse-gpu: wheelhouse
	tests/platforms/gpu_rehearsal.sh $(ARGS)

test-arm: .venv/.project
	tests/platforms/arm.sh $(ARGS)

test-gnuradio:
	tests/platforms/gnuradio.sh $(ARGS)

image:
	$(PYTHON) tests/platforms/image.py

bench: .venv/.tools
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ARGS)

load: .venv/.tools
	PYTHONPATH=tests $(BIN)/python -m load $(ARGS)

.venv/.project: pyproject.toml kernels/tailbite/_version.py requirements/constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

.venv/.tools: .venv/.project requirements/dev.txt
	$(INSTALL) -r requirements/dev.txt
	touch $@
