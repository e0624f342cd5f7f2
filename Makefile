PYTHON ?= python3
BIN := .venv/bin
# Only the modules that are imported get compiled, and only once.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cluster bench bench-accuracy clean

demo: .venv/installed
	$(BIN)/buhda demo

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal

test-cluster: .venv/installed-cluster-tests
	PATH="$(CURDIR)/$(BIN):$$PATH" tests/cluster/with-slurm.sh $(BIN)/pytest tests/cluster

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.projection

bench-accuracy: .venv/installed-bench
	$(BIN)/python -m benchmarks.accuracy
	[ ! -d ../shared/data ] || $(BIN)/python -m benchmarks.real_data

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	@touch $@ .venv/installed

clean:
	rm -rf .venv build dist .mypy_cache .ruff_cache .pytest_cache .hypothesis
