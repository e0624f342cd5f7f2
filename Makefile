PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Only the modules that are imported get compiled, and only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest test-lowest docs test-cluster bench bench-accuracy clean

demo: .venv/installed
	$(BIN)/buhda demo

test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy

pytest: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

# The lowest versions that pyproject.toml allows, in an environment of their own.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest/bin/python --resolution lowest-direct --editable ".[dev]"
	.venv/lowest/bin/pytest -n 2 --dist worksteal

test-cluster: .venv/installed-cluster-tests
	PATH="$(CURDIR)/$(BIN):$$PATH" tests/cluster/with-slurm.sh $(BIN)/pytest tests/cluster
	$(BIN)/pytest -n 2 -m slow

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.projection

bench-accuracy: .venv/installed-bench
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.deliveries
	[ ! -d ../shared/data ] || $(BIN)/python -m benchmarks.real_data
	[ ! -d ../shared/data ] || $(BIN)/python -m benchmarks.each
	[ ! -d ../shared/data ] || $(BIN)/python -m benchmarks.epochs
	[ ! -d ../shared/data ] || $(BIN)/python -m benchmarks.alerts

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	@touch $@

# uv is a minute faster, but only pip knows of an index in pip's configuration.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(PIP) uv && $(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" \
		|| $(PIP) --editable ".[$*]"
	@touch $@ .venv/installed

clean:
	rm -rf .venv build dist .mypy_cache .ruff_cache .pytest_cache .hypothesis
