PYTHON ?= python3
VENV ?= .venv
EXTRA ?= test
BIN = $(VENV)/bin

.PHONY: demo test test-all lint docs benchmark

demo: $(VENV)/has-demo
	$(BIN)/python -m examples.demo

test: $(VENV)/has-$(EXTRA)
	$(BIN)/python -m pytest

test-all: $(VENV)/has-test-engines
	$(BIN)/python -m pytest -m ""

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks.speed $(CASES)

# The environment, with one extra of pyproject.toml installed. PINS adds requirements, as in PINS="'duckdb<2'".
$(VENV)/has-%: pyproject.toml
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
