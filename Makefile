PYTHON ?= python3
VENV ?= .venv
EXTRA ?= test
BIN = $(VENV)/bin
LOOPS = sqlglm/passes/sweep/compiled_loops

.PHONY: demo test test-all test-clients sanitize lint docs benchmark

demo: $(VENV)/has-demo
	$(BIN)/python -m examples.demo

test: $(VENV)/has-$(EXTRA)
	$(BIN)/python -m pytest

test-all: $(VENV)/has-test-engines
	$(BIN)/python -m pytest -m ""

# The server, lake tables, dbt and notebooks. They need DuckDB 1.5.5, so give them a VENV of their own.
test-clients: $(VENV)/has-test-clients
	$(BIN)/python -m pytest -m thorough tests/clients

# The compiled sweep's tests under AddressSanitizer and UndefinedBehaviorSanitizer, in a copy of the package.
sanitize: $(VENV)/has-$(EXTRA)
	rm -rf build/sanitized && mkdir -p build/sanitized && cp -r sqlglm sql tests benchmarks examples pyproject.toml build/sanitized
	$(CC) -std=c11 -O2 -g -Wall -Wextra -Wpedantic -Werror -fsanitize=address,undefined -fno-sanitize-recover=all -fPIC -shared \
		-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		$(LOOPS).c -o build/sanitized/$(LOOPS).abi3.so
	cd build/sanitized && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -n0 -m "" --capture=sys tests/passes/test_sweep.py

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
$(VENV)/has-%: pyproject.toml $(LOOPS).c
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
