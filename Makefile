PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests run in one process for each core, so each gets one BLAS thread.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-pymc test-all notebooks lint docs benchmarks

demo: $(VENV)/has-core
	$(BIN)/bayesinv demo --out demo-results --overwrite

test: $(VENV)/has-test
	$(PYTEST)

test-pymc: $(VENV)/has-test
	$(PYTEST) -m 'pymc and not slow and not notebook'

test-all: $(VENV)/has-test
	$(PYTEST) -m 'not notebook'

notebooks: $(VENV)/has-test
	$(PYTEST) --dist load -m notebook

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/has-test
	$(BIN)/python -m benchmarks.speed

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_OPTIONS) --editable .
	touch $@

$(VENV)/has-%: pyproject.toml setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
