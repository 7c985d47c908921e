# Every target makes its own virtual environment, so Python and make are all that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The matrices are small, so threads in BLAS only get in each other's way.
export OPENBLAS_NUM_THREADS := 1

STUDIES := random_runs synthesis_accuracy synthesis_effort published_plants certificates margins \
	lyapunov shapes regulation regulated_plants \
	networks identification_accuracy identification_peers identification_speed

.PHONY: demo test test-slow lint docs pictures wheel bench studies

demo: $(VENV)/.has-base
	$(BIN)/psas demo

# The engine is compiled first, so that the test processes do not each compile it.
test test-slow: $(VENV)/.has-test
	$(BIN)/python -m tests.compile_engine
	$(BIN)/pytest -n auto --dist worksteal -m "$(if $(filter test,$@),not )slow"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-lint
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.has-test
	PSAS_PICTURES=1 $(BIN)/pytest tests/test_manual.py -k "code_blocks or drawings"
	$(BIN)/psas demo --plot docs/images/demo.png

# Installs the wheel in a clean environment, and runs the demo away from the checkout.
wheel: $(VENV)/.has-lint
	rm -rf dist
	$(BIN)/python -m build --wheel
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && \
	$(PYTHON) -m venv "$$work/venv" && "$$work/venv/bin/pip" install --quiet --no-compile dist/*.whl && \
	cd "$$work" && venv/bin/psas demo && test -s psas_demo.png

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.synthesis_speed
	$(BIN)/python -m benchmarks.hybrid

studies: $(VENV)/.has-bench
	set -e; for study in $(STUDIES); do $(BIN)/python -m benchmarks.$$study; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The newest heyoka may have no wheel, and building it takes a C++ toolchain.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --prefer-binary --editable '.[$*]'
	touch $@
